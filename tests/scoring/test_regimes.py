"""A regime's skill tells a good model from a bad one."""

import numpy as np
import pytest

import subgridbench as sb
import synthetic
from subgridbench.board.columns import columns_of
from subgridbench.board.consistency import faults
from subgridbench.data.store import open_store
from subgridbench.report.regime_tables import regime_error_tables, regime_skill_table
from subgridbench.tasks import all_tasks


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """Noisy sources, whose conditional mean hardly varies in the one equatorial column."""
    splits, means = synthetic.aquaplanet_splits(times=48, columns=11), {}
    for seed, (name, split) in enumerate(splits.items()):
        random, calm = np.random.default_rng(seed), abs(split.latitude) < 5
        means[name] = split[["Q1", "Q2"]].copy(deep=True)
        for target, unit in (("Q1", 1e-5), ("Q2", 1e-8)):
            signal = split[target].copy(data=random.normal(size=split[target].shape))
            means[name][target].values = unit * signal.where(~calm, 2.0).values
            noise = 0.5 * unit * random.normal(size=signal.shape)
            split[target].values = means[name][target].values + noise
    store = synthetic.store(tmp_path_factory.mktemp("regimes") / "a.zarr", splits)
    truth = sb.open_dataset(store, "test")[["Q1", "Q2"]].load()
    best = truth.copy(data={name: means["test"][name].values for name in truth})
    return store, best, sb.score(best, store)


def test_the_true_conditional_mean_looks_good_in_every_regime_that_is_scored(world):
    *_, result = world
    assert result.regimes["latitude"]["equatorial"].variables["Q1"].r2 < 0.02
    for regime in result.regimes["latitude"].values():
        assert 0.7 < regime.skill.low < regime.skill.value < regime.skill.high < 1
    assert columns_of(result).worst_regime_r2 == pytest.approx(1 / 1.25, abs=0.04)
    assert faults(result) == []


def test_the_training_climatology_has_no_skill_in_any_regime(world):
    store, best, _ = world
    means = {name: np.array(store.metadata.statistics[name].mean) for name in best}
    result = sb.score(best.copy(data={n: 0 * best[n].values + means[n] for n in best}), store)
    for regime in result.regimes["latitude"].values():
        assert regime.skill.value == pytest.approx(0, abs=1e-6)


def test_the_worst_regime_is_where_the_model_was_spoiled(world):
    store, best, _ = world
    spoiled = columns_of(sb.score(best.where(abs(best.latitude) > 5, -best), store))
    assert spoiled.worst_regime == "latitude: equatorial"
    assert spoiled.worst_regime_r2 < -1


def test_a_regime_selected_on_the_target_has_errors_and_says_why_it_has_no_skill(world):
    *_, result = world
    heavy = result.regimes["rain"]["heavy"]
    assert (heavy.skill.value, heavy.variables["Q2"].r2_vs_climatology) == (None, None)
    assert not any(row[0].startswith("rain") for row in regime_skill_table(result).rows)
    (table,) = regime_error_tables(result, on_target=True)
    assert [row[0] for row in table.rows] == ["rain: dry", "rain: light", "rain: heavy"]
    assert "selected on the target" in table.note
    assert heavy.skill.reason in table.note


def test_a_regime_s_skill_must_follow_from_its_errors(world):
    edited = world[2].model_copy(deep=True)
    edited.regimes["latitude"]["outer"].skill.value += 0.01
    assert faults(edited) == ["regimes.latitude.outer.skill does not follow from its errors"]


@pytest.mark.parametrize("name", ["mesoscale-flux", "climsim", "aquaplanet", "nonlocal"])
def test_rain_and_clusters_of_fluxes_count_as_selected_on_the_target(name):
    task, families = all_tasks()[name], set(open_store(f"{name}-mini").metadata.regimes)
    on_target = set(filter(task.selects_on_target, families))
    assert on_target == families & {"rain", "midlatitude_rain", "cluster"} != families


def test_wang_s_heavy_rain_is_taken_within_the_midlatitudes():
    train = sb.open_dataset("nonlocal-mini", "train")
    labels, rain = train.regime_midlatitude_rain.values, train.precipitation.values
    band = (abs(train.latitude.values) >= 20) & (abs(train.latitude.values) < 40) & (labels >= 0)
    low, high = np.percentile(rain[band], [99.5, 99.9])
    assert np.array_equal(labels == 2, band & (rain >= low) & (rain < high))
