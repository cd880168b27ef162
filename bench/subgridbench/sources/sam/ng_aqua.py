"""Heat and moisture budgets from coarse-grained SAM, after Brenowitz and Bretherton 2018.

The forcing is advection by centred differences on the coarse grid, one-sided at the walls, the
top and the bottom. Q1 and Q2 are what it leaves of the change over a step.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.metadata import Card, Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.errors import UserError
from subgridbench.sources.coarsen.splits import Seconds, cut_times, describe_gaps, time_step
from subgridbench.sources.fetch import Wanted, locate
from subgridbench.sources.files import File, open_files, stamp
from subgridbench.sources.sam.grid import Array, SamGrid, check_holds, dates, to_centres
from subgridbench.sources.signs import LATENT, SENSIBLE, Fix, heat_flux_signs, sampled
from subgridbench.sources.times import NO_CALENDAR, decode_times, split_units
from subgridbench.sources.upright import check_source
from subgridbench.tasks.aquaplanet import TASK

# The paper's own constants.
GRAVITY, SPECIFIC_HEAT, LATENT_HEAT = 9.81, 1004.0, 2.5104e6
PAPER_ROWS = 16
ARCHIVE_SHAPE = (640, 34, 64, 128)
ARCHIVE = Wanted(
    names=("coarse/3d/all.nc", "coarse/2d/all.nc", "stat.nc"),
    record=1226370,
    upload="NG_5120x2560x34_4km_10s_QOBS_EQX.tar.gz",
    unpacked_bytes=8 * 4 * int(np.prod(ARCHIVE_SHAPE)),
    store_bytes=6 * 4 * int(np.prod(ARCHIVE_SHAPE)) // 4,
)
_SURFACE = ("SHF", "LHF", "SOLIN")
_SHARES = {"train": 0.85, "val": 0.15}

_Index = dict[int, tuple[File, int]]


def _index(files: Sequence[File]) -> _Index:
    """Where each time is. Times are days without a date, and the 2-D file is not sorted."""
    index: _Index = {}
    for file in files:
        check_holds(file, "time")
        units = split_units(file.attribute("time", "units"))[0] or "day"
        seconds, _ = decode_times(file.load("time", {}).values, units, None, file.label("time"))
        # SAM adds up its days in float32, so they are good to a second or two.
        for row, second in enumerate((np.rint(seconds / 10).astype(np.int64) * 10).tolist()):
            if second in index:
                raise UserError(f"{file.name} repeats day {second / 86400:g}. Give each time once.")
            index[second] = file, row
    return index


def _centred(field: Array, position: Array, axis: int) -> Array:
    points = np.arange(len(position))
    after, before = np.minimum(points + 1, points[-1]), np.maximum(points - 1, 0)
    spacing = (position[after] - position[before]).reshape(-1, *[1] * (2 - axis))
    return np.asarray((field.take(after, axis) - field.take(before, axis)) / spacing)


@dataclass(frozen=True)
class _Run:
    grid: SamGrid
    volumes: _Index
    surfaces: _Index
    step: int
    signs: dict[str, int]

    def _state(self, second: int) -> dict[str, Array]:
        grid, (file, row) = self.grid, self.volumes[second]
        get = partial(grid.field, file, row=row)
        vapour, cloud, rain = (get(name, "g/kg", "kg kg-1") for name in ("QV", "QN", "QP"))
        u, v, w = (get(name, "m/s", "m s-1") for name in "UVW")
        potential = GRAVITY * grid.z[:, None, None] - LATENT_HEAT * (cloud + rain)
        state = {"sL": get("TABS", "K", "K") + potential / SPECIFIC_HEAT, "qT": vapour + cloud}
        for name, field in list(state.items()):
            along = (np.roll(field, -1, 2) - np.roll(field, 1, 2)) / (2 * (grid.x[1] - grid.x[0]))
            across, up = _centred(field, grid.y, 1), _centred(field, grid.z, 0)
            state[f"{name}_forcing"] = -(u * along + v * across + to_centres(w) * up)
        return state

    def read(self, seconds: Seconds, columns: NDArray[np.intp]) -> xr.Dataset:
        states = {s: self._state(s) for s in np.union1d(seconds, seconds + self.step).tolist()}
        steps = []
        for second in seconds.tolist():
            now, later, (file, row) = (
                states[second],
                states[second + self.step],
                self.surfaces[second],
            )
            sample = {
                name: self.signs.get(name, 1) * self.grid.field(file, name, "W/m2", "W m-2", row)
                for name in _SURFACE
                if name in file.dataset
            }
            for name, source in (("sL", "Q1"), ("qT", "Q2")):
                forcing = (now[f"{name}_forcing"] + later[f"{name}_forcing"]) / 2
                sample[f"{name}_forcing"], sample[name] = forcing, now[name] + self.step * forcing
                sample[source] = (later[name] - sample[name]) / self.step
            steps.append(sample)
        return self.grid.block(TASK, steps, columns)


def _holding(files: Sequence[File], names: str, dims: set[str], what: str) -> list[File]:
    def fits(file: File) -> bool:
        held = (file.dataset[name] for name in names.split() if name in file.dataset)
        return any(set(array.dims) - {"time"} == dims for array in held)

    if found := list(filter(fits, files)):
        return found
    raise UserError(
        f"No source has {names.split()[0]} on ({', '.join(sorted(dims))}). Add SAM's {what}."
    )


def _upward_signs(
    grid: SamGrid, samples: Sequence[tuple[File, int]]
) -> tuple[dict[str, int], list[str]]:
    """The factors that make LHF and SHF positive upward, and warnings about them."""
    first = samples[0][0]
    names = {kind: n for kind, n in ((LATENT, "LHF"), (SENSIBLE, "SHF")) if n in first.dataset}

    def mean(name: str) -> float:
        return float(np.mean([grid.field(f, name, "W/m2", "W m-2", row) for f, row in samples]))

    def fix(kind: str) -> Fix:
        return lambda stated: "Set its `positive` attribute to 'up' or 'down'."

    fluxes = {kind: (first.stated(name), mean(name)) for kind, name in names.items()}
    signs, warnings = heat_flux_signs(fluxes, {}, fix)
    return {names[kind]: sign for kind, sign in signs.items()}, warnings


def budget_source(
    files: Sequence[File], description: Description, *, test_only: bool, rows: int | None = None
) -> tuple[Source, tuple[int, ...]]:
    """The source, on the middle `rows` of y or on all, and the run's shape."""
    volumes = _holding(files, "TABS", {"z", "y", "x"}, "3-D fields")
    surfaces = _holding(files, "LHF SHF", {"y", "x"}, "2-D fields")
    grid = SamGrid.read(volumes[0], _holding(files, "RHO rho", {"z"}, "stat.nc")[0])
    index, surface_index = _index(volumes), _index(surfaces)
    both = np.array(sorted(set(index) & set(surface_index)), np.int64)
    step = time_step(both)
    seconds = both[:-1][np.diff(both) == step]
    if not len(seconds):
        raise UserError("The 3-D and 2-D files share under two times. Give files of one run.")
    signs, warnings = _upward_signs(grid, [surface_index[s] for s in both[sampled(len(both))]])
    run = _Run(grid, index, surface_index, step, signs)
    wall = max(0, len(grid.y) - (rows or len(grid.y))) // 2
    columns = np.arange(wall * len(grid.x), (len(grid.y) - wall) * len(grid.x))
    east = columns % len(grid.x) >= len(grid.x) // 2
    cut = None if test_only else cut_times(seconds, _SHARES, step)
    parts = {name: (times, columns[east]) for name, times in (cut or {}).items()}
    parts["test"] = seconds, columns[~east] if cut else columns
    note = (
        "test is the west half. In the east half, val is the last 15 % of the times, two days "
        "after train."
        if cut
        else "Test only" + ("." if test_only else ": the run is too short for train and val.")
    )

    def split(times: Seconds, chosen: NDArray[np.intp]) -> SplitSource:
        return SplitSource(dates(times), lambda which: run.read(times[which], chosen))

    notes = [*description.notes, note, *describe_gaps(both, NO_CALENDAR)]
    if unpaired := len(set(index) ^ set(surface_index)):
        notes.append(f"Times left out, as only the 3-D or the 2-D files have them: {unpaired:,}.")
    notes += [
        f"The sign of {name} is reversed, because the source counts it downward."
        for name, sign in signs.items()
        if sign < 0
    ]
    update = {"time_step": float(step), "notes": notes, "warnings": description.warnings + warnings}
    splits = {name: split(*part) for name, part in parts.items()}
    source = Source(description.model_copy(update=update), grid.vertical(), splits, stamp(files))
    check_source(source, {"qT": volumes[0].label("QV")})
    return source, (len(both), len(grid.z), len(grid.y), len(grid.x))


@contextmanager
def named_source(card: Card, origin: str | None) -> Iterator[Source]:
    with open_files(locate(ARCHIVE, origin)) as files:
        source, shape = budget_source(files, card.description(), test_only=False, rows=PAPER_ROWS)
        source.description.warnings += card.other_shape(shape, ARCHIVE_SHAPE, "time, z, y, x")
        yield source
