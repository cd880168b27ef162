"""A U-Net's rollout, without twins, against its bare forward passes. Target: at most 1.5 times."""

import time

import pytest
import torch

import subgridbench as sb
from subgridbench.data.store import open_store
from subgridbench.models.contract import bind
from subgridbench.stability.forcing import forced_record
from subgridbench.stability.rollout import rollout


@pytest.mark.parametrize(
    "name", ["aquaplanet-mini", "climsim-mini", "mesoscale-flux-mini", "nonlocal-mini"]
)
def test_rollout_against_bare_forward_passes(benchmark, tmp_path, name):
    store = open_store(name)
    track = store.track(None)
    step = store.step(track)
    module = sb.load_model(sb.train("unet", store, out=tmp_path / "unet", max_steps=2))
    seconds = {"rollout": [], "bare": []}

    def scheme(state, record):
        # The network runs in full, but the truth moves the state: no column fails, so the rollout
        # cannot end early.
        model.mean(step.model_inputs(state, record))
        return record.fields

    @torch.no_grad()
    def both():
        start = time.process_time()
        record = forced_record(store, track, "test")
        assert rollout(store, step, scheme, record, twins=False).survival == 1
        middle = time.process_time()
        inputs = step.model_inputs(step.start(record.start), record.start)
        for _ in range(record.steps):
            module(inputs)
        seconds["rollout"].append(middle - start)
        seconds["bare"].append(time.process_time() - middle)

    with bind(module, store, track, torch.device("cpu")) as model:
        benchmark.pedantic(both, rounds=3)
    ratio = min(seconds["rollout"]) / min(seconds["bare"])
    benchmark.extra_info["ratio"] = ratio
    print(f"\n{name}: a rollout costs {ratio:.2f} times its forward passes")
    assert ratio <= 1.5
