"""The embedded datasets, and every baseline on them."""

import numpy as np
import pytest
import torch

import subgridbench as sb
from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.store import named_location, open_store
from subgridbench.data.verify import verify
from subgridbench.stability.forcing import forced_record
from subgridbench.stability.rollout import rollout
from subgridbench.stability.trajectory import Trajectory
from subgridbench.tasks import all_tasks
from synthetic import ANY_TRACK

EMBEDDED = [name for name in card_names() if not (read_card(name).source or read_card(name).like)]


def test_each_task_has_one_and_together_they_fit_in_50_megabytes():
    assert sorted(read_card(name).task for name in EMBEDDED) == sorted(all_tasks())
    files = [path for name in EMBEDDED for path in named_location(name).rglob("*")]
    assert sum(path.stat().st_size for path in files if path.is_file()) < 50e6


@pytest.mark.parametrize("name", EMBEDDED)
def test_a_store_is_whole_and_is_what_its_card_says(name):
    store, card = open_store(name), read_card(name)
    verify(store)
    assert store.label == f"{name} (simulated)"
    pinned = {"fingerprint", "regimes", "block_days", "time_step", "licence"}
    assert store.metadata.model_dump(include=pinned) == card.model_dump(include=pinned)
    assert list(store.tracks) == [each for each in store.task.tracks if each != "host-physics"]


@pytest.mark.parametrize("name", EMBEDDED)
def test_splits_lie_two_days_apart(name):
    store = open_store(name)
    times = {split: store.split(split).seconds for split in store.metadata.splits}
    tested = np.concatenate([times["test"], times.get("rollout", times["test"])])
    assert times["val"].min() - times["train"].max() >= 2 * 86400
    assert tested.min() - times["val"].max() >= 2 * 86400


@pytest.mark.parametrize("name", EMBEDDED)
def test_replaying_the_truth_reproduces_30_days(name):
    store = open_store(name)
    track = store.track(None)
    record = forced_record(store, track, "test")
    summary = rollout(store, store.step(track), lambda _, now: now.fields, record)
    assert (summary.days, summary.survival) == (30, 1)
    assert summary.final_mad["model"] < 1e-9 < 1e-2 < summary.final_mad["zero"]


@pytest.mark.parametrize("name", EMBEDDED)
@pytest.mark.parametrize("baseline", ANY_TRACK)
def test_each_baseline_meets_the_contract_on_each_track_and_size(name, baseline):
    for track in open_store(name).tracks:
        assert sb.check(baseline, name, track=track) == []
    if baseline == "mlp":  # whose paper size differs by task
        assert sb.check(baseline, name, size="paper") == []


def first_steps(name, track, scheme):
    """Run the first leg of the forced rollout, and give its records and the inputs of each step."""
    store = open_store(name)
    step, record, seen = store.step(track), forced_record(store, track, "test"), []

    def watched(state, now):
        seen.append(step.model_inputs(state, now))
        return scheme(now, len(seen))

    leg = next(record.legs)
    Trajectory(step, watched, record.start).advance(leg)
    return leg, seen


def test_in_a_rollout_the_memory_is_the_models_own_and_humidity_follows_the_state():
    def scheme(now, count):
        return {**now.fields, "ptend_t": torch.full_like(now.fields["ptend_t"], count * 1e-3)}

    leg, seen = first_steps("climsim-mini", "expanded", scheme)
    assert torch.equal(seen[0]["state_t_prvphy"], leg.records[0].fields["state_t_prvphy"].float())
    assert seen[3]["state_t_prvphy"].unique().tolist() == pytest.approx([3e-3])
    assert seen[3]["tm_state_t_prvphy"].unique().tolist() == pytest.approx([2e-3])
    assert torch.equal(seen[3]["state_t_dyn"], leg.records[3].fields["state_t_dyn"].float())
    warmer, recorded = seen[3]["state_rh"][:, -1], leg.records[3].fields["state_rh"][:, -1]
    assert (warmer <= 0.8 * recorded).all()  # 7 K of extra warming


def test_in_a_rollout_neighbours_keep_their_difference_from_the_centre():
    leg, seen = first_steps(
        "nonlocal-mini",
        "3x3",
        lambda now, _: {n: 0 * v for n, v in now.fields.items() if n not in now.stencils},
    )
    shift = seen[5]["T"] - leg.records[5].stencils["T"]
    assert shift.abs().max() > 0.1
    torch.testing.assert_close(shift, shift[:, 1:2, 1:2].expand_as(shift), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "states"),
    [
        ("aquaplanet-mini", {"sL": "sL_forcing", "qT": "qT_forcing"}),
        ("climsim-mini", {"state_t": "state_t_dyn", "state_q0001": "state_q0_dyn"}),
    ],
)
def test_the_residual_forcing_is_the_one_that_the_source_recorded(name, states):
    store = open_store(name)
    split = store.split("rollout" if "rollout" in store.metadata.splits else "test")
    step = store.step(store.track(None))
    now, after = (
        split.read(slice(t, t + 8), [*step.reads, *states.values()]).map(torch.Tensor.double)
        for t in (0, 1)
    )
    for state, recorded in states.items():
        difference = step.forcing(now, after)[state] - after.fields[recorded]
        assert difference.abs().mean() < 0.05 * after.fields[recorded].abs().mean()
