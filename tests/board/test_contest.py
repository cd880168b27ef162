"""A class with a hidden test: the copy without it, and the scoring of what is handed in."""

import json
import shutil
from pathlib import Path

import pytest

import subgridbench as sb
import toy_host
from subgridbench.board import contest
from subgridbench.board.standings import load_board
from subgridbench.data.hidden import hide_test
from subgridbench.data.store import open_store
from synthetic import Function


@pytest.fixture(scope="module")
def copy(toy, tmp_path_factory):
    return hide_test(toy, tmp_path_factory.mktemp("class") / "copy.zarr")


@pytest.fixture(scope="module")
def trained(copy, tmp_path_factory):
    sb.train("linear", copy, out=(folder := tmp_path_factory.mktemp("class") / "linear"))
    return folder


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def hand_in(folder, trained, **endings):
    """A copy of the model for each name, whose model.py ends with that line."""
    for name, line in endings.items():
        shutil.copytree(trained, folder / name)
        with (folder / name / "model.py").open("a", encoding="utf-8") as file:
            file.write(f"\n{line}\n" * bool(line))
    return folder


def test_the_copy_has_no_trace_of_the_test_and_gives_the_same_score_on_val(
    toy, copy, trained, cli, refused
):
    assert names_in(Path(copy.location)) == ["train", "val", "zarr.json"]
    assert sorted(dict(copy.root.groups())) == ["train", "val"]
    assert cli("data", "verify", copy.location)[0] == 0
    assert copy.metadata.fingerprint != toy.metadata.fingerprint == copy.metadata.part_of
    one, other = (sb.evaluate(trained, data, split="val", only="offline") for data in (copy, toy))
    assert (one.skill, one.regimes) == (other.skill, other.regimes)
    assert "no 'test' split" in refused("evaluate", trained, "--data", copy.location)
    assert "has no test split" in refused(
        "data", "hide-test", copy.location, "--out", trained / "x"
    )
    assert "overlaps" in refused(
        "data", "hide-test", toy.location, "--out", toy.location, "--overwrite"
    )


@pytest.mark.exhaustive
def test_a_coupled_run_on_val_is_the_same_on_the_copy(tmp_path, monkeypatch):
    toy_host.install(tmp_path / "site", monkeypatch)
    whole = toy_host.store(tmp_path / "planet.zarr")
    one, other = (
        sb.couple(Function(toy_host.physics), data, protocol="month", split="val").online
        for data in (hide_test(whole, tmp_path / "copy.zarr"), whole)
    )
    assert one.skill is not None
    assert (one.skill, one.rmse) == (other.skill, other.rmse)


@pytest.mark.exhaustive
def test_a_copy_of_a_shipped_dataset_keeps_its_host_and_its_baselines(tmp_path, cli):
    from subgridbench.coupled.registry import find_host

    out = cli("data", "hide-test", "climsim-mini", "--out", tmp_path / "copy")[1]
    assert "Anyone can get the test split" in out
    assert names_in(tmp_path / "copy") == ["train", "val", "zarr.json"]
    assert sb.evaluate("linear", tmp_path / "copy", split="val", only="offline").skill.value > 0
    assert find_host(open_store(tmp_path / "copy")).name == "speedy"


def test_a_broken_submission_stops_nothing_and_an_interrupted_call_resumes(
    toy, copy, trained, tmp_path, cli, refused, monkeypatch
):
    folder = hand_in(tmp_path / "in", trained, Ada="", Bo="1 / 0", Zoë="")
    (folder / ".DS_Store").touch()
    seen = []

    class InThisProcess:
        def __init__(self, job, seconds):
            self.job, self.close = job, lambda: None

        def __call__(self, model, *rest):
            seen.append(model.name)
            if len(seen) == 3:
                raise KeyboardInterrupt
            return self.job(model, *rest)

    monkeypatch.setattr(contest, "Worker", InThisProcess)
    command = ("board", "score", folder, "--board", tmp_path / "board", "--only", "offline")
    assert "Give the whole dataset" in refused(*command, "--data", copy.location)
    assert cli(*command, "--data", toy.location)[0] != 0
    code, out, _ = cli(*command, "--data", toy.location)
    assert (code, seen) == (0, ["Ada", "Bo", "Zoë", "Zoë"])
    assert "Scored: 2. Failed: 1." in out
    errors = json.loads((tmp_path / "board" / contest.RECORD).read_bytes())["errors"]
    assert "ZeroDivisionError" in errors["Bo"]
    (table,) = load_board(tmp_path / "board").tables
    assert [(row.summary.name, row.rank) for row in table.rows] == [("Ada", 1), ("Zoë", 1)]
    assert "--overwrite" in refused(*command, "--data", toy.location)


@pytest.mark.exhaustive
def test_a_submission_that_hangs_or_ends_python_costs_only_itself(toy, trained, tmp_path):
    endings = {"a": "import os; os._exit(3)", "b": "import time; time.sleep(999)", "c": ""}
    folder, rules = hand_in(tmp_path / "in", trained, **endings), contest.Rules(only="offline")
    errors = contest.score_folder(folder, toy, tmp_path / "board", rules, seconds=20).errors
    assert ("the code 3" in errors["a"], "over 20 s" in errors["b"]) == (True, True)
    assert errors["c"] is None
