"""The dynamical core: spectral primitive equations on the dataset's hybrid levels.

As in E3SM, the dynamics has a finer grid than the physics. A column sees the mean of the spectral
state over its cell, and a change made in the columns enters as the smoothest spectral field that
has those means. So the columns get back what was put in, and the exchange does not smooth them.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.special import eval_legendre

from subgridbench.extras import optional
from subgridbench.hosts.climsim.archive import Array
from subgridbench.hosts.climsim.equations import (
    DIVERGENCE,
    PRESSURE,
    SCALARS,
    TEMPERATURE,
    Equations,
)
from subgridbench.hosts.climsim.sphere import Sphere
from subgridbench.hosts.compiled import keep_compiled_code
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.physics.vertical import VerticalGrid

WATER = ("state_q0001", "state_q0002", "state_q0003")
# Damping times (s) of the shortest wave. The first two match the rates at which E3SM removes
# vorticity and cloud between one of ClimSim's steps and the next.
DIFFUSION_TIME = 3.5 * 3600  # del-4, on every field
CLOUD_DIFFUSION_TIME = 3600.0  # del-2
SPONGE_TIME = 3600.0  # del-2, at the top
SPONGE_BOTTOM = 500.0  # Pa
REFERENCE_TEMPERATURE = 300.0  # K; a warm reference keeps the implicit step stable
_LINEAR_ABOUT = 101325.0  # Pa
_CLOUD = slice(4, 6)


class Dynamics:
    """Its resolution follows from the number of columns: T23 for ClimSim's 384.

    Its states are those of `Equations`, in Dinosaur's units.
    """

    def __init__(
        self, grid: VerticalGrid, latitude: Array, longitude: Array, time_step: float
    ) -> None:
        jax, dinosaur = optional("jax", "simulate"), optional("dinosaur", "simulate")
        keep_compiled_code()
        self._levels, self.truncation = grid, int(np.ceil(np.sqrt(1.5 * len(latitude)))) - 1
        nodes = int(np.ceil((3 * self.truncation + 1) / 4))
        harmonics = dinosaur.spherical_harmonic.Grid.construct(
            self.truncation, gaussian_nodes=nodes
        )
        self.sphere = Sphere(harmonics, jax.jit)

        constants, units = dinosaur.units.SimUnits.from_si(), dinosaur.scales.units
        self._kelvin, self._speed, self._pascal, second = (
            float(constants.nondimensionalize(1.0 * unit))
            for unit in (units.degK, units.m / units.s, units.pascal, units.s)
        )
        self._step, self._seconds = time_step * second, time_step
        self.equations = Equations(
            self.sphere,
            np.array(grid.a_interface) * self._pascal,
            np.array(grid.b_interface),
            constants,
            REFERENCE_TEMPERATURE * self._kelvin,
            _LINEAR_ABOUT * self._pascal,
            1.25 * self._step,
        )
        self._connect(latitude, longitude)
        self._ground = np.zeros((len(self.sphere.degree), 1), np.float32)
        self._along_slope = np.zeros(grid.levels, np.float32)

    def to_columns(self, state: Array) -> dict[str, Array]:
        turning = state[:, :2].reshape(2 * len(state), -1)
        u, v = np.split((self._wind_means @ turning).astype(float) / self._speed, 2)
        scalars = self._means @ state[:, SCALARS].reshape(len(state), -1)
        temperature, *water = (part.astype(float) for part in np.split(scalars, 4, axis=1))
        return {
            "state_t": temperature / self._kelvin + REFERENCE_TEMPERATURE,
            **dict(zip(WATER, water, strict=True)),
            "state_u": u,
            "state_v": v,
            "state_ps": np.exp(self._exact_means @ state[:, PRESSURE, 0]) / self._pascal,
        }

    def from_columns(self, fields: Mapping[str, Array]) -> Array:
        """The smoothest spectral state that has these means."""
        origin = {"state_t": REFERENCE_TEMPERATURE, "state_ps": 1 / self._pascal}
        return self.change({name: np.array(origin.get(name, 0.0)) for name in fields}, fields)

    def change(self, before: Mapping[str, Array], after: Mapping[str, Array]) -> Array:
        """What to add to a spectral state for its columns to go from `before` to `after`."""

        def of(name: str, unit: float = 1.0) -> Array:
            return (after[name] - before[name]).astype(np.float32) * unit

        levels = self._levels.levels
        wind = np.vstack([of("state_u", self._speed), of("state_v", self._speed)])
        scalars = np.hstack([of("state_t", self._kelvin), *map(of, WATER)])
        ratio = np.log(after["state_ps"] / before["state_ps"])
        state = np.zeros((len(self._spread), 7, levels), np.float32)
        state[:, :2] = (self._wind_spread @ wind).reshape(-1, 2, levels)
        state[:, SCALARS] = self._spread_out(scalars).reshape(-1, 4, levels)
        state[:, PRESSURE, 0] = self._spread_out(ratio)
        return state

    def infer_ground(self, snapshots: Iterable[Mapping[str, Array]]) -> None:
        """Find the orography, which ClimSim's files lack, from the balance of these snapshots.

        The ground's geopotential is the one whose gradient cancels, on average, the tendency of the
        column's mean divergence. The snapshots' lapse rate is kept too, so that diffusion along
        sloping levels does not warm the mountains.
        """
        self._ground[:] = 0
        grid, tendencies, profiles = self._levels, [], []
        weights = grid.nominal_layer_mass / grid.nominal_layer_mass.sum()
        for fields in snapshots:
            state = self.from_columns(fields)
            total = self.tendency(state)
            self.equations.add_implicit(total, state, 1.0)
            tendencies.append(total[:, DIVERGENCE] @ weights)
            profiles.append(fields["state_t"].mean(0))
        self._ground[:, 0] = -np.mean(tendencies, 0)
        lapse = np.gradient(np.mean(profiles, 0) * self._kelvin, grid.nominal_pressure)
        self._along_slope[:] = lapse * np.array(grid.b_mid) * REFERENCE_PRESSURE

    @property
    def geopotential(self) -> Array:
        """That of the ground (m2 s-2) by column, up to a constant."""
        return self._means @ (self._ground[:, 0] / self.sphere.laplacian.clip(1)) / self._speed**2

    def tendency(self, state: Array) -> Array:
        """The terms that are stepped explicitly."""
        terms = self.equations.explicit(state)
        terms[:, DIVERGENCE] += self._ground
        return terms

    def first_history(self, state: Array) -> list[Array]:
        """What `step` remembers, for a state that has no past."""
        tendency = self.tendency(state)
        return [state, tendency, tendency]

    def step(
        self, state: Array, history: Sequence[Array], change: Array
    ) -> tuple[Array, list[Array]]:
        """The state one step later, with `change` added over the step, and the next history.

        The scheme is Durran and Blossey's (2012) AI2*-AB3, which needs one tendency a step.
        """
        tendency, (earlier, last, before_last) = self.tendency(state), history
        after = change.copy()
        for weight, rate in ((23, tendency), (-16, last), (5, before_last)):
            after += weight * self._step / 12 * rate
        self.equations.add_implicit(after, 0.75 * earlier - state, self._step)
        after += state
        self.equations.solve_implicit(after)
        slope = self._along_slope * after[:, PRESSURE, :1]
        after[:, TEMPERATURE] -= slope
        after[:, :PRESSURE] *= self._damping
        after[:, TEMPERATURE] += slope
        return after, [state, tendency, last]

    @cached_property
    def _damping(self) -> Array:
        """What diffusion leaves of each mode, field and level after one step."""
        size = (self.sphere.laplacian / self.sphere.laplacian.max())[:, None, None]
        depth = np.log(SPONGE_BOTTOM / self._levels.nominal_pressure).clip(0)
        sponge = depth / max(depth[0], 1.0) / SPONGE_TIME
        rate = np.tile(size**2 / DIFFUSION_TIME + sponge * size, (1, PRESSURE, 1))
        rate[:, _CLOUD] += size / CLOUD_DIFFUSION_TIME
        return np.exp(-self._seconds * rate).astype(np.float32)

    def _spread_out(self, values: Array) -> Array:
        """The mean goes in apart, so that a uniform field stays uniform."""
        mean = values.mean(0)
        modes = self._spread @ (values - mean).astype(np.float32, copy=False)
        modes[0] += mean * self._constant
        return np.asarray(modes)

    def _connect(self, latitude: Array, longitude: Array) -> None:
        """Make the matrices that take the modes to the columns' means, and back."""
        sphere, degree = self.sphere, self.sphere.degree
        at_columns = sphere.values_at(latitude, longitude)
        # A cell is taken as a disc of the mean area, over which a harmonic averages to this share.
        edge = 1 - 2 / len(latitude)
        share = eval_legendre((degree - 1).clip(0), edge) - eval_legendre(degree + 1, edge)
        share /= (2 * degree + 1) * (1 - edge)
        means, unit = at_columns[:, sphere.kept] * share, np.eye(len(degree), dtype=np.float32)
        u, v = (
            at_columns @ part * share / np.cos(np.deg2rad(latitude))[:, None]
            for part in sphere.wind(unit, 0 * unit)
        )
        # The wind of a divergence is that of the same vorticity, turned by a right angle.
        wind_means = np.stack([np.vstack([u, v]), np.vstack([v, -u])], -1).reshape(2 * len(u), -1)
        variance = (1 + sphere.laplacian) ** -1.5
        self._constant, self._exact_means = float(1 / means[:, 0].mean()), means
        self._means, self._wind_means = means.astype(np.float32), wind_means.astype(np.float32)
        self._spread = _smoothest(means, variance)
        self._wind_spread = _smoothest(wind_means, np.repeat(sphere.laplacian * variance, 2))


def _smoothest(means: Array, variance: Array) -> Array:
    """The right inverse of `means` that is likeliest for modes of this variance."""
    weighted = means * variance
    # This little noise drops any pattern of columns that only huge modes could make.
    noise = 1e-3 * np.percentile((weighted * means).sum(0), 10) * np.eye(len(means))
    return np.ascontiguousarray(np.linalg.solve(weighted @ means.T + noise, weighted).T, np.float32)
