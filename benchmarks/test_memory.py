"""Memory and time of prepare, train and evaluate on up to 100 times climsim-lite's files."""

import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import pytest

from subgridbench.data.metadata import read_card
from subgridbench.sources.climsim.raw import GRID_FILE, hub_path

# Prepares every split as `data prepare` does, with the steps repeated over several years.
PREPARE = """
import sys
from pathlib import Path
from subgridbench.data.metadata import read_card
from subgridbench.data.write import write_store
from subgridbench.sources.climsim.raw import named_source
card, years = read_card("climsim-lite"), range(1, int(sys.argv[3]) + 1)
card.steps = {k: [f"{y:04d}{s[4:]}" for y in years for s in v] for k, v in card.steps.items()}
write_store(named_source(card, Path(sys.argv[1])), Path(sys.argv[2]))
"""
# A process's own peak. Its parent's rusage would include the parent's size at the fork.
REPORT = """
import atexit, resource, time
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
peak = lambda: [line for line in open("/proc/self/status") if "VmHWM" in line][0].split()[1]
atexit.register(lambda: print(peak(), time.process_time()))
"""
COMMAND = "from subgridbench.cli.main import main; main()"
REPEATS = (1, 10, 100)


def megabytes_and_seconds(code, *arguments):
    command = [sys.executable, "-c", REPORT + code, *map(str, arguments)]
    *_, kilobytes, seconds = subprocess.check_output(command, text=True).split()
    return int(kilobytes) * 1024 / 1e6, float(seconds)


def repeat_over_years(real, folder, years):
    """As links to one copy of each file, from which its date is removed."""
    folder.mkdir()
    shutil.copyfile(real / GRID_FILE, folder / GRID_FILE)
    stamps = [stamp for split in read_card("climsim-lite").steps.values() for stamp in split]
    for stamp, kind in ((stamp, kind) for stamp in stamps for kind in ("mli", "mlo")):
        names = [Path(hub_path(kind, f"{y:04d}{stamp[4:]}")).name for y in range(1, years + 1)]
        first, *others = (folder / name for name in names)
        shutil.copyfile(real / hub_path(kind, stamp), first)
        with netCDF4.Dataset(first, "a") as file:
            file.renameVariable("ymd", "old")
        for path in others:
            path.hardlink_to(first)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_time_is_linear_under_a_cap_of_2_gb(benchmark, raw, tmp_path):
    repeat_over_years(raw, files := tmp_path / "raw", max(REPEATS))

    def costs(years):
        store, model = tmp_path / f"{years}.zarr", tmp_path / f"mlp-{years}"
        found = {
            "prepare": megabytes_and_seconds(PREPARE, files, store, years),
            "train": megabytes_and_seconds(
                COMMAND, "train", "mlp", "--data", store, "--epochs", 1, "--out", model
            ),
            "evaluate": megabytes_and_seconds(COMMAND, "evaluate", model, "--data", store),
        }
        shutil.rmtree(store)
        print(f"\n{years} times: {found}")
        return found

    once, tenfold, hundredfold = benchmark.pedantic(lambda: list(map(costs, REPEATS)), rounds=1)
    benchmark.extra_info.update(once=once, tenfold=tenfold, hundredfold=hundredfold)
    for name, (megabytes, seconds) in hundredfold.items():
        assert tenfold[name][0] < 1.25 * once[name][0]
        assert megabytes < min(2000, 1.25 * tenfold[name][0])
        assert seconds < 10 * tenfold[name][1]
