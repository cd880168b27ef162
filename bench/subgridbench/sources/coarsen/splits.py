"""The time step of a run, its gaps, and the cut of its times into splits."""

import numpy as np

from subgridbench.data.calendars import to_text
from subgridbench.errors import listing
from subgridbench.physics.constants import DAY
from subgridbench.sources.times import Seconds

GAP = 2 * DAY
LEAST_TIMES = 4
LONE_STEP = 3600


def time_step(seconds: Seconds) -> int:
    """The commonest interval."""
    intervals, counts = np.unique(np.diff(seconds), return_counts=True)
    return int(intervals[counts.argmax()]) if len(counts) else LONE_STEP


def describe_gaps(seconds: Seconds, calendar: str, step: int | None = None) -> list[str]:
    step = step or time_step(seconds)
    if len(seconds) == 1:
        return [f"The source has one time, so the step is set to {step} s."]
    gaps = [
        f"{to_text(seconds[row], calendar)} to {to_text(seconds[row + 1], calendar)}"
        for row in np.flatnonzero(np.diff(seconds) != step)
    ]
    text = f"Gaps in time, where the interval is not the step of {step} s: {listing(gaps, 3)}."
    return [f"{text} No tendency or rollout crosses one."] if gaps else []


def cut_times(seconds: Seconds, shares: dict[str, float], span: int) -> dict[str, Seconds] | None:
    """Consecutive splits with the given shares of what the gaps between them leave.

    A sample lasts `span` seconds. None if a split would have under `LEAST_TIMES` times.
    """
    for kept in range(len(seconds), 0, -1):
        counts = [round(share * kept) for share in shares.values()]
        counts[-1] = kept - sum(counts[:-1])
        if min(counts) < LEAST_TIMES:
            break
        parts, rest = [], seconds
        for count in counts[:-1]:
            parts.append(rest[:count])
            if len(rest) >= count:
                rest = rest[np.searchsorted(rest, int(rest[count - 1] + span + GAP)) :]
            else:
                rest = rest[:0]
        if len(rest) >= counts[-1]:
            return dict(zip(shares, [*parts, rest], strict=True))
    return None
