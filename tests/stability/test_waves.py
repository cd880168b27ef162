"""The gravity-wave test, against theory and against its authors' numbers."""

import json

import numpy as np
import pytest
import torch

import subgridbench as sb
from subgridbench.physics.constants import DAY, GRAVITY, SPECIFIC_HEAT
from subgridbench.physics.waves import BaseState, fastest_wave, wave_modes
from synthetic import Function

LEVELS, DEPTH = 20, 1e4


def uniform_atmosphere():
    """Constant density, and a buoyancy frequency of 0.01 per second."""
    height = DEPTH * (np.arange(LEVELS)[::-1] + 0.5) / LEVELS
    energy = 300 * np.exp(1e-4 * height / GRAVITY)
    return BaseState(height, np.ones(LEVELS), energy, 0.01 * (1 - height / DEPTH))


def test_dry_waves_are_neutral_and_travel_at_the_speed_of_theory():
    growth, speed = wave_modes(uniform_atmosphere(), np.zeros((2 * LEVELS, 2 * LEVELS)))
    assert DAY * np.abs(growth).max() < 1e-6
    np.testing.assert_allclose(speed.max(1), 0.01 * DEPTH / np.pi, rtol=3e-3)


def test_hydrostatic_heights_are_those_of_an_isothermal_atmosphere():
    pressure, temperature = np.array([2e4, 5e4, 9e4]), np.full(3, 250.0)
    base = BaseState.hydrostatic(temperature, 0 * pressure, pressure, 1e5, is_temperature=True)
    np.testing.assert_allclose(base.height, 7317 * np.log(1e5 / pressure), rtol=1e-3)
    again = BaseState.hydrostatic(
        base.static_energy, 0 * pressure, pressure, 1e5, is_temperature=False
    )
    np.testing.assert_allclose([again.height, again.density], [base.height, base.density])


def test_a_models_waves_grow_at_half_the_rate_of_its_heat(toy):
    """A wave's energy is half heat and half motion, so it grows at half the heat's rate."""

    def waves(heat, vapour):
        def forward(x):
            return {
                "Q1": (heat * x["sL"] + vapour * x["qT"]) / DAY,
                "Q2": torch.zeros_like(x["qT"]),
            }

        return sb.evaluate(Function(forward), toy, only="stability").stability.waves

    found = waves(0.4, 0)
    assert found.growth_rate == pytest.approx(0.2, rel=1e-4)
    assert max(rate for speed, rate in found.modes if speed > 5) == pytest.approx(0.2, abs=1e-3)
    assert waves(-0.4, 0).growth_rate == pytest.approx(-0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("network", "rate"),
    [("Unstable", 1.281), ("Unstable 1%", 1.234), ("Unstable 10%", 0.527), ("Unstable 20%", 0.001)],
)
def test_the_growth_rates_are_those_of_brenowitz_et_al(real_data, network, rate):
    data = json.loads((real_data / "spcam-response" / "tom_lrfs.json").read_text())[network]
    height, density, temperature, vapour = (
        np.array(data["base_state"][name]) for name in ("z", "rho", "T", "qv")
    )
    base = BaseState(height, density, temperature + GRAVITY / SPECIFIC_HEAT * height, vapour)
    # The authors' Jacobian is in units of energy on both sides.
    energy = {"T": SPECIFIC_HEAT, "q": 2.51e6}
    response = np.block(
        [[np.squeeze(data["jacobian"][a][b]) * energy[b] / energy[a] for b in "Tq"] for a in "Tq"]
    )
    growth, speed = wave_modes(base, response)
    assert DAY * growth[fastest_wave(growth, speed)] == pytest.approx(rate, abs=0.01)
