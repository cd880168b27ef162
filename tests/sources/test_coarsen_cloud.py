"""Stores of many terabytes behind a loopback S3 server: right fluxes from few bytes."""

import os
import pickle
from unittest import mock

import cloudpickle
import healpix
import numpy as np
import pytest

import cloud_stores
from cloud_stores import BUCKET, amplitude
from subgridbench import UserError, open_dataset
from subgridbench.physics.constants import DRY_GAS_CONSTANT, GRAVITY, VAPOUR_GAS_CONSTANT
from subgridbench.sources.coarsen import coarsen, open_coarse_run
from subgridbench.sources.coarsen.period import Period

s3fs = pytest.importorskip("s3fs")

FACTOR, CHUNK = 16, 4**7
ICON, ARCO = (f"s3://{BUCKET}/{name}" for name in ("icon", "arco"))
# Across the meridian, where three faces of the grid meet: its cells' numbers lie far apart.
CHOICE = {"region": (41, 42.5, -1, 1), "start": "2020-03-01T00", "end": "2020-03-01T18"}
FIRST = 4 * 60


@pytest.fixture(scope="module")
def running():
    stores = {"icon": cloud_stores.icon(11, FACTOR, (2, 3, CHUNK)), "arco": cloud_stores.arco(3)}
    with cloud_stores.serving(**stores) as server, mock.patch.dict(os.environ, server.environment):
        s3fs.S3FileSystem.clear_instance_cache()
        yield server
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setattr("subgridbench.data.retry.WAITS", (0,))
    running.served, running.faults, running.private = [], {}, False
    return running


def from_icon(out, url=ICON, **options):
    return coarsen(url, "mesoscale-flux", FACTOR, out / "out.zarr", **CHOICE | options)


@pytest.fixture(scope="module")
def clean(running, tmp_path_factory):
    running.served, running.faults, running.private = [], {}, False
    store = from_icon(tmp_path_factory.mktemp("icon"))
    return store, {name: running.chunks(name) for name in running.stores["icon"].arrays}


def test_the_flux_on_healpix_is_the_exact_one(clean):
    found = open_dataset(clean[0]).load()
    longitude, latitude = healpix.pix2ang(128, np.arange(12 * 128**2), nest=True, lonlat=True)
    inside = (latitude >= 41) & (latitude <= 42.5) & ((longitude + 1) % 360 <= 2)
    assert found.column.values.tolist() == np.flatnonzero(inside).tolist()
    time, north, level = np.ix_(FIRST + np.arange(4), latitude[inside], np.arange(3))
    gas = DRY_GAS_CONSTANT + (VAPOUR_GAS_CONSTANT - DRY_GAS_CONSTANT) / 256
    omega = -0.5 * GRAVITY * np.array([3e4, 5e4, 8.5e4]) / (gas * 280)
    np.testing.assert_allclose(found.OMEGAU_Flux, omega * amplitude(time, level, north), 1e-6)
    assert abs(found.OMEGAV_Flux).max() < 1e-12


def test_only_the_chunks_of_the_region_and_times_are_fetched_and_each_once(clean):
    store, fetched = clean
    longitude, latitude = healpix.pix2ang(128, np.arange(12 * 128**2), nest=True, lonlat=True)
    # Derivatives reach the blocks next to the region, which are under 0.8 degrees away.
    near = np.flatnonzero((abs(latitude - 41.75) < 1.55) & ((longitude + 2) % 360 < 4))
    needed, allowed = (
        {(time, 0, cell * FACTOR**2 // CHUNK) for time in (120, 121) for cell in cells.tolist()}
        for cells in (open_dataset(store).column.values, near)
    )
    for name in ("ua", "va", "wa", "ta", "hus"):
        assert needed <= set(fetched[name]) <= allowed
        assert len(set(fetched[name])) == len(fetched[name])
    assert fetched["hur"] == []


@pytest.mark.parametrize(("status", "message"), [(404, "chunk .* is missing"), (500, "Could not")])
def test_a_lost_chunk_is_an_error_and_the_next_run_resumes(
    clean, server, tmp_path, status, message
):
    server.faults["ua/" + ".".join(map(str, clean[1]["ua"][-1]))] = status
    with pytest.raises(UserError, match=message):
        from_icon(tmp_path)
    assert not (tmp_path / "out.zarr").exists()
    server.served, server.faults = [], {}
    assert from_icon(tmp_path).metadata.fingerprint == clean[0].metadata.fingerprint
    assert {time for time, _, _ in server.chunks("ua")} == {121}


@pytest.mark.parametrize("private", [False, True], ids=["HTTP", "private S3"])
def test_http_and_a_private_bucket_give_the_same_values(clean, server, private):
    server.private, address = private, server.environment["AWS_ENDPOINT_URL"]
    url, period = ICON if private else f"{address}/{BUCKET}/icon", Period(*[CHOICE["start"]] * 2)
    options = {"region": CHOICE["region"], "period": period}
    with open_coarse_run([url], "mesoscale-flux", FACTOR, **options) as run:
        sent = pickle.loads(cloudpickle.dumps(run))  # as to a cluster's worker
        found = sent.read(run.seconds, run.usable(CHOICE["region"]))
    np.testing.assert_allclose(found.OMEGAU_Flux, open_dataset(clean[0]).OMEGAU_Flux[:1], 1e-6)


def test_arco_gives_the_exact_flux_from_the_chosen_hours_alone(server, tmp_path, monkeypatch):
    credentials = pytest.importorskip("gcsfs.credentials").GoogleCredentials
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", server.environment["AWS_ENDPOINT_URL"])
    for source in ("google_default", "cache", "cloud"):  # a public store needs none of them
        monkeypatch.setattr(credentials, f"_connect_{source}", lambda self: pytest.fail("asked"))
    choice = {"start": "2020-01-01", "end": "2020-01-01", "every": "13h", "region": (0, 20, -9, 9)}
    url = ARCO.replace("s3:", "gs:")
    found = open_dataset(coarsen(url, "mesoscale-flux", 2, tmp_path / "out.zarr", **choice))
    hours = 43829 * 24 + np.array([0, 13])
    expected = -0.25 * amplitude(hours[:, None, None], np.arange(3), np.zeros((12, 1)))
    np.testing.assert_allclose(found.OMEGAU_Flux, expected, 1e-6)
    assert found.level.values.tolist() == [300, 500, 850]
    assert server.chunks("temperature") == [(hour, 0, 0, 0) for hour in hours]
    assert server.chunks("potential_vorticity") == server.chunks("2m_temperature") == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": f"s3://{BUCKET}/other"}, "No Zarr store can be read"),
        ({"url": ARCO, "start": "1900", "end": "1930"}, "runs from 1940-01-01"),
        ({"start": "2020-02-30"}, "not a date"),
        ({"every": "7h"}, "not a multiple of the source's step, 21,600 s"),
    ],
)
def test_a_bad_choice_is_refused_before_data_is_fetched(server, tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        from_icon(tmp_path, **options)
    assert server.chunks("ua") == server.chunks("temperature") == []
