import numpy as np
import pytest

from subgridbench.physics.sun import SOLAR_CONSTANT, insolation


def test_the_globe_receives_a_quarter_of_the_solar_constant():
    year, day, sine = np.meshgrid(np.arange(24) / 24, np.arange(96) / 96, np.arange(-0.99, 1, 0.02))
    mean = insolation(year, day, np.degrees(np.arcsin(sine)), 0 * day).mean()
    assert mean == pytest.approx(SOLAR_CONSTANT / 4, rel=1e-3)


def test_the_pole_at_the_june_solstice_has_the_sun_at_the_earths_tilt():
    expected = SOLAR_CONSTANT * np.sin(np.radians(23.44)) / 1.0163**2
    assert insolation(171.5 / 365, 0.3, 90, 0) == pytest.approx(expected, rel=3e-3)
    assert insolation(171.5 / 365, 0.3, -90, 0) == 0


def test_noon_comes_earlier_in_the_east_and_16_minutes_early_on_3_november():
    minutes = np.arange(1440)
    assert insolation(306.5 / 365, minutes / 1440, 0, 90).argmax() == 6 * 60 - 16
