"""Files that were stored in each version of a format still open whole, and mean the same.

The release that a file's version belongs to wrote it. Never regenerate those in formats/: add
files of the new version beside them.
"""

import json
import pickle
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import xarray as xr
import yaml

import subgridbench as sb
import synthetic
from subgridbench.board.entry import Entry, entry_files
from subgridbench.board.status import Verification, record_file
from subgridbench.coupled.fields import write_fields
from subgridbench.data.metadata import Card
from subgridbench.documents import read_json, read_yaml
from subgridbench.explain.ablation import Ablation
from subgridbench.hosts.speedy.reference import read_reference
from subgridbench.models.card import ModelCard
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.scoring.seeds import BaselineSeeds
from subgridbench.speed.history import read_history
from subgridbench.tasks import get_task

FORMATS = Path(__file__).parent / "formats"
BOARD = FORMATS / "board-1"
SECOND = FORMATS / "ef55ef7"
"""What the second release wrote. Its coupled reference is cut to two columns and two levels."""


def lost(stored, opened, where=""):
    """The places of the stored values that opening dropped or changed. Keys may be added."""
    if isinstance(stored, dict) and isinstance(opened, dict):
        pairs = ((f"{where}.{key}", value, opened.get(key, ...)) for key, value in stored.items())
    elif isinstance(stored, list) and isinstance(opened, list) and len(stored) == len(opened):
        pairs = ((f"{where}[]", *pair) for pair in zip(stored, opened, strict=True))
    else:
        return [] if stored == opened else [where]
    return [place for at, one, other in pairs for place in lost(one, other, at)]


def assert_whole(path, document):
    text = path.read_text(encoding="utf-8")
    stored = json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)
    assert lost(stored, document.model_dump(mode="json")) == []


@pytest.fixture
def store(tmp_path):
    shutil.unpack_archive(FORMATS / "store-1.zarr.zip", tmp_path / "store.zarr")
    return tmp_path / "store.zarr"


def test_a_dropped_or_changed_value_is_noticed():
    assert lost({"a": [1, {"b": 2}], "c": None}, {"a": [1, {"b": 3}], "d": 4}) == [".a[].b", ".c"]


def test_a_store_of_version_1_verifies_and_holds_the_values_that_were_written(store, cli):
    assert cli("data", "verify", store)[0] == 0
    for split, written in synthetic.aquaplanet_splits(times=12, columns=4, levels=3).items():
        opened = sb.open_dataset(store, split)
        for name, values in written.data_vars.items():
            np.testing.assert_array_equal(opened[name], values.astype("float32"))


def test_a_dataset_card_of_version_1_opens_whole():
    assert_whole(FORMATS / "card-1.yaml", read_yaml(FORMATS / "card-1.yaml", Card))


def test_a_result_of_version_1_opens_whole():
    assert_whole(FORMATS / "result-1.json", sb.Result.load(FORMATS / "result-1.json"))


@pytest.mark.parametrize("model", ["model-1", "export-1.pt"])
def test_a_model_of_version_1_scores_as_its_stored_result_says(model):
    stored = sb.Result.load(FORMATS / "result-1.json")
    fresh = sb.evaluate(FORMATS / model, "aquaplanet-mini", only="offline")
    assert model != "model-1" or fresh.model.sha256 == stored.model.sha256
    assert fresh.model.trained == stored.model.trained
    skill = sb.compare(fresh, stored).skill
    assert (skill.difference, skill.low, skill.high) == pytest.approx((0, 0, 0), abs=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "pickled",
        "traced",
        "seeds",
        "export.onnx",
        pytest.param(
            "export.pt2",
            marks=pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote it"),
        ),
        "holds-a-loaded-file.pkl",
        pytest.param(
            "holds-loaded-models",
            marks=pytest.mark.skipif(sys.version_info >= (3, 12), reason="it holds 3.11's code"),
        ),
    ],
)
def test_a_model_of_the_second_release_keeps_its_skill_and_hash(name):
    """The last two are pickles of a user's module, which name modules that have since moved."""
    stored, model = json.loads((SECOND / "scores.json").read_bytes())[name], SECOND / name
    model = torch.load(model, weights_only=False) if model.suffix == ".pkl" else model
    fresh = sb.evaluate(model, "aquaplanet-mini", only="offline")
    assert fresh.skill.value == pytest.approx(stored["skill"], abs=1e-6)
    assert fresh.model.sha256 == stored["sha256"]
    assert fresh.ranked


def test_a_pickled_record_gains_the_fields_that_were_added_since():
    card = ModelCard(name="net")
    del vars(card)["constraints"]
    assert pickle.loads(pickle.dumps(card)) == ModelCard(name="net")


def test_a_result_of_version_2_saves_as_it_was(tmp_path):
    (file,) = entry_files(SECOND / "board")
    stored = json.loads(file.read_bytes())["result"]
    (tmp_path / "result.json").write_text(json.dumps(stored), encoding="utf-8")
    assert sb.Result.load(tmp_path / "result.json").to_dict() == stored


def test_the_baselines_seeds_of_version_1_open_whole():
    file = SECOND / "board/seeds.json"
    assert_whole(file, read_json(file, BaselineSeeds))


def test_improvement_maps_of_version_1_are_what_compare_writes_today(cli, tmp_path):
    for name, model in (("a", SECOND / "seeds/seed-0"), ("b", FORMATS / "model-1")):
        sb.evaluate(model, "aquaplanet-mini", only="offline").save(tmp_path / name)
    assert cli("compare", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "maps.nc")[0] == 0
    stored, fresh = map(xr.load_dataset, (SECOND / "improvement.nc", tmp_path / "maps.nc"))
    xr.testing.assert_allclose(fresh[list(stored)], stored, atol=1e-4)
    assert lost(stored.attrs, fresh.attrs) == [".harness_version"]


@pytest.mark.parametrize("board", [BOARD, SECOND / "board"], ids=["first", "second"])
def test_an_entry_of_each_release_opens_whole_with_its_status(board):
    (file,) = entry_files(board)
    assert_whole(file, Entry.load(file))
    assert_whole(record_file(file), read_json(record_file(file), Verification))


def test_a_board_of_version_1_is_shown_and_built(cli, tmp_path):
    code, out, err = cli("board", "show", "--board", BOARD)
    assert code == 0, err
    assert "linear" in out
    assert "0.651" in out
    assert cli("board", "build", "--board", BOARD, "--out", tmp_path / "site")[0] == 0


def test_a_speed_history_of_version_1_opens_whole():
    (file,), (report,) = (BOARD / "speed").rglob("*.json"), read_history(BOARD / "speed")
    assert_whole(file, report)


def test_an_ablation_of_version_1_opens_whole():
    ablation = read_json(FORMATS / "ablation-1.json", Ablation)
    assert_whole(FORMATS / "ablation-1.json", ablation)
    assert len(ablation.to_pandas()) == 3 * len(ablation.steps)


def test_an_attribution_of_version_1_is_what_explain_gives_today(store, tmp_path):
    stored = xr.load_dataset(FORMATS / "attribution-1.nc")
    model = sb.train("linear", store, out=tmp_path / "linear")
    fresh = sb.explain_model(model, store, samples=4, orders=2)
    assert set(stored.attrs) <= set(fresh.attrs)
    for name, values in stored.data_vars.items():
        assert fresh[name].dims == values.dims
        scale = max(float(np.abs(values).max()), 1e-3 * ("residual" in name))  # rounding alone
        np.testing.assert_allclose(fresh[name], values, rtol=1e-3, atol=1e-3 * scale)


def test_coupled_fields_of_version_1_are_what_a_run_writes_today(tmp_path):
    stored = xr.load_dataset(FORMATS / "coupled-fields-1.nc")
    fields = stored.drop_vars(["time_bounds", "area", "layer_thickness"])
    world = SimpleNamespace(
        task=get_task("climsim"),
        clock={"units": "days since 2001-01-01", "calendar": "standard"},
        steps_per_day=1,
        grid=VerticalGrid(
            a_mid=[0, 0], b_mid=[0.25, 0.75], a_interface=[0] * 3, b_interface=[0, 0.5, 1]
        ),
        map=SimpleNamespace(
            latitudes=stored.latitude.values,
            longitudes=stored.longitude.values,
            area=stored.area.values,
            on_grid=lambda values: values.T.reshape(*values.shape[1:], 2, 2),
        ),
    )

    def day(number):
        columns = fields.isel(time=number - 1).stack(column=["latitude", "longitude"])
        return {name: values.values.T for name, values in columns.items()}

    run = SimpleNamespace(days=2, day=day, steps=2, last=SimpleNamespace(steps=2))
    write_fields(tmp_path / "fields.nc", world, run, {})
    fresh = xr.load_dataset(tmp_path / "fields.nc")
    xr.testing.assert_allclose(fresh[list(stored)], stored)
    assert fresh.attrs["format_version"] == 1
    assert [fresh[name].units for name in fields] == [stored[name].units for name in fields]


def test_a_coupled_reference_of_version_1_opens_whole():
    reference = read_reference(FORMATS / "coupled-1", "0" * 64)
    assert (list(reference.windows), list(reference.days)) == ([1, 2], [1, 2])
    assert reference.windows[2].means["state_t"][0].tolist() == [281.5, 282.5]
    assert reference.days[2].means["state_t"][0].tolist() == [282, 283]


def test_a_coupled_reference_of_version_2_opens_whole():
    stored = xr.load_dataset(SECOND / "coupled/reference.nc")
    reference = read_reference(SECOND / "coupled", stored.fingerprint)
    assert list(reference.windows) == [1, 2, 3, 5, 7, 10, 14, 20, 30]
    assert reference.windows[30].means["state_t"][0].tolist() == [218.125, 222.6875]
    assert reference.windows[30].noise_floor["state_t"] == pytest.approx([0.6141225])
    assert (len(reference.hindcasts), reference.same_weather) == (3, False)
