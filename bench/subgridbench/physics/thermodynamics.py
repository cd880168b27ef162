"""Moist thermodynamics. Temperatures are in K, pressures in Pa, and the top level is first."""

import torch
from torch import Tensor

from subgridbench.physics.constants import (
    ALL_ICE_TEMPERATURE,
    ALL_LIQUID_TEMPERATURE,
    DRY_GAS_CONSTANT,
    GRAVITY,
    REFERENCE_PRESSURE,
    SPECIFIC_HEAT,
)
from subgridbench.physics.tensors import constant, precise

# ClimSim's fits of saturation vapour pressure (hPa) in T - 273.16 K, lowest power first.
_OVER_LIQUID = (
    6.11239921, 0.443987641, 0.142986287e-1, 0.264847430e-3, 0.302950461e-5,
    0.206739458e-7, 0.640689451e-10, -0.952447341e-13, -0.976195544e-15,
)  # fmt: skip
_OVER_ICE = (
    6.11147274, 0.503160820, 0.188439774e-1, 0.420895665e-3, 0.615021634e-5,
    0.602588177e-7, 0.385852041e-9, 0.146898966e-11, 0.252751365e-14,
)  # fmt: skip
_OVER_COLD_ICE = (0.00763685, 0.000151069, 7.48215e-07)


def _polynomial(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    # As a tensor, since export to ONNX rounds a Python number to float32.
    total, *others = constant(coefficients[::-1], x).unbind()
    for coefficient in others:
        total = total * x + coefficient
    return total


def liquid_fraction(temperature: Tensor) -> Tensor:
    """The share of cloud that is liquid."""
    span = ALL_LIQUID_TEMPERATURE - ALL_ICE_TEMPERATURE
    return ((temperature - ALL_ICE_TEMPERATURE) / span).clamp(0, 1)


def relative_humidity(temperature: Tensor, vapour: Tensor, pressure: Tensor) -> Tensor:
    """ClimSim's `state_rh`: a fraction, over a blend of liquid and ice."""
    kelvin = precise(temperature)  # the fits cancel to nothing in float32 below about 200 K
    celsius = kelvin - 273.16
    liquid = _polynomial(_OVER_LIQUID, celsius.clamp(min=-80))
    cold_ice = _polynomial(_OVER_COLD_ICE, celsius.clamp(min=-100))
    ice = torch.where(kelvin > 185, _polynomial(_OVER_ICE, celsius), cold_ice)
    ice = torch.where(kelvin > 273.15, liquid, ice)
    saturation_pressure = 100 * torch.lerp(ice, liquid, liquid_fraction(kelvin))
    vapour_pressure = (vapour * pressure * (461 / 287)).to(kelvin.device)
    return (vapour_pressure / saturation_pressure).to(vapour.dtype).to(vapour.device)


def above_tropopause(temperature: Tensor, pressure: Tensor) -> Tensor:
    """True above the lowest level under 400 hPa where d(theta)/dz exceeds 10 K/km (Hu et al.).

    The gradient at a level is taken to the level above it. A column with no such level has
    nothing above its tropopause.
    """
    theta = temperature * (REFERENCE_PRESSURE / pressure) ** (DRY_GAS_CONSTANT / SPECIFIC_HEAT)
    thickness = _thickness(temperature, pressure)
    stable = ((theta[:, :-1] - theta[:, 1:]) > 0.01 * thickness) & (pressure[:, 1:] < 4e4)
    stable_below = stable.flip(1).cumsum(1).flip(1) > 0
    return torch.cat([stable_below, torch.zeros_like(stable_below[:, :1])], dim=1)


def stratosphere(temperature: Tensor, pressure: Tensor, surface_pressure: Tensor) -> Tensor:
    """True at and above the tropopause, as E3SM's coupler for neural networks finds it.

    That is the lowest level at 400 hPa or less where the centred d(theta)/dz exceeds 10 K/km, or
    else the top level. As in E3SM, theta is relative to the surface pressure.
    """
    theta = temperature * (surface_pressure[:, None] / pressure) ** (
        DRY_GAS_CONSTANT / SPECIFIC_HEAT
    )
    thickness = _thickness(temperature, pressure)
    rise = theta[:, :-2] - theta[:, 2:]
    stable = (rise > 0.01 * (thickness[:, :-1] + thickness[:, 1:])) & (pressure[:, 1:-1] <= 4e4)
    top = torch.ones_like(stable[:, :1])
    return torch.cat([top, stable.flip(1).cumsum(1).flip(1) > 0, torch.logical_not(top)], dim=1)


def _thickness(temperature: Tensor, pressure: Tensor) -> Tensor:
    """The height (m) from each level to the one below it."""
    mean_temperature = (temperature[:, :-1] + temperature[:, 1:]) / 2
    return (
        DRY_GAS_CONSTANT / GRAVITY * mean_temperature * (pressure[:, 1:] / pressure[:, :-1]).log()
    )
