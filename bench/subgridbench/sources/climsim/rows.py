"""ClimSim as flat rows, as its .npy arrays and Kaggle's tables hold it: row = step * 384 + column.

Rows carry no date or place. Both follow from the official strides, and the sun checks them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.metadata import Description
from subgridbench.data.remote import digest
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store
from subgridbench.errors import UserError, describe
from subgridbench.sources.climsim.raw import (
    GRID_FILE,
    TIME_STEP,
    Grid,
    grid_of,
    read_grid,
    step_time,
)
from subgridbench.sources.netcdf import read_arrays
from subgridbench.tasks.climsim import TASK
from subgridbench.tasks.flat import Entry

LEVELS = 60
OFFICIAL = {
    "train": ("0001-02-01-00000", 7),
    "val": ("0008-02-01-00000", 7),
    "scoring": ("0008-02-01-00000", 6),
}
"""The first step and the stride of each official split."""
TRAINING_STEPS = 26_280
_SUN_TOLERANCE = 8.0  # degrees; the equation of time alone gives up to 4

Arrays = dict[str, NDArray[Any]]


def sizes_of(entries: Sequence[Entry], levels: int = LEVELS) -> dict[str, int]:
    return {entry.name: levels if TASK.variables[entry.name].profile else 1 for entry in entries}


def column_names(sizes: dict[str, int]) -> list[str]:
    """As Kaggle has them."""
    return [
        f"{name}_{level}" if TASK.variables[name].profile else name
        for name, size in sizes.items()
        for level in range(size)
    ]


def by_variable(rows: NDArray[Any], sizes: dict[str, int]) -> Arrays:
    parts = np.split(rows, np.cumsum(list(sizes.values()))[:-1], axis=-1)
    return {
        name: part if TASK.variables[name].profile else part[..., 0]
        for name, part in zip(sizes, parts, strict=True)
    }


def flat_statistic(path: Path, sizes: dict[str, int]) -> NDArray[np.float64]:
    """One of ClimSim's normalisation files, as a vector in the order of `sizes`."""
    arrays = read_arrays(path, sizes)
    for name, size in sizes.items():
        if name not in arrays or arrays[name][1].size != size:
            raise UserError(f"{path} has no {name} of {size} values. Give ClimSim's own file.")
    return np.concatenate([np.ravel(arrays[name][1]) for name in sizes])


def open_array(path: Path) -> NDArray[np.floating]:
    """Mapped, not read. Open it afresh for each block, so that its pages are given back."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise UserError(
            f"{path} is not a whole .npy array of numbers ({describe(error)}). Save it again."
        ) from None
    if not isinstance(array, np.ndarray) or array.dtype.kind != "f" or array.ndim < 2:
        raise UserError(f"{path} is not a table of floats. Save one as (row, column).")
    return array


def files_under(paths: Sequence[Path], suffixes: tuple[str, ...]) -> list[Path]:
    found = []
    for path in paths:
        if not path.exists():
            raise UserError(f"{path} does not exist. Check the path.")
        inside = (p for p in sorted(path.rglob("*")) if p.name.lower().endswith(suffixes))
        found += [p for p in inside if not p.name.startswith(".")] if path.is_dir() else [path]
    return list({path.resolve(): path for path in found}.values())


def find_grid(files: Sequence[Path], like: Store | None) -> Grid:
    named = [path for path in files if path.name.endswith("grid-info.nc")]
    real = like is not None and like.task is TASK and not like.metadata.simulated
    grid = read_grid(named[0]) if named else grid_of(like) if like and real else None
    if grid is None or grid.vertical.levels != LEVELS:
        raise UserError(
            f"The rows do not say where their columns are. Add {GRID_FILE} to the sources, or "
            "give --like a real ClimSim dataset."
        )
    return grid


@dataclass(frozen=True)
class Steps:
    """Some steps of an official split, by their numbers within it."""

    official: str
    numbers: NDArray[np.int64]
    read: Callable[[NDArray[np.int64]], Arrays]
    """The variables of some rows."""

    @property
    def times(self) -> list[Any]:
        first, stride = OFFICIAL[self.official]
        start = step_time(first)
        return [start + timedelta(seconds=n * stride * TIME_STEP) for n in self.numbers.tolist()]

    def part(self, which: slice) -> "Steps":
        return Steps(self.official, self.numbers[which], self.read)

    def block(self, which: slice, grid: Grid) -> xr.Dataset:
        rows = (self.numbers[which, None] * grid.columns + np.arange(grid.columns)).ravel()
        variables = {
            name: (
                ("time", "column", "level")[: values.ndim + 1],
                values.reshape(-1, grid.columns, *values.shape[1:]),
                {"units": TASK.variables[name].units},
            )
            for name, values in self.read(rows).items()
        }
        return xr.Dataset(variables, grid.places)

    def split(self, grid: Grid) -> SplitSource:
        return SplitSource(self.times, lambda which: self.block(which, grid))


def last_seventh(steps: Steps) -> tuple[Steps, Steps]:
    """Of the whole training split, that is its last year."""
    count = max(1, len(steps.numbers) // 7)
    return steps.part(slice(0, -count)), steps.part(slice(-count, None))


def _sun_is_on_time(steps: Steps, grid: Grid) -> bool:
    """Insolation is the sun's direction times the local vertical, so a fit finds the sun."""
    north, east = (np.radians(grid.places[name][1]) for name in ("latitude", "longitude"))
    up = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)
    times, on_time = steps.times, True
    for row in sorted({0, len(times) // 2, len(times) - 1}):
        insolation = steps.block(slice(row, row + 1), grid)["pbuf_SOLIN"].values[0]
        lit = insolation > 0.2 * insolation.max()
        if lit.sum() < 10:
            continue
        sun = np.linalg.lstsq(up[lit], insolation[lit])[0]
        if np.std(up[lit] @ sun - insolation[lit]) > 0.1 * insolation.max():
            raise UserError(
                f"The insolation of step {steps.numbers[row]} does not fit the grid's columns, so "
                f"the rows are shuffled or cut. Give them in order: step * {grid.columns} + column."
            )
        hours = times[row].hour + (times[row].minute * 60 + TIME_STEP / 2) / 3600
        apart = np.degrees(np.arctan2(sun[1], sun[0])) - (180 - 15 * hours)
        on_time &= abs((apart + 180) % 360 - 180) < _SUN_TOLERANCE
    return on_time


def rows_source(
    name: str,
    origin: str,
    notes: list[str],
    splits: dict[str, Steps],
    grid: Grid,
    files: Sequence[Path],
) -> Source:
    warnings = []
    if late := [split for split, steps in splits.items() if not _sun_is_on_time(steps, grid)]:
        warnings.append(
            f"The sun of {' and '.join(late)} is not where the official stride puts it, so the "
            "dates, and the blocks of the intervals, are only labels."
        )
    description = Description(
        name=name,
        task=TASK.name,
        provenance=f"ClimSim (Yu et al. 2023, LEAP), {origin}",
        time_step=TIME_STEP,
        notes=[*notes, "Dates follow from the official strides. Snapshots only."],
        warnings=warnings,
    )
    key = digest([(path, path.stat().st_size, path.stat().st_mtime_ns) for path in files])
    return Source(
        description, grid.vertical, {s: each.split(grid) for s, each in splits.items()}, key
    )
