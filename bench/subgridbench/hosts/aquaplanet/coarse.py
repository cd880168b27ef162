"""The planet at T21, open to a model in a band of latitudes and at the lowest levels."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.coupled.host import Fields
from subgridbench.extras import optional
from subgridbench.hosts.aquaplanet.exchange import EAST, HEAT, NORTH, WATER, Exchange
from subgridbench.hosts.aquaplanet.planet import LEVELS, Arrays, Planet, total_of
from subgridbench.hosts.speedy.physics import KEEP_BARRIERS

TRUNCATION = 21
OPEN_LEVELS = 12
MOVED = (HEAT, WATER, EAST, NORTH)

Spectral = list[NDArray[Any]]
"""The core's prognostic variables."""


@cache
def _planet() -> Planet:
    optional("jcm", "simulate")
    return Planet(TRUNCATION)


class CoarsePlanet:
    """Fields are those of the band, as `(column[, level])`. Longitude varies fastest.

    Attributes:
        rows: The band's latitudes, in degrees.
        latitude, longitude, area: By column.
        share: The model's share of the physics, by column.
    """

    def __init__(self, exchange: Exchange) -> None:
        self.planet, self._exchange = _planet(), exchange
        import jax

        self._shape = lons, lats = self.planet.model.coords.horizontal.nodal_shape
        self._band = slice(lats // 2 - len(exchange.join), lats // 2 + len(exchange.join))
        sine, weight = np.polynomial.legendre.leggauss(lats)
        self._radians = np.arcsin(sine)
        self.rows = np.rad2deg(self._radians[self._band])
        self.latitude, self.area = np.repeat(self.rows, lons), np.repeat(weight[self._band], lons)
        self.longitude = np.tile(np.arange(lons) * 360.0 / lons, len(self.rows))
        self.share = np.repeat(np.array([*exchange.join[::-1], *exchange.join], np.float32), lons)
        self._form = jax.tree.structure(self.planet.model.initial_state())
        self._advance = jax.jit(self._trace_advance, compiler_options=KEEP_BARRIERS)
        self._diagnose = jax.jit(self._trace_diagnose)

    def advance(self, spectral: Spectral, given: Fields | None = None) -> tuple[Spectral, Fields]:
        """Three hours on, with the tendencies `given` held fixed; or else under its own physics.

        The means over that time hold the planet's own targets and surface fluxes, the tendencies
        that were applied, and the share of steps whose drying was cut.
        """
        nothing = np.zeros((len(self.share), OPEN_LEVELS), np.float32)
        share = nothing if given is None else nothing + self.share[:, None]
        held = {name: self._on_globe((given or {}).get(name, nothing)) for name in MOVED}
        after, means = self._advance(spectral, held, self._on_globe(share))
        return list(map(np.asarray, after)), self._in_band(means)

    def fields(self, spectral: Spectral) -> Fields:
        """The task's state, with negative humidity raised to zero."""
        return self._in_band(self._diagnose(spectral))

    def _trace_advance(self, spectral: Spectral, held: Arrays, share: Any) -> tuple[Any, Arrays]:
        import jax

        def combine(grid: Any, parts: Mapping[str, Any]) -> tuple[Any, Arrays]:
            own, total = self._exchange.own(parts), total_of(parts)
            replaced = self._exchange.replaced(own)
            wanted = {n: getattr(total, n) + share * (held[n] - replaced.get(n, 0)) for n in MOVED}
            used = self.planet.limited(grid, total.copy(**wanted))
            applied = {name: getattr(used, name) for name in (HEAT, WATER)}
            return used, own | applied | {"drying": 1.0 * (wanted[WATER] < applied[WATER])}

        after, means = self.planet.interval(jax.tree.unflatten(self._form, spectral), combine)
        return jax.tree.leaves(after), means

    def _trace_diagnose(self, spectral: Spectral) -> Arrays:
        import jax
        import jcm.constants
        from jcm.physics_interface import verify_state

        model, state = self.planet.model, jax.tree.unflatten(self._form, spectral)
        grid = verify_state(model.dycore.to_physics_state(state))
        omega = model.dycore.physics_fields(state, grid)["omega"]
        surface = grid.normalized_surface_pressure * jcm.constants.p0
        pressure = np.asarray(model.coords.vertical.centers)[:, None, None] * surface
        return {"PS": surface, **self._exchange.state(grid, omega, pressure, self._radians)}

    def _on_globe(self, profiles: NDArray[Any]) -> NDArray[np.float32]:
        whole = np.zeros((LEVELS, *self._shape), np.float32)
        whole[-OPEN_LEVELS:, :, self._band] = profiles.reshape(len(self.rows), -1, OPEN_LEVELS).T
        return whole

    def _in_band(self, arrays: Arrays) -> Fields:
        def cut(values: NDArray[np.float32]) -> NDArray[np.float32]:
            band = values[..., self._band].T
            columns = band.reshape(len(self.share), *band.shape[2:])
            return np.ascontiguousarray(columns[:, -OPEN_LEVELS:] if values.ndim == 3 else columns)

        return {name: cut(np.asarray(values, np.float32)) for name, values in arrays.items()}
