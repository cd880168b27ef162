"""Subgrid processes from the 3x3 columns around the target (Wang, Yuval and O'Gorman 2022).

Fluxes are on mid-levels, per unit area and positive upward. With C the convergence of a flux (none
passes the top or the bottom), D implicit diffusion, and P the tendency of precipitating water,

    qT:    C(qT_flux) + C(qT_sedimentation) - P + D(qT)
    T:     radiative_heating + (C(energy_flux) - Ls C(qT_sedimentation) + Lv P) / cp + D(T + gz/cp)
    u, v:  C(u_flux) + D(u),  C(v_flux) + D(v)

The state does not split qT into vapour and cloud, so T changes as the liquid static energy does.
One step is x + dt (g + tendency), with g the recorded change less the true targets' tendency.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.physics.constants import (
    DAY,
    LATENT_HEAT_FUSION,
    LATENT_HEAT_VAPORISATION,
    SPECIFIC_HEAT,
)
from subgridbench.physics.fluxes import diffusion, dry_adiabatic_step, flux_convergence
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.definition import (
    COUPLED_RAIN,
    HOST_PHYSICS,
    Diagnostic,
    Fields,
    Prognostic,
    Task,
    Track,
    Variable,
    by_name,
    from_host,
    host_track,
)
from subgridbench.tasks.diagnostics import (
    RAIN_THRESHOLD,
    negative_water_diagnostics,
    precipitation_diagnostics,
)
from subgridbench.tasks.regimes import RegimeDefinition, RegimeFamily, classes

_TYPICAL_TEMPERATURE = 260.0  # K: gives diffusion a density in a dataset without T
_DIFFUSIVITY_THRESHOLD = 0.01  # m2 s-1

_STATE = by_name(
    Variable("T", "K", "air temperature", plausible=(80, 400)),
    Variable(
        "qT", "kg kg-1", "non-precipitating water", plausible=(-0.01, 0.1), display=(1000, "g/kg")
    ),
    Variable("u", "m s-1", "eastward wind", plausible=(-500, 500)),
    Variable("v", "m s-1", "northward wind", plausible=(-500, 500)),
)
_OTHER = by_name(
    Variable("w", "m s-1", "upward wind", plausible=(-100, 100)),
    Variable("divergence", "s-1", "divergence of the horizontal wind", plausible=(-1, 1)),
    Variable("PS", "Pa", "surface pressure", False, (2e4, 1.2e5)),
    Variable(
        "precipitation",
        "kg m-2 s-1",
        "surface precipitation",
        False,
        (-1e-3, 1),
        display=(DAY, "mm/day"),
    ),
)


def _signed(
    name: str, units: str, long_name: str, limit: float, display: tuple[float, str] | None = None
) -> Variable:
    return Variable(name, units, long_name, plausible=(-limit, limit), signed=True, display=display)


_TARGETS = by_name(
    _signed(
        "qp_microphysics",
        "kg kg-1 s-1",
        "tendency of precipitating water by microphysics",
        1e-3,
        (1000 * DAY, "g/kg/day"),
    ),
    _signed("qT_flux", "kg m-2 s-1", "upward subgrid advective flux of qT", 1, (DAY, "mm/day")),
    Variable(
        "qT_sedimentation",
        "kg m-2 s-1",
        "upward subgrid flux of qT by falling cloud ice",
        plausible=(-1, 1),
        display=(DAY, "mm/day"),
    ),
    _signed("radiative_heating", "K s-1", "heating by radiation", 0.05, (DAY, "K/day")),
    _signed("energy_flux", "W m-2", "upward subgrid advective flux of liquid static energy", 1e6),
    Variable("diffusivity", "m2 s-1", "turbulent diffusivity", plausible=(-1, 1e6)),
    _signed("u_flux", "N m-2", "upward subgrid advective flux of eastward momentum", 1e3),
    _signed("v_flux", "N m-2", "upward subgrid advective flux of northward momentum", 1e3),
)
_HOSTS_OWN = ("qp_microphysics", "radiative_heating", "energy_flux")
_FROM_HOST = by_name(*(from_host(_TARGETS[name]) for name in _HOSTS_OWN))
_FLUXES = ("qT_flux", "qT_sedimentation", "energy_flux", "u_flux", "v_flux")

# For each prognostic, the factor on each target: on its convergence, if it is a flux.
_TERMS = {
    "T": {
        "radiative_heating": 1.0,
        "energy_flux": 1 / SPECIFIC_HEAT,
        "qT_sedimentation": -(LATENT_HEAT_VAPORISATION + LATENT_HEAT_FUSION) / SPECIFIC_HEAT,
        "qp_microphysics": LATENT_HEAT_VAPORISATION / SPECIFIC_HEAT,
    },
    "qT": {"qT_flux": 1.0, "qT_sedimentation": 1.0, "qp_microphysics": -1.0},
    "u": {"u_flux": 1.0},
    "v": {"v_flux": 1.0},
}


def _tendencies(fields: Fields, columns: Columns) -> dict[str, Tensor]:
    sources = {name: fields[name] for name in _TARGETS if name in fields}
    if fluxes := [name for name in _FLUXES if name in fields]:
        converging = flux_convergence(torch.stack([fields[name] for name in fluxes]), columns)
        sources.update(zip(fluxes, converging, strict=True))
    rates = _mixing(fields, columns) if "diffusivity" in fields else {}
    for name, terms in _TERMS.items():
        for target, factor in terms.items():
            if target in sources:
                rates[name] = factor * sources[target] + rates.get(name, 0.0)
    return rates


def _mixing(fields: Fields, columns: Columns) -> dict[str, Tensor]:
    diffusivity = fields["diffusivity"]
    temperature = fields.get("T", torch.full_like(diffusivity, _TYPICAL_TEMPERATURE))
    excess = {name: fields[name].diff() for name in _STATE if name in fields}
    if "T" in excess:
        excess["T"] = excess["T"] - dry_adiabatic_step(temperature, columns)
    rates = diffusion(torch.stack(list(excess.values())), diffusivity, temperature, columns)
    return dict(zip(excess, rates, strict=True))


def _rain(fields: Fields, columns: Columns) -> Tensor:
    """The column's production of precipitating water, in mm/day."""
    return DAY * columns.integrate(fields["qp_microphysics"])


def _rain_percentiles(rain: NDArray[np.float64]) -> RegimeDefinition:
    # The floor keeps dry columns out of the upper classes where it hardly ever rains.
    low, high = np.maximum(np.percentile(rain, [99.5, 99.9]), RAIN_THRESHOLD).tolist()
    return classes(
        "true precipitation: under, between and over the training split's 99.5th and 99.9th "
        f"percentiles, {low:.3g} and {high:.3g} mm/day",
        ["ordinary", "heavy", "extreme"],
        [low, high],
    )


def _midlatitude_rain(fields: Fields, columns: Columns) -> Tensor:
    """True precipitation in mm/day between 20 and 40 degrees, and -1 elsewhere."""
    distance = columns.latitude.abs()
    rain = DAY * fields["precipitation"].clamp(min=0)
    return rain.where((distance >= 20) & (distance < 40), -1.0)


def _midlatitude_percentiles(rain: NDArray[np.float64]) -> RegimeDefinition:
    """The paper's cases of heavy rain, which in this band are fronts and not tropical storms."""
    within = _rain_percentiles(rain[rain >= 0] if (rain >= 0).any() else np.zeros(1))
    return classes(
        f"outside 20 to 40 degrees; and within that band alone, {within.description}",
        ["elsewhere", *within.names],
        [0.0, *(within.edges or ())],
    )


_NO_W = "it takes a vertical velocity, or omega and temperature"

TASK = Task(
    name="nonlocal",
    paper="Wang, Yuval and O'Gorman 2022",
    variables=_STATE | _OTHER | _TARGETS | by_name(*COUPLED_RAIN) | _FROM_HOST,
    targets=tuple(_TARGETS),
    tracks={
        "3x3": Track(tuple(_STATE), stencil=tuple(_STATE)),
        "3x3-w": Track((*_STATE, "w"), requires=("w",), stencil=(*_STATE, "w"), lacking=_NO_W),
        "column": Track(tuple(_STATE)),
        "column-w": Track((*_STATE, "w"), requires=("w",), lacking=_NO_W),
        "column-divergence": Track((*_STATE, "divergence"), requires=("divergence",)),
        HOST_PHYSICS: host_track(tuple(_STATE), _FROM_HOST),
    },
    input_groups={"thermodynamic": ("T", "qT"), "wind": ("u", "v")},
    surface_pressure="PS",
    prognostics=(
        Prognostic("T", "temperature", (*_TERMS["T"], "diffusivity")),
        Prognostic("qT", "vapour", (*_TERMS["qT"], "diffusivity")),
        Prognostic("u", "wind", (*_TERMS["u"], "diffusivity")),
        Prognostic("v", "wind", (*_TERMS["v"], "diffusivity")),
    ),
    tendencies=_tendencies,
    mirrored=("v", "v_flux"),
    regimes=(
        RegimeFamily(
            "latitude",
            (),
            lambda fields, columns: columns.latitude.abs(),
            RegimeDefinition(
                description="distance from the equator: under 10, 20 to 40 degrees, and the rest",
                names=["deep-tropics", "midlatitudes", "elsewhere"],
                edges=[10.0, 20.0, 40.0],
                classes=[0, 2, 1, 2],
            ),
        ),
        RegimeFamily(
            "rain",
            ("precipitation",),
            lambda fields, columns: DAY * fields["precipitation"],
            _rain_percentiles,
            on_target=True,
        ),
        RegimeFamily(
            "midlatitude_rain",
            ("precipitation",),
            _midlatitude_rain,
            _midlatitude_percentiles,
            on_target=True,
        ),
    ),
    diagnostics=(
        *precipitation_diagnostics(("qp_microphysics",), _rain),
        *negative_water_diagnostics(
            ("qT", "qT_flux"),
            lambda f, columns: [f["qT"] + columns.time_step * _tendencies(f, columns)["qT"]],
        ),
        Diagnostic(
            "negative_diffusivity_share",
            "1",
            f"share of samples with a diffusivity under -{_DIFFUSIVITY_THRESHOLD} m2/s at any "
            "level, which a rollout takes as zero",
            ("diffusivity",),
            lambda fields, columns: (fields["diffusivity"] < -_DIFFUSIVITY_THRESHOLD).any(-1),
        ),
    ),
    paper_figures=("global_r2",),
    rain="rain",
    climate_groups={
        "temperature": ("T",),
        "vapour": ("qT",),
        "wind": ("u",),
        "rain": ("rain",),
        "extremes": ("heavy_rain",),
    },
    weather=("T", "qT", "v"),
    check_limits={"weather": 0.45},  # the host's own physics has about 0.6 of the fine run's
)
