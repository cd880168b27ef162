"""The surface and the trace gases, fitted column by column to the dataset's snapshots.

Ice, snow, albedo and gases follow their annual cycle. The fluxes follow bulk formulas whose
coefficients are fitted for each column. Over land and sea ice the skin temperature also follows
the sun and the air, and sunlight adds to the fluxes. That stands in for a land model.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import lsq_linear

from subgridbench.coupled.truth import harmonics
from subgridbench.hosts.climsim.archive import Archive, Array
from subgridbench.hosts.climsim.sun import sunlight
from subgridbench.physics.constants import (
    DAY,
    DRY_GAS_CONSTANT,
    LATENT_HEAT_VAPORISATION,
    SPECIFIC_HEAT,
    VAPOUR_GAS_CONSTANT,
)

FLUXES = ("pbuf_LHFLX", "pbuf_SHFLX", "pbuf_TAUX", "pbuf_TAUY", "cam_in_LWUP")
GASES = ("pbuf_ozone", "pbuf_CH4", "pbuf_N2O")
ALBEDOS = ("cam_in_ALDIF", "cam_in_ALDIR", "cam_in_ASDIF", "cam_in_ASDIR")
_SEASONAL = (*GASES, "cam_in_ICEFRAC", "cam_in_LANDFRAC", "cam_in_SNOWHICE", "cam_in_SNOWHLAND")
NEEDS = (*FLUXES, *ALBEDOS, *_SEASONAL)

_STEFAN_BOLTZMANN = 5.670374e-8  # W m-2 K-4
_GUST = 3.0  # m s-1, added in quadrature to the wind
_EXCHANGE = (2e-4, 1e-2)  # the range of a bulk coefficient; the open ocean has about 1.1e-3
_MOST_DRAG = 3e-2
_MOST_FOLLOWING = 0.9  # K of skin temperature for each K of air, so that the surface still anchors
_LEAST_ICE = 0.01
_FREE = (-np.inf, np.inf)

Term = tuple[ArrayLike, tuple[ArrayLike, ArrayLike]]
"""One predictor of a linear fit, and the least and greatest coefficient that it may have."""


class Surface:
    """Times are in days since the start of a year: one number, or one for each snapshot."""

    def __init__(self, archive: Archive, time_step: float) -> None:
        self._places = archive.latitude, archive.longitude
        self._lowest = archive.grid.a_mid[-1], archive.grid.b_mid[-1]
        self._half_step = time_step / 2 / DAY
        fields, days = archive.fields, archive.days
        self._cycles = {name: archive.seasonal(name) for name in _SEASONAL}
        self._ranges = {name: (fields[name].min(0), fields[name].max(0)) for name in _SEASONAL}
        self._solid = (fields["cam_in_LANDFRAC"] + fields["cam_in_ICEFRAC"]).max(0).clip(1e-6, 1)

        self._albedos, self._albedo_ranges = {}, {}
        for name in ALBEDOS:
            lit = (self._sun(days)[0] > 0) & (fields[name] < 1)  # it is stored as 1 at night
            self._albedos[name] = _fit(self._albedo_terms(days), fields[name], lit)
            self._albedo_ranges[name] = fields[name].min(0), (fields[name] * lit).max(0)

        skin = (fields["cam_in_LWUP"] / _STEFAN_BOLTZMANN) ** 0.25
        self._skin = _fit(self._skin_terms(days, fields), skin)
        # The fluxes are fitted on the fitted skin temperature, which is all that a run has.
        heat, vapour, drag = self._flux_terms(days, fields, self._skin_temperature(days, fields))
        self._heat = _fit(heat, fields["pbuf_SHFLX"])
        self._vapour = _fit(vapour, fields["pbuf_LHFLX"])
        wind = np.concatenate([fields[name][..., -1] for name in ("state_u", "state_v")])
        stress = np.concatenate([fields["pbuf_TAUX"], fields["pbuf_TAUY"]])
        self._drag = _fit([(-np.tile(x, (2, 1)) * wind, limits) for x, limits in drag], stress)

    def boundary(self, days: ArrayLike) -> dict[str, Array]:
        """The inputs of a model that depend only on the time."""
        fields = {name: self._cycles[name].at(days).clip(*self._ranges[name]) for name in _SEASONAL}
        water, ice = 1 - fields["cam_in_LANDFRAC"], fields["cam_in_ICEFRAC"]
        ice = np.where(ice < _LEAST_ICE, 0, np.minimum(ice, water).clip(0))
        fields["cam_in_ICEFRAC"], fields["cam_in_OCNFRAC"] = ice, (water - ice).clip(0)
        fields["cam_in_SNOWHICE"] = fields["cam_in_SNOWHICE"] * (ice > 0)
        fields["pbuf_COSZRS"], fields["pbuf_SOLIN"] = self._sun(days)
        terms = self._albedo_terms(days)
        for name in ALBEDOS:
            albedo = _apply(terms, self._albedos[name]).clip(*self._albedo_ranges[name])
            fields[name] = np.where(fields["pbuf_COSZRS"] > 0, albedo, 1.0)
        return fields

    def exchange(self, days: ArrayLike, air: Mapping[str, Array]) -> tuple[dict[str, Array], Array]:
        """The `FLUXES` under this air, and the stress for each m/s of wind (kg m-2 s-1)."""
        skin = self._skin_temperature(days, air)
        heat, vapour, drag_terms = self._flux_terms(days, air, skin)
        drag = _apply(drag_terms, self._drag)
        return {
            "pbuf_LHFLX": _apply(vapour, self._vapour),
            "pbuf_SHFLX": _apply(heat, self._heat),
            "pbuf_TAUX": -drag * air["state_u"][..., -1],
            "pbuf_TAUY": -drag * air["state_v"][..., -1],
            "cam_in_LWUP": _STEFAN_BOLTZMANN * skin**4,
        }, drag

    def _sun(self, days: ArrayLike) -> tuple[Array, Array]:
        """ClimSim's sun is that of the middle of the step."""
        return sunlight(np.add(days, self._half_step), *self._places)

    def _albedo_terms(self, days: ArrayLike) -> list[Term]:
        low_sun = np.exp(-4 * self._sun(days)[0])  # water reflects more of a low sun
        return [*((season, _FREE) for season in _seasons(days, 1)), (low_sun, (0, 1))]

    def _skin_terms(self, days: ArrayLike, air: Mapping[str, Array]) -> list[Term]:
        return [
            *((season, _FREE) for season in _seasons(days, 2)),
            (self._sun(days)[1], (0, 0.05 * self._solid)),
            (air["state_t"][..., -1] - 280, (0, _MOST_FOLLOWING * np.sqrt(self._solid))),
        ]

    def _skin_temperature(self, days: ArrayLike, air: Mapping[str, Array]) -> Array:
        return _apply(self._skin_terms(days, air), self._skin)

    def _flux_terms(
        self, days: ArrayLike, air: Mapping[str, Array], skin: Array
    ) -> tuple[list[Term], list[Term], list[Term]]:
        """The predictors of sensible heat, latent heat and drag."""
        temperature, vapour, u, v = (
            air[name][..., -1] for name in ("state_t", "state_q0001", "state_u", "state_v")
        )
        surface_pressure = air["state_ps"]
        pressure = self._lowest[0] + self._lowest[1] * surface_pressure
        flow = pressure / (DRY_GAS_CONSTANT * temperature) * np.sqrt(u**2 + v**2 + _GUST**2)
        potential = temperature * (surface_pressure / pressure) ** (
            DRY_GAS_CONSTANT / SPECIFIC_HEAT
        )
        excess = skin - potential
        unstable = (1 + np.tanh(excess / 2)) / 2
        deficit = _saturation(skin, surface_pressure) - vapour
        sun, land = self._sun(days)[1], self._solid
        offset: Term = (1.0, (-100 * land - 20, 100 * land + 20))
        return (
            [
                offset,
                (sun, (0, land)),
                (SPECIFIC_HEAT * flow * excess.clip(min=0), _EXCHANGE),
                (SPECIFIC_HEAT * flow * excess.clip(max=0), _EXCHANGE),
            ],
            [
                offset,
                *((sun * season, (-land, land)) for season in _seasons(days, 1)),
                (LATENT_HEAT_VAPORISATION * flow * deficit, (0, _EXCHANGE[1])),
            ],
            [(flow * share, (_EXCHANGE[0], _MOST_DRAG)) for share in (unstable, 1 - unstable)],
        )


def _seasons(days: ArrayLike, count: int) -> list[Array]:
    return list(np.moveaxis(harmonics(days, count), -1, 0)[..., None])


def _saturation(temperature: Array, pressure: Array) -> Array:
    """Specific humidity over sea water: 98 % of Bolton's (1980) value over fresh water."""
    vapour_pressure = 611.2 * np.exp(17.67 * (temperature - 273.15) / (temperature - 29.65))
    return 0.98 * DRY_GAS_CONSTANT / VAPOUR_GAS_CONSTANT * vapour_pressure / pressure


def _fit(terms: Sequence[Term], values: Array, used: Array | None = None) -> Array:
    """Bounded least squares in each column, as (term, column). `values` is (snapshot, column)."""
    predictors = np.stack([np.broadcast_to(x, values.shape) for x, _ in terms], -1, dtype=float)
    low, high = (
        np.stack([np.broadcast_to(limits[end], values.shape[1]) for _, limits in terms], -1)
        for end in (0, 1)
    )
    used = np.ones(values.shape, bool) if used is None else used
    scale = np.sqrt(np.mean(predictors**2, (0, 1))).clip(1e-12)
    # A slight pull towards zero on all but the first term settles those that a column never varies.
    ridge = 0.1 * np.eye(len(terms))[1:]
    fits = [
        lsq_linear(
            np.vstack([predictors[rows, column] / scale, ridge]),
            np.append(values[rows, column], np.zeros(len(ridge))),
            (low[column] * scale, high[column] * scale),
            method="bvls",
        ).x
        for column, rows in enumerate(used.T)
    ]
    return np.transpose(fits / scale)


def _apply(terms: Sequence[Term], coefficients: Array) -> Array:
    return np.asarray(sum(x * row for (x, _), row in zip(terms, coefficients, strict=True)))
