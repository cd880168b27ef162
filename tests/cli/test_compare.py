"""`compare` with any number of models, and its figures."""

import json
import re

import pandas as pd
import pytest
from PIL import Image

from site_boards import add, coupled, old_run, result
from subgridbench.board.lookup import Lookup, labels_of
from subgridbench.report.journal_offline import offline_portrait, r2_by_level
from subgridbench.report.journal_online import online_figures
from subgridbench.results.sections import Skill


def own(skill, **dataset):
    return result(skill, task="climsim", **dataset)


@pytest.fixture
def board(tmp_path):
    add(tmp_path, "Good", coupled(own(0.4), 0.6))
    add(tmp_path, "Good", coupled(own(0.3, track="v1"), 0.2))
    add(tmp_path, "crash", coupled(own(0.8), crash=35))
    add(tmp_path, "crash", own(0.1, data="other"))
    return tmp_path


def year(skill, warm):
    """A made-up year whose bias is `warm` K everywhere, and whose error grows by 1 K a month."""
    made = coupled(own(0.5), skill, protocol="year", days=365, starts=1, rain_edges=[1, 10])
    del made.online.runs[1:]
    sums = made.online.runs[0].sums
    sums.months = {"state_t": [warm + month for month in range(12)]}
    sums.rain_shares = {"model": [0.5, 0.5 - warm / 10, warm / 10], "reference": [0.7, 0.2, 0.1]}
    run = made.stability.coupled = old_run(365, 365)
    run.latitudes = [-30, 30]
    run.zonal_mean_bias = {"state_t": [[warm] * 2] * len(made.dataset.levels)}
    return made


def test_results_entries_downloads_and_names_are_compared_together(board, cli):
    partial = own(0.5)
    partial.skill, partial.bootstrap, partial.variables = Skill(reason="not asked for"), None, {}
    partial.save(board / "partial.json")
    record = {"id": "toy/standard/crash", "sha256": partial.model.sha256}
    (board / "table.json").write_text(json.dumps({"entries": [record]}))
    pd.DataFrame([record]).to_csv(board / "table.csv", encoding="utf-8-sig")
    entry = board / "results/toy/v1/good.json"
    for table in ("table.json", "table.csv"):
        given = (board / "partial.json", "good", entry, board / table, "--board", board)
        rows = json.loads(cli("compare", *given, "--json")[1])["models"]
        assert [row["model"] for row in rows[1:]] == ["Good (standard)", "Good (v1)", "crash"]
    assert [row["difference"] for row in rows] == pytest.approx([None, None, -0.1, 0.4])
    assert [row["offline_verdict"] for row in rows] == [None, None, "worse", "better"]
    assert [row["online_skill"] for row in rows] == pytest.approx([None, 0.6, 0.2, None], abs=1e-3)
    code, out, _ = cli("compare", board / "partial.json", "crash", "--board", board)
    assert code == 0
    for words in ("toy (simulated)", "no offline skill: not asked", "after 5 of 30 days (seed 1)"):
        assert words in out
    out = cli("compare", "good", "v1/good", "--board", board, "--data", "toy")[1]
    assert "A = Good (standard), B = Good (v1)" in out


def test_what_cannot_be_compared_is_refused(board, refused):
    def message(*arguments):
        return refused("compare", *arguments, "--board", board)

    assert "Choose one with --data" in message("crash", "good")
    assert "Did you mean 'good'" in message("god", "crash")
    assert "not a result file" in message("lost.json", "good")
    assert "2 models and 1 labels" in message("good", "v1/good", "--label", "x")
    assert "Give two" in message("good", "--plot", board / "index.png")
    assert "Unknown format" in message("good", "--figures", board / "f", "--format", "eps")
    own(0.5, split="val").save(board / "val.json")
    assert "different data" in message("good", "v1/good", board / "val.json")
    (board / "t.json").write_text('{"entries": [{"id": "toy/v1/good", "sha256": "another"}]}')
    assert "this board lacks" in message(board / "t.json")


def test_models_of_one_name_get_distinct_labels(tmp_path):
    files = [str(tmp_path / name) for name in ("a.json", "b.json")]
    for file in files:
        own(0.5).save(file)
    name = own(0.5).model.name
    assert labels_of(Lookup().all(files)) == [f"{name} (a)", f"{name} (b)"]
    assert labels_of(Lookup().all(files[:1] * 2)) == [f"{name} (1)", f"{name} (2)"]


def test_each_figure_holds_each_model_s_own_numbers_and_names_the_absent():
    crashed = coupled(own(0.9), crash=4, protocol="year", days=365, starts=1)
    models = {"a": year(0.5, 1), "b": year(0.2, 3), "c": crashed, "d": coupled(own(0.1), 0.9)}
    figures = {figure.name: figure for figure in online_figures(models)}

    def column(name, key):
        numbers = figures[f"{name}-year-toy-1"].numbers
        return {label: list(rows[key]) for label, rows in numbers.groupby("model")}

    assert column("error_by_month", "rmse") == {"a": [*range(1, 13)], "b": [*range(3, 15)]}
    assert column("rain_distribution", "percent_above") == {"a": [50, 10], "b": [50, 30]}
    assert {n: set(x) for n, x in column("zonal_mean_bias", "bias").items()} == {"a": {1}, "b": {3}}
    relative = column("portrait_online", "relative_error_percent")
    assert relative["b"] == pytest.approx([100 * (3.2 / 2.6 - 1)])
    assert column("offline_against_online", "outcome")["c"] == ["crashed"]
    assert list(figures["offline_against_online-month-toy-1"].numbers["model"]) == ["d"]
    caption = figures["error_by_month-year-toy-1"].caption
    for words in ("toy (simulated)", "a, b (seed 0)", "c (seed 0 crashed on day 4", "d (not run"):
        assert words in caption
    assert "A toy host." in caption
    models["b"].variables["ptend_t"].rmse *= 2
    cells = offline_portrait(models)[0].numbers.set_index(["variable", "model"])
    assert list(cells.loc["ptend_t", "relative_error_percent"]) == [0, 100, 0, 0]
    levels = r2_by_level(models)[0].numbers.query("model == 'a' and variable == 'ptend_t'")
    assert list(levels["r2"]) == models["a"].variables["ptend_t"].by_level["r2"]


@pytest.mark.parametrize("suffix", ["pdf", pytest.param("png,svg", marks=pytest.mark.exhaustive)])
def test_figures_have_the_width_asked_for_and_their_numbers_beside_them(tmp_path, cli, suffix):
    year(0.5, 1).save(tmp_path / "a.json")
    year(0.2, 3).save(tmp_path / "b.json")
    labels, out = ("--label", "=1+1", "--label", r"_λ $\x$"), tmp_path / "figures"
    given = (tmp_path / "a.json", tmp_path / "b.json", *labels, "--figures", out)
    assert cli("compare", *given, "--format", suffix, "--width", 127)[0] == 0
    files = list(out.glob(f"*.{suffix[:3]}"))
    assert len(files) == 7
    for file in files:
        if suffix == "pdf":
            assert re.search(rb"/MediaBox \[ 0 0 360 ", file.read_bytes())
            assert b"/Type3" not in file.read_bytes()
        else:
            assert Image.open(file).width == 1500
            assert r"_λ $\x$" in file.with_suffix(".svg").read_text(encoding="utf-8")
        assert set(pd.read_csv(file.with_suffix(".csv"))["model"]) == {"'=1+1", r"_λ $\x$"}
        assert file.stem in (out / "captions.txt").read_text(encoding="utf-8")
