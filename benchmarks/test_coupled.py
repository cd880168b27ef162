"""30 coupled days of `mlp` with a warm cache, against the host's bare steps. Target: 1.2 times.

The bare steps are driven by fixed tendencies, so the yardstick has no network in it.
"""

import time

import pytest
import torch

import subgridbench as sb
from subgridbench.coupled.coupler import model_inputs, model_physics
from subgridbench.data.store import open_store
from subgridbench.hosts.speedy.experiment import set_up
from subgridbench.models.contract import bind
from subgridbench.models.loading.load import load_for

pytest.importorskip("jcm")

DATA, DAYS = "climsim-mini", 30


@pytest.mark.xfail(reason="one forward pass of mlp costs more than one step of the host")
def test_coupled_days_against_bare_steps(ratio):
    store = open_store(DATA)
    experiment, model = set_up(store, DAYS), load_for("mlp", store, None)
    host, start = experiment.host, experiment.start
    steps = DAYS * host.steps_per_day
    with bind(model, store, None, torch.device("cpu")) as bound, torch.no_grad():
        targets = model_physics(host, bound).first_targets(start)
        inputs, began = model_inputs(host, start, bound.spec), time.process_time()
        for _ in range(50):
            bound(inputs)
        print(
            f"\nThe network alone takes {(time.process_time() - began) / 50 * 1e6:,.0f} us a step"
        )

    def bare():
        for _ in range(steps):
            host.step(start, targets)

    def coupled():
        assert not sb.couple(model, store, days=DAYS, hindcasts=False).stability.coupled.failure

    assert ratio(coupled, bare, rounds=1, units=steps) <= 1.2
