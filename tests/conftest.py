import os
from pathlib import Path

# Set before huggingface_hub is imported, so that no test can reach the real hub.
os.environ["HF_ENDPOINT"] = "http://127.0.0.1:9"

import pytest
import torch
from hypothesis import settings

import hub_stub
import raw_climsim
import synthetic
from subgridbench.cli.main import main
from subgridbench.data.metadata import read_card
from subgridbench.data.write import write_store
from subgridbench.sources.climsim.raw import Archive, named_source

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)

SLOW = Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines()
"""Tests that take too long for every run. --exhaustive runs them."""


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run the slow cases")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--exhaustive"):
        config.hook.pytest_deselected(items=[item for item in items if _is_exhaustive(item)])
        items[:] = [item for item in items if not _is_exhaustive(item)]


def _is_exhaustive(item):
    return item.get_closest_marker("exhaustive") is not None or item.nodeid in SLOW


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """An empty cache for each test."""
    monkeypatch.setenv("SUBGRIDBENCH_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture(autouse=True)
def idle_machine(monkeypatch):
    """Tests run side by side, which must not mark their timings as disturbed."""
    monkeypatch.setattr("subgridbench.speed.timer.disturbance", lambda *_: None)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("SUBGRIDBENCH_REAL_DATA")
    if not folder:
        pytest.skip("SUBGRIDBENCH_REAL_DATA does not name a folder of real files")
    return Path(folder)


@pytest.fixture(scope="session")
def toy(tmp_path_factory):
    """A small aquaplanet store that no test may change."""
    splits = synthetic.aquaplanet_splits(times=48, columns=24)
    return synthetic.store(tmp_path_factory.mktemp("toy") / "toy.zarr", splits)


@pytest.fixture(scope="session")
def lite(real_data, tmp_path_factory):
    """climsim-lite, from the real files."""
    card = read_card("climsim-lite")
    source = named_source(card, real_data / "ClimSim_low-res")
    return write_store(source, tmp_path_factory.mktemp("lite") / "lite.zarr")


@pytest.fixture(scope="session")
def full_size_files(tmp_path_factory):
    """Made-up raw files of ClimSim's own size, and the steps of each split."""
    days = {"train": ["0001-02-01", "0001-03-01"], "val": ["0007-02-01"]}
    days["test"] = [f"0008-03-0{day}" for day in range(1, 5)]
    steps = {split: [f"{day}-00000" for day in own] for split, own in days.items()}
    folder = tmp_path_factory.mktemp("full-size")
    raw_climsim.write_full_size(folder, [stamp for own in steps.values() for stamp in own])
    return folder, steps


@pytest.fixture(scope="session")
def full_size(full_size_files, tmp_path_factory):
    """Their store, for tests that need the shapes of climsim-lite and not its values."""
    folder, steps = full_size_files
    source = Archive.find(folder).source(read_card("climsim-lite").description(), steps)
    return write_store(source, tmp_path_factory.mktemp("store") / "full-size.zarr")


@pytest.fixture
def cli(capsys):
    """Run the command line in this process; give its exit code, output and error output."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def refused(cli):
    """Run a command that must exit 2 with one message, and give that message."""

    def run(*arguments):
        code, out, err = cli(*arguments)
        errors = [line for line in err.splitlines() if line.startswith("Error: ")]
        assert (code, out, len(errors)) == (2, "", 1), err
        return errors[0]

    return run


@pytest.fixture
def hub(monkeypatch):
    """A loopback server that stands for the hub, for Zenodo and for any web site."""
    with hub_stub.in_this_process(monkeypatch) as server:
        yield server
