import pytest

import toy_host


@pytest.fixture(scope="session")
def planet(tmp_path_factory):
    return toy_host.store(tmp_path_factory.mktemp("planet") / "planet.zarr")


@pytest.fixture(scope="session")
def planet_home(tmp_path_factory):
    return tmp_path_factory.mktemp("planet-home")


@pytest.fixture
def hosted(planet, planet_home, tmp_path, monkeypatch):
    """The toy planet with its host installed. Tests share a cache, and so its climatology runs."""
    monkeypatch.setenv("SUBGRIDBENCH_HOME", str(planet_home))
    toy_host.install(tmp_path / "site", monkeypatch)
    return planet
