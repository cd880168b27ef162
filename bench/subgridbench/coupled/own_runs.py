"""Runs of a host under its own physics, and new samples of a dataset from them."""

from collections.abc import Callable, Sequence
from pathlib import Path

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.coupled.coupler import Physics
from subgridbench.coupled.host import Fields, HostState
from subgridbench.coupled.run import HostRun, run, save_arrays
from subgridbench.coupled.world import World
from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.physics.constants import EARTH_RADIUS

_COLUMNS_PER_ROW = 12


def own_run(
    world: World,
    start: HostState,
    days: int,
    folder: Path,
    physics: Callable[[HostState], Fields] | None = None,
) -> HostRun:
    """A run under the host's own physics, or a variant of it, which must not fail."""
    ended = run(
        world, Physics.without_memory(physics or world.host.own_physics), start, days, folder
    )
    if ended.failure:
        raise UserError(
            f"The host's own run failed on day {ended.failure.day:.3g}. Try another seed."
        )
    return ended


def sample(world: World, state: HostState, targets: Fields, columns: NDArray[np.intp]) -> Fields:
    """Every variable of the dataset, in these columns."""
    inputs = world.host.inputs(state, [n for n in world.host.data.variables if n not in targets])
    return {name: values[columns] for name, values in (inputs | targets).items()}


def as_split(world: World, samples: Sequence[Fields], columns: NDArray[np.intp]) -> xr.Dataset:
    """Successive samples as a split without its times."""
    host = world.host
    area = 4 * np.pi * EARTH_RADIUS**2 * world.share
    places = {"latitude": host.latitude, "longitude": host.longitude, "area": area}
    split = xr.Dataset(coords={name: ("column", x[columns]) for name, x in places.items()})
    for name in samples[0]:
        values = np.stack([each[name] for each in samples])
        dimensions = ("time", "column", "level")[: values.ndim]
        split[name] = (dimensions, values, {"units": world.task.variables[name].units})
    return split.assign_coords(column=columns)


def dates(world: World, steps: NDArray[np.int64]) -> NDArray[np.object_]:
    units, calendar = world.clock["units"].replace("days", "seconds"), world.clock["calendar"]
    return np.asarray(cftime.num2date(steps * round(world.time_step), units, calendar))


def sampled_run(
    world: World, start: HostState, days: int, columns: NDArray[np.intp], folder: Path
) -> tuple[HostRun, xr.Dataset]:
    """The host's own run, and a split with these columns at the start of each day."""
    steps = start.steps + world.steps_per_day * np.arange(days)

    def recording(state: HostState) -> Fields:
        targets = world.host.own_physics(state)
        if state.steps in steps:
            save_arrays(
                folder / f"sample-{state.steps}.npz", sample(world, state, targets, columns)
            )
        return targets

    def read(step: int) -> Fields:
        with np.load(folder / f"sample-{step}.npz") as saved:
            return dict(saved)

    ended = own_run(world, start, days, folder, recording)
    split = as_split(world, list(map(read, steps.tolist())), columns)
    return ended, split.assign_coords(time=dates(world, steps))


def fresh_source(world: World, like: Store, seed: int, folder: Path) -> Source:
    """New weather at new columns, a day apart from the first test date. Resumes from `folder`."""
    start, grid = world.host.other_weather(seed, folder / "spin-up"), world.map.columns
    columns = np.arange(len(world.share))
    if grid is not None:
        rows, around = grid.shape
        spread = np.linspace(0, 1, _COLUMNS_PER_ROW, False)[:, None]
        turns = (np.random.RandomState(seed).rand(rows) + spread) % 1
        columns = np.unique(grid[np.arange(rows), (turns * around).astype(int)])
    _, split = sampled_run(world, start, len(like.split("test").seconds), columns, folder / "test")
    name = like.metadata.name
    description = Description(
        name=f"{name}-fresh-{seed}",
        task=like.task.name,
        provenance=f"Simulated by the host of {name}, with new weather from the seed {seed}.",
        licence=like.metadata.licence,
        simulated=True,
        time_step=world.time_step,
    )
    return Source(description, world.grid, {"test": SplitSource.of(split)})
