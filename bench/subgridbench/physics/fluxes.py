"""Tendencies from vertical transport. Nothing crosses the top or the bottom of a column.

Profiles are (column, level), top first. Fluxes are per unit area and positive upward, so the flux
of X is in kg m-2 s-1 times the units of X.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from subgridbench.physics.constants import DRY_GAS_CONSTANT, GRAVITY, SPECIFIC_HEAT
from subgridbench.physics.vertical import Columns


def at_interfaces(profile: Tensor, columns: Columns) -> Tensor:
    """Values between the layers, linear in pressure: one fewer than there are levels."""
    pressure = columns.pressure
    between = columns.grid.interface_pressure(columns.surface_pressure)[:, 1:-1]
    weight = (between - pressure[:, :-1]) / pressure.diff()
    return profile[..., :-1] + weight * profile.diff()


def flux_convergence(flux: Tensor, columns: Columns) -> Tensor:
    """The tendency that an upward flux on mid-levels gives. Its mass integral is zero."""
    return _convergence(at_interfaces(flux, columns), columns)


def _convergence(interface_flux: Tensor, columns: Columns) -> Tensor:
    return pad(interface_flux, (1, 1)).diff() / columns.layer_mass


def dry_adiabatic_step(temperature: Tensor, columns: Columns) -> Tensor:
    """g dz / cp between each level and the one below: the warming (K) of air that sinks there."""
    mean = (temperature[:, :-1] + temperature[:, 1:]) / 2
    return DRY_GAS_CONSTANT / SPECIFIC_HEAT * mean * columns.pressure.log().diff()


def diffusion(excess: Tensor, diffusivity: Tensor, temperature: Tensor, columns: Columns) -> Tensor:
    """The mean tendency over one backward-Euler step of vertical diffusion.

    `excess` is (..., column, level - 1): by how much the mixed quantity at each level exceeds that
    at the level above. The step is stable at any length. A negative diffusivity (m2 s-1), for which
    the problem has no solution, acts as zero.
    """
    if not excess.shape[-1]:
        return _convergence(excess, columns)
    density = columns.pressure / (DRY_GAS_CONSTANT * temperature)
    mixing = at_interfaces(density**2 * diffusivity.clamp(min=0), columns)
    conductance = GRAVITY * mixing / columns.pressure.diff()
    # The unknowns are the fluxes at the end of the step, so rounding cannot spoil conservation.
    above = columns.time_step * conductance / columns.layer_mass[:, :-1]
    below = columns.time_step * conductance / columns.layer_mass[:, 1:]
    flux = _solve_tridiagonal(-above, 1 + above + below, -below, conductance * excess)
    return _convergence(flux, columns)


def _solve_tridiagonal(lower: Tensor, diagonal: Tensor, upper: Tensor, right: Tensor) -> Tensor:
    """Thomas's algorithm along the last axis. Unlike LAPACK, it lets one column be NaN."""
    ratios, values = [torch.zeros_like(lower[..., 0])], [torch.zeros_like(right[..., 0])]
    rows = zip(*(part.unbind(-1) for part in (lower, diagonal, upper, right)), strict=True)
    for low, middle, high, value in rows:
        pivot = middle - low * ratios[-1]
        ratios.append(high / pivot)
        values.append((value - low * values[-1]) / pivot)
    for row in range(len(values) - 2, 0, -1):
        values[row] = values[row] - ratios[row] * values[row + 1]
    return torch.stack(values[1:], -1)
