"""The parts of a rollout that have a simpler second way to get their answer."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

import subgridbench as sb
from subgridbench.harness.host_columns import spread_evenly
from subgridbench.physics.constants import DAY
from subgridbench.stability.blow_up import share_interval
from subgridbench.stability.forcing import forced_record
from subgridbench.stability.trajectory import Trajectory, fixed_run
from synthetic import Function, relaxation


@given(st.integers(1, 512), st.floats(0, 1))
def test_the_interval_of_a_share_is_wilsons(total, share):
    count = round(share * total)
    expected = binomtest(count, total).proportion_ci(method="wilson")
    assert share_interval(count, total) == pytest.approx(tuple(expected), abs=1e-6)


def test_a_constants_running_sum_meets_the_floor_as_stepping_does(toy):
    step, record = toy.step("standard"), forced_record(toy, "standard", "test")
    profiles = {"Q1": torch.zeros(4).double(), "Q2": torch.full((4,), -4e-3 / DAY).double()}
    summed = fixed_run(step, profiles, record.start)
    stepped = Trajectory(replace(step, inputs=()), summed.scheme, record.start)
    for leg in record.legs:
        one, other = summed.advance(leg), stepped.advance(leg)
        torch.testing.assert_close([one.states, one.added], [other.states, other.added])
    assert (one.states["qT"].min(), one.water.sum() > 0) == (0, True)


def test_the_hosts_columns_cover_every_latitude_equally():
    latitude = np.tile(np.linspace(-85, 85, 32), 64)
    chosen = spread_evenly(latitude, 256)
    assert len(set(chosen)) == 256
    assert set(np.unique(latitude[chosen], return_counts=True)[1]) == {8}


def test_host_columns_are_refused_on_a_dataset_without_a_host(toy):
    with pytest.raises(sb.UserError, match="Leave out --host-columns"):
        sb.evaluate(Function(relaxation), toy, host_columns=True)
