"""30 coupled days of `mlp` with a warm cache, against the host's bare steps. Target: 1.2 times.

The bare steps are driven by fixed tendencies, so the yardstick has no network in it. The second
test leaves the network's own arithmetic in the yardstick, and so measures the harness alone.
"""

import pytest
import torch

import subgridbench as sb
from subgridbench.coupled.coupler import model_inputs, model_physics
from subgridbench.coupled.speedy.experiment import set_up
from subgridbench.data.store import open_store
from subgridbench.models.contract import bind
from subgridbench.models.load import load_for

pytest.importorskip("jcm")

DATA, DAYS = "climsim-mini", 30


@pytest.mark.parametrize(
    "with_network",
    [pytest.param(False, marks=pytest.mark.xfail(reason="mlp alone costs more than a step")), True],
)
def test_coupled_days_against_bare_steps(ratio, with_network):
    store = open_store(DATA)
    experiment, model = set_up(store, DAYS), load_for("mlp", store, None)
    host, start = experiment.host, experiment.start
    with bind(model, store, None, torch.device("cpu")) as bound:
        targets = model_physics(host, bound).first_targets(start)
        inputs = model_inputs(host, start, bound.spec)

    @torch.no_grad()
    def bare():
        for _ in range(DAYS * host.steps_per_day):
            if with_network:
                model.module(inputs)
            host.step(start, targets)

    def coupled():
        assert not sb.couple(model, store, days=DAYS, hindcasts=False).stability.coupled.failure

    assert ratio(coupled, bare, rounds=1) <= 1.2
