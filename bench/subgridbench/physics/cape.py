"""Convective available potential energy of the parcel at the lowest level.

The parcel rises dry to its condensation level and then along a liquid pseudo-adiabat, without
mixing. CAPE is Rd times the integral over ln p of its positive excess of virtual temperature above
that level. Counting every buoyant layer, and no inhibition between them, makes it continuous in
the state, which a rollout's gradient needs.
"""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.physics.constants import (
    DRY_GAS_CONSTANT,
    LATENT_HEAT_VAPORISATION,
    SPECIFIC_HEAT,
    VAPOUR_GAS_CONSTANT,
)

_EPSILON = DRY_GAS_CONSTANT / VAPOUR_GAS_CONSTANT
_KAPPA = DRY_GAS_CONSTANT / SPECIFIC_HEAT
_LEAST_VAPOUR = 1e-8  # kg/kg: gives dry air a condensation level

# The axes of the tables, as (first, last, points).
_LOG_PRESSURE = (math.log(1.2e5), math.log(1e3), 241)
_TEMPERATURE = (150.0, 325.0, 351)


def cape(temperature: Tensor, vapour: Tensor, pressure: Tensor) -> Tensor:
    """In J/kg, from (column, level) profiles of K, specific humidity and Pa, top first."""
    log_pressure = pressure.log()
    start = temperature[:, -1:].clamp(*_TEMPERATURE[:2])
    moisture = vapour[:, -1:].clamp(_LEAST_VAPOUR, 0.1)
    partial = pressure[:, -1:] * moisture / (_EPSILON + (1 - _EPSILON) * moisture)
    # Bolton (1980), eq. 21, with the vapour pressure in hPa.
    condensing = 2840 / (3.5 * start.log() - (partial / 100).log() - 4.805) + 55
    condensing = torch.minimum(condensing, start)
    log_base = log_pressure[:, -1:] + (condensing / start).log() / _KAPPA

    temperatures, labels = (torch.from_numpy(table).to(temperature.device) for table in _tables())
    moist = _look_up(temperatures, _look_up(labels, condensing, log_base), log_pressure)
    dry = start * (_KAPPA * (log_pressure - log_pressure[:, -1:])).exp()
    saturated = _saturation_mixing_ratio(moist, pressure.clamp(min=1e3))
    parcel = torch.where(
        log_pressure < log_base,
        _virtual(moist, saturated / (1 + saturated)),
        _virtual(dry, moisture),
    )
    buoyancy = parcel - _virtual(temperature, vapour)

    # The mean positive part of a line between two levels, whether or not it changes sign.
    upper, lower = buoyancy[:, :-1], buoyancy[:, 1:]
    positive = (upper.relu() + lower.relu()) ** 2 / (2 * (upper.abs() + lower.abs()) + 1e-6)
    cloudy_depth = torch.minimum(log_pressure, log_base).diff()
    return DRY_GAS_CONSTANT * (positive * cloudy_depth).sum(-1)


def _virtual(temperature: Tensor, vapour: Tensor) -> Tensor:
    return temperature * (1 + (1 / _EPSILON - 1) * vapour)


def _saturation_mixing_ratio(temperature: Tensor, pressure: Tensor) -> Tensor:
    """Over liquid: Bolton (1980), eq. 10."""
    partial = 611.2 * (17.67 * (temperature - 273.15) / (temperature - 29.65)).exp()
    return _EPSILON * partial / (pressure - partial)


def _lapse(temperature: Tensor, log_pressure: float) -> Tensor:
    """dT / d(ln p) along a pseudo-adiabat."""
    pressure = temperature.new_tensor(math.exp(log_pressure))
    latent = LATENT_HEAT_VAPORISATION * _saturation_mixing_ratio(temperature, pressure)
    release = LATENT_HEAT_VAPORISATION * latent / (VAPOUR_GAS_CONSTANT * temperature**2)
    return (DRY_GAS_CONSTANT * temperature + latent) / (SPECIFIC_HEAT + release)


@cache
def _tables() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Temperature by (pseudo-adiabat, ln p), and pseudo-adiabat by (temperature, ln p).

    A pseudo-adiabat is labelled by its temperature at the first pressure. With tables, all levels
    are found at once, where integrating each parcel would take them in turn.
    """
    labels, levels = np.linspace(*_TEMPERATURE), np.linspace(*_LOG_PRESSURE)
    step, path = float(levels[1] - levels[0]), [torch.from_numpy(labels)]
    for level in levels[:-1].tolist():
        halfway = path[-1] + step / 2 * _lapse(path[-1], level)
        path.append(path[-1] + step * _lapse(halfway, level + step / 2))
    temperatures = np.array([row.tolist() for row in path]).T
    inverse = np.stack([np.interp(labels, column, labels) for column in temperatures.T], 1)
    return np.ascontiguousarray(temperatures), inverse


def _look_up(table: Tensor, temperature: Tensor, log_pressure: Tensor) -> Tensor:
    """Bilinear, and constant beyond the table's edges."""
    (row, down), (column, across) = (
        _cell(temperature, *_TEMPERATURE),
        _cell(log_pressure, *_LOG_PRESSURE),
    )
    width = table.shape[1]
    first = row * width + column
    a, b, c, d = (
        table.flatten()[first + shift].to(down.dtype) for shift in (0, 1, width, width + 1)
    )
    near, far = a + across * (b - a), c + across * (d - c)
    return near + down * (far - near)


def _cell(values: Tensor, first: float, last: float, points: int) -> tuple[Tensor, Tensor]:
    position = ((values - first) * ((points - 1) / (last - first))).clamp(0, points - 1)
    index = position.detach().nan_to_num().long().clamp(max=points - 2)
    return index, position - index
