import os
from pathlib import Path

# Set before huggingface_hub is imported, so that no test can reach the real hub.
os.environ["HF_ENDPOINT"] = "http://127.0.0.1:9"

import pytest
import torch
from hypothesis import settings

import synthetic

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """An empty cache for each test."""
    monkeypatch.setenv("SUBGRIDBENCH_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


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
