"""The loop of a coupled run, against the host's steps and the network's bare forward pass.

Target: 1.2 times. The loop's own work is the inputs, the coupler, the sums and the checkpoints.
"""

import itertools

import pytest
import torch

import subgridbench as sb
from subgridbench.coupled.coupler import host_fields, model_inputs, model_physics
from subgridbench.coupled.process import tuned_process
from subgridbench.coupled.registry import set_up
from subgridbench.coupled.run import run
from subgridbench.data.store import open_store
from subgridbench.errors import UserError
from subgridbench.models.contract import bind
from subgridbench.models.loading.load import load_for

pytest.importorskip("jcm")

DAYS = 2


@pytest.mark.parametrize("data", ["climsim-mini", "climsim-lite"])
def test_the_loop_against_the_host_and_the_bare_network(ratio, tmp_path, monkeypatch, data):
    monkeypatch.delenv("SUBGRIDBENCH_HOME", raising=False)
    try:
        store = open_store(data)
    except UserError as absent:
        pytest.skip(str(absent))
    name = "unet-constrained"
    model = name if data == "climsim-mini" else sb.train(name, store, out=tmp_path / "m", epochs=3)
    world, folders = set_up(store), (tmp_path / str(n) for n in itertools.count())
    start, steps = world.host.first_state(world.host.starts()[0]), DAYS * world.steps_per_day
    with bind(load_for(model, store, None), store, None, torch.device("cpu")) as bound:
        physics = model_physics(world, bound)
        targets = physics.first_targets(start)
        inputs = model_inputs(world, host_fields(world, start, bound.spec.inputs), bound.spec)

        @torch.no_grad()
        def bare():
            with tuned_process():
                for _ in range(steps):
                    bound(inputs)
                    world.host.step(start, targets)

        def coupled():
            assert not run(world, physics, start, DAYS, next(folders)).failure

        assert ratio(coupled, bare, rounds=2, units=steps) <= 1.2
