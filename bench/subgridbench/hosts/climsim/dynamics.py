"""The dynamical core: Dinosaur's spectral primitive equations on the dataset's hybrid levels.

As in E3SM, the dynamics has a finer grid than the physics. A column sees the mean of the spectral
state over its cell, and a change made in the columns enters as the smoothest spectral field that
has those means. So the columns get back what was put in, and the exchange does not smooth them.

A spectral state is one float32 array (field, level, mode) in Dinosaur's units. Its fields are
vorticity, divergence, temperature, the three kinds of water, and log surface pressure, which uses
only the first level.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legval
from scipy.special import eval_legendre

from subgridbench.extras import optional
from subgridbench.hosts.climsim.archive import Array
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
_REFERENCE_TEMPERATURE = 300.0  # K; a warm reference keeps the implicit step stable
_VORTICITY, _DIVERGENCE, _TEMPERATURE, _PRESSURE = 0, 1, 2, 6
_SCALARS, _CLOUD = slice(2, 6), slice(4, 6)


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Points on the unit sphere, as (point, 3), from degrees."""
    north, east = np.deg2rad(latitude), np.deg2rad(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


class Dynamics:
    """Its resolution follows from the number of columns: T23 for ClimSim's 384."""

    def __init__(
        self, grid: VerticalGrid, latitude: Array, longitude: Array, time_step: float
    ) -> None:
        self._jax = jax = optional("jax", "simulate")
        dinosaur = optional("dinosaur", "simulate")
        keep_compiled_code()
        self._equations, self._levels = dinosaur.primitive_equations, grid
        self.truncation = int(np.ceil(np.sqrt(1.5 * len(latitude)))) - 1
        sphere = dinosaur.spherical_harmonic.Grid.construct(
            self.truncation, gaussian_nodes=int(np.ceil((3 * self.truncation + 1) / 4))
        )
        order, degree = sphere.modal_mesh
        self._shape = sphere.modal_shape
        self._modes = np.flatnonzero((abs(order) <= degree) & (degree <= self.truncation))
        degree = degree.ravel()[self._modes]
        self._laplacian = degree * (degree + 1.0)

        specs, units = dinosaur.units.SimUnits.from_si(), dinosaur.scales.units
        self._kelvin, self._speed, self._pascal, second = (
            float(specs.nondimensionalize(1.0 * unit))
            for unit in (units.degK, units.m / units.s, units.pascal, units.s)
        )
        self._step, self._seconds = time_step * second, time_step
        levels = dinosaur.hybrid_coordinates.HybridCoordinates(
            np.array(grid.a_interface) / 100, np.array(grid.b_interface)
        )
        self._equation = self._equations.PrimitiveEquationsHybrid(
            np.full(grid.levels, _REFERENCE_TEMPERATURE * self._kelvin),
            np.zeros(self._shape),  # the ground's push is added outside, once it is known
            dinosaur.coordinate_systems.CoordinateSystem(sphere, levels),
            specs,
            humidity_key=WATER[0],
        )
        self._explicit, self._implicit, self._advance = (
            jax.jit(function)
            for function in (self._explicit_terms, self._implicit_terms, self._ab3)
        )
        self._connect(dinosaur.spherical_harmonic, sphere, degree, latitude, longitude)
        self._ground = np.zeros(len(degree), np.float32)
        self._along_slope = np.zeros((grid.levels, 1), np.float32)

    def to_columns(self, state: Array) -> dict[str, Array]:
        u, v = np.split(self._wind_means @ np.hstack(list(state[:2])).T * self._speed**-1, 2)
        temperature, *water = (self._means @ field.T for field in state[_SCALARS])
        fields = {
            "state_t": temperature.astype(float) / self._kelvin + _REFERENCE_TEMPERATURE,
            **dict(zip(WATER, water, strict=True)),
            "state_u": u,
            "state_v": v,
            "state_ps": np.exp(self._means @ state[_PRESSURE, 0].astype(float)) / self._pascal,
        }
        return {name: np.asarray(values, float) for name, values in fields.items()}

    def from_columns(self, fields: Mapping[str, Array]) -> Array:
        """The smoothest spectral state that has these means."""
        origin = {"state_t": _REFERENCE_TEMPERATURE, "state_ps": 1 / self._pascal}
        return self.change({name: np.array(origin.get(name, 0.0)) for name in fields}, fields)

    def change(self, before: Mapping[str, Array], after: Mapping[str, Array]) -> Array:
        """What to add to a spectral state for its columns to go from `before` to `after`."""

        def of(name: str, unit: float = 1.0) -> Array:
            return ((after[name] - before[name]) * unit).astype(np.float32).T

        wind = np.hstack([of("state_u", self._speed), of("state_v", self._speed)])
        state = np.zeros((7, self._levels.levels, len(self._modes)), np.float32)
        state[:2] = np.split(wind @ self._wind_spread, 2, axis=1)
        for field, values in enumerate([of("state_t", self._kelvin), *map(of, WATER)], 2):
            state[field] = _spread(values, self._spread, self._constant)
        ratio = np.log(after["state_ps"] / before["state_ps"])
        state[_PRESSURE, 0] = _spread(ratio, self._spread, self._constant)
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
            total = self.tendency(state) + np.asarray(self._implicit(state))
            tendencies.append(weights @ total[_DIVERGENCE])
            profiles.append(fields["state_t"].mean(0))
        self._ground[:] = -np.mean(tendencies, 0)
        lapse = np.gradient(np.mean(profiles, 0) * self._kelvin, grid.nominal_pressure)
        self._along_slope[:, 0] = lapse * np.array(grid.b_mid) * REFERENCE_PRESSURE

    @property
    def geopotential(self) -> Array:
        """That of the ground (m2 s-2) by column, up to a constant."""
        return self._means @ (self._ground / self._laplacian.clip(1)) / self._speed**2

    def tendency(self, state: Array) -> Array:
        """The terms that are stepped explicitly."""
        terms = np.array(self._explicit(state))
        terms[_DIVERGENCE] += self._ground
        return terms

    def first_history(self, state: Array) -> Array:
        """What `step` remembers, for a state that has no past."""
        tendency = self.tendency(state)
        return np.stack([state, tendency, tendency])

    def step(self, state: Array, history: Array, change: Array) -> tuple[Array, Array]:
        """The state one step later, with `change` added over the step, and the next history."""
        tendency = self.tendency(state)
        after = np.array(self._advance(state, history, tendency, change))
        slope = self._along_slope * after[_PRESSURE, 0]
        after[_TEMPERATURE] -= slope
        after[:_PRESSURE] *= self._damping
        after[_TEMPERATURE] += slope
        return after, np.stack([state, tendency, history[1]])

    @cached_property
    def _damping(self) -> Array:
        """What diffusion leaves of each field, level and mode after one step."""
        pressure, size = self._levels.nominal_pressure, self._laplacian / self._laplacian.max()
        depth = np.log(SPONGE_BOTTOM / pressure).clip(0)
        sponge = depth / max(depth[0], 1.0) / SPONGE_TIME
        rate = np.tile(size**2 / DIFFUSION_TIME + np.outer(sponge, size), (_PRESSURE, 1, 1))
        rate[_CLOUD] += size / CLOUD_DIFFUSION_TIME
        return np.exp(-self._seconds * rate).astype(np.float32)

    def _ab3(self, state: Any, history: Any, tendency: Any, change: Any) -> Any:
        """Durran and Blossey's (2012) AI2*-AB3, which needs one tendency a step."""
        earlier, last, before_last = history
        explicit = (23 * tendency - 16 * last + 5 * before_last) / 12
        known = (
            state + change + self._step * (explicit + self._implicit_terms(0.75 * earlier - state))
        )
        return self._pack(self._equation.implicit_inverse(self._unpack(known), 1.25 * self._step))

    def _explicit_terms(self, state: Any) -> Any:
        return self._pack(self._equation.explicit_terms(self._unpack(state)))

    def _implicit_terms(self, state: Any) -> Any:
        return self._pack(self._equation.implicit_terms(self._unpack(state)))

    def _unpack(self, state: Any) -> Any:
        position = np.full(np.prod(self._shape), len(self._modes))
        position[self._modes] = np.arange(len(self._modes))
        padded = self._jax.numpy.pad(state, ((0, 0), (0, 0), (0, 1)))
        *winds_and_temperature, q, liquid, ice, pressure = padded[..., position].reshape(
            *state.shape[:2], *self._shape
        )
        tracers = dict(zip(WATER, (q, liquid, ice), strict=True))
        return self._equations.State(*winds_and_temperature, pressure[:1], tracers)

    def _pack(self, state: Any) -> Any:
        jnp = self._jax.numpy
        pressure = jnp.pad(
            state.log_surface_pressure, ((0, self._levels.levels - 1), (0, 0), (0, 0))
        )
        fields = [state.vorticity, state.divergence, state.temperature_variation]
        stacked = jnp.stack([*fields, *(state.tracers[name] for name in WATER), pressure])
        return stacked.reshape(*stacked.shape[:2], -1)[..., self._modes]

    def _connect(
        self, harmonics: Any, sphere: Any, degree: Array, latitude: Array, longitude: Array
    ) -> None:
        """Make the matrices that take the modes to the columns' means, and back."""
        east, sine = sphere.nodal_mesh
        nodes = unit_vectors(np.rad2deg(np.arcsin(sine)), np.rad2deg(east))
        cosines = np.einsum("cx,ijx->cij", unit_vectors(latitude, longitude), nodes)
        # By the addition theorem, the modes of this kernel are the harmonics' values at a column.
        kernels = legval(cosines, (2 * np.arange(self.truncation + 2) + 1) / (4 * np.pi))
        count = len(degree)
        basis = np.zeros((count, np.prod(self._shape)), np.float32)
        basis[np.arange(count), self._modes] = 1

        def transforms(kernels: Any, basis: Any) -> Any:
            wind = harmonics.get_cos_lat_vector(basis, 0 * basis, sphere, clip=False)
            return sphere.to_modal(kernels), *wind

        at_columns, *wind = (
            np.asarray(part, float).reshape(len(part), -1)
            for part in self._jax.jit(transforms)(kernels, basis.reshape(count, *self._shape))
        )
        # A cell is taken as a disc of the mean area, over which a harmonic averages to this share.
        edge = 1 - 2 / len(latitude)
        share = eval_legendre((degree - 1).clip(0), edge) - eval_legendre(degree + 1, edge)
        share /= (2 * degree + 1) * (1 - edge)
        means = at_columns[:, self._modes] * share
        u, v = (
            at_columns @ part.T * share / np.cos(np.deg2rad(latitude))[:, None] for part in wind
        )
        # The wind of a divergence is that of the same vorticity, turned by a right angle.
        wind_means = np.block([[u, v], [v, -u]])
        variance = (1 + self._laplacian) ** -1.5
        self._constant = np.where(degree == 0, 1 / means[:, degree == 0].mean(), 0).astype("f4")
        self._means, self._wind_means = means.astype(np.float32), wind_means.astype(np.float32)
        self._spread = _smoothest(means, variance)
        self._wind_spread = _smoothest(wind_means, np.tile(self._laplacian * variance, 2))


def _smoothest(means: Array, variance: Array) -> Array:
    """The right inverse of `means`, transposed, that is likeliest for modes of this variance."""
    weighted = means * variance
    # This little noise drops any pattern of columns that only huge modes could make.
    noise = 1e-3 * np.percentile((weighted * means).sum(0), 10) * np.eye(len(means))
    return np.linalg.solve(weighted @ means.T + noise, weighted).astype(np.float32)


def _spread(values: Array, matrix: Array, constant: Array) -> Array:
    """`values @ matrix`. The mean goes in apart, so that a uniform field stays uniform."""
    mean = values.mean(-1, keepdims=True)
    return (values - mean) @ matrix + mean * constant
