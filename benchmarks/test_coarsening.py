"""Bytes fetched and peak memory of `data coarsen`, on made-up stores behind a loopback server."""

import os
import subprocess
import sys

import pytest

import cloud_stores
from cloud_stores import BUCKET

# A process's own peak. Its parent's rusage would include the parent's size at the fork.
COMMAND = """
import atexit, time
from subgridbench.cli.main import main
peak = lambda: next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
atexit.register(lambda: print(peak(), time.process_time()))
main()
"""
LEVELS = tuple(range(10000, 100001, 10000))

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def coarsen(store, out, options):
    """The megabytes fetched, and those of memory at the peak."""
    pytest.importorskip("s3fs")
    with cloud_stores.serving(run=store) as server:
        line = f"data coarsen s3://{BUCKET}/run --task mesoscale-flux {options} --overwrite --out"
        command = [sys.executable, "-c", COMMAND, *line.split(), out / "out.zarr"]
        printed = subprocess.check_output(command, text=True, env=os.environ | server.environment)
    fetched = sum(size for _, size in server.served) / 1e6
    peak, seconds = map(float, printed.split()[-2:])
    print(
        f"\n{options}: {fetched:,.0f} MB of {store.terabytes:,.2f} TB fetched, "
        f"peak {peak / 1024:,.0f} MB, {seconds:.0f} s of CPU"
    )
    return fetched, peak


def test_ten_times_as_many_times_cost_ten_times_the_bytes_and_no_more_memory(tmp_path):
    store = cloud_stores.icon(11, 16, (2, 5, 4**8), LEVELS)
    choice = "--factor 16 --region 0 5 140 145 --start 2020-03-01 --end"
    short, long = (
        coarsen(store, tmp_path, f"{choice} {end}") for end in ("2020-03-01T06", "2020-03-05")
    )
    assert long[0] < 10.1 * short[0]
    assert long[1] < 1.2 * short[1]


def test_four_times_as_many_cells_cost_no_more_memory(tmp_path):
    def globe(zoom):
        factor = 2 ** (zoom - 5)
        store = cloud_stores.icon(zoom, factor, (1, 3, 4**8))
        return coarsen(store, tmp_path, f"--factor {factor} --end 2020-01-01T00")[1]

    assert globe(10) < 1.2 * globe(9)


def test_an_hour_of_arco_costs_one_chunk_of_each_variable(tmp_path):
    store = cloud_stores.arco(0.25, range(100, 1001, 25))
    choice = "--factor 4 --region 25 55 -90 -30 --start 2020-01-01T00 --end 2020-01-01T01"
    chunks = 2 * (5 * 37 + 1) * 721 * 1440 * 4 / 1e6
    assert coarsen(store, tmp_path, choice)[0] < 1.01 * chunks
