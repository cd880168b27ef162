"""The hub's documented limits: quotas of requests, and counts of files."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hub_stub
import subgridbench as sb
import synthetic
from subgridbench.data import shards
from subgridbench.data.hub import Hub, _WithoutBars
from subgridbench.data.transfer import pull, push

HUB = "hf://datasets/me/long"


def contents(folder):
    return {name: path.read_bytes() for name, path in hub_stub.files_of(Path(folder)).items()}


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    """Seven chunks in each array, the last of them short."""
    split = synthetic.aquaplanet(times=13, columns=2048, levels=2)
    return synthetic.store(tmp_path_factory.mktemp("long") / "long.zarr", {"test": split})


def test_a_spent_quota_is_waited_out_for_as_long_as_the_hub_says(hub, monkeypatch):
    hub.commit("dataset", "me/long", {})
    monkeypatch.setattr("time.sleep", (slept := []).append)
    hub.faults["/revision/main"] = ["quota"] * 6
    Hub.open(HUB)
    assert slept == [288] * 6


def test_a_quota_that_never_returns_is_named_and_the_network_is_not_blamed(hub):
    hub.commit("dataset", "me/long", {})
    hub.faults["/revision/main"] = ["quota"] * 1000
    with pytest.raises(sb.UserError, match=r"quota of requests.*hf auth login") as raised:
        Hub.open(HUB)
    assert "network" not in str(raised.value)


def test_a_commit_that_was_applied_without_an_answer_is_no_failure(hub, tmp_path):
    hub.commit("dataset", "me/long", {"old": b"1", "older": b"2"})
    (tmp_path / "new").write_bytes(b"3")
    remote = Hub.open(HUB, write=True)
    for send, remove in (({"new": tmp_path / "new"}, ["old"]), ({}, ["older"])):
        hub.faults["/commit/main"] = ["late"]
        remote.change(send, remove)
    assert hub.files("dataset", "me/long") == {"new": b"3"}


def test_a_long_store_goes_as_shards_and_comes_back_the_same(hub, long, tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "WANTED_FILES", 30)
    push(long, HUB)
    files = hub.files("dataset", "me/long")
    assert sorted(name for name in files if name.startswith("test/Q1/c/")) == [
        f"test/Q1/c/{number}/0/0" for number in range(3)
    ]
    assert max(hub.commit_sizes) <= 100
    hub.uploaded.clear()
    push(long, HUB)
    assert not [name for name in hub.uploaded if "/c/" in name]

    assert contents(pull(HUB, tmp_path / "pulled.zarr").location) == contents(long.location)
    assert hub.served.count("test/Q1/c/1/0/0") == 1

    for name, raw in files.items():  # without subgridbench, it is ordinary sharded Zarr
        (tmp_path / "raw" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "raw" / name).write_bytes(raw)
    expected = sb.open_dataset(long).Q1.values
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "raw", group="test").Q1, expected)
    np.testing.assert_array_equal(sb.open_dataset(HUB).Q1, expected)

    files = hub.files("dataset", "me/long")
    for place in (20, -3):  # in a chunk, and in the index
        damaged = bytearray(whole := files["test/Q2/c/1/0/0"])
        damaged[place] ^= 1
        files["test/Q2/c/1/0/0"] = bytes(damaged)
        monkeypatch.setenv("SUBGRIDBENCH_HOME", str(tmp_path / f"home{place}"))
        with pytest.raises(sb.UserError, match="test/Q2/c/1/0/0 is damaged"):
            sb.open_dataset(HUB).Q2.load()
        files["test/Q2/c/1/0/0"] = whole


@given(st.integers(1, 10**6), st.sampled_from([1, 384, 21_600, 2_000_000]), st.integers(1, 200))
def test_any_store_is_sharded_to_within_the_limits_on_files(times, columns, arrays):
    length = max(1, 4096 // columns)
    grid = {"configuration": {"chunk_shape": [length, columns, 60]}}
    array = {"node_type": "array", "shape": [times, columns, 60], "chunk_grid": grid}
    root = {"consolidated_metadata": {"metadata": {f"test/{n}": array for n in range(arrays)}}}
    files = -(-times // (length * shards.shard_length(json.dumps(root).encode())))
    assert files <= 10_000
    assert arrays * (files + 1) <= 100_000


def test_a_full_account_is_named_and_the_network_is_not_blamed(hub):
    hub.commit("dataset", "me/long", {})
    hub.faults["/revision/main"] = [402]
    with pytest.raises(sb.UserError, match=r"storage or plan.*402"):
        Hub.open(HUB)


def test_the_hubs_progress_bars_are_off_only_while_a_transfer_lasts(monkeypatch):
    from huggingface_hub import constants, utils

    off = [False]
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_PROGRESS_BARS", None)
    monkeypatch.setattr(utils, "are_progress_bars_disabled", lambda: off[-1])
    monkeypatch.setattr(utils, "disable_progress_bars", lambda: off.append(True))
    monkeypatch.setattr(utils, "enable_progress_bars", lambda: off.append(False))
    hidden = _WithoutBars()
    with hidden:
        with hidden:
            assert off[-1]
        assert off[-1]
    assert not off[-1]
