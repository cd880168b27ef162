import json
import os
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

import hub_stub
import raw_climsim
import subgridbench as sb
from subgridbench.data.metadata import read_card
from subgridbench.data.store import open_store
from subgridbench.data.write import write_store
from subgridbench.physics.constants import DAY
from subgridbench.sources.climsim.raw import GRID_FILE, REPOSITORY, Archive, hub_path
from subgridbench.sources.netcdf import check_whole

STAMPS = ["0001-02-28-84000", "0001-02-28-85200", "0001-03-01-00000", "0002-07-04-01200"]


@pytest.fixture
def raw(tmp_path):
    raw_climsim.write_archive(tmp_path / "raw", STAMPS)
    return tmp_path / "raw"


def description():
    return read_card("climsim-lite").description()


def test_import_gives_tendencies_in_physical_units(cli, tmp_path):
    before, after = raw_climsim.write_archive(tmp_path / "raw", STAMPS)[STAMPS[2]]
    assert cli("data", "import", "climsim", tmp_path / "raw", "--out", tmp_path / "a.zarr")[0] == 0
    step = sb.open_dataset(tmp_path / "a.zarr").isel(time=2)
    assert step["time"].item().isoformat() == "0001-03-01T00:00:00"
    expected = ((after["state_t"] - before["state_t"]) / 1200).T.astype("f4")
    np.testing.assert_array_equal(step["ptend_t"], expected)
    np.testing.assert_array_equal(step["cam_out_PRECC"], after["cam_out_PRECC"].astype("f4"))
    np.testing.assert_array_equal(step["cam_in_SNOWHICE"], [0.25, 0] * 3)


def test_like_lends_statistics_and_warns_of_training_steps(raw, cli, tmp_path):
    steps = {"train": STAMPS[:2], "val": STAMPS[2:3], "test": STAMPS[3:]}
    like = write_store(Archive.find(raw).source(description(), steps), tmp_path / "like.zarr")
    (raw / GRID_FILE).unlink()
    arguments = ["--like", like.location, "--out", tmp_path / "a.zarr"]
    assert "3 of these 4 times" in cli("data", "import", "climsim", raw, *arguments)[1]
    store = open_store(tmp_path / "a.zarr")
    assert store.metadata.splits == ["test"]
    assert store.metadata.statistics == like.metadata.statistics
    result = sb.score(sb.open_dataset(store), store)
    assert any("has seen them" in warning for warning in result.warnings)


def cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


def poison(path):
    with netCDF4.Dataset(path, "a") as file:
        file["state_t"][2, 3] = np.nan


def rename_variable(path):
    with netCDF4.Dataset(path, "a") as file:
        file.renameVariable("state_u", "U")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw, path: path.unlink(), "lacks E3SM-MMF.mlo.0002-07-04-01200.nc"),
        (lambda raw, path: cut(path, -8), "mlo.0002-07-04-01200.nc is truncated"),
        (lambda raw, path: cut(path, 100), "mlo.0002-07-04-01200.nc has a cut"),
        (lambda raw, path: cut(path, 0), "mlo.0002-07-04-01200.nc is not a whole netCDF"),
        (lambda raw, path: raw_climsim.write_pair(raw, STAMPS[3], 7), "has the shape (7, 5)"),
        (lambda raw, path: poison(path), "ptend_t is nan at 0002-07-04T00:20:00"),
        (lambda raw, path: rename_variable(path), "has no variable state_u"),
        (lambda raw, path: (raw / GRID_FILE).unlink(), "has no grid file"),
        (
            lambda raw, path: path.write_bytes((raw / hub_path("mlo", STAMPS[0])).read_bytes()),
            "holds the step 0001-02-28-84000",
        ),
    ],
)
def test_a_bad_archive_exits_2_and_leaves_nothing(raw, refused, tmp_path, damage, message):
    damage(raw, raw / hub_path("mlo", STAMPS[3]))
    assert message in refused(
        "data", "import", "climsim", raw, "--out", tmp_path / "out" / "a.zarr"
    )
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_classic_file_may_not_lose_one_value(tmp_path, form, unlimited):
    values = {"a": (("time", "x"), np.ones((3, 3), "i2")), "b": (("time", "x"), np.ones((3, 3)))}
    path = tmp_path / "a.nc"
    xr.Dataset(values, attrs={"title": "odd"}).to_netcdf(
        path, format=form, engine="netcdf4", unlimited_dims=unlimited
    )
    check_whole(path)
    cut(path, -1)
    with pytest.raises(sb.UserError, match="truncated"):
        check_whole(path)


def test_other_values_cannot_pass_for_climsim_lite(refused, tmp_path, home):
    stamps = [stamp for split in read_card("climsim-lite").steps.values() for stamp in split]
    raw_climsim.write_archive(tmp_path / "raw", stamps)
    message = refused("data", "prepare", "climsim-lite", "--source", tmp_path / "raw")
    assert "not those of climsim-lite" in message
    assert not list(home.glob("datasets/*"))


def test_climsim_lite_has_its_fixed_steps_and_fingerprint(lite, real_data):
    card = read_card("climsim-lite")
    assert card.steps == json.loads((real_data / "climsim-lite-steps.json").read_text())
    assert lite.metadata.fingerprint == card.fingerprint
    assert [lite.split(name).samples for name in ("train", "val", "test")] == [12288, 2304, 3840]
    assert list(lite.tracks) == ["standard", "v1"]
    with pytest.raises(sb.UserError, match=r"lacks the track 'expanded'.*consecutive steps"):
        lite.track("expanded")


def test_pressure_follows_the_grid_file_and_a_dataset_has_the_humidity_of_a_batch(full_size):
    batch = full_size.split("test").read(slice(0, 1), ["state_rh", "state_ps"])
    middle = (np.arange(60) + 0.5) / 60
    expected = 1000 * (1 - middle) + middle * batch.fields["state_ps"].numpy()[:, None]
    np.testing.assert_allclose(batch.columns.pressure, expected, rtol=1e-6)
    humidity = sb.open_dataset(full_size)["state_rh"][0]
    np.testing.assert_array_equal(humidity, batch.fields["state_rh"])


def test_pressure_and_humidity_agree_with_the_real_files(lite, real_data):
    stamp = read_card("climsim-lite").steps["test"][0]
    with xr.open_dataset(real_data / "ClimSim_low-res" / hub_path("mli", stamp)) as file:
        pressure = file["state_pmid"].values.T
    batch = lite.split("test").read(slice(0, 1), ["state_rh", "state_q0002"])
    np.testing.assert_allclose(batch.columns.pressure, pressure, rtol=1e-6)
    humidity = batch.fields["state_rh"]
    assert 0.85 < humidity[batch.fields["state_q0002"] > 1e-4].mean() < 1.02  # in thick cloud
    np.testing.assert_array_equal(sb.open_dataset(lite)["state_rh"][0], humidity)


def test_the_real_truth_conserves_water_on_average(lite):
    physics = sb.score(sb.open_dataset(lite), lite).physics
    assert abs(physics["water_residual_mean"].truth) < 2
    assert 80 < physics["water_residual_rms"].truth < 110
    assert abs(physics["energy_residual_mean"].truth) < 15  # the planet's net radiation
    rain = sb.open_dataset(lite)["cam_out_PRECC"].astype("f8") * 1000 * DAY
    assert physics["precipitation_mean"].truth == pytest.approx(
        float(rain.weighted(rain.area.astype("f8")).mean())
    )


def test_prepare_fetches_from_a_hub_and_resumes(real_data, home):
    def prepare(hub):
        command = [sys.executable, "-m", "subgridbench", "data", "prepare", "climsim-lite"]
        environment = os.environ | {"HF_ENDPOINT": hub.url, "HF_HOME": str(home / "hf")}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    with hub_stub.serve(real_data / "ClimSim_low-res", REPOSITORY) as hub:
        hub.refuse = {hub_path("mlo", "0008-03-24-48000")}
        failed = prepare(hub)
        assert failed.returncode == 2
        assert "mlo.0008-03-24-48000.nc" in failed.stderr
        assert "Traceback" not in failed.stderr
        hub.refuse = set()
        assert prepare(hub).returncode == 0
        assert len(hub.served) == len(set(hub.served)) == 97
    assert open_store("climsim-lite").metadata.fingerprint == read_card("climsim-lite").fingerprint
