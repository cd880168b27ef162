"""Test sets from new runs of the host: other weather on climsim-mini's test dates."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.atomic import atomic_file
from subgridbench.coupled.host import Fields
from subgridbench.coupled.run import HostRun, Physics, run
from subgridbench.data.metadata import Description, card_folder
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.hosts.speedy.host import START, TIME_STEP, HostState, SpeedyHost
from subgridbench.hosts.speedy.reference import FOLDER, read_start
from subgridbench.physics.constants import DAY, EARTH_RADIUS
from subgridbench.tasks import get_task

DATASET = "climsim-mini"

_STIRRED_DAYS, _SETTLING_DAYS = 4, 6
_STIRRING = 4.0  # K/day, the standard deviation of the random heating
_WAVES = 24
_COLUMNS_PER_ROW = 12


def earlier(host: SpeedyHost, state: HostState, days: int) -> HostState:
    """The same atmosphere with the calendar set back, so that a spin-up ends on its date."""
    return host.state_at(state.steps - days * host.steps_per_day, state.spectral)


def own_run(
    host: SpeedyHost,
    start: HostState,
    days: int,
    folder: Path,
    physics: Callable[[HostState], Fields] | None = None,
) -> HostRun:
    """A run under the host's own physics, or a variant of it, which must not fail."""
    ended = run(
        host, Physics.without_memory(physics or host.reference_physics), start, days, folder
    )
    if ended.failure:
        raise UserError(
            f"The host's own run failed on day {ended.failure.day:.3g}. Try another seed."
        )
    return ended


def sampled_run(
    host: SpeedyHost, start: HostState, days: int, columns: NDArray[np.int64], folder: Path
) -> tuple[HostRun, xr.Dataset]:
    """The host's own run, and a split with these columns at the start of each day."""
    steps = start.steps + host.steps_per_day * np.arange(days)

    def recording(state: HostState) -> Fields:
        targets = host.reference_physics(state)
        if state.steps in steps:
            sample = {name: v[columns] for name, v in (host.inputs(state) | targets).items()}
            with atomic_file(folder / f"sample-{state.steps}.npz") as path, path.open("wb") as file:
                np.savez(file, allow_pickle=False, **sample)
        return targets

    def read(step: int) -> Fields:
        with np.load(folder / f"sample-{step}.npz") as saved:
            return dict(saved)

    ended, samples = own_run(host, start, days, folder, recording), list(map(read, steps.tolist()))
    coordinates = {
        "time": np.datetime64(START, "s") + steps * np.timedelta64(TIME_STEP, "s"),
        "column": columns,
        "latitude": ("column", host.latitude[columns]),
        "longitude": ("column", host.longitude[columns]),
        "area": ("column", host.area[columns] * EARTH_RADIUS**2),
    }
    split, variables = xr.Dataset(coords=coordinates), get_task("climsim").variables
    for name in samples[0]:
        values = np.stack([sample[name] for sample in samples])
        dimensions = ("time", "column", "level")[: values.ndim]
        split[name] = (dimensions, values, {"units": variables[name].units})
    return ended, split


def stirred(host: SpeedyHost, start: HostState, seed: int, folder: Path) -> HostState:
    """A state on the date of `start`, with other weather.

    Small errors grow too slowly at this resolution to part two runs within weeks. So the
    troposphere is heated by random large waves for some days, and is then left to settle.
    """
    first = earlier(host, start, _STIRRED_DAYS + _SETTLING_DAYS)
    random = np.random.RandomState(seed)  # whose stream NumPy never changes
    zonal, meridional = random.randint(1, 8, (2, _WAVES, 1))
    east, north = random.uniform(0, 2 * np.pi, (2, _WAVES, 1))
    longitude, latitude = np.deg2rad([host.longitude, host.latitude])
    waves = np.sin(zonal * longitude + east) * np.sin(meridional * latitude + north)
    pattern = waves.sum(0) * np.cos(latitude)
    profile = np.sin(np.pi * np.clip((np.array(host.grid.b_mid) - 0.2) / 0.8, 0, 1))
    heating = np.float32(_STIRRING / DAY * np.outer(pattern / pattern.std(), profile))

    def physics(state: HostState) -> Fields:
        targets = host.reference_physics(state)
        if state.steps < first.steps + _STIRRED_DAYS * host.steps_per_day:
            targets["ptend_t"] = targets["ptend_t"] + heating
        return targets

    last = own_run(host, first, _STIRRED_DAYS + _SETTLING_DAYS, folder, physics).last
    assert isinstance(last, HostState)
    return last


def fresh_source(host: SpeedyHost, like: Store, seed: int, folder: Path) -> Source:
    """New weather at new columns, on the test dates of climsim-mini. It resumes from `folder`."""
    start = stirred(host, read_start(card_folder(DATASET) / FOLDER, host), seed, folder / "spin-up")
    rows, around = len(host.latitudes), len(host.longitudes)
    turns = (
        np.random.RandomState(seed).rand(rows) + np.linspace(0, 1, _COLUMNS_PER_ROW, False)[:, None]
    )
    columns = np.sort(((turns % 1 * around).astype(np.int64) * rows + np.arange(rows)).ravel())
    _, split = sampled_run(host, start, len(like.split("test").seconds), columns, folder / "test")
    description = Description(
        name=f"{DATASET}-fresh-{seed}",
        task=like.task.name,
        provenance=f"Simulated by the host of {DATASET}, with new weather from the seed {seed}.",
        licence=like.metadata.licence,
        simulated=True,
        time_step=TIME_STEP,
    )
    return Source(description, host.grid, {"test": SplitSource.of(split)})
