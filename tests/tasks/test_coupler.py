"""E3SM's rules for a network's outputs, on columns whose answer is known."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import made_up_planet as planet
import subgridbench as sb
from subgridbench.coupled.climatology import FOLDER, stored
from subgridbench.coupled.registry import _installed
from subgridbench.locations import content
from subgridbench.physics.constants import DAY, DRY_GAS_CONSTANT, GRAVITY, SPECIFIC_HEAT
from subgridbench.physics.thermodynamics import stratosphere
from subgridbench.stability.earlier import unmasked
from subgridbench.tasks import get_task
from synthetic import Function

TASK, GRID = get_task("climsim"), planet.hybrid_grid()
SURFACE = torch.tensor([1e5, 7e4])


def tropopause_by_loop(temperature, pressure, surface):
    """The index of the lowest stable level at 400 hPa or less, or else of the top."""
    theta = temperature * (surface / pressure) ** (DRY_GAS_CONSTANT / SPECIFIC_HEAT)
    layers = (temperature[1:] + temperature[:-1]) / 2 * np.diff(np.log(pressure))
    height = -DRY_GAS_CONSTANT / GRAVITY * np.append(0, layers.cumsum())
    slope = {
        k: (theta[k - 1] - theta[k + 1]) / (height[k - 1] - height[k + 1])
        for k in range(1, len(theta) - 1)
    }
    return max((k for k in slope if pressure[k] <= 4e4 and slope[k] > 0.01), default=0)


@given(st.integers(0, 10**6), st.floats(0.1, 0.3))
def test_the_tropopause_is_the_lowest_stable_level_by_a_centred_gradient(seed, power):
    pressure = GRID.pressure(SURFACE.double())
    noise = torch.from_numpy(np.random.default_rng(seed).normal(0, 8, pressure.shape))
    temperature = 290 * (pressure / 1e5) ** power + noise * (pressure > 1e3) / 4
    for column, aloft in enumerate(stratosphere(temperature, pressure, SURFACE.double())):
        level = tropopause_by_loop(*(x[column].numpy() for x in (temperature, pressure, SURFACE)))
        assert aloft.tolist() == [k <= level for k in range(GRID.levels)]


def test_surface_outputs_are_clipped_the_sun_is_off_at_night_and_twice_changes_nothing():
    profile = torch.ones(2, GRID.levels)
    fields = {"state_t": 250 * profile, "state_q0002": 1e-5 * profile, "state_q0003": 0 * profile}
    fields["pbuf_SOLIN"] = torch.tensor([0.0, 500])
    outputs = {n: profile if "ptend" in n else torch.tensor([3.0, 4]) for n in TASK.targets}
    outputs["cam_out_PRECC"] = torch.tensor([-1.0, torch.nan])
    used = TASK.coupler.apply(outputs, fields, SURFACE, GRID, 1200)
    dark = [name for name in used if "cam_out" in name and used[name].tolist() == [0, 4]]
    assert dark == [f"cam_out_{name}" for name in ("NETSW", "SOLS", "SOLL", "SOLSD", "SOLLD")]
    assert used["cam_out_FLWDS"].tolist() == [3, 4]
    assert used["cam_out_PRECC"].nan_to_num(7).tolist() == [0, 7]
    again = TASK.coupler.apply(used, fields, SURFACE, GRID, 1200)
    torch.testing.assert_close(again, used, equal_nan=True, rtol=0, atol=0)


def test_climsims_top_twelve_levels_are_masked():
    entry = content("leaderboard") / "results/climsim-lite/standard/linear.json"
    levels = json.loads(entry.read_text(encoding="utf-8"))["result"]["dataset"]["levels"]
    grid = replace(GRID, a_mid=tuple(100 * x for x in levels), b_mid=(0.0,) * 60)
    assert TASK.coupler.masked_levels(grid) == 12


def test_the_column_tests_ignore_a_runaway_at_a_level_that_hosts_mask(tmp_path):
    store = planet.store(tmp_path / "planet.zarr")

    def forward(inputs):
        outputs = {n: 0 * inputs["state_t" if "ptend" in n else "state_ps"] for n in store.targets}
        outputs["ptend_u"] = inputs["state_u"] * (torch.arange(GRID.levels) == 1) * 50 / DAY
        return outputs

    masked, earlier = (
        sb.evaluate(Function(forward), each, only="stability").stability
        for each in (store, unmasked(store))
    )
    assert (masked.masked, masked.verdict, masked.response.growth_rate) == (True, "inconclusive", 0)
    assert (earlier.masked, earlier.verdict) == (False, "unstable")
    assert earlier.response.growth_rate == pytest.approx(50)


def test_the_shipped_climatology_runs_are_of_todays_hosts():
    files = list(content("datasets").glob(f"*/{FOLDER}/*.json"))
    current = tuple(f"{host.name}-v{host.version}-" for host in _installed()[0].values())
    assert len(files) >= 3
    assert all(file.name.startswith(current) and stored(file, 30) for file in files)
