"""The track `expanded`: forcing and memory, from the two steps before each one."""

import numpy as np
import pytest
import xarray as xr

import hub_stub
import raw_climsim
import subgridbench as sb
from subgridbench.data.metadata import read_card
from subgridbench.data.store import open_store
from subgridbench.data.write import write_store
from subgridbench.sources.climsim.raw import REPOSITORY, Archive, _before, hub_path

NAME = "climsim-lite-expanded"
RUN = ["0001-02-28-84000", "0001-02-28-85200", "0001-03-01-00000", "0001-03-01-01200"]
LONE = "0002-07-04-01200"
WATER = [f"state_q000{index}" for index in (1, 2, 3)]


def by_hand(three):
    """The 16 inputs of the last of three (before, after) pairs, as (column, level)."""
    (in0, out0), (in1, out1), (in2, _) = three
    changes = {}
    for age, now, before, after in (("", in2, in1, out1), ("tm_", in1, in0, out0)):
        for name in ("state_t", "state_u"):
            changes[f"{age}{name}_dyn"] = now[name] - after[name]
        changes[f"{age}state_q0_dyn"] = sum(now[name] - after[name] for name in WATER)
        for name in ("state_t", *WATER, "state_u"):
            changes[f"{age}{name}_prvphy"] = after[name] - before[name]
    return {name: np.asarray(change).T / 1200 for name, change in changes.items()}


def assert_expanded(store, row, three):
    expected = by_hand(three)
    assert {*store.tracks["expanded"]} - {*store.tracks["standard"]} == {*expected, "clat", "slat"}
    for name, values in expected.items():
        np.testing.assert_allclose(store.split("test").array(name)[row], values, 1e-6, 1e-30)


@pytest.fixture(scope="module")
def like(tmp_path_factory):
    """A dataset of snapshots, as climsim-lite is."""
    folder = tmp_path_factory.mktemp("like")
    raw_climsim.write_archive(folder, ["0005-01-01-00000"])
    description = read_card("climsim-lite").description()
    source = Archive.find(folder).source(description, {"test": ["0005-01-01-00000"]})
    return write_store(source, folder / "like.zarr").location


@pytest.mark.parametrize(
    ("stamps", "flags", "kept", "note"),
    [
        (RUN, ["--like"], 2, "2 of these 4 steps are not scored"),
        (RUN, ["--no-history", "--like"], 4, "There is no expanded track"),
        ([*RUN, LONE], ["--like"], 5, "With --history, the 2 of these 5"),
        ([*RUN, LONE], ["--history"], 2, "3 of these 5 steps are not scored"),
    ],
)
def test_import_says_which_steps_get_forcing(cli, tmp_path, like, stamps, flags, kept, note):
    pairs = list(raw_climsim.write_archive(tmp_path / "raw", stamps).values())
    flags = [*flags, like] if flags[-1] == "--like" else flags
    code, *_ = cli("data", "import", "climsim", tmp_path / "raw", "--out", tmp_path / "a", *flags)
    store = open_store(tmp_path / "a")
    assert (code, len(store.split("test").seconds)) == (0, kept)
    assert note in store.metadata.notes[0]
    if kept == 2:  # the first of them looks back across the end of a month
        assert_expanded(store, 0, pairs[:3])
        assert_expanded(store, 1, pairs[1:4])
    else:
        with pytest.raises(sb.UserError, match=f"lacks the track 'expanded'.*{NAME}"):
            store.track("expanded")


def test_history_is_refused_where_there_is_none(refused, tmp_path):
    raw_climsim.write_archive(tmp_path / "raw", RUN[:2])
    arguments = [tmp_path / "raw", "--out", tmp_path / "a", "--history"]
    assert "None of these 2 steps" in refused("data", "import", "climsim", *arguments)
    assert "for the format climsim" in refused("data", "import", "kaggle", *arguments)


def test_real_forcing_and_memory_match_a_direct_calculation(cli, lite, real_data, tmp_path):
    folder = real_data / "ClimSim_consecutive"
    arguments = ["--like", lite.location, "--out", tmp_path / "a.zarr"]
    assert cli("data", "import", "climsim", folder, *arguments)[0] == 0
    store = open_store(tmp_path / "a.zarr")
    files = zip(*(sorted(folder.glob(f"*.{kind}.*")) for kind in ("mli", "mlo")), strict=True)
    pairs = [[xr.load_dataset(path) for path in pair] for pair in files]
    assert list(store.split("test").continues) == [True] * 7 + [False]
    for row in (0, 7):
        assert_expanded(store, row, pairs[row : row + 3])
    # One step of physics and one of dynamics lead from each state to the next.
    data = sb.open_dataset(store)
    change = np.diff(data["state_t"].values.astype("f8"), axis=0)
    rates = data["state_t_prvphy"].values[1:] + data["state_t_dyn"].values[1:]
    np.testing.assert_allclose(1200 * rates, change, atol=1e-4)
    np.testing.assert_array_equal(data["state_t_prvphy"][1:], data["ptend_t"][:-1])


def test_the_named_dataset_has_the_splits_of_climsim_lite_and_they_share_no_history():
    card, lite = read_card(NAME), read_card("climsim-lite")
    assert (card.steps, card.regimes, card.block_days) == (lite.steps, lite.regimes, 1)
    read = [{e for s in stamps for e in (s, *_before(s))} for stamps in card.steps.values()]
    assert len(set().union(*read)) == sum(map(len, read)) == 140


def test_prepare_fetches_each_step_with_the_two_before_it(hub, cli, refused, tmp_path, monkeypatch):
    card = read_card(NAME)
    card.steps = {split: stamps[-2:] for split, stamps in card.steps.items()}
    monkeypatch.setattr("subgridbench.sources.prepare.read_card", lambda name: card)
    midnight = ["0008-10-25-84000", "0008-10-25-85200", "0008-10-26-00000"]
    needed = {e for stamps in card.steps.values() for s in stamps for e in (s, *_before(s))}
    pairs = raw_climsim.write_archive(tmp_path / "raw", [*needed, LONE])
    files, lost = hub_stub.files_of(tmp_path / "raw"), hub_path("mlo", midnight[0])
    hub.commit("dataset", REPOSITORY, {name: path for name, path in files.items() if name != lost})
    assert lost in refused("data", "prepare", NAME)
    hub.commit("dataset", REPOSITORY, files)
    assert cli("data", "prepare", NAME)[0] == 0
    assert len(hub.served) == len(set(hub.served)) == 2 * 18 + 1
    store = open_store(NAME)
    assert_expanded(store, 0, [pairs[stamp] for stamp in midnight])
    assert "not comparable" in store.metadata.warnings[0]  # six columns are not ClimSim's grid
    (tmp_path / "raw" / lost).unlink()
    message = refused("data", "prepare", NAME, "--source", tmp_path / "raw", "--overwrite")
    assert "and those of the two steps before it" in message
