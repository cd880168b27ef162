"""A run seen on the coarse grid, as a task's variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr

from subgridbench import cluster
from subgridbench.atomic import atomic_file
from subgridbench.data.calendars import to_text
from subgridbench.errors import TransferError
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.progress import progress
from subgridbench.sources.coarsen.averages import Averager, Means, lacking
from subgridbench.sources.coarsen.blocks import Blocks, make_blocks, renumber
from subgridbench.sources.coarsen.checks import (
    check_profiles,
)
from subgridbench.sources.coarsen.fine_run import FineRun
from subgridbench.sources.coarsen.formulas import PLANS, Coarse, Formula, Plan, Step
from subgridbench.sources.coarsen.levels import interpolate, pressure_of
from subgridbench.sources.coarsen.mesh import Mask, Region, inside
from subgridbench.sources.coarsen.splits import Seconds, time_step
from subgridbench.sources.files import File
from subgridbench.tasks.definition import Task


@dataclass(frozen=True)
class Saved:
    """A folder with the block means of each time, so that the source is read only once."""

    folder: Path
    blocks: Mask

    def path(self, second: int) -> Path:
        return self.folder / f"means_{second}.npz"

    def load(self, second: int, keep: Mask) -> Means:
        with np.load(self.path(second)) as arrays:
            return {name: values[keep[self.blocks]] for name, values in arrays.items()}


@dataclass(frozen=True)
class CoarseRun:
    files: Sequence[File]
    run: FineRun
    task: Task
    factor: int
    grid: VerticalGrid
    """The run's own, or one to interpolate to."""
    blocks: Blocks
    """At the first time."""
    saved: Saved | None = None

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
            usable &= inside(blocks.latitude, blocks.longitude, region)
        return usable

    def reach(self, scored: Mask) -> tuple[Mask, Mask]:
        """The blocks to store, with their neighbours if it has a stencil; and those to average."""
        kept = self.blocks.with_neighbours(scored) if self.has_stencil else scored
        return kept, self.blocks.with_neighbours(kept)  # derivatives reach one block further

    def needed(self, seconds: Seconds) -> Seconds:
        """The source's times that samples at `seconds` are made from."""
        return np.union1d(seconds, seconds + self.time_step * self.plan.looks_ahead)

    def save_means(self, seconds: Seconds, saved: Saved) -> None:
        """For the times that an earlier run has not saved, on a cluster if there is one."""
        left = np.array([s for s in seconds.tolist() if not saved.path(s).exists()], np.int64)
        average = self._averager(self.blocks.take(saved.blocks))
        with progress("averaging", len(seconds), len(seconds) - len(left)) as advance:
            batches = average.batches(left) if len(left) else []
            for count in cluster.each(partial(self._save, average, saved), batches):
                advance(count)

    def read(self, seconds: Seconds, scored: Mask) -> xr.Dataset:
        """The task's variables on the blocks `scored`, and their neighbours if it has a stencil."""
        kept, averaged = self.reach(scored)
        ahead = self.time_step * self.plan.looks_ahead
        states = self._states(self.needed(seconds), averaged)
        steps = [Step(states[s], states[s + ahead], self.time_step) for s in seconds.tolist()]
        rows, dims = kept[averaged], ("time", "column", "level")
        dataset = xr.Dataset(coords={"column": self.blocks.numbers[kept]})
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

    def _averager(self, blocks: Blocks) -> Averager:
        wanted = (name for f in self.formulas.values() for name in (*f.needs, *f.uses))
        return Averager(
            self.run, blocks, [n for n in dict.fromkeys(wanted) if not lacking(self.run, n)]
        )

    def _blocks_at(self, second: int, keep: Mask) -> Blocks:
        return make_blocks(self.run.mesh(second), self.factor).take(keep)

    def _means(self, average: Averager, keep: Mask, batch: Sequence[int]) -> dict[int, Means]:
        if self.run.moves:
            found = {s: replace(average, blocks=self._blocks_at(s, keep))([s])[s] for s in batch}
        else:
            found = average(batch)
        for second, means in found.items():
            check_profiles(self.run, means, to_text(second, self.run.calendar))
        return found

    def _save(self, average: Averager, saved: Saved, batch: Sequence[int]) -> int:
        if not saved.folder.is_dir():
            raise TransferError(
                f"{saved.folder.parent} is gone, or a worker does not see it. Write to a file "
                "system that all workers share."
            )
        for second, means in self._means(average, saved.blocks, batch).items():
            with atomic_file(saved.path(second)) as temporary, temporary.open("wb") as file:
                np.savez(file, allow_pickle=False, **means)
        return len(batch)

    def _states(self, seconds: Seconds, keep: Mask) -> dict[int, Coarse]:
        blocks = self.blocks.take(keep)
        if self.saved is not None:
            means = {second: self.saved.load(second, keep) for second in seconds.tolist()}
        else:
            average, means = self._averager(blocks), {}
            for batch in average.batches(seconds):
                means |= self._means(average, keep, batch)
        return {
            second: self._state(self._blocks_at(second, keep) if self.run.moves else blocks, found)
            for second, found in means.items()
        }

    def _state(self, blocks: Blocks, means: Means) -> Coarse:
        surface = means.get("surface_pressure", np.full(len(blocks), REFERENCE_PRESSURE))
        pressure = pressure_of(self.grid, surface)
        if self.grid != self.run.grid and self.run.grid.levels > 1:
            own = pressure_of(self.run.grid, surface)
            means = {
                name: interpolate(values, own, pressure) if values.ndim == 2 else values
                for name, values in means.items()
            }
        return Coarse(blocks, means, pressure, surface)
