"""More columns for the forced rollout than a shipped dataset has room for, made by its host."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.coupled.host import Fields
from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store, open_store
from subgridbench.data.write import write_store
from subgridbench.errors import UserError
from subgridbench.hosts.speedy import experiment
from subgridbench.hosts.speedy.host import HostState, SpeedyHost
from subgridbench.hosts.speedy.reference import read_start
from subgridbench.locations import cache
from subgridbench.physics.constants import EARTH_RADIUS
from subgridbench.progress import notice
from subgridbench.results.stability import HOST_SPLIT
from subgridbench.stability.forcing import Forcing, forced_record

HOST_COLUMNS = 256
_GOLDEN_TURN = (3 - 5**0.5) / 2  # successive multiples spread evenly round a circle


def location(store: Store) -> Path:
    return cache() / "columns" / f"{store.metadata.fingerprint[:24]}-{HOST_COLUMNS}.zarr"


def can_make_columns(store: Store) -> bool:
    return location(store).exists() or find_spec("jcm") is not None


def host_record(store: Store, track: str, split: str) -> Forcing:
    """The times of the dataset's `rollout` group, in 256 columns.

    The first call runs the host, and later ones find the store in the cache.
    """
    if (folder := experiment.reference_folder(store)) is None or split != "test":
        raise UserError(
            f"A host can make more columns only for the test split of "
            f"{' or '.join(experiment.datasets())}. Leave out --host-columns."
        )
    if not (path := location(store)).exists():
        host = experiment.shared_host()
        notice(f"Making {HOST_COLUMNS} columns of {store.label} in {path}. This is done only once.")
        steps = len(store.split("rollout").seconds)
        write_columns(store, host, read_start(folder, host), steps, path)
    record = forced_record(open_store(path), track, "test")
    assert record is not None
    return replace(record, split=HOST_SPLIT)


def spread_evenly(latitude: NDArray[np.float64], count: int) -> NDArray[np.intp]:
    """`count` columns of a grid: the same number at each latitude, spread round the globe."""
    rows = [np.flatnonzero(latitude == each) for each in np.unique(latitude)]
    shifts = np.arange(count // len(rows)) / (count // len(rows))
    turns = ((index * _GOLDEN_TURN + shifts) % 1 for index in range(len(rows)))
    chosen = (row[(turn * len(row)).astype(int)] for row, turn in zip(rows, turns, strict=True))
    return np.sort(np.concatenate(list(chosen)))


def write_columns(
    store: Store, host: SpeedyHost, start: HostState, steps: int, path: Path
) -> Store:
    """Run the host under its own physics from `start`, and keep the chosen columns."""
    chosen = spread_evenly(host.latitude, HOST_COLUMNS)
    places = {
        "latitude": host.latitude,
        "longitude": host.longitude,
        "area": host.area * EARTH_RADIUS**2,
    }

    def simulate() -> Iterator[Fields]:
        state = start
        while True:
            targets = host.reference_physics(state)
            yield {name: values[chosen] for name, values in (host.inputs(state) | targets).items()}
            state = host.step(state, targets)

    run, position = simulate(), 0

    def read(times: slice) -> xr.Dataset:
        nonlocal run, position
        if times.start < position:
            run, position = simulate(), 0
        records = list(islice(run, times.start - position, times.stop - position))
        position = times.stop
        block = xr.Dataset(coords={n: ("column", values[chosen]) for n, values in places.items()})
        for name in store.metadata.variables:
            values = np.stack([record[name] for record in records])
            dimensions = ("time", "column", "level")[: values.ndim]
            block[name] = (dimensions, values, {"units": store.task.variables[name].units})
        return block.assign_coords(column=chosen)

    description = Description(**store.metadata.model_dump(include=set(Description.model_fields)))
    times = store.split("rollout").seconds[:steps].astype("datetime64[s]")
    source = Source(description, store.grid, {"test": SplitSource(times, read)})
    return write_store(source, path, like=store)
