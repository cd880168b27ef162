import json

import numpy as np
import pytest
import torch

import subgridbench as sb
import synthetic
from entries import edit, put, with_errors
from subgridbench.board.columns import columns_of
from subgridbench.board.standings import load_board
from synthetic import Function, relaxation


@pytest.fixture(scope="module")
def result(toy):
    return sb.evaluate(Function(relaxation), toy, only="offline,stability")


def test_rank_counts_the_entries_that_are_clearly_better(result, tmp_path):
    random, blocks = np.random.default_rng(0), result.bootstrap.blocks
    results = {
        f"m{n}": with_errors(result, random.normal(1 + n / 100, 0.05, blocks)) for n in range(14)
    }
    results["twin"] = results["m0"]
    for name, each in results.items():
        put(tmp_path, each, name)
    (table,) = load_board(tmp_path).tables

    def better(a, b):
        clear = a.skill.value - b.skill.value > 2**0.5 * (a.skill.value - a.skill.low)
        return clear or sb.compare(a, b).skill.better == "a"

    losses = [
        (b.skill.value, sum(better(a, b) for a in results.values())) for b in results.values()
    ]
    expected = {
        name: 1 + max(count for skill, count in losses if skill >= own.skill.value)
        for name, own in results.items()
    }
    assert {row.slug: row.rank for row in table.rows} == expected
    assert 3 < len(set(expected.values())) < len(results) - 1
    skills = [row.entry.result.skill.value for row in table.rows]
    assert skills == sorted(skills, reverse=True)


def test_what_cannot_be_ranked_is_listed_with_its_reason(result, toy, tmp_path):
    def offline(function, **options):
        return sb.evaluate(Function(function), toy, only="offline", **options)

    truth = sb.open_dataset(toy, "test")[["Q1", "Q2"]]
    old = synthetic.store(tmp_path / "old.zarr")
    unranked = {
        "predictions alone": sb.score(truth, toy, track="standard"),
        "not finite": offline(lambda x: {n: v * torch.nan for n, v in relaxation(x).items()}),
        "the batch": offline(lambda x: {n: v - v.mean(0) for n, v in relaxation(x).items()}),
        "split is val": offline(relaxation, split="val"),
        "no predictions of Q2": offline(lambda x: {"Q1": relaxation(x)["Q1"]}, partial=True),
        "another version": sb.evaluate(Function(relaxation), old, only="offline"),
    }
    board = tmp_path / "board"
    put(board, result, "sound")
    for reason, each in unranked.items():
        edit(put(board, each, reason), lambda r: r.update(ranked=True, unranked_reasons=[]))
    edit(put(board, result, "does not follow"), lambda r: r["skill"].update(value=0.999))
    edit(put(board, result, "zz blocks"), lambda r: r["bootstrap"].update(block_days=9))
    first, *others = load_board(board).tables[0].rows
    assert (first.slug, first.rank, first.status) == ("sound", 1, "self-reported")
    assert len(others) == len(unranked) + 2
    for row in others:
        assert row.rank is None
        assert row.entry.name.removeprefix("zz ") in row.unranked[0]


def test_an_entry_of_the_first_release_borrows_climatology_s_errors(result, tmp_path):
    old = result.model_copy(deep=True)
    old.bootstrap.method = "resampled"
    for regime in (regime for family in old.regimes.values() for regime in family.values()):
        regime.skill = None
        for scores in regime.variables.values():
            scores.climatology_rmse = scores.r2_vs_climatology = None
    assert columns_of(old).worst_regime is None
    put(tmp_path, old, "old")
    put(tmp_path, result, "new")
    new, old = (row.columns for row in load_board(tmp_path).tables[0].rows)
    assert old.worst_regime == new.worst_regime
    assert old.worst_regime_r2 == pytest.approx(new.worst_regime_r2)


def test_the_rollout_s_error_is_shown_only_where_failures_do_not_flatter_it(result):
    own = result.model_copy(deep=True)
    own.stability.forced.final_mad |= {"model": 3.0, "climatology": 2.0}
    own.stability.verdict = "stable"
    assert columns_of(own).error_ratio == 1.5
    own.stability.verdict = "unstable"
    assert columns_of(own).error_ratio is None


def test_show_prints_names_as_text_and_labels_simulated_data(result, tmp_path, cli, refused):
    own = result.model_copy(deep=True)
    own.dataset.simulated = True
    put(tmp_path, own, "[red]<b>=x()")
    code, out, _ = cli("board", "show", "--board", tmp_path, "--wide")
    assert code == 0
    for text in ("toy (simulated)", "[red]<b>=x()", f"{own.skill.value:.3f}", "self-reported"):
        assert text in out
    assert "The worst regime" in out
    assert "worst regime" not in cli("board", "show", "--board", tmp_path)[1]
    (row,) = json.loads(cli("board", "show", "--board", tmp_path, "--json")[1])
    assert (row["rank"], row["skill"]["value"]) == (1, own.skill.value)
    assert "'toy'" in refused("board", "show", "--board", tmp_path, "--data", "toys")
    assert "not a board" in refused("board", "show", "--board", tmp_path / "nowhere")


def test_the_crps_skill_is_a_column_and_a_sort_and_an_older_entry_says_so(toy, tmp_path, cli):
    def drawn(inputs):
        means = relaxation(inputs)
        noise = torch.randn(4, *means["Q1"].shape)
        return {"Q1": 0.8 * means["Q1"] + 9e-6 * noise, "Q2": 0.8 * means["Q2"] + 6e-9 * noise}

    single, ensemble = (
        sb.evaluate(model, toy, only="offline")
        for model in (Function(relaxation), Function(drawn, members=4))
    )

    def shown(*options):
        return cli("board", "show", "--board", tmp_path, *options)[1]

    put(tmp_path, single.model_copy(update={"crps_skill": None}), "older")
    assert "CRPS skill is missing or has no interval: older" in " ".join(shown().split())
    assert json.loads(shown("--json"))[0]["crps_skill"] is None
    put(tmp_path, ensemble, "ensemble")
    assert [row["name"] for row in json.loads(shown("--json"))] == ["older", "ensemble"]
    first, older = json.loads(shown("--json", "--sort", "crps"))
    assert first["crps_skill"] == ensemble.crps_skill.model_dump(include={"value", "low", "high"})
    value = pytest.approx(single.crps_skill.value)
    assert older["crps_skill"] == {"value": value, "low": None, "high": None}
    assert f"4 ({ensemble.ensemble.spread_error_ratio:.2f})" in shown("--sort", "crps")
