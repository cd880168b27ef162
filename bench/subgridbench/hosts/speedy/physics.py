"""The column physics of the climsim-mini host: SPEEDY's schemes, averaged over subcolumns.

SPEEDY's convection and clouds switch on and off, which no small network can learn. As in the
multiscale model behind ClimSim, the target is therefore a mean over several columns that share
one large-scale state. Here each is the host's column plus a fixed perturbation, so the mean is
a function of the present state and boundary conditions alone.

Arrays are JAX's, laid out as in jcm: `(level, lon, lat)`, top first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# jcm's names for SPEEDY's schemes, in the order in which they must run. The surface scheme sits
# inside the radiation because it gives the upward longwave flux.
BOUNDARY = ("flags", "forcing")
MOIST = ("humidity", "convection", "condensation", "clouds")
SURFACE = "surface"
RADIATION = ("radiation_sw", "radiation_lw_down", SURFACE, "radiation_lw_up")
MIXING = "vertical_diffusion"

GRAMS_PER_CUBIC_METRE = 1.0e6  # of liquid water
CLEAR_WEIGHT = 1.0e-3  # keeps the cover-weighted cloud top defined under a clear sky

KEEP_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander"}
"""Compiler options without which XLA drops the barriers between the schemes."""

Diagnostics = dict[str, Any]


@dataclass(frozen=True)
class Subcolumns:
    """The fixed departures of the subcolumns from the host's column, in opposite pairs."""

    pairs: int = 4
    temperature: float = 1.0  # K, standard deviation in the lower troposphere
    humidity: float = 0.2  # the same, as a share of the host's humidity

    def departures(self, sigma: NDArray[np.float64]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the departures of temperature (K) and humidity (share), `(subcolumn, level)`.

        At each level the pairs sample a sine at evenly spaced phases, which gives the stated
        deviation exactly and needs no random numbers. The phase turns with height, so distant
        levels are only partly correlated, and twice as fast for temperature as for humidity.
        The departures fade out between sigma 0.4 and 0.1.
        """
        phase = np.pi * (np.arange(self.pairs)[:, None] + 0.25) / self.pairs
        amplitude = np.sqrt(2.0) * np.clip((sigma - 0.1) / 0.3, 0.0, 1.0)
        turn = np.pi * (1.0 - sigma)
        warm = self.temperature * amplitude * np.sin(3.0 * phase + 2.0 * turn)
        moist = self.humidity * amplitude * np.sin(phase + turn)
        return np.concatenate([warm, -warm]), np.concatenate([moist, -moist])


def run_schemes(
    model: Any, categories: Sequence[str], grid: Any, forcing: Any, earlier: Diagnostics
) -> tuple[dict[str, Any], Diagnostics]:
    """Run these SPEEDY schemes in order; return the tendency of each, and the diagnostics.

    `earlier` holds the diagnostics of schemes already run in this step, never in the last.
    That removes two memories which no input shows: jcm reuses clouds and shortwave heating for
    three steps, and has the ground reflect 2 % of the last step's outgoing longwave flux.
    """
    terms = {term.category: term for term in model.physics.terms}
    diagnostics = {**earlier, "_dt_seconds": float(model.dt_si.m)}
    tendencies, grid = {}, _computed_once(grid)
    for name in categories:
        found = terms[name](grid, diagnostics, forcing, model.terrain)
        tendencies[name], diagnostics = _computed_once(found)
    return tendencies, diagnostics


def _computed_once(fields: Any) -> Any:
    """Put a barrier after each field.

    XLA would otherwise work out a column's cloud again for each level and band that uses it,
    which nearly doubles the cost of the physics.
    """
    import jax

    return jax.tree.map(lambda x: jax.lax.optimization_barrier(x) if np.ndim(x) > 1 else x, fields)


def reference_targets(model: Any, departures: Any, grid: Any, forcing: Any) -> Diagnostics:
    """Return the targets: the effect of every scheme except the turbulent surface fluxes."""
    import jax

    _, boundary = run_schemes(model, BOUNDARY, grid, forcing, {})

    def one_subcolumn(departure: tuple[Any, Any]) -> Diagnostics:
        warm, moist = (profile[:, None, None] for profile in departure)
        subcolumn = grid.copy(
            temperature=grid.temperature + warm,
            specific_humidity=grid.specific_humidity * (1.0 + moist),
        )
        parts, found = run_schemes(model, (*MOIST, MIXING), subcolumn, forcing, boundary)
        clouds = found["_shortwave_rad"]
        return {
            "heating": sum(part.temperature for part in parts.values()),
            "moistening": sum(part.specific_humidity for part in parts.values()),
            "rain": found["_convection"].precnv + found["_condensation"].precls,  # g m-2 s-1
            "cover": clouds.cloudc,
            "stratiform": clouds.cloudstr,
            "water": clouds.qcloud,
            "top": clouds.icltop * (clouds.cloudc + CLEAR_WEIGHT),
        }

    mean = {name: x.mean(axis=0) for name, x in jax.lax.map(one_subcolumn, departures).items()}

    # Radiation is five sixths of SPEEDY's cost, so it runs once, under the mean cloud.
    clouds = boundary["_shortwave_rad"].copy(
        cloudc=mean["cover"],
        cloudstr=mean["stratiform"],
        qcloud=mean["water"],
        icltop=(mean["top"] / (mean["cover"] + CLEAR_WEIGHT)).round().astype(np.int32),
    )
    parts, found = run_schemes(
        model, ("humidity", *RADIATION), grid, forcing, {**boundary, "_shortwave_rad": clouds}
    )
    del parts[SURFACE]
    return {
        "ptend_t": mean["heating"] + sum(part.temperature for part in parts.values()),
        "ptend_q0001": mean["moistening"],
        "cam_out_NETSW": found["_shortwave_rad"].rsns,
        "cam_out_FLWDS": found["_surface_flux"].rlds,
        "cam_out_PRECC": mean["rain"] / GRAMS_PER_CUBIC_METRE,
    }


def surface_exchange(model: Any, grid: Any, forcing: Any) -> tuple[Any, dict[str, Any]]:
    """Return the tendency due to the turbulent surface fluxes, and the boundary inputs.

    Both come from the unperturbed column. The land's skin temperature needs the radiation that
    reaches the ground, and takes it from that column too, never from the targets.
    """
    tendencies, diagnostics = run_schemes(model, BOUNDARY + MOIST + RADIATION, grid, forcing, {})
    fluxes, exchange = diagnostics["_surface_flux"], diagnostics["surface_exchange"]
    land = model.terrain.fmask
    ice = forcing.sice_am.clip(0.0, 1.0)  # SPEEDY's is a share of the sea, ClimSim's of the cell
    return tendencies[SURFACE], {
        "pbuf_SOLIN": diagnostics["_shortwave_rad"].fsol,
        "pbuf_LHFLX": exchange.latent_heat_flux,
        "pbuf_SHFLX": exchange.sensible_heat_flux,
        "pbuf_TAUX": fluxes.ustr,  # on the air, so against the wind, as in ClimSim
        "pbuf_TAUY": fluxes.vstr,
        "cam_in_ASDIR": diagnostics["_mod_radcon"].albsfc,
        "cam_in_LWUP": fluxes.rlus,
        "cam_in_ICEFRAC": (1.0 - land) * ice,
        "cam_in_LANDFRAC": land,
        "cam_in_OCNFRAC": (1.0 - land) * (1.0 - ice),
    }
