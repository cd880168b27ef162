"""Dinosaur's dry primitive equations on sigma levels, rearranged to run faster on a CPU.

Dinosaur keeps the level as the first axis, and spends a third of a step at this resolution on
transposing arrays. Here the level is the last axis, so that every transform and every vertical
operator is a plain matrix product. The matrices are built from Dinosaur's own operators, and the
results agree with its results to rounding. Importing this module imports JAX.

Spectral arrays are (zonal wavenumber, total wavenumber, level). Grid arrays are (longitude,
latitude, level). As in Dinosaur, the temperature is the departure from the reference temperature,
and winds and gradients are multiplied by the cosine of the latitude.
"""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from dinosaur import primitive_equations, time_integration
from numpy.typing import ArrayLike, NDArray

HUMIDITY = "specific_humidity"


class Spectral(NamedTuple):
    vorticity: Any
    divergence: Any
    temperature: Any
    humidity: Any
    log_pressure: Any


class _Sphere:
    """The transforms. Each is a Legendre stage and a Fourier stage, with derivatives built in."""

    def __init__(self, grid: Any) -> None:
        basis = grid.spherical_harmonics.basis
        legendre, fourier, weight = (np.asarray(x, float) for x in (basis.p, basis.f, basis.w))
        zonal, total = grid.modal_shape
        unit = np.broadcast_to(np.eye(total, dtype=np.float32)[:, None], (total, zonal, total))
        north, north_flux = (
            np.asarray(operator(unit), float).transpose(1, 2, 0) / grid.radius
            for operator in (grid.cos_lat_d_dlat, grid.sec_lat_d_dlat_cos2)
        )
        east = np.asarray(grid.d_dlon(np.eye(zonal, dtype=np.float32)), float) / grid.radius
        self._partner = np.abs(east).argmax(1)  # the sine of each cosine, and the reverse
        self._wavenumber = _single(east[np.arange(zonal), self._partner])[:, None, None]
        self._fourier = _single(fourier)

        eigenvalues, secant2 = (
            np.asarray(x, float) for x in (grid.laplacian_eigenvalues, grid.sec2_lat)
        )
        self.laplacian, self.secant2 = _single(eigenvalues)[:, None], _single(secant2)[:, None]
        inverse = np.append(0, 1 / eigenvalues[1:])
        self._value, self._north = _single(legendre), _single(legendre @ north)
        self._potential = _single(legendre * inverse)
        self._potential_north = _single(legendre @ north * inverse)

        self.kept = _single(np.arange(total) < total - 1)[:, None]  # the last serves derivatives
        analysis = (legendre * weight[:, None]).swapaxes(1, 2)
        self._analysis = _single(analysis * self.kept)
        self._flux = _single(analysis * secant2 * self.kept)
        self._north_flux = _single(north_flux @ (analysis * secant2) * self.kept)

    def to_grid(self, x: Any) -> Any:
        return self._to_longitudes(self._value @ x)

    def to_spectral(self, x: Any) -> Any:
        return self._analysis @ self._to_waves(x)

    def gradient(self, x: Any) -> tuple[Any, Any]:
        east, north = self._east(self._value @ x), self._north @ x
        return self._to_longitudes(east), self._to_longitudes(north)

    def wind(self, vorticity: Any, divergence: Any) -> tuple[Any, Any]:
        u = self._east(self._potential @ divergence) - self._potential_north @ vorticity
        v = self._east(self._potential @ vorticity) + self._potential_north @ divergence
        return self._to_longitudes(u), self._to_longitudes(v)

    def curl_and_divergence(self, east: Any, north: Any) -> tuple[Any, Any]:
        east, north = self._to_waves(east), self._to_waves(north)
        return (
            self._flux @ self._east(north) - self._north_flux @ east,
            self._flux @ self._east(east) + self._north_flux @ north,
        )

    def source_less_divergence(self, source: Any, east: Any, north: Any) -> Any:
        source, east, north = map(self._to_waves, (source, east, north))
        return (
            self._analysis @ (source - self.secant2 * self._east(east)) - self._north_flux @ north
        )

    def _east(self, waves: Any) -> Any:
        return self._wavenumber * waves[self._partner]

    def _to_longitudes(self, waves: Any) -> Any:
        return _along_first(self._fourier, waves)

    def _to_waves(self, x: Any) -> Any:
        return _along_first(self._fourier.T, x)


class _Equations(time_integration.ImplicitExplicitODE):
    """The terms of Dinosaur's `PrimitiveEquations` with an isothermal reference state."""

    def __init__(self, original: Any) -> None:
        self._original, self._sphere = original, _Sphere(original.coords.horizontal)
        sigma, constants = original.coords.vertical, original.physics_specs
        (self._reference,) = _single(np.unique(original.reference_temperature))
        self._gas_constant, self._kappa = _single([constants.R, constants.kappa])
        self._coriolis = _single(original.coriolis_parameter[0])[:, None]
        self._orography = _single(original.orography_tendency())[..., None] * self._sphere.kept

        # Matrices that act on a profile from the right. Level k is above level k + 1.
        thickness, last_column = sigma.layer_thickness, ((0, 0), (0, 1))
        down_to = np.triu(np.ones((sigma.layers, sigma.layers))) * thickness[:, None]
        velocity = (np.cumsum(thickness) * thickness[:, None] - down_to)[:, :-1]
        self._thickness = _single(thickness)[:, None]
        self._rate_below = _single(np.pad(-0.5 * velocity / sigma.center_to_center, last_column))
        self._step_below = _single(np.pad(np.diff(np.eye(sigma.layers)), last_column))
        self._rate_above = np.roll(self._rate_below, 1, axis=1)
        self._step_above = np.roll(self._step_below, 1, axis=1)
        weighted = down_to * primitive_equations.get_sigma_ratios(sigma)
        self._omega = _single((weighted + np.pad(weighted, ((0, 0), (1, 0)))[:, :-1]) / thickness)
        self._geopotential = primitive_equations.get_geopotential_weights_sigma(
            sigma, constants.R
        ).T
        self._cooling = primitive_equations.get_temperature_implicit_weights_sigma(
            sigma, original.reference_temperature, constants.kappa
        ).T

    def explicit_terms(self, state: Spectral) -> Spectral:
        sphere = self._sphere
        u, v = sphere.wind(state.vorticity, state.divergence)
        east, north = sphere.gradient(state.log_pressure)
        vorticity, divergence, temperature, humidity = map(sphere.to_grid, state[:4])
        across = (u * east + v * north) * sphere.secant2  # the wind across the isobars
        outflow = across + divergence
        below, above = _in_column(outflow, self._rate_below), _in_column(outflow, self._rate_above)

        def vertical_advection(x: Any) -> Any:
            return below * _in_column(x, self._step_below) + above * _in_column(x, self._step_above)

        def transport(x: Any, source: Any) -> Any:
            local = source + x * divergence + vertical_advection(x)
            return sphere.source_less_divergence(local, u * x, v * x)

        absolute, pressure_force = vorticity + self._coriolis, self._gas_constant * temperature
        curl, spread = sphere.curl_and_divergence(
            vertical_advection(u) + v * absolute - pressure_force * east,
            vertical_advection(v) - u * absolute - pressure_force * north,
        )
        kinetic = sphere.to_spectral((u * u + v * v) * (sphere.secant2 / 2))
        adiabatic = self._reference * (across - _in_column(across, self._omega))
        adiabatic += temperature * (across - _in_column(outflow, self._omega))
        return Spectral(
            vorticity=curl,
            divergence=spread - sphere.laplacian * kinetic + self._orography,
            temperature=transport(temperature, self._kappa * adiabatic),
            humidity=transport(humidity, 0.0),
            log_pressure=-sphere.to_spectral(_in_column(across, self._thickness)),
        )

    def implicit_terms(self, state: Spectral) -> Spectral:
        return Spectral(
            vorticity=jnp.zeros_like(state.vorticity),
            divergence=self._gravity_wave_force(state.temperature, state.log_pressure),
            temperature=-_in_column(state.divergence, self._cooling),
            humidity=jnp.zeros_like(state.humidity),
            log_pressure=-_in_column(state.divergence, self._thickness),
        )

    def implicit_inverse(self, state: Spectral, step_size: float) -> Spectral:
        """Eliminate temperature and pressure, and solve for the divergence of each wavenumber."""
        coupling = self._cooling @ self._geopotential
        coupling += self._thickness.astype(float) * self._gas_constant * self._reference
        system = np.eye(len(coupling)) - step_size**2 * self._sphere.laplacian[..., None] * coupling
        force = self._gravity_wave_force(state.temperature, state.log_pressure)
        known = (state.divergence + step_size * force).swapaxes(0, 1)
        divergence = (known @ _single(np.linalg.inv(system))).swapaxes(0, 1)
        return state._replace(
            divergence=divergence,
            temperature=state.temperature - step_size * _in_column(divergence, self._cooling),
            log_pressure=state.log_pressure - step_size * _in_column(divergence, self._thickness),
        )

    def _gravity_wave_force(self, temperature: Any, log_pressure: Any) -> Any:
        pressure = self._gas_constant * self._reference * log_pressure
        return -self._sphere.laplacian * (_in_column(temperature, self._geopotential) + pressure)


def faster(dycore: Any) -> Any:
    """A copy of jcm's dynamical core that steps these equations. Its filters stay jcm's."""
    seconds = float(dycore.dt_nondim)
    step = time_integration.imex_rk_sil3(_Equations(dycore.primitive), seconds)

    def advance(state: Any) -> Any:
        fields = [state.vorticity, state.divergence, state.temperature_variation]
        fields += [state.tracers[HUMIDITY], state.log_surface_pressure]
        after = step(Spectral(*(jnp.moveaxis(x, 0, -1) for x in fields)))
        after = Spectral(*(jnp.moveaxis(x, -1, 0) for x in after))
        return state.replace(
            vorticity=after.vorticity,
            divergence=after.divergence,
            temperature_variation=after.temperature,
            log_surface_pressure=after.log_pressure,
            tracers={HUMIDITY: after.humidity},
            sim_time=state.sim_time + seconds,
        )

    changed = copy.copy(dycore)
    changed._dynamics_step_fn = advance
    return changed


def _single(values: ArrayLike) -> NDArray[np.float32]:
    return np.asarray(values, np.float32)


def _along_first(matrix: NDArray[Any], x: Any) -> Any:
    return jnp.matmul(matrix, x.reshape(len(x), -1)).reshape(len(matrix), *x.shape[1:])


def _in_column(x: Any, matrix: NDArray[Any]) -> Any:
    return (x.reshape(-1, len(matrix)) @ _single(matrix)).reshape(*x.shape[:-1], -1)
