import json
import shutil
from pathlib import Path

import pytest

import subgridbench as sb
from entries import put
from subgridbench import locations
from subgridbench.board.entry import Entry
from subgridbench.board.standings import load_board


@pytest.fixture(scope="module")
def trained(toy, tmp_path_factory):
    """A folder, and the file of its result."""
    folder = sb.train("linear", toy, out=tmp_path_factory.mktemp("submit") / "linear")
    sb.evaluate(folder, toy, only="offline").save(folder.with_suffix(".json"))
    return folder, folder.with_suffix(".json")


def test_one_command_puts_a_result_on_the_board(trained, tmp_path, cli):
    assert cli("submit", trained[1], "--board", tmp_path)[0] == 0
    (row,) = load_board(tmp_path).tables[0].rows
    assert (row.entry.name, row.rank, row.status) == ("linear", 1, "self-reported")
    assert row.entry.result.to_dict() == sb.Result.load(trained[1]).to_dict()
    assert row.entry.card.training_data == "toy, train split"
    assert "(CPU" in row.entry.card.training_cost


def test_an_entry_is_replaced_only_on_request(trained, tmp_path, cli, refused):
    submit = "submit", trained[1], "--board", tmp_path
    cli(*submit, "--name", "My net", "--author", "One", "--author", "Two", "--model", trained[0])
    file = tmp_path / "results/toy/standard/my-net.json"
    assert "--overwrite" in refused(*submit, "--name", "my NET")
    assert "'My net'" in refused(
        *submit, "--name", "My net \N{GREEK SMALL LETTER BETA}", "--overwrite"
    )
    assert Entry.load(file).card.authors == ["One", "Two"]
    assert cli(*submit, "--name", "my NET", "--overwrite")[0] == 0
    assert Entry.load(file).name == "my NET"
    assert not (tmp_path / "models/toy/standard/my-net").exists()


def test_bad_input_writes_nothing(trained, toy, tmp_path, refused):
    board, edited = tmp_path / "board", tmp_path / "edited.json"
    data = json.loads(trained[1].read_text())
    data["skill"]["value"] += 0.001
    edited.write_text(json.dumps(data))
    other = sb.train("climatology", toy, out=tmp_path / "other")
    for arguments, message in (
        ([edited], "does not follow"),
        ([trained[0]], "not a result file"),
        ([trained[1], "--model", other], "Give the evaluated model"),
        ([trained[1], "--link", "javascript:alert(1)"], "must start with https://"),
        ([trained[1], "--name", "…"], "needs a Latin letter"),
        ([trained[1], "--name", ""], "printable"),
    ):
        assert message in refused("submit", *arguments, "--board", board)
    assert not board.exists()


def test_an_installed_package_is_never_written_to(trained, toy, tmp_path, monkeypatch, home, cli):
    package, result = tmp_path / "site-packages", sb.Result.load(trained[1])
    shutil.copytree(
        locations.content("baselines") / "linear",
        package / "_content/baselines/linear",
        ignore=shutil.ignore_patterns("trained"),
    )
    put(package / "_content/leaderboard", result, "linear")
    monkeypatch.setattr(locations, "_PACKAGE", package)
    before = sorted(package.rglob("*"))
    assert "shipped board has" in cli("submit", trained[1], "--overwrite")[2]
    assert cli("submit", trained[1], "--name", "mine")[0] == 0
    assert cli("board", "verify", "--model", trained[0], "--data", toy.location)[0] == 0
    rows = load_board().tables[0].rows
    assert [(r.slug, r.file.is_relative_to(home), r.status) for r in rows] == [
        ("linear", False, "self-reported"),
        ("mine", True, "re-scored"),
    ]
    assert sorted(package.rglob("*")) == before


def test_a_baseline_s_entry_is_never_offered_for_replacing(trained, tmp_path, refused):
    put(tmp_path, sb.Result.load(trained[1]), "linear", baseline="linear")
    for flags in ([], ["--overwrite"]):
        error = refused("submit", trained[1], "--board", tmp_path, *flags)
        assert ("shipped baseline" in error, "--overwrite" in error) == (True, False)


@pytest.mark.parametrize("move", ["rename", "replace"])
def test_a_submit_that_is_cut_short_is_completed_by_the_next(
    trained, tmp_path, cli, refused, monkeypatch, move
):
    def fail(*paths):
        raise OSError("cut short")

    submit = "submit", trained[1], "--board", tmp_path, "--model", trained[0]
    real = getattr(Path, move)
    with monkeypatch.context() as patch:
        patch.setattr(Path, move, lambda a, b: (fail if b.stem == "linear" else real)(a, b))
        assert "cut short" in refused(*submit)
    assert load_board(tmp_path).tables == []
    assert cli(*submit)[0] == 0
    assert (tmp_path / "models/toy/standard/linear/weights.safetensors").is_file()


def test_a_model_over_the_limit_is_refused_before_it_is_read(trained, tmp_path, refused):
    with (shutil.copytree(trained[0], tmp_path / "big") / "weights.safetensors").open("ab") as file:
        file.truncate(2**30 + 1)
    error = refused("submit", trained[1], "--board", tmp_path / "b", "--model", tmp_path / "big")
    assert ("up to 1,024 MiB" in error, (tmp_path / "b").exists()) == (True, False)
