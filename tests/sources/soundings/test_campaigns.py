"""The dataset of six field campaigns."""

import json
import shutil

import numpy as np
import pytest

import subgridbench as sb
from sounding_files import forcing_file
from subgridbench.data.verify import verify
from subgridbench.sources.prepare import import_data, prepare
from subgridbench.sources.soundings.campaigns import FILES

pytestmark = pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")

SITES = {
    "GATE": ("1974-08-30T00:00", 9, 336, 160),
    "TOGA-COARE": ("1992-12-18T18:00", -2, 155, 168),
    "ARM-1997": ("1997-06-18T23:30", 36.61, 262.51, 232),
    "KWAJEX": ("1999-07-24T06:00", 8.6, 167.4, 418),
    "TWP-ICE": ("2006-01-17T03:00", -12.43, 130.89, 214),
    "DYNAMO": ("2011-10-01T00:00", 3, 76.5, 735),
}


def test_the_real_campaigns_and_models_on_any_levels(real_data, toy, tmp_path, cli):
    copy = shutil.copytree(
        real_data / "campaigns", tmp_path / "files", copy_function=shutil.copyfile
    )
    store = prepare("campaigns", copy)
    copy.chmod(0o700)
    shutil.rmtree(copy)
    verify(store)
    test = sb.open_dataset("campaigns").load().squeeze("column")
    for label, (first, latitude, longitude, count) in enumerate(SITES.values()):
        own = test.isel(time=test.regime_campaign.values == label)
        assert (own.time.values[0], own.sizes["time"]) == (np.datetime64(first), count)
        assert (own.latitude[0], own.longitude[0]) == pytest.approx((latitude, longitude), abs=0.01)
        assert 390 < own.SOLIN.mean() < 490
        rain = own.LHF / 2.501e6 - (own.Q2 * own.layer_mass).sum("level")
        assert 3 < 86400 * rain.mean() < 15
    assert (
        "Minus forcing"
        in cli("evaluate", "climatology", "--data", "campaigns", "--only", "offline")[1]
    )
    model = sb.train("climatology", toy, out=tmp_path / "model")
    result = sb.evaluate(model, "campaigns", only="offline,stability")
    assert result.dataset.levels == pytest.approx(toy.grid.nominal_pressure / 100)
    assert {name: each.samples for name, each in result.regimes["campaign"].items()} == {
        name: site[-1] for name, site in SITES.items()
    }
    assert (result.stability.forced.columns, result.stability.forced.steps) == (10, 159)


@pytest.fixture
def folder(tmp_path):
    """Six made-up campaigns, a year and some degrees apart. One has soundings every six hours."""
    (tmp_path / "files").mkdir()
    for number, name in enumerate(FILES.values()):
        file = forcing_file(17 if number else 33).drop_vars(["Q1", "Q2"])
        file = file.assign(bdate=20000321 + 10000 * number, lat=[9.0, -2, 30, 8, -12, 3][number])
        file.isel(time=slice(None, None, 2 if number == 1 else 1)).to_netcdf(
            tmp_path / "files" / name
        )
    return tmp_path / "files"


def test_campaigns_are_joined_with_a_regime_each_and_one_time_step(folder, toy, tmp_path, cli):
    store = import_data("campaigns", [folder], tmp_path / "six.zarr", like=toy)
    test = sb.open_dataset(store).load()
    assert test.regime_campaign.values[:, 0].tolist() == [0] * 16 + np.repeat(range(6), 16).tolist()
    # At the times of the soundings, those that were six hours apart give the same state.
    state = (test.sL - 10800 * test.sL_forcing).values
    assert state[32:48:2] == pytest.approx(state[48:64:2], abs=1e-4)
    windows = sb.open_dataset(store, "rollout").Q1.transpose("column", "time", "level")
    assert np.array_equal(windows.values.reshape(test.Q1.shape), test.Q1.values)

    guess = -test[["sL_forcing", "qT_forcing"]].rename(sL_forcing="Q1", qT_forcing="Q2")
    (0.5 * guess).to_netcdf(tmp_path / "half.nc")
    result = json.loads(cli("score", tmp_path / "half.nc", "--data", store.location, "--json")[1])
    assert result["minus_forcing"] == sb.score(guess, store).skill.model_dump()
    assert result["minus_forcing"]["value"] != result["skill"]["value"]

    other = import_data("arm", [folder / "twpice.nc"], tmp_path / "one.zarr", like=store)
    assert "campaign" not in other.metadata.regimes


def test_missing_or_other_files_are_refused(folder, refused):
    assert "--source FOLDER" in refused("data", "prepare", "campaigns")
    assert "not those of campaigns" in refused("data", "prepare", "campaigns", "--source", folder)
    (folder / "kwajex.nc").unlink()
    assert "has no kwajex.nc" in refused("data", "prepare", "campaigns", "--source", folder)
