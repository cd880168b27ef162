import metpy.calc
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from metpy.units import units

from subgridbench.physics.histogram import histogram, percentile
from subgridbench.physics.thermodynamics import above_tropopause, relative_humidity


def humidity(kelvin):
    return float(relative_humidity(*torch.tensor([kelvin, 1e-3, 8e4], dtype=torch.float64)))


def test_relative_humidity_at_the_triple_point_by_hand():
    assert humidity(273.16) == pytest.approx(1e-3 * 461 * 8e4 / (287 * 611.239921))


@pytest.mark.parametrize(
    ("kelvin", "phase"), [(300, "liquid"), (280, "liquid"), (250, "solid"), (215, "solid")]
)
def test_saturation_agrees_with_metpy(kelvin, phase):
    saturation = metpy.calc.saturation_vapor_pressure(kelvin * units.K, phase=phase).m_as("Pa")
    assert humidity(kelvin) == pytest.approx(1e-3 * 461 * 8e4 / (287 * saturation), rel=0.01)


def test_the_tropopause_of_a_standard_atmosphere_is_at_11_km():
    height = torch.arange(20.0, -1, -1)[None]
    temperature = 288.15 - 6.5 * height.clamp(max=11)
    pressure = 101325 * (temperature / 288.15) ** 5.256 * (-(height - 11).clamp(min=0) / 6.34).exp()
    assert torch.equal(above_tropopause(temperature, pressure), height > 11)


@given(st.integers(0, 100), st.floats(-20, 20), st.sampled_from([0.5, 0.95, 0.999]))
def test_a_histograms_percentile_is_within_a_bin_at_any_scale(seed, exponent, share):
    values = np.random.default_rng(seed).normal(size=20_000) * 10**exponent
    counts = histogram(values[:7000]) + histogram(values[7000:])
    expected = np.quantile(abs(values), share, method="inverted_cdf")
    assert percentile(counts, share) == pytest.approx(expected, rel=4e-3, abs=0)
