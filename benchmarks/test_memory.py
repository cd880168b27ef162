"""Peak memory of prepare, train and evaluate on climsim-lite's files, and on ten times as many."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import pytest

from subgridbench.data.metadata import read_card
from subgridbench.sources.climsim import GRID_FILE, hub_path

# Prepares every split as `data prepare` does, with the steps repeated over several years.
PREPARE = """
import sys
from pathlib import Path
from subgridbench.data.metadata import read_card
from subgridbench.data.write import write_store
from subgridbench.sources.climsim import named_source
card, years = read_card("climsim-lite"), range(1, int(sys.argv[3]) + 1)
card.steps = {k: [f"{y:04d}{s[4:]}" for y in years for s in v] for k, v in card.steps.items()}
write_store(named_source(card, Path(sys.argv[1])), Path(sys.argv[2]))
"""
# A process's own peak. Its parent's rusage would include the parent's size at the fork.
REPORT = """
import atexit
atexit.register(lambda: print([l for l in open("/proc/self/status") if "VmHWM" in l][0].split()[1]))
"""
COMMAND = "from subgridbench.cli.main import main; main()"


def peak_megabytes(code, *arguments):
    command = [sys.executable, "-c", REPORT + code, *map(str, arguments)]
    return int(subprocess.check_output(command, text=True).split()[-1]) / 1024


def repeat_over_years(real, folder, years):
    folder.mkdir()
    shutil.copyfile(real / GRID_FILE, folder / GRID_FILE)
    stamps = [stamp for split in read_card("climsim-lite").steps.values() for stamp in split]
    for year in range(1, years + 1):
        for stamp, kind in ((stamp, kind) for stamp in stamps for kind in ("mli", "mlo")):
            path = folder / Path(hub_path(kind, f"{year:04d}{stamp[4:]}")).name
            shutil.copyfile(real / hub_path(kind, stamp), path)
            with netCDF4.Dataset(path, "a") as file:
                file["ymd"][...] = year * 10000 + file["ymd"][...] % 10000


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.skipif(not os.environ.get("SUBGRIDBENCH_REAL_DATA"), reason="needs the real files")
def test_peak_memory_is_flat_at_ten_times_the_data(benchmark, tmp_path):
    raw = tmp_path / "raw"
    repeat_over_years(Path(os.environ["SUBGRIDBENCH_REAL_DATA"]) / "ClimSim_low-res", raw, 10)

    def peaks(years):
        store, model = tmp_path / f"{years}.zarr", tmp_path / f"mlp-{years}"
        return {
            "prepare": peak_megabytes(PREPARE, raw, store, years),
            "train": peak_megabytes(
                COMMAND, "train", "mlp", "--data", store, "--epochs", 1, "--out", model
            ),
            "evaluate": peak_megabytes(COMMAND, "evaluate", model, "--data", store),
        }

    once, tenfold = benchmark.pedantic(lambda: (peaks(1), peaks(10)), rounds=1)
    shutil.rmtree(raw)
    for name in once:
        benchmark.extra_info[name] = (once[name], tenfold[name])
        print(f"\n{name}: {once[name]:.0f} MB, and {tenfold[name]:.0f} MB at ten times the data")
    assert all(tenfold[name] < 1.25 * once[name] for name in once)
