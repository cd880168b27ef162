"""Files that were stored in each version of a format still open whole, and mean the same.

The release that a file's version belongs to wrote it. Never regenerate those in formats/: add
files of the new version beside them.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

import subgridbench as sb
import synthetic
from subgridbench.board.entry import Entry, entry_files
from subgridbench.board.status import record_file, verification_of
from subgridbench.data.metadata import Card
from subgridbench.documents import read_json, read_yaml
from subgridbench.explain.ablation import Ablation
from subgridbench.hosts.speedy.reference import read_reference
from subgridbench.speed.history import read_history

FORMATS = Path(__file__).parent / "formats"
BOARD = FORMATS / "board-1"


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


def test_an_entry_of_version_1_opens_whole_with_its_status():
    (file,) = entry_files(BOARD)
    assert_whole(file, Entry.load(file))
    assert_whole(record_file(file), verification_of(file))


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
        scale = float(np.abs(values).max())
        np.testing.assert_allclose(fresh[name], values, rtol=1e-3, atol=1e-3 * scale)


def test_coupled_fields_of_version_1_open_with_their_places_and_times():
    fields = xr.load_dataset(FORMATS / "coupled-fields-1.nc")
    assert fields.attrs["format_version"] == 1
    assert fields.time.dt.hour.values.tolist() == [12, 12]
    column = fields.state_t.sel(latitude=45, longitude=180)
    assert column.values.tolist() == [[287, 288], [288, 289]]


def test_a_coupled_reference_of_version_1_opens_whole():
    reference = read_reference(FORMATS / "coupled-1", "0" * 64)
    assert (list(reference.windows), list(reference.days)) == ([1, 2], [1, 2])
    assert reference.windows[2].means["state_t"][0].tolist() == [281.5, 282.5]
    assert reference.days[2].means["state_t"][0].tolist() == [282, 283]
