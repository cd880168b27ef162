"""The direction of surface fluxes, from what a file declares and from its values."""

import numpy as np
import pytest

from subgridbench.errors import UserError
from subgridbench.sources.signs import Stated, check_upright, latent_direction, sensible_direction


def flux(name, **attrs):
    return Stated(name, name, attrs, {})


def fix(stated):
    return "State it."


@pytest.mark.parametrize(
    ("stated", "mean", "direction"),
    [
        (flux("hfls", positive="up"), 100, 1),
        (flux("hfls", positive="down"), -100, -1),
        (flux("mine"), -100, -1),
        (flux("mine", standard_name="surface_downward_latent_heat_flux"), 1, -1),
        (flux("slhf", standard_name="surface_upward_latent_heat_flux"), -100, -1),  # ERA5
    ],
)
def test_evaporation_is_upward(stated, mean, direction):
    assert latent_direction(stated, mean, fix) == direction


@pytest.mark.parametrize(("positive", "mean"), [("up", -100), ("down", 100)])
def test_a_declaration_that_the_values_contradict_is_refused(positive, mean):
    with pytest.raises(UserError, match=r"mine is declared positive .* State it"):
        latent_direction(flux("mine", positive=positive), mean, fix)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("name", ["a", "SHF"])
def test_an_undeclared_sensible_heat_flux_follows_the_latent_one(name, direction):
    assert sensible_direction(flux(name), -15, (flux("b"), direction), fix) == direction


def test_a_negative_sensible_heat_flux_with_no_guide_is_refused():
    with pytest.raises(UserError, match="sign of a is unclear"):
        sensible_direction(flux("a"), -15, None, fix)


@pytest.mark.parametrize(
    ("kind", "ends"), [("temperature", [220, 290]), ("humidity", [1e-5, 1e-2])]
)
def test_a_profile_reversed_without_its_pressures_is_refused(kind, ends):
    pressure = np.array([2e4, 1e5])
    check_upright(kind, np.array(ends), pressure, "x")
    with pytest.raises(UserError, match="x is upside down"):
        check_upright(kind, np.array(ends[::-1]), pressure, "x")
