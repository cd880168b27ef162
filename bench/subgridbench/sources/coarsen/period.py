"""The choice of a run's times."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import cftime
import numpy as np

from subgridbench.data.calendars import time_units, to_text
from subgridbench.data.units import convert, convertible
from subgridbench.errors import UserError
from subgridbench.sources.coarsen.splits import time_step
from subgridbench.sources.times import Seconds

_DATE = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T_ ](\d\d?)(?::(\d\d)(?::(\d\d))?)?Z?)?)?)?")
_LENGTHS = {3: 86400, 4: 3600, 5: 60, 6: 1}  # seconds, by how many parts a date has


@dataclass(frozen=True)
class Period:
    """Both ends are included, and an end such as 2020-01 stands for all of that month."""

    start: str | None = None
    end: str | None = None
    every: str | None = None
    """An interval with its unit, such as 6h."""

    def choose(self, seconds: Seconds, calendar: str) -> Seconds:
        """Of ascending times."""
        chosen = seconds
        if self.start is not None:
            chosen = chosen[chosen >= _span(self.start, calendar, "--start")[0]]
        if self.end is not None:
            chosen = chosen[chosen < _span(self.end, calendar, "--end")[1]]
        if not len(chosen):
            first, last = (to_text(second, calendar) for second in seconds[[0, -1]])
            raise UserError(
                f"No time lies from {self.start or 'the start'} to {self.end or 'the end'}. The "
                f"source runs from {first} to {last}. Give --start and --end within that."
            )
        if self.every is None:
            return chosen
        if not convertible(self.every, "s"):
            raise UserError(f"--every {self.every} is not an interval. Give one such as 6h or 1d.")
        every, step = round(convert(np.ones(1), self.every, "s", "")[0]), time_step(chosen)
        if every < 1 or (len(chosen) > 1 and every % step):
            raise UserError(
                f"--every {self.every} is not a multiple of the source's step, {step:,} s. "
                "Give one that is."
            )
        return np.asarray(chosen[(chosen - chosen[0]) % every == 0])


def _span(text: str, calendar: str, option: str) -> tuple[int, int]:
    """The first second of the year, month, day or hour that `text` names, and that of the next."""

    def second(*parts: Any) -> int:
        date = partial(cftime.datetime, calendar=calendar)(*parts, *[1] * (3 - len(parts)))
        return int(cftime.date2num(date, time_units(calendar), calendar))

    match = _DATE.fullmatch(str(text).strip())
    parts = [int(part) for part in match.groups() if part] if match else []
    try:
        first = second(*parts)
        if len(parts) == 1 or parts[1:] == [12]:
            return first, second(parts[0] + 1)
        if len(parts) == 2:
            return first, second(parts[0], parts[1] + 1)
        return first, first + _LENGTHS[len(parts)]
    except (ValueError, KeyError):
        raise UserError(
            f"{option} {text} is not a date of the source's calendar ({calendar}). Give one such "
            "as 2020-01-31 or 2020-01-31T06:00."
        ) from None
