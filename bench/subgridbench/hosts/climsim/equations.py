"""Dinosaur's moist primitive equations on hybrid levels, rearranged to run faster on a CPU.

The terms and their units are those of its `PrimitiveEquationsHybrid` with an isothermal reference,
and agree with them to rounding. The grid is made one latitude at a time, so that it stays in the
processor's cache, and one compiled loop forms all of the products there.

A state is one float32 array (mode, field, level). Its fields are vorticity, divergence, the
departure from the reference temperature, three kinds of water, and log surface pressure, which
uses only the first level.
"""

from typing import Any

import numpy as np

from subgridbench.compiled import kernel
from subgridbench.hosts.climsim.archive import Array
from subgridbench.hosts.climsim.sphere import Sphere

VORTICITY, DIVERGENCE, TEMPERATURE, VAPOUR, PRESSURE = 0, 1, 2, 3, 6
SCALARS = slice(TEMPERATURE, PRESSURE)
_U, _V = 6, 7  # on the grid, the winds follow the state's profiles
# The products: the forces on the wind, the energy, and for each scalar its source and two fluxes.
_EAST_FORCE, _NORTH_FORCE, _ENERGY, _SOURCES, _EAST_FLUXES, _NORTH_FLUXES = 0, 1, 2, 3, 7, 11
_PRODUCTS = 15


class Equations:
    def __init__(
        self,
        sphere: Sphere,
        a: Array,
        b: Array,
        constants: Any,
        temperature: float,
        surface_pressure: float,
        implicit_step: float,
    ) -> None:
        """`a` and `b` give the layers' edges. The next three describe the reference atmosphere."""
        self._sphere, self._step, self._levels = sphere, np.float32(implicit_step), len(a) - 1
        self._a, self._b = a.astype(np.float32), b.astype(np.float32)
        self._laplacian = sphere.laplacian.astype(np.float32)[:, None]
        gas, kappa = constants.R, constants.kappa
        virtual, capacity = constants.R_vapor / gas - 1, constants.Cp_vapor / constants.Cp - 1
        self._constants = np.array(
            [gas, kappa, virtual, capacity, temperature, surface_pressure], np.float32
        )
        self._coriolis = 2 * constants.angular_velocity * sphere.sine

        # The linear terms. Each matrix acts on a profile from the right.
        edges = a + b * surface_pressure
        thickness, ratio = np.diff(edges), _log_ratios(a, b, np.array(surface_pressure))
        alpha = 1 - edges[:-1] / thickness * ratio
        below = np.diag(alpha) + np.tril(np.ones((self._levels,) * 2), -1) * ratio[:, None]
        geopotential = gas * below
        cooling = kappa * temperature * (thickness[:, None] * below.T / thickness)
        share = thickness / surface_pressure
        push = gas * temperature * (ratio * b[:-1] + alpha * np.diff(b)) / share
        self._geopotential, self._cooling, self._push, self._share = (
            each.astype(np.float32) for each in (geopotential, cooling, push, share)
        )
        coupling = implicit_step**2 * (cooling @ geopotential + np.outer(share, push))
        self._solvers = [
            (
                np.flatnonzero(sphere.degree == n),
                np.linalg.inv(np.eye(self._levels) + n * (n + 1) * coupling).astype(np.float32),
            )
            for n in np.unique(sphere.degree)
        ]

    def explicit(self, state: Array) -> Array:
        """The nonlinear terms, and what the implicit ones leave of the linear terms."""
        sphere, levels = self._sphere, self._levels
        wide = np.zeros((sphere.east.shape[0], 8, levels), np.float32)
        wide[sphere.kept, :PRESSURE] = state[:, :PRESSURE]
        wide[:, _U], wide[:, _V] = sphere.wind(state[:, VORTICITY], state[:, DIVERGENCE])
        waves = sphere.to_waves(wide.reshape(len(wide), -1))

        flat, log_pressure = np.zeros((len(wide), 3), np.float32), state[:, PRESSURE, 0]
        flat[sphere.kept, 0] = log_pressure
        flat[:, 1], flat[:, 2] = sphere.east @ log_pressure, sphere.north @ log_pressure
        surface = sphere.fourier @ sphere.to_waves(flat).swapaxes(0, 1)
        surface[..., 0] = np.exp(surface[..., 0])
        ratios = _log_ratios(self._a, self._b, surface[..., :1])

        around = len(sphere.fourier)
        products = np.empty((around, _PRODUCTS * levels + 1), np.float32)
        results = np.empty((*waves.shape[:2], products.shape[1]), np.float32)
        for row, sine in enumerate(sphere.sine):
            grid = (sphere.fourier @ waves[:, row]).reshape(around, 8, levels)
            place = np.array([1 / (1 - sine**2), self._coriolis[row]], np.float32)
            _products(
                grid, surface[row], ratios[row], place, self._a, self._b, self._push,
                self._constants, products,
            )  # fmt: skip
            np.matmul(sphere.fourier.T, products, out=results[:, row])
        return self._assembled(state, sphere.from_waves(results))

    def _assembled(self, state: Array, wide: Array) -> Array:
        sphere, levels = self._sphere, self._levels

        def part(first: int, count: int = 1) -> Array:
            return wide[:, first * levels : (first + count) * levels]

        east, north = part(_EAST_FORCE), part(_NORTH_FORCE)
        energy = part(_ENERGY)[sphere.kept] - state[:, TEMPERATURE] @ self._geopotential
        transport = part(_SOURCES, 4)[sphere.kept]
        transport -= sphere.east_flux @ part(_EAST_FLUXES, 4)
        transport -= sphere.north_flux @ part(_NORTH_FLUXES, 4)
        rates = np.zeros_like(state)
        rates[:, VORTICITY] = sphere.north_flux @ east - sphere.east_flux @ north
        rates[:, DIVERGENCE] = (
            self._laplacian * energy - sphere.east_flux @ east - sphere.north_flux @ north
        )
        rates[:, SCALARS] = transport.reshape(len(state), 4, levels)
        rates[:, TEMPERATURE] += state[:, DIVERGENCE] @ self._cooling
        rates[:, PRESSURE, 0] = wide[sphere.kept, -1]
        return rates

    def add_implicit(self, total: Array, state: Array, factor: float) -> None:
        """Add so many times the terms of gravity waves about the reference atmosphere."""
        total[:, DIVERGENCE] += factor * self._force(state)
        self._compress(total, factor * state[:, DIVERGENCE])

    def solve_implicit(self, state: Array) -> None:
        """Replace `state` by the x for which x - implicit_step * implicit(x) = state."""
        known = state[:, DIVERGENCE] + self._step * self._force(state)
        for modes, solver in self._solvers:
            state[modes, DIVERGENCE] = known[modes] @ solver
        self._compress(state, self._step * state[:, DIVERGENCE])

    def _force(self, state: Array) -> Array:
        geopotential = state[:, TEMPERATURE] @ self._geopotential
        return np.asarray(self._laplacian * (geopotential + state[:, PRESSURE, :1] * self._push))

    def _compress(self, state: Array, outflow: Array) -> None:
        state[:, TEMPERATURE] -= outflow @ self._cooling
        state[:, PRESSURE, 0] -= outflow @ self._share


def _log_ratios(a: Array, b: Array, surface_pressure: Array) -> Array:
    """The log of the pressure at each layer's bottom over that at its top."""
    edges = np.maximum(a + b * surface_pressure, 1e-6 * surface_pressure)
    return np.asarray(np.log(edges[..., 1:] / edges[..., :-1]))


@kernel
def _products(
    grid: Array,
    surface: Array,
    ratios: Array,
    place: Array,
    a: Array,
    b: Array,
    push: Array,
    constants: Array,
    out: Array,
) -> None:
    """The products at one latitude, by the scheme of Simmons and Burridge (1981).

    Each loop over the levels is kept simple, so that the compiler can vectorise it.
    """
    gas, kappa, virtual, capacity, reference, usual_pressure = constants
    secant2, coriolis = place
    levels, zero, half, one = grid.shape[2], np.float32(0), np.float32(0.5), np.float32(1)
    work = np.zeros((8, levels + 1), np.float32)
    inverse, across, outflow, above, flux, alpha, weight, lifted = (
        work[0], work[1], work[2], work[3], work[4], work[5], work[6], work[7],
    )  # fmt: skip
    advection = np.empty((8, levels), np.float32)
    for column in range(len(grid)):
        x, ratio = grid[column], ratios[column]
        y = out[column, :-1].reshape(_PRODUCTS, levels)
        pressure, east, north = surface[column]
        for k in range(levels):
            share = b[k + 1] - b[k]
            thickness = a[k + 1] - a[k] + share * pressure
            inverse[k] = one / thickness
            across[k] = (x[_U, k] * east + x[_V, k] * north) * secant2
            outflow[k] = thickness * x[DIVERGENCE, k] + share * pressure * across[k]
        for k in range(levels):
            alpha[k] = one - (a[k] + b[k] * pressure) * inverse[k] * ratio[k]
        for k in range(levels):
            weight[k] = (ratio[k] * b[k] + alpha[k] * (b[k + 1] - b[k])) * pressure * inverse[k]
        fixed, varying, total, height = zero, zero, zero, zero
        for k in range(levels):
            above[k] = total
            total += outflow[k]
            fixed += x[DIVERGENCE, k] * (a[k + 1] - a[k])
            varying += across[k] * (b[k + 1] - b[k])
            up = levels - 1 - k
            warmth = gas * (x[TEMPERATURE, up] + reference) * (one + virtual * x[VAPOUR, up])
            y[_ENERGY, up] = height + alpha[up] * warmth
            height += warmth * ratio[up]
        out[column, -1] = -fixed * (one / pressure - one / usual_pressure) - varying
        for k in range(levels):
            flux[k] = -half * (b[k] * total - above[k])

        for field in range(TEMPERATURE, 8):
            values, rate = x[field], advection[field]
            for k in range(levels - 1):
                lifted[k + 1] = flux[k + 1] * (values[k + 1] - values[k])
            for k in range(levels):
                rate[k] = (lifted[k] + lifted[k + 1]) * inverse[k]
        for scalar in range(4):
            values, rate = x[TEMPERATURE + scalar], advection[TEMPERATURE + scalar]
            for k in range(levels):
                y[_SOURCES + scalar, k] = values[k] * x[DIVERGENCE, k] + rate[k]
            for k in range(levels):
                y[_EAST_FLUXES + scalar, k] = x[_U, k] * values[k] * secant2
            for k in range(levels):
                y[_NORTH_FLUXES + scalar, k] = x[_V, k] * values[k] * secant2
        for k in range(levels):  # omega over pressure
            rising = (ratio[k] * above[k] + alpha[k] * outflow[k]) * inverse[k]
            across[k] = across[k] * weight[k] - rising
        for k in range(levels):
            vapour = x[VAPOUR, k]
            warmth = (x[TEMPERATURE, k] + reference) * (one + virtual * vapour)
            y[_SOURCES, k] += kappa * warmth / (one + capacity * vapour) * across[k]
            weight[k] = gas * warmth * weight[k] - push[k]
        for k in range(levels):
            turning = -x[_V, k] * (x[VORTICITY, k] + coriolis)
            y[_EAST_FORCE, k] = (turning - advection[_U, k] + weight[k] * east) * secant2
        for k in range(levels):
            turning = x[_U, k] * (x[VORTICITY, k] + coriolis)
            y[_NORTH_FORCE, k] = (turning - advection[_V, k] + weight[k] * north) * secant2
        for k in range(levels):
            y[_ENERGY, k] += half * (x[_U, k] * x[_U, k] + x[_V, k] * x[_V, k]) * secant2
