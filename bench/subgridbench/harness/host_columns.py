"""More columns for the forced rollout than a shipped dataset has room for, made by its host."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.coupled.host import Fields, offers
from subgridbench.coupled.own_runs import as_split, dates, sample
from subgridbench.coupled.registry import hosts_of, set_up
from subgridbench.coupled.world import World
from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store, open_store
from subgridbench.data.write import write_store
from subgridbench.errors import UserError
from subgridbench.locations import cache
from subgridbench.progress import notice
from subgridbench.results.stability import HOST_SPLIT
from subgridbench.stability.forcing import Forcing, forced_record

HOST_COLUMNS = 256
_GOLDEN_TURN = (3 - 5**0.5) / 2  # successive multiples spread evenly round a circle


def location(store: Store) -> Path:
    return cache() / "columns" / f"{store.metadata.fingerprint[:24]}-{HOST_COLUMNS}.zarr"


def can_make_columns(store: Store) -> bool:
    try:
        return location(store).exists() or bool(_world(store, "test"))
    except UserError:
        return False


def _world(store: Store, split: str) -> World:
    able = [host for host in hosts_of(store)[0] if offers(host, "own_physics")]
    if not able or split != "test" or "rollout" not in store.metadata.splits:
        raise UserError(
            "A host can make more columns only for the test split of a dataset that it made, such "
            "as climsim-mini. Leave out --host-columns."
        )
    return set_up(store, split, able[0])


def host_record(store: Store, track: str, split: str) -> Forcing:
    """The times of the dataset's `rollout` group, in 256 columns.

    The first call runs the host, and later ones find the store in the cache.
    """
    if not (path := location(store)).exists() or split != "test":
        world = _world(store, split)
        notice(f"Making {HOST_COLUMNS} columns of {store.label} in {path}. This is done only once.")
        write_columns(store, world, len(store.split("rollout").seconds), path)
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


def write_columns(store: Store, world: World, steps: int, path: Path) -> Store:
    """Run the host under its own physics from its first start, and keep the chosen columns."""
    host = world.host
    chosen, start = spread_evenly(host.latitude, HOST_COLUMNS), host.first_state(host.starts()[0])

    def simulate() -> Iterator[Fields]:
        state = start
        while True:
            targets = host.own_physics(state)
            yield sample(world, state, targets, chosen)
            state = host.step(state, targets)

    run, position = simulate(), 0

    def read(times: slice) -> xr.Dataset:
        nonlocal run, position
        if times.start < position:
            run, position = simulate(), 0
        records = list(islice(run, times.start - position, times.stop - position))
        position = times.stop
        return as_split(world, records, chosen)

    description = Description(**store.metadata.model_dump(include=set(Description.model_fields)))
    times = dates(world, start.steps + np.arange(steps))
    source = Source(description, store.grid, {"test": SplitSource(times, read)})
    return write_store(source, path, like=store)
