"""The warmer twin of climsim-mini."""

import numpy as np
import pytest

import subgridbench as sb
from subgridbench.board.entry import Entry
from subgridbench.data.metadata import card_folder
from subgridbench.data.store import open_store
from subgridbench.data.verify import verify
from subgridbench.harness.warm import warm_twin
from subgridbench.locations import content

WARM = "climsim-mini-warm"


def test_it_is_small_whole_and_the_twin_of_climsim_mini_alone(toy):
    assert sum(file.stat().st_size for file in card_folder(WARM).rglob("*") if file.is_file()) < 4e6
    verify(twin := warm_twin(open_store("climsim-mini")))
    assert (twin.label, twin.metadata.splits) == (f"{WARM} (simulated)", ["test"])
    assert [warm_twin(open_store(data)) for data in (WARM, "aquaplanet-mini", toy)] == [None] * 3


def test_its_sea_is_4_k_warmer_on_the_same_dates_and_columns():
    warm, usual = (sb.open_dataset(data, "test") for data in (WARM, "climsim-mini"))
    for name in ("time", "latitude", "longitude"):
        assert np.array_equal(warm[name], usual[name])
    sea = (usual.cam_in_OCNFRAC > 0.999).values
    emitting = [(each.cam_in_LWUP.values[sea] / 5.67e-8) ** 0.25 for each in (warm, usual)]
    assert np.subtract(*emitting).mean() == pytest.approx(4, abs=0.1)
    assert warm.state_q0001.mean() > 1.15 * usual.state_q0001.mean()


def test_an_entry_s_warm_skill_is_that_of_evaluating_it_there():
    entry = Entry.load(content("leaderboard") / "results/climsim-mini/standard/linear.json").result
    there = sb.evaluate("linear", WARM, only="offline")
    assert entry.warm.value == pytest.approx(there.skill.value, abs=1e-4)
    assert entry.warm.share_of(entry.skill) == entry.warm.value / entry.skill.value


@pytest.mark.exhaustive
def test_a_model_is_coupled_to_the_warm_host_and_scored_against_its_own_reference():
    pytest.importorskip("jcm")
    warm, usual = (
        sb.couple("mlp", data, days=1, hindcasts=False).stability.coupled
        for data in (WARM, "climsim-mini")
    )
    assert warm.rmse["state_t"].model < warm.rmse["state_t"].climatology < 1.5
    assert warm.mean_precipitation["reference"] > usual.mean_precipitation["reference"]
