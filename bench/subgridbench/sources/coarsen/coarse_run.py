"""A run seen on the coarse grid, as a task's variables."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing, unknown
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.averages import average, ingredients, lacking
from subgridbench.sources.coarsen.blocks import Blocks, Mask, make_blocks, renumber
from subgridbench.sources.coarsen.cf import read_cf
from subgridbench.sources.coarsen.files import File, Origin, open_files
from subgridbench.sources.coarsen.fine_run import FineRun
from subgridbench.sources.coarsen.formulas import PLANS, Coarse, Formula, Plan, Step
from subgridbench.sources.coarsen.levels import check_covers, interpolate, pressure_of
from subgridbench.sources.coarsen.quantities import QUANTITIES, Array
from subgridbench.sources.coarsen.splits import Seconds, time_step
from subgridbench.sources.coarsen.wrf import is_wrf, read_wrf
from subgridbench.tasks import get_task
from subgridbench.tasks.definition import Task

Region = tuple[float, float, float, float]
"""South, north, west and east, in degrees."""


@dataclass(frozen=True)
class CoarseRun:
    files: Sequence[File]
    run: FineRun
    task: Task
    factor: int
    grid: VerticalGrid
    """The run's own, or one to interpolate to."""

    @property
    def plan(self) -> Plan:
        return PLANS[self.task.name]

    @cached_property
    def time_step(self) -> int:
        return time_step(self.run.seconds)

    @cached_property
    def seconds(self) -> Seconds:
        """The times that give a sample."""
        every = self.run.seconds
        return every[:-1][np.diff(every) == self.time_step] if self.plan.looks_ahead else every

    @cached_property
    def blocks(self) -> Blocks:
        """At the first time."""
        return make_blocks(self.run.mesh(int(self.run.seconds[0])), self.factor)

    @cached_property
    def absent(self) -> dict[str, list[str]]:
        """The task's variables that the run cannot give, with the quantities that they lack."""
        wants = {
            name: sorted({absent for need in formula.needs for absent in lacking(self.run, need)})
            for name, formula in self.plan.formulas.items()
        }
        return {name: quantities for name, quantities in wants.items() if quantities}

    @property
    def formulas(self) -> dict[str, Formula]:
        return {name: f for name, f in self.plan.formulas.items() if name not in self.absent}

    @property
    def has_stencil(self) -> bool:
        return any(track.stencil for track in self.task.tracks.values())

    def usable(self, region: Region | None = None) -> Mask:
        """The blocks that can be scored, of those whose centres lie in `region`."""
        blocks = self.blocks
        usable = ~blocks.at_pole
        if self.has_stencil:
            usable &= (blocks.neighbours >= 0).all((1, 2))
        if region is not None:
            south, north, west, east = region
            width = 360 if east - west >= 360 else (east - west) % 360
            usable &= (south <= blocks.latitude) & (blocks.latitude <= north)
            usable &= (blocks.longitude - west) % 360 <= width
        return usable

    def read(self, seconds: Seconds, scored: Mask) -> xr.Dataset:
        """The task's variables on the blocks `scored`, and their neighbours if it has a stencil."""
        kept = self.blocks.with_neighbours(scored) if self.has_stencil else scored
        averaged = self.blocks.with_neighbours(kept)  # derivatives reach one block further
        ahead = self.time_step * self.plan.looks_ahead
        states = self._states(np.union1d(seconds, seconds + ahead).tolist(), averaged)
        steps = [Step(states[s], states[s + ahead], self.time_step) for s in seconds.tolist()]
        rows, dims = kept[averaged], ("time", "column", "level")
        dataset = xr.Dataset(coords={"column": np.flatnonzero(kept)})
        for name, formula in self.formulas.items():
            values = np.stack([formula.compute(step)[rows] for step in steps])
            dataset[name] = dims[: values.ndim], values, {"units": self.task.variables[name].units}
        for name in ("latitude", "longitude", "area"):
            places = np.stack([getattr(step.now.blocks, name)[rows] for step in steps])
            dataset.coords[name] = (dims[:2], places) if self.run.moves else ("column", places[0])
        if self.has_stencil:
            dataset["neighbours"] = ("column", "y", "x"), renumber(self.blocks.neighbours, kept)
            dataset["scored"] = "column", scored[kept]
        return dataset

    def _states(self, seconds: Sequence[int], keep: Mask) -> dict[int, Coarse]:
        if self.run.moves:
            blocks = {s: make_blocks(self.run.mesh(s), self.factor).take(keep) for s in seconds}
        else:
            blocks = dict.fromkeys(seconds, self.blocks.take(keep))
        wanted = (name for f in self.formulas.values() for name in (*f.needs, *f.uses))
        names = [name for name in dict.fromkeys(wanted) if not lacking(self.run, name)]
        means = average(self.run, blocks, names)
        return {second: self._state(blocks[second], means[second]) for second in seconds}

    def _state(self, blocks: Blocks, means: dict[str, Array]) -> Coarse:
        surface = means.get("surface_pressure", np.full(len(blocks), REFERENCE_PRESSURE))
        pressure = pressure_of(self.grid, surface)
        if self.grid != self.run.grid and self.run.grid.levels > 1:
            own = pressure_of(self.run.grid, surface)
            means = {
                name: interpolate(values, own, pressure) if values.ndim == 2 else values
                for name, values in means.items()
            }
        return Coarse(blocks, means, pressure, surface)


@contextmanager
def open_coarse_run(
    sources: Sequence[Origin],
    task: str,
    factor: int,
    *,
    variables: Mapping[str, str] | None = None,
    like: Store | None = None,
) -> Iterator[CoarseRun]:
    """Index the sources and check that they can give `task`. Data is read when it is asked for."""
    definition, names = get_task(task), dict(variables or {})
    if task not in PLANS:
        raise UserError(
            f"The {task} task is not made by coarse-graining. Choose from: {', '.join(PLANS)}."
        )
    if factor < 2:
        raise UserError(f"A factor of {factor} leaves nothing subgrid. Give 2 or more.")
    if like is not None and like.metadata.task != task:
        raise UserError(f"{like.label} is not a dataset of {task}. Give --like one that is.")
    formulas = PLANS[task].formulas.values()
    wanted = ingredients(["pressure", *(n for f in formulas for n in (*f.needs, *f.uses))])
    with open_files(sources) as files:
        _check_names(names, files)
        run = (read_wrf if is_wrf(files[0]) else read_cf)(files, wanted, names)
        for quantity in (wanted & set(names)) - set(run.fields):
            if names[quantity]:
                raise UserError(f"{names[quantity]} has no levels, so it cannot be {quantity}.")
        coarse = CoarseRun(files, run, definition, factor, like.grid if like else run.grid)
        _check(coarse)
        if like is not None and like.grid != run.grid and not _same_level(run, like.grid):
            check_covers(run.grid, like.grid, like.label)
        yield coarse


def _same_level(run: FineRun, grid: VerticalGrid) -> bool:
    return grid.levels == 1 and run.grid.matches(grid)


def _check_names(names: Mapping[str, str], files: Sequence[File]) -> None:
    held = sorted({str(name) for file in files for name in file.dataset.variables})
    for quantity, name in names.items():
        if quantity not in QUANTITIES:
            raise unknown("quantity", quantity, QUANTITIES)
        if name and name not in held:
            raise unknown("variable", name, held)
        if name and list(names.values()).count(name) > 1:
            raise UserError(f"{name} is named for two quantities. Name it for one.")


def _check(coarse: CoarseRun) -> None:
    run, task = coarse.run, coarse.task
    if all(target in coarse.absent for target in task.targets):
        least = min(
            (coarse.absent[name] for name in task.targets if name in coarse.absent), key=len
        )
        lacks = "omega" if lacking(run, "omega") == ["omega"] else listing(least)
        raise UserError(
            f"The source gives no target of {task.name}: it has no {lacks} (found: "
            f"{', '.join(run.fields) or 'nothing'}). Add the files, or name a variable with "
            "--variable QUANTITY=NAME."
        )
    follows = run.grid.follows_surface or coarse.grid.follows_surface
    if follows and "surface_pressure" not in run.fields:
        raise UserError(
            "The levels follow the surface, and the source has no surface pressure. Add its "
            "file, or name it with --variable surface_pressure=NAME."
        )
    if not coarse.plan.looks_ahead:
        return
    needs = {
        "two or more levels": min(run.grid.levels, coarse.grid.levels) > 1,
        "two or more times": len(coarse.seconds) > 0,
        "columns that stay in place, and this nest moves": not run.moves,
    }
    for need in (need for need, met in needs.items() if not met):
        raise UserError(f"The budgets of {task.name} need {need}. Use another source or task.")
