"""A set of seeds is one result, whose interval covers both the test times and the seeds."""

import json

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import stdtrit

import subgridbench as sb
from entries import put, with_errors
from subgridbench.board.consistency import faults
from subgridbench.board.ranking import ranks
from subgridbench.board.standings import load_board
from subgridbench.board.standings_tables import standings_table
from subgridbench.data.metadata import read_card
from subgridbench.scoring.bootstrap import interval
from subgridbench.scoring.combine import combined
from subgridbench.scoring.seeds import Scatter, baseline_seeds, seed_spread, student, widened
from subgridbench.scoring.skill import r2_and_draws
from synthetic import Function, relaxation

TINY = {"options": {"hidden": [8]}, "epochs": 2}


@pytest.fixture(scope="module")
def single(toy):
    return sb.evaluate(Function(relaxation), toy, only="offline")


def seeds_with(result, *factors):
    """A set whose seeds have these multiples of the result's squared errors."""
    results = [with_errors(result, factor) for factor in factors]
    for factor, each in zip(factors, results, strict=True):
        each.model.sha256 = f"{round(factor * 1e6):064x}"
    return combined(results)


def test_a_set_shows_the_column_test_of_the_seed_that_loses_most_columns(toy):
    def losing(columns):
        def forward(inputs):
            return {
                name: values.index_fill(0, torch.arange(min(columns, len(values))), torch.nan)
                for name, values in relaxation(inputs).items()
            }

        result = with_errors(sb.evaluate(Function(relaxation), toy, only="offline"), columns)
        result.stability = sb.evaluate(Function(forward), toy, only="stability").stability
        result.model.sha256 = f"{columns:064x}"
        return result

    few, many = losing(1), losing(3)
    assert few.stability.verdict == many.stability.verdict
    assert few.stability.blow_up.share < many.stability.blow_up.share
    assert combined([few, many]).stability.blow_up == many.stability.blow_up


def test_a_set_is_trained_scored_and_submitted_as_one(toy, tmp_path, cli, refused):
    folder = sb.train("mlp", toy, out=tmp_path / "net", seed=4, seeds=2, **TINY)
    each = [sb.evaluate(folder / f"seed-{seed}", toy, only="offline") for seed in (4, 5)]
    code, out, _ = cli("evaluate", folder, "--data", toy.location, "--out", tmp_path / "r.json",
                       "--only", "offline,stability")  # fmt: skip
    result = sb.Result.load(tmp_path / "r.json")
    assert (code, faults(result), result.ranked) == (0, [], True)
    assert "the mean of 2 seeds" in out
    assert " of 2 seeds: " in out
    assert [(s.seed, s.skill) for s in result.seeds] == [
        (own.model.trained.seed, own.skill.value) for own in each
    ]
    assert result.skill.value == pytest.approx(np.mean([own.skill.value for own in each]))
    errors = [own.variables["Q1"].rmse ** 2 for own in each]
    assert result.variables["Q1"].rmse ** 2 == pytest.approx(np.mean(errors))
    assert "is a set of seeds" in refused("check", folder, "--data", toy.location)
    board = ("--board", tmp_path / "board")
    assert cli("submit", tmp_path / "r.json", "--model", folder, *board)[0] == 0
    code, out, _ = cli("board", "verify", "--data", toy.location, "--retrain", *board)
    assert (code, "re-scored; retrained" in out) == (0, True), out
    (shown,) = json.loads(cli("board", "show", "--json", *board)[1])
    assert (shown["seeds"], shown["status"]) == (2, "retrained")


def test_an_interrupted_set_keeps_the_seeds_that_it_finished(toy, tmp_path, monkeypatch):
    from subgridbench.training import train as module

    fit, fitted = module._fit, []

    def interrupted(model, store, settings, seed, *others):
        fitted.append(seed)
        if fitted == [0, 1]:
            raise KeyboardInterrupt
        return fit(model, store, settings, seed, *others)

    monkeypatch.setattr(module, "_fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sb.train("linear", toy, out=tmp_path / "net", seeds=2)
    assert not (tmp_path / "net").exists()
    result = sb.evaluate(
        sb.train("linear", toy, out=tmp_path / "net", seeds=2), toy, only="offline"
    )
    assert fitted == [0, 1, 1]
    assert result.seeds == []  # a closed-form fit gives the same model twice
    assert "count as one" in result.warnings[-1]


@pytest.mark.parametrize("seeds", [0, 21, 1.5])
def test_a_bad_number_of_seeds_is_refused(toy, tmp_path, seeds):
    with pytest.raises(sb.UserError, match="from 1 to 20"):
        sb.train("mlp", toy, out=tmp_path / "net", seeds=seeds)


def test_models_of_different_recipes_are_no_set(single):
    other = single.model_copy(deep=True)
    other.model.sha256, other.model.parameters = "0" * 64, 5
    with pytest.raises(sb.UserError, match="differ in their number of parameters"):
        combined([single, other])


def test_the_seeds_part_of_a_difference_is_welch_s():
    a, b = [0.70, 0.72, 0.74], [0.60, 0.62, 0.64]
    low, high = stats.ttest_ind(a, b, equal_var=False).confidence_interval()
    assert Scatter.of(a).reach(Scatter.of(b)) == pytest.approx((high - low) / 2)
    low, high = stats.ttest_1samp(a, 0).confidence_interval()
    assert Scatter.of(a).reach() == pytest.approx((high - low) / 2)


@pytest.mark.parametrize("scatter", [0.02, 0.1])
def test_the_interval_of_a_set_holds_the_recipe_s_true_skill(scatter):
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        errors = 0.4 * random.normal(1, scatter, (3, 1)) * random.normal(1, 0.05, 20)
        values = r2_and_draws(errors.mean(0), np.ones(20))
        reach = Scatter.of(list(1 - errors.mean(1))).reach()
        low, high = widened(values[0], interval(values[1:]), reach)
        covered += low <= 0.6 <= high
    assert 0.92 <= covered / 400 < 1


def test_one_wild_seed_neither_lifts_the_interval_nor_buys_a_rank(single, tmp_path):
    wild, steady = seeds_with(single, 0.5, 0.51, 3000), seeds_with(single, 1, 1.01, 1.02)
    assert faults(wild) == []
    assert wild.skill.high < 0
    put(tmp_path, wild, "wild")
    put(tmp_path, steady, "steady")
    assert [(r.slug, r.rank) for r in load_board(tmp_path).tables[0].rows] == [
        ("steady", 1),
        ("wild", 2),
    ]


def test_one_seed_cannot_win_on_a_gap_that_seeds_show(single, tmp_path):
    scattered, lucky = seeds_with(single, 1.5, 1.6, 1.7), with_errors(single, 0.9)
    put(tmp_path, single, "plain")
    put(tmp_path, lucky, "lucky")
    assert [row.rank for row in load_board(tmp_path).tables[0].rows] == [1, 2]
    put(tmp_path, scattered, "scattered")
    (table,) = load_board(tmp_path).tables
    assert [row.rank for row in table.rows] == [1, 1, 3]
    assert "A model with one seed must lead by" in standings_table(table, wide=False).note
    steady = seeds_with(single, 0.899, 0.9, 0.901)
    put(tmp_path, steady, "steady")
    assert {row.slug: row.rank for row in load_board(tmp_path).tables[0].rows}["plain"] == 2


def test_compare_and_the_ranks_agree_on_sets(single):
    pairs = [(0.02 * n, 0.01) for n in range(1, 5)]
    for gap, step in pairs:
        a, b = (seeds_with(single, f - step, f, f + step) for f in (1 - gap / 2, 1))
        told = sb.compare(a, b).skill.better == "a"
        skills = np.stack([r2_and_draws(**vars(r.bootstrap.sums["Q1"])) for r in (a, b)])
        scatters = [Scatter.of([seed.r2["Q1"] for seed in r.seeds]) for r in (a, b)]
        assert ranks(skills, scatters) == [1, 1 + told]
        assert told == (gap > 0.05)


def test_compare_holds_one_seed_to_the_shipped_baselines_spread(single):
    base = single.model_copy(deep=True)
    base.dataset.fingerprint = read_card("climsim-mini").fingerprint
    spread, error = seed_spread(base.dataset.fingerprint), 1 - base.skill.value
    near, far = (with_errors(base, 1 - share * spread / error) for share in (0.9, 1.1))
    assert sb.compare(near, base).skill.low > 0
    assert [sb.compare(each, base).skill.better for each in (near, far)] == [None, "a"]


def test_the_baselines_seeds_are_of_today_s_datasets():
    for name, dataset in baseline_seeds().datasets.items():
        assert dataset.fingerprint == read_card(name).fingerprint


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda r: setattr(r.seeds[0], "skill", r.seeds[1].skill), "not the mean over seeds"),
        (lambda r: setattr(r.seeds[0], "sha256", r.seeds[1].sha256), "different models"),
        (lambda r: r.seeds.clear(), "the interval of the skill"),
    ],
)
def test_edited_seeds_are_noticed(single, change, fault):
    result = seeds_with(single, 0.9, 1, 1.1)
    change(result)
    assert any(fault in each for each in faults(result))


@pytest.mark.parametrize("name", ["aquaplanet-mini", "nonlocal-mini", "climsim-lite"])
def test_every_shipped_dataset_has_a_seed_spread(name):
    assert 0 < seed_spread(read_card(name).fingerprint) < 0.1


@pytest.mark.parametrize("freedom", [np.arange(1.0, 9), np.array([2.0, 30.0]), np.array(2.5)])
def test_student_s_percentile_is_scipy_s(freedom):
    assert student(freedom) == pytest.approx(stdtrit(freedom, 0.975), rel=1e-9)
