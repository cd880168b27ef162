"""What the benchmarks share: real ClimSim data at any length, and a way to take a ratio."""

import os
import time
import warnings
from pathlib import Path

import cftime
import numpy as np
import pytest
import torch
import zarr

import subgridbench as sb
from subgridbench.data.metadata import read_card
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import open_store
from subgridbench.data.write import write_store
from subgridbench.sources.climsim.raw import named_source

torch.set_num_threads(1)

STRIDE = 7200  # seconds between the steps of ClimSim's scoring set
BASE_STEPS, CHUNK_STEPS = 30, 10


@pytest.fixture(scope="session")
def raw():
    folder = os.environ.get("SUBGRIDBENCH_REAL_DATA")
    if not folder:
        pytest.skip("SUBGRIDBENCH_REAL_DATA does not name a folder of real files")
    return Path(folder) / "ClimSim_low-res"


@pytest.fixture(scope="session")
def lite(raw, tmp_path_factory):
    source = named_source(read_card("climsim-lite"), raw)
    return write_store(source, tmp_path_factory.mktemp("lite") / "lite.zarr")


@pytest.fixture(scope="session")
def repeated(lite, tmp_path_factory):
    """Makes a test-only store of any length, whose chunks are links to three real ones."""

    def make(steps, variables=lite.metadata.variables):
        real = sb.open_dataset(lite, "train")[list(variables)].isel(time=slice(BASE_STEPS)).load()
        seconds = STRIDE * np.arange(steps)
        dates = cftime.num2date(seconds[:BASE_STEPS], "seconds since 0001-01-01", "noleap")
        splits = {"test": SplitSource.of(real.assign_coords(time=dates))}
        path = tmp_path_factory.mktemp("repeated") / "data.zarr"
        write_store(Source(read_card("climsim-lite").description(), lite.grid, splits), path)
        group = zarr.open_group(path, mode="a", use_consolidated=False)["test"]
        for name, array in group.arrays():
            if array.metadata.dimension_names[0] != "time":
                continue
            array.resize((steps, *array.shape[1:]))
            if name == "time":
                array.with_config({"write_empty_chunks": True})[:] = seconds
                continue
            chunks, rest = path / "test" / name / "c", ["0"] * (array.ndim - 1)
            for number in range(BASE_STEPS // CHUNK_STEPS, steps // CHUNK_STEPS):
                link = chunks.joinpath(str(number), *rest)
                link.parent.mkdir(parents=True)
                link.hardlink_to(chunks.joinpath(str(number % (BASE_STEPS // CHUNK_STEPS)), *rest))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            zarr.consolidate_metadata(path)
        return open_store(path)

    return make


@pytest.fixture(scope="session")
def v1(lite):
    """The v1 variables, and those that the surface regimes need."""
    regimes = [name for family in lite.task.regimes for name in family.needs]
    return list(dict.fromkeys([*lite.tracks["v1"], *lite.task.energy_factors, *regimes]))


def cpu_seconds():
    """Of this process and its finished children."""
    return time.process_time() + os.times().children_user + os.times().children_system


@pytest.fixture
def ratio(benchmark, request):
    """Gives the CPU time of `work` over that of `yardstick`: the best of each, taken in turns.

    CPU time leaves out the waits on a shared machine, and alternation cancels its changing pace.
    """

    def measure(work, yardstick, rounds, units=1, clock=cpu_seconds, before=lambda: None):
        """`units` is how many pairs or rows one call handles. `before` starts a round, untimed."""
        pairs = []

        def both():
            before()
            marks = [clock()]
            for call in (yardstick, work):
                call()
                marks.append(clock())
            pairs.append(np.diff(marks))

        benchmark.pedantic(both, rounds=rounds)
        other, own = np.min(pairs, axis=0) / units * 1e6
        value, each = own / other, " ".join(f"{own / other:.2f}" for other, own in pairs)
        benchmark.extra_info.update(ratio=value, microseconds=own, yardstick_microseconds=other)
        print(f"\n{request.node.name}: {value:.2f}, {own:,.2f} us against {other:,.2f} us ({each})")
        return value

    return measure
