"""Linear gravity waves coupled to a parameterization's response.

The method is that of Brenowitz, Beucler, Pritchard and Bretherton (2020, J. Atmos. Sci. 77). A
two-dimensional, hydrostatic, anelastic wave of wavenumber k on a resting atmosphere obeys

    d(s')/dt = -w ds/dz + heating(s', q')
    d(q')/dt = -w dq/dz + moistening(s', q')
    d/dt d/dz(d(rho w)/dz / rho) = -k^2 g s' / s

where s = T + g z / cp, and w is zero at the ground and at the top. Profiles are top first.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from subgridbench.physics.constants import DRY_GAS_CONSTANT, GRAVITY, SPECIFIC_HEAT

Array = NDArray[np.float64]

WAVENUMBERS = 2 * np.pi * np.linspace(1 / 40_000e3, 1 / 100e3, 100)
"""1/m, evenly spaced between wavelengths of 40,000 and 100 km."""
SLOWEST_WAVE = 5.0
"""m/s. Slower modes grow in stable networks too, and say nothing about a crash."""


@dataclass(frozen=True)
class BaseState:
    height: Array
    density: Array
    static_energy: Array
    """T + g z / cp, in K."""
    humidity: Array

    @classmethod
    def hydrostatic(
        cls, heat: Array, humidity: Array, pressure: Array, surface: float, *, is_temperature: bool
    ) -> "BaseState":
        """From profiles on pressure levels. `heat` is the temperature or the static energy."""
        height, temperature = np.zeros_like(heat), heat.copy()
        for _ in range(1 if is_temperature else 30):  # height and temperature depend on each other
            layer = (temperature + np.append(temperature[1:], temperature[-1])) / 2
            depth = DRY_GAS_CONSTANT / GRAVITY * layer * np.diff(np.log([*pressure, surface]))
            height = depth[::-1].cumsum()[::-1]
            if not is_temperature:
                temperature = heat - GRAVITY / SPECIFIC_HEAT * height
        density = pressure / (DRY_GAS_CONSTANT * temperature)
        return cls(height, density, temperature + GRAVITY / SPECIFIC_HEAT * height, humidity)


def _slope(profile: Array, height: Array) -> Array:
    return np.gradient(profile) / np.gradient(height)


def _curvature(base: BaseState) -> Array:
    """The matrix of w -> d/dz(d(rho w)/dz / rho), by finite volumes.

    One level is extrapolated beyond each end, where w takes the opposite sign of its neighbour.
    """
    height, density = (
        np.pad(profile, 1, "reflect", reflect_type="odd") for profile in (base.height, base.density)
    )
    identity = np.eye(len(base.height))
    mass_flux = density[:, None] * np.vstack([-identity[0], identity, -identity[-1]])
    edge_height, edge_density = ((each[1:] + each[:-1]) / 2 for each in (height, density))
    divergence = np.diff(mass_flux, axis=0) / (np.diff(height) * edge_density)[:, None]
    return np.diff(divergence, axis=0) / np.diff(edge_height)[:, None]


def wave_modes(base: BaseState, response: Array, damping: float = 0.0) -> tuple[Array, Array]:
    """The growth rate (1/s) and phase speed (m/s) of every mode, as (wavenumber, mode).

    `response` is the Jacobian (1/s) of the tendencies of s and q with respect to s and q, in that
    order. `damping` is the Rayleigh friction in 1/s.
    """
    levels = len(base.height)
    slopes = [np.diag(_slope(each, base.height)) for each in (base.static_energy, base.humidity)]
    system = np.zeros((3 * levels, 3 * levels))
    system[:levels, :levels] = -damping * np.eye(levels)
    system[levels:] = np.hstack([-np.vstack(slopes), response])
    lift = -np.linalg.solve(_curvature(base), np.diag(GRAVITY / base.static_energy))
    rates = []
    for wavenumber in WAVENUMBERS:
        system[:levels, levels : 2 * levels] = wavenumber**2 * lift
        rates.append(np.linalg.eigvals(system))
    return np.real(rates), np.imag(rates) / WAVENUMBERS[:, None]


def fastest_wave(growth: Array, speed: Array) -> tuple[int, int] | None:
    """The (wavenumber, mode) that grows fastest among those faster than `SLOWEST_WAVE`."""
    fast = np.abs(speed) > SLOWEST_WAVE
    if not fast.any():
        return None
    wavenumber, mode = np.unravel_index(np.where(fast, growth, -np.inf).argmax(), growth.shape)
    return int(wavenumber), int(mode)
