"""Ensembles, on a known distribution: half of its variance is a signal, and half is noise."""

import numpy as np
import pytest
import scores
import torch
import xarray as xr

import subgridbench as sb
import synthetic
from subgridbench.board.agreement import differences
from subgridbench.board.consistency import faults
from subgridbench.harness.earlier import with_earlier_ensemble_scores
from subgridbench.models.loading.load import load
from subgridbench.report.page import write_report
from subgridbench.report.tables import comparison_table
from subgridbench.scoring.combine import combined
from subgridbench.scoring.crps import crps_skill_of
from synthetic import Function

UNITS = {"Q1": 1e-5, "Q2": 1e-8}
SHAPE = (48, 160, 4)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """The signal is sL - 300. The noise is the same at every level of a column."""
    splits = synthetic.aquaplanet_splits(times=SHAPE[0], columns=SHAPE[1], levels=SHAPE[2])
    for seed, split in enumerate(splits.values()):
        random = np.random.default_rng(seed)
        signal = random.normal(size=SHAPE)
        split["sL"].values[:] = 300 + signal
        for name, unit in UNITS.items():
            split[name].values[:] = unit * (signal + random.normal(size=(*SHAPE[:2], 1)))
    return synthetic.store(tmp_path_factory.mktemp("known") / "a.zarr", splits)


def model(members, width=1.0, levels=1, noise=torch.randn):
    def forward(inputs):
        signal = inputs["sL"] - 300
        shape = (*([members] if members else []), len(signal), levels)
        return {name: unit * (signal + width * noise(shape)) for name, unit in UNITS.items()}

    return Function(forward, members)


def offline(module, store):
    return sb.evaluate(module, store, only="offline")


@pytest.fixture(scope="module")
def calibrated(store):
    return {members: offline(model(members), store) for members in (2, 8, 32)}


@pytest.fixture(scope="module")
def single(store):
    return offline(Function(lambda x: {n: u * (x["sL"] - 300) for n, u in UNITS.items()}), store)


@pytest.mark.parametrize("members", [2, 8, 32])
def test_no_skill_depends_on_the_number_of_members(calibrated, members):
    result = calibrated[members]
    assert result.skill.value == pytest.approx(0.5, abs=0.02)
    assert result.ensemble.skill_sample_mean == pytest.approx(0.5 - 0.5 / members, abs=0.02)
    assert result.ensemble.skill_one_draw == pytest.approx(0, abs=0.03)
    # The CRPS is 1 / sqrt(pi), and climatology's absolute error is 2 / sqrt(pi).
    assert result.crps_skill.value == pytest.approx(0.5, abs=0.015)
    assert result.crps_skill.low < result.crps_skill.value < result.crps_skill.high
    q1 = result.variables["Q1"]
    bands = [r2 for r2 in q1.by_latitude.r2 if r2 is not None]
    regimes = [
        regime.skill.value for regime in result.regimes["latitude"].values() if regime.samples
    ]
    for r2 in (q1.by_level["r2"], bands, regimes):
        assert np.mean(r2) == pytest.approx(0.5, abs=0.04)
    assert result.ensemble.variogram_skill == pytest.approx(1, abs=1e-4)
    assert (faults(result), len(result.warnings)) == ([], 1)  # of the few blocks


@pytest.mark.parametrize("members", [2, 8, 32])
def test_a_calibrated_ensemble_of_any_size_looks_calibrated(calibrated, members):
    ensemble = calibrated[members].ensemble
    own = ensemble.variables["Q1"]
    assert ensemble.spread_error_ratio == pytest.approx(1, abs=0.03)
    assert own.rank_histogram == pytest.approx([1 / (members + 1)] * (members + 1), abs=0.015)
    assert own.coverage.observed == pytest.approx(own.coverage.expected, abs=0.02)
    common = np.array(own.by_spread.share) > 0.1
    spread, error = (
        np.array(v, float)[common] for v in (own.by_spread.spread, own.by_spread.error)
    )
    assert error / spread == pytest.approx(np.ones(max(1, common.sum())), abs=0.07)


def test_a_single_predictions_crps_is_its_absolute_error(single):
    assert single.crps_skill.value == pytest.approx(1 - 0.5**0.5, abs=0.015)
    sums = single.crps_skill.sums["Q1"]
    assert sum(sums.model) / sums.weight == pytest.approx(single.variables["Q1"].mae)
    assert (single.ensemble, faults(single)) == (None, [])


def test_the_climatology_baseline_has_no_crps_skill(toy, tmp_path):
    result = offline(sb.train("climatology", toy, out=tmp_path / "model"), toy)
    assert result.crps_skill.value == pytest.approx(0, abs=1e-6)


def test_compare_prefers_the_calibrated_model_to_its_copy_without_spread(calibrated, single):
    comparison = sb.compare(calibrated[8], single)
    assert comparison.skill.difference == pytest.approx(0, abs=0.01)
    assert comparison.crps_skill.difference == pytest.approx(0.5**0.5 - 0.5, abs=0.01)
    assert [row[-1] for row in comparison_table(comparison).rows if "CRPS" in row[0]] == ["A"] * 3


def test_a_collapsed_spread_is_shown_and_warned_of(store, calibrated):
    result = offline(model(8, width=0.1), store)
    own = result.ensemble.variables["Q1"]
    assert any("collapsed" in warning and "Q1 (0.1" in warning for warning in result.warnings)
    assert min(own.rank_histogram[0], own.rank_histogram[-1]) > 0.4
    assert own.coverage.observed[-1] < 0.15
    assert sb.compare(result, calibrated[8]).crps_skill.better == "b"


def test_only_the_variogram_sees_noise_that_is_independent_between_levels(store, calibrated):
    rough, right = offline(model(8, levels=SHAPE[2]), store), calibrated[8]
    assert rough.crps_skill.value == pytest.approx(right.crps_skill.value, abs=0.01)
    assert rough.ensemble.variogram_skill < right.ensemble.variogram_skill - 0.05


def mirrored(shape):
    half = torch.randn(shape[0] // 2, *shape[1:])
    return torch.cat([half, -half])


def quantiles(shape):
    return torch.linspace(-1, 1, shape[0])[:, None, None].expand(shape)


@pytest.mark.parametrize("noise", [mirrored, quantiles])
def test_members_that_are_not_independent_draws_gain_nothing(store, single, noise):
    result = offline(model(2, noise=noise), store)
    assert result.ensemble.members == "dependent"
    assert any("not independent" in warning for warning in result.warnings)
    assert result.skill.value == pytest.approx(single.skill.value, abs=1e-4)
    assert result.crps_skill.value < 0.45


def test_noise_that_a_whole_batch_shares_still_counts_as_independent(store):
    shared = model(4, noise=lambda shape: torch.randn(shape[0], 1, 1))
    assert offline(shared, store).ensemble.members == "independent"


def test_a_random_model_without_members_is_told_the_cost(store):
    (warning,) = (w for w in offline(model(None), store).warnings if "declares no members" in w)
    assert float(warning.split("about ")[1].split()[0]) == pytest.approx(0.5, abs=0.03)


def test_physical_checks_are_made_on_each_member(store):
    truth = sb.open_dataset(store)[store.targets].astype("f8").load()
    shifts = xr.DataArray([-3e-8, 3e-8], dims="member")
    both = sb.score(truth + shifts, store).physics
    each = [sb.score(truth + shift, store).physics for shift in shifts.values]
    for name in ("negative_precipitation_share", "negative_precipitation_amount"):
        assert both[name].model == pytest.approx((each[0][name].model + each[1][name].model) / 2)
        assert both[name].model != pytest.approx(both[name].truth, rel=0.1)


@pytest.mark.parametrize("count", [2, 5])
def test_scores_agree_with_the_scores_library_and_with_their_formulas(toy, count):
    truth = sb.open_dataset(toy).astype("f8").load()
    y = truth["Q1"].reset_coords(drop=True)
    noise = np.random.default_rng(0).integers(-1, 4, (count, *y.shape))  # with ties
    x = y + 1e-5 * xr.DataArray(noise, dims=("member", *y.dims))
    result = sb.score(xr.Dataset({"Q1": x}), toy, partial=True)
    weights = (truth["layer_mass"] * truth["area"]).reset_coords(drop=True)
    q1, own = result.variables["Q1"], result.ensemble.variables["Q1"]
    crps = scores.probability.crps_for_ensemble(x, y, "member", method="fair", weights=weights)
    assert q1.crps == pytest.approx(float(crps), rel=1e-5)
    ranks = scores.probability.rank_histogram(x, y, "member", weights=weights)
    assert own.rank_histogram == pytest.approx(ranks.values, abs=1e-5)
    square = (x.mean("member") - y) ** 2 - x.var("member", ddof=1) / count
    assert q1.rmse == pytest.approx(float(square.weighted(weights).mean()) ** 0.5, rel=1e-5)
    x, y, w = (a.transpose(..., "time", "column", "level").values for a in (x, y, weights))
    terms, pairs = [], []
    for i, j in [(0, 1), (1, 2), (2, 3), (0, 2), (1, 3)]:
        gaps = abs(x[..., i] - x[..., j]) ** 0.5 - abs(y[..., i] - y[..., j]) ** 0.5
        terms.append((gaps.sum(0) ** 2 - (gaps**2).sum(0)) / (count * (count - 1)))
        pairs.append(w[..., i] + w[..., j])
    assert own.variogram_score == pytest.approx(np.average(terms, weights=pairs), rel=1e-5)


def test_a_set_of_seeds_has_the_mean_of_their_probabilistic_scores(store, calibrated):
    seeds = [calibrated[8], offline(model(8, width=0.5), store)]
    seeds[1].model.sha256 = "1" * 64
    result = combined(seeds)
    assert result.crps_skill.value == pytest.approx(np.mean([s.crps_skill.value for s in seeds]))
    assert result.crps_skill.low < seeds[1].crps_skill.value
    assert result.ensemble.spread_error_ratio == pytest.approx(0.76, abs=0.03)
    assert faults(result) == []


def test_an_edited_probabilistic_score_is_found(calibrated):
    result = calibrated[8].model_copy(deep=True)
    result.crps_skill.value += 0.01
    result.ensemble.variables["Q1"].rank_histogram[0] += 0.01
    assert faults(result) == ["crps_skill does not follow from its sums"]
    assert len(differences(result, calibrated[8])) == 2
    with pytest.raises(sb.UserError, match=r"CRPS skill of .* does not follow"):
        sb.compare(result, calibrated[2])


def test_an_older_result_has_the_members_mean_and_borrows_its_crps_skill(store, calibrated, single):
    result = calibrated[2]
    older = with_earlier_ensemble_scores(result, load(model(2)), store, "cpu", 512)
    assert (older.crps_skill, older.ensemble, crps_skill_of(older)) == (None, None, None)
    assert older.skill.value == pytest.approx(result.ensemble.skill_sample_mean)
    comparison = sb.compare(older, single)
    assert comparison.crps_skill.a == pytest.approx(result.crps_skill.value)
    assert comparison.crps_skill.better is None
    assert any("has no interval" in warning for warning in comparison.warnings)


def test_the_report_shows_the_calibration_of_an_ensemble_alone(calibrated, single, tmp_path):
    write_report(calibrated[8], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for words in ("Rank histogram", "Spread against error", "CRPS by level", "CRPS by regime"):
        assert words in page
    with pytest.raises(sb.UserError, match="has `members`"):
        single.plot("rank_histogram")
