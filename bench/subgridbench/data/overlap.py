"""Whether a new test split holds weather that a model has already been trained on.

Dates and places find the same run again, even on another grid. Values find a copy whose dates
differ, as they do when a file has none and they are made up.
"""

import cftime
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from subgridbench.data.calendars import time_units
from subgridbench.data.metadata import Description
from subgridbench.data.split import Split
from subgridbench.data.store import Store
from subgridbench.physics.constants import DAY
from subgridbench.progress import progress

_SEEN = ("train", "val")
# A point in a square cell is at most 0.71 spacings from its centre, and the next centre is 1 away.
_IN_CELL = 0.75
_LONE_SPACING = np.radians(0.5)
# Of a variable's spread. Normalising in float32 and undoing it changes a value by far less.
_ROUNDING = 1e-4
_QUANTILES = np.linspace(0, 1, 9)

Array = NDArray[np.float64]


def overlap_warnings(
    test: Split, calendar: str, description: Description, like: Store
) -> list[str]:
    """What to say in every result on `test`, about a model that was trained on `like`."""
    seen = [like.split(name) for name in _SEEN if name in like.metadata.splits]
    if not seen:
        origin = like.metadata.statistics_from
        return [] if origin == "test" else [
            f"{like.label} has no training split, so these times were not compared with those "
            f"that models were trained on. Give --like {origin} to check that."
        ]  # fmt: skip
    copied, lag = np.zeros(len(test.seconds), bool), np.full(len(test.seconds), np.inf)
    reach = like.metadata.block_days * DAY
    seconds = _in_calendar(test.seconds, calendar, like.metadata.calendar)
    for split in seen:
        copied |= _copied(test, split, like)
        # Our own simulations start in year 1, as many others do, and share no weather with them.
        if description.simulated or not like.metadata.simulated:
            lag = np.minimum(lag, _lag(test, seconds, split, reach))
    of, where = f"of these {len(lag):,} times", f"the train or val split of {like.label}"
    findings = [
        (copied, f"{of} are in {where}: a model trained there has seen them, and scores too well."),
        (
            ~copied & (lag == 0),
            f"{of} have the date and place of samples in {where}. If both come from the same "
            "run, a model trained there has seen this weather, and scores too well.",
        ),
        (
            ~copied & (lag > 0) & (lag < reach),
            f"{of} are under {reach / 3600:g} hours from samples of the same place in {where}. If "
            "both come from the same run, the weather is much alike, and a model trained there "
            "may score too well.",
        ),
    ]
    return [f"{times.sum():,} {text}" for times, text in findings if times.any()]


def _in_calendar(seconds: NDArray[np.int64], own: str, other: str) -> Array:
    """The same dates in another calendar, with NaN for one that it lacks, such as 29 February."""
    if own == other:
        return seconds.astype(float)
    converted = np.full(len(seconds), np.nan)
    for row, date in enumerate(cftime.num2date(seconds, time_units(own), own)):
        year, month, day, hour, minute, second = date.timetuple()[:6]
        try:
            same = cftime.datetime(year, month, day, hour, minute, second, calendar=other)
        except ValueError:
            continue
        converted[row] = cftime.date2num(same, time_units(other), other)
    return converted


def _lag(test: Split, seconds: Array, seen: Split, reach: float) -> Array:
    """For each test time, the seconds to the nearest time of `seen`, if that is in the same place.

    It is infinite otherwise, and beyond `reach`.
    """
    dated = np.nan_to_num(seconds, nan=-1e18)
    distance, nearest = KDTree(seen.seconds[:, None]).query(dated[:, None])
    lag, known = np.full(len(seconds), np.inf), dict[tuple[int, int], bool]()
    for row in np.flatnonzero(distance < reach):
        rows = int(row) * test.moves, int(nearest[row]) * seen.moves
        if rows not in known:
            known[rows] = _share_a_cell(_points(test, rows[0]), _points(seen, rows[1]))
        lag[row] = distance[row] if known[rows] else np.inf
    return lag


def _points(split: Split, row: int) -> Array:
    """The scored columns at one time, on the unit sphere."""
    north, east = (
        np.radians(split.place(name, slice(row, row + 1))[0, split.scored], dtype=float)
        for name in ("latitude", "longitude")
    )
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def _share_a_cell(one: Array, other: Array) -> bool:
    trees = KDTree(one), KDTree(other)
    own, theirs = (
        np.nan_to_num(tree.query(tree.data, [2])[0][:, 0], posinf=_LONE_SPACING) for tree in trees
    )
    distance, nearest = trees[1].query(one)
    return bool((distance <= _IN_CELL * np.minimum(own, theirs[nearest])).any())


def _copied(test: Split, seen: Split, like: Store) -> NDArray[np.bool_]:
    """For each test time, whether `seen` has a time with the same values of one target."""
    shared = [name for name in like.targets if name in test.stored and like.spread(name)]
    if not shared or len(test.scored) != len(seen.scored):
        return np.zeros(len(test.seconds), bool)
    # A scalar is the least to read, and precipitation is often zero in every column.
    variables, rain = like.task.variables, like.task.precipitation
    name = min(shared, key=lambda each: (each in rain, variables[each].profile))
    own, theirs = (_quantiles(split, name) / like.spread(name) for split in (test, seen))
    distance, _ = KDTree(theirs).query(own, p=np.inf, distance_upper_bound=_ROUNDING)
    # Times with few distinct values, as in the night's sunlight, would match by chance.
    return np.asarray(np.isfinite(distance) & ((np.diff(own) > _ROUNDING).sum(1) >= 3))


def _quantiles(split: Split, name: str) -> Array:
    """(time, quantile). They do not depend on the order of the columns."""
    parts = []
    with progress(f"comparing with {split.name}", len(split.seconds)) as advance:
        for span in split.spans():
            values = split.read(span, [name]).fields[name].reshape(span.stop - span.start, -1)
            parts.append(np.quantile(values.double().numpy(), _QUANTILES, axis=1).T)
            advance(len(values))
    return np.concatenate(parts)
