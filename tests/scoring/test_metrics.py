"""Each metric against a value worked by hand, and against an independent library."""

import json

import numpy as np
import pytest
import scores
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics

import subgridbench as sb
import synthetic
from subgridbench.physics.constants import DAY, GRAVITY, LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.scoring.offline import Scorer
from subgridbench.scoring.papers import paper_r2

UNIT = 2.0**-20
# Layers of 1000 and 3000 kg m-2.
GRID = VerticalGrid.of([5e3, 25e3], [0, 0], GRAVITY * np.array([0, 1e3, 4e3]), [0, 0, 0])
# (time, column, level). The columns' areas are 1 and 2.
TRUTH = np.array([[[1, 2], [4, -1]], [[-2, 8], [1, 2]]], float)
ERROR = np.array([[[1, 0], [0, 2]], [[3, -1], [-0.5, 0]]])


def small_store(path, **variables):
    variables = {"sL": 300 + TRUTH, "Q1": TRUTH * UNIT} | variables
    times = synthetic.dates(len(variables["Q1"]), step=86400)
    return synthetic.store(
        path, {"test": synthetic.dataset("aquaplanet", times, **variables)}, grid=GRID
    )


def predictions(store, **values):
    dataset = sb.open_dataset(store)[store.targets].astype("f8").load()
    return dataset.assign({name: dataset[name].copy(data=value) for name, value in values.items()})


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_store(tmp_path_factory.mktemp("small") / "a.zarr")


@pytest.fixture(scope="module")
def by_hand(small):
    return sb.score(predictions(small, Q1=(TRUTH + ERROR) * UNIT), small)


def test_errors_by_hand(by_hand):
    # Level means: 9/6 = 1.5 and 12/6 = 2. Area-weighted squares about them: 25.5 and 54.
    # Area-weighted squared errors: 10.5 and 9; absolute: 5 and 5; signed: 3 and 3.
    q1 = by_hand.variables["Q1"]
    assert q1.r2 == pytest.approx(1 - (10.5 + 3 * 9) / (25.5 + 3 * 54))
    assert q1.by_level["r2"] == pytest.approx([1 - 10.5 / 25.5, 1 - 9 / 54])
    assert q1.rmse / UNIT == pytest.approx((37.5 / 24) ** 0.5)
    assert q1.mae / UNIT == pytest.approx(20 / 24)
    assert q1.bias / UNIT == pytest.approx(12 / 24)
    assert by_hand.skill.value == pytest.approx(0.8)


def test_latitude_bands_by_hand(by_hand):
    # At 40 S the levels hold (1, -2) and (2, 8), with errors (1, 3) and (0, -1).
    bands = by_hand.variables["Q1"].by_latitude
    south = by_hand.latitudes.index(-35)
    assert bands.r2_by_level[south] == pytest.approx([1 - 10 / 4.5, 1 - 1 / 18], rel=1e-5)
    assert bands.r2[south] == pytest.approx(1 - 13 / 58.5)
    assert bands.r2[0] is None


def test_sign_accuracy_by_hand(by_hand):
    # -1 becomes 1 and -2 becomes 1; the other six keep their sign, and are the positive ones.
    q1 = by_hand.variables["Q1"]
    assert (q1.sign_accuracy, q1.sign_reference) == (0.75, 0.75)
    assert q1.by_level["sign_accuracy"] == [0.75, 0.75]
    assert q1.sign_accuracy_worst == by_hand.signs.sign_accuracy_worst == 0  # the error of 3


def test_each_papers_r2_by_hand(small, by_hand):
    # Unweighted: squared errors 10.25 and 5; squares about level means 18 and 42.75; about the
    # one mean of 15/8, 66.875.
    scorer, times = Scorer(small, "test", ["Q1"]), slice(0, 2)
    batch = small.split("test").read(times, scorer.reads)
    scorer.add(times, batch, {"Q1": torch.tensor((TRUTH + ERROR).reshape(4, 2) * UNIT)})
    for figure, expected in {
        "level_mean_r2": 1 - (10.25 / 18 + 5 / 42.75) / 2,
        "global_r2": 1 - 15.25 / 66.875,
        "mass_weighted_r2": 1 - (10.25 + 15) / (18 + 128.25),
    }.items():
        assert paper_r2(figure, scorer.moments["Q1"], np.array([1, 3])) == pytest.approx(expected)
    assert by_hand.paper["mass_weighted_r2"].values["Q1"] == pytest.approx(expected)


def test_physics_by_hand(tmp_path):
    # Evaporation is 1 mm/day, and a drying of `rate` through 4000 kg m-2 rains 1 mm/day more.
    rate, flat = 1 / DAY / 4000, np.ones_like(TRUTH)
    latent = LATENT_HEAT_VAPORISATION / DAY
    store = small_store(
        tmp_path / "a.zarr",
        qT=1e-6 * flat,
        Q2=0 * flat,
        LHF=np.full((2, 2), latent),
        SHF=np.zeros((2, 2)),
    )
    moistening = rate * np.array([[3, -1], [0, 0]])[..., None] * flat  # rain: -2, 2, 1, 1
    physics = sb.score(predictions(store, Q1=0 * flat, Q2=moistening), store).physics
    for name, model, truth in [
        ("precipitation_mean", 5 / 6, 1),
        ("negative_precipitation_share", 1 / 6, 0),
        ("negative_precipitation_amount", -2 / 6, 0),
        ("negative_water_share", 2 / 6, 0),
        ("negative_water_amount", 2 / 6 * (1 - 4000e-6 * DAY / store.metadata.time_step), 0),
        ("energy_residual_mean", -5 / 6 * latent, SPECIFIC_HEAT * UNIT * 7500 - latent),
    ]:
        assert (physics[name].model, physics[name].truth) == pytest.approx((model, truth), 1e-5)
    assert physics["precipitation_p999"].model == pytest.approx(2, rel=5e-3)


def test_ensemble_scores_by_hand(small):
    # Members err by -1, 0 and 4: mean |error| 5/3, pair distances 10, variance 7, mean error 1.
    members = xr.DataArray(np.array([-1, 0, 4]) * UNIT, dims="member")
    q1 = sb.score(predictions(small) + members, small).variables["Q1"]
    assert q1.crps / UNIT == pytest.approx(5 / 3 - 10 / 6, abs=1e-9)
    assert q1.spread_error_ratio == pytest.approx((7 * 4 / 3) ** 0.5)
    assert q1.bias / UNIT == q1.rmse_sample_mean / UNIT == pytest.approx(1)
    assert (q1.rmse, q1.r2) == (0, 1)  # the unbiased square, 1 - 7 / 3, is negative


@pytest.fixture(scope="module")
def noisy(toy):
    """The truth, its weights, a noisy prediction and its result."""
    truth = sb.open_dataset(toy).astype("f8").load()
    noise = np.random.default_rng(0).normal(size=truth["Q1"].shape)
    guess = predictions(toy, Q1=truth["Q1"] + 1e-5 * noise, Q2=truth["Q2"] + 2e-8 * noise[::-1])
    weights = (truth["layer_mass"].astype("f8") * truth["area"]).reset_coords(drop=True)
    return truth, weights, guess, sb.score(guess, toy)


def sklearn_r2(truth, guess, weights):
    """One minus squared error over that of each level's mean, from scikit-learn's level scores."""
    r2, variance = [], []
    for y, p, w in zip(truth.T, guess.T, weights.T, strict=True):
        r2.append(metrics.r2_score(y, p, sample_weight=w))
        variance.append(w.sum() * np.cov(y, aweights=w, ddof=0))
    return np.average(r2, weights=variance), r2


def test_r2_agrees_with_scikit_learn_overall_by_level_and_by_regime(noisy):
    truth, weights, guess, result = noisy
    arrays = [array.values.reshape(-1, 4) for array in (truth["Q2"], guess["Q2"], weights)]
    overall, levels = sklearn_r2(*arrays)
    assert result.variables["Q2"].r2 == pytest.approx(overall, abs=1e-6)
    assert result.variables["Q2"].by_level["r2"] == pytest.approx(levels, abs=1e-6)
    rain = DAY * (truth.LHF / LATENT_HEAT_VAPORISATION - (truth.Q2 * truth.layer_mass).sum("level"))
    heavy = rain.values.ravel() >= 10
    regime = result.regimes["rain"]["heavy"]
    assert regime.samples == heavy.sum() > 50
    expected = sklearn_r2(*(array[heavy] for array in arrays))[0]
    assert regime.variables["Q2"].r2 == pytest.approx(expected, abs=1e-6)
    assert result.skill.value == pytest.approx((result.variables["Q1"].r2 + overall) / 2, abs=1e-6)


def test_errors_agree_with_the_scores_library(noisy):
    truth, weights, guess, result = noisy
    pair = [side["Q1"].reset_coords(drop=True) for side in (guess, truth)]
    for metric, function in [("rmse", "rmse"), ("mae", "mae"), ("bias", "additive_bias")]:
        expected = getattr(scores.continuous, function)(*pair, weights=weights)
        assert getattr(result.variables["Q1"], metric) == pytest.approx(float(expected), 1e-5, 0)


def test_crps_agrees_with_the_scores_library(toy, noisy):
    truth, weights, guess, _ = noisy
    ensemble = xr.concat([guess.roll(time=shift) for shift in range(5)], "member")
    pair = [side["Q1"].reset_coords(drop=True) for side in (ensemble, truth)]
    expected = scores.probability.crps_for_ensemble(*pair, "member", method="fair", weights=weights)
    assert sb.score(ensemble, toy).variables["Q1"].crps == pytest.approx(float(expected), 1e-5, 0)


def test_sign_accuracies_agree_with_scikit_learn(toy, noisy):
    truth, _, guess, result = noisy
    statistics, q1 = toy.metadata.statistics["Q1"], result.variables["Q1"]
    y, p = truth["Q1"].values, guess["Q1"].values
    for chosen, value in [
        (abs(y) > 0.1 * np.array(statistics.std), q1.sign_accuracy),
        (abs(y) > statistics.largest_threshold, q1.sign_accuracy_largest),
    ]:
        assert value == pytest.approx(metrics.accuracy_score(y[chosen] > 0, p[chosen] > 0))
    y, p = (np.stack([side[n] / toy.spread(n) for n in toy.targets]) for side in (truth, guess))
    worst = abs(p - y) > np.percentile(abs(p - y), 95)
    expected = metrics.accuracy_score(y[worst] > 0, p[worst] > 0)
    assert result.signs.sign_accuracy_worst == pytest.approx(expected, abs=0.01)


def test_the_interval_is_that_of_blocks_with_correlated_lognormal_weights(noisy):
    truth, weights, guess, result = noisy
    correlation = 0.7 ** abs(np.subtract.outer(range(12), range(12)))
    noise = np.random.RandomState(0).normal(size=(500, 12)) @ np.linalg.cholesky(correlation).T
    drawn, r2 = np.exp((2.9 - 0.9 * 3 / 4) * np.concatenate([noise, -noise])), []
    for name in ("Q1", "Q2"):
        anomaly = truth[name] - truth[name].weighted(weights).mean(["time", "column"])
        error, variance = (
            (weights * each**2).values.reshape(12, -1).sum(1)
            for each in (guess[name] - truth[name], anomaly)
        )
        r2.append(1 - (drawn @ error) / (drawn @ variance))
    expected = np.percentile(np.mean(r2, axis=0), [2.5, 97.5])
    assert (result.skill.low, result.skill.high) == pytest.approx(expected, abs=1e-6)
    assert "intervals are rough" in result.warnings[0]


def test_a_result_says_when_a_few_samples_make_most_of_its_error(toy, noisy):
    truth, weights, guess, result = noisy
    errors = np.sort((weights * (guess["Q1"] - truth["Q1"]) ** 2).sum("level").values.ravel())
    expected = (errors.cumsum() > errors.sum() / 2).mean()
    assert result.variables["Q1"].half_error_share == pytest.approx(expected, rel=0.05)
    assert not any("A few" in warning for warning in result.warnings)
    wild = guess.copy(deep=True)
    wild["Q1"][7, 3] += 0.1
    spoiled = sb.score(wild, toy)
    assert spoiled.variables["Q1"].half_error_share == 1 / errors.size
    assert "half of the squared error of Q1 (1 sample)." in spoiled.warnings[-1]
    assert spoiled.skill.high < result.skill.low


@settings(max_examples=6)
@given(
    scale=st.sampled_from([(0.25, 0.25 / 3e5), (0, 1e-14), (1e-5, 1e-5)]),
    chunk=st.sampled_from([2, 14, 4096]),
)
def test_r2_matches_two_passes_at_any_offset_scale_and_batch(tmp_path_factory, scale, chunk):
    noise = np.random.default_rng(0).normal(size=(2, 20, 2, 2))
    truth, guess = (scale[0] + scale[1] * np.stack([noise[0], noise[0] + noise[1] / 2])).astype(
        "f4"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("subgridbench.data.split.SAMPLES_PER_CHUNK", chunk)
        store = small_store(tmp_path_factory.mktemp("r2") / "a.zarr", sL=300 + noise[0], Q1=truth)
        result = sb.score(predictions(store, Q1=guess), store)
    y, w = truth.astype("f8"), np.broadcast_to(np.outer([1, 2], [1, 3]), truth.shape)
    anomaly = y - np.average(y, axis=(0, 1), weights=w)
    expected = 1 - (w * (guess - y) ** 2).sum() / (w * anomaly**2).sum()
    assert result.variables["Q1"].r2 == pytest.approx(expected, abs=1e-9)


def test_a_constant_level_a_constant_target_and_an_empty_regime_spoil_nothing(tmp_path):
    truth = np.stack([np.full((2, 2), 0.3), TRUTH[..., 1]], -1) * UNIT
    store = small_store(tmp_path / "a.zarr", Q1=truth, Q2=0 * truth + 1e-8)
    result = sb.score(predictions(store, Q1=truth + ERROR * [0, UNIT]), store)
    assert result.variables["Q1"].by_level["r2"] == [None, pytest.approx(1 - 9 / 54)]
    assert result.variables["Q2"].r2 is None
    assert result.variables["Q2"].reasons["r2"] == "the truth has no variance"
    assert (result.skill.value, result.skill.left_out) == (pytest.approx(1 - 9 / 54), ["Q2"])
    empty = result.regimes["latitude"]["equatorial"]
    assert (empty.samples, empty.variables["Q1"].rmse) == (0, None)
    assert empty.variables["Q1"].reasons["rmse"] == "the regime has no samples"


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_non_finite_predictions_are_counted_and_never_score(toy, noisy, bad):
    _, _, guess, clean = noisy
    guess = guess.copy(deep=True)
    guess["Q2"][5:8, 0, 1] = bad
    result = sb.score(guess, toy)
    q2 = result.variables["Q2"]
    assert (result.non_finite, q2.non_finite, result.skill.value) == (3, 3, None)
    assert (q2.r2, q2.mae, q2.sign_accuracy, q2.by_level["sign_accuracy"][1]) == (None,) * 4
    assert q2.by_level["r2"][0] == clean.variables["Q2"].by_level["r2"][0]
    assert result.variables["Q1"].r2 == clean.variables["Q1"].r2
    assert result.physics["negative_water_share"].model is None
    assert "not finite" in result.unranked_reasons[0]
    json.loads(result.to_json(), parse_constant=pytest.fail)


def test_weights_times_ten_give_the_same_scores(tmp_path, by_hand):
    split = synthetic.dataset("aquaplanet", synthetic.dates(2), sL=300 + TRUTH, Q1=TRUTH * UNIT)
    splits = {"test": split.assign_coords(area=10 * split.area)}
    store = synthetic.store(tmp_path / "a.zarr", splits, grid=GRID)
    table = sb.score(predictions(store, Q1=(TRUTH + ERROR) * UNIT), store).to_pandas()
    columns = ["r2", "rmse", "mae", "bias"]
    np.testing.assert_allclose(table[columns], by_hand.to_pandas()[columns], rtol=1e-12)


def test_the_official_table_follows_climsims_definition(full_size):
    data, truth = sb.open_dataset(full_size).load(), predictions(full_size)
    guess = 0.6 * truth + 0.4 * truth.roll(column=-1)
    table, area = sb.score(guess, full_size).climsim, data.area / data.area.mean()
    for name, factor in (("ptend_t", 1004.64 * data.layer_mass), ("cam_out_PRECC", 2.501e9)):
        true, own = (values[name].astype("f8") * factor * area for values in (truth, guess))
        error = own - true
        assert table[name].mae == pytest.approx(float(abs(error).mean()), rel=1e-4)
        rmse = np.sqrt((error**2).mean("time")).mean()
        assert table[name].rmse == pytest.approx(float(rmse), rel=1e-4)
        if name == "ptend_t":  # some columns never rain, and so have no R2
            r2 = 1 - (error**2).mean("time") / true.var("time")
            assert table[name].r2 == pytest.approx(float(r2.mean()), rel=1e-4)
    assert table["cam_out_PRECC"].r2 is None


def test_the_official_table_agrees_with_climsims_own_scorer(lite, real_data):
    reference = json.loads((real_data / "climsim-official-scores.json").read_text())["scores"]
    truth = predictions(lite)
    result = sb.score(0.6 * truth + 0.4 * truth.roll(column=-1), lite)
    assert set(result.climsim) == set(reference)
    for name, figures in reference.items():
        for metric, expected in figures.items():
            value = getattr(result.climsim[name], metric.lower())
            assert value == (None if expected is None else pytest.approx(expected, 1e-5, 1e-6))
    assert result.bootstrap.blocks == 9
    assert len(result.skill.groups) == 8
    r2 = result.to_pandas()["r2"]
    radiation = r2.filter(regex="NETSW|FLWDS|SOL").mean()
    expected = (r2.filter(like="ptend").sum() + r2.filter(like="PREC").mean() + radiation) / 8
    assert result.skill.value == pytest.approx(expected)
