"""Apparent sources of heat and moisture on an aquaplanet (Brenowitz and Bretherton 2018).

One step is x* = x + dt (g[n] + g[n+1]) / 2, then x* + dt f(x*), with g the advective forcing.
The stored sL and qT are x*, so that a model sees the same thing offline and in a rollout, and
Q1 and Q2 are (x[n+1] - x*) / dt.
"""

from torch import Tensor

from subgridbench.physics.constants import DAY, LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.definition import (
    COUPLED_RAIN,
    HOST_PHYSICS,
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
    budget_diagnostics,
    negative_water_diagnostics,
    precipitation_diagnostics,
)
from subgridbench.tasks.regimes import RegimeFamily, classes, rain_classes


def _heating(name: str, long_name: str) -> Variable:
    return Variable(name, "K s-1", long_name, True, (-0.5, 0.5), True, display=(DAY, "K/day"))


def _moistening(name: str, long_name: str) -> Variable:
    display = (1000 * DAY, "g/kg/day")
    return Variable(name, "kg kg-1 s-1", long_name, True, (-1e-4, 1e-4), True, display=display)


def _rain(fields: Fields, columns: Columns) -> Tensor:
    """Evaporation less the column's moistening, in mm/day."""
    return DAY * (fields["LHF"] / LATENT_HEAT_VAPORISATION - columns.integrate(fields["Q2"]))


def _energy_residual(fields: Fields, columns: Columns) -> Tensor:
    source = SPECIFIC_HEAT * fields["Q1"] + LATENT_HEAT_VAPORISATION * fields["Q2"]
    return columns.integrate(source) - fields["SHF"] - fields["LHF"]


_TARGETS = (
    _heating("Q1", "apparent source of sL"),
    _moistening("Q2", "apparent source of qT; positive moistens"),
)
_FROM_HOST = by_name(*map(from_host, _TARGETS))

TASK = Task(
    name="aquaplanet",
    paper="Brenowitz and Bretherton 2018",
    variables=by_name(
        Variable("sL", "K", "liquid static energy over cp, after forcing", plausible=(100, 3000)),
        Variable(
            "qT",
            "kg kg-1",
            "non-precipitating water, after forcing",
            plausible=(-0.05, 0.1),
            display=(1000, "g/kg"),
        ),
        Variable("SHF", "W m-2", "upward surface sensible heat flux", False, (-5e3, 5e3)),
        Variable("LHF", "W m-2", "upward surface latent heat flux", False, (-5e3, 5e3)),
        Variable("SOLIN", "W m-2", "insolation at the top of the atmosphere", False, (-1, 5e3)),
        *_TARGETS,
        _heating("sL_forcing", "advective tendency of sL, mean of the step's two ends"),
        _moistening("qT_forcing", "advective tendency of qT, mean of the step's two ends"),
        Variable("PS", "Pa", "surface pressure", False, (2e4, 1.2e5)),
        *COUPLED_RAIN,
        *_FROM_HOST.values(),
    ),
    targets=("Q1", "Q2"),
    tracks={
        "standard": Track(("sL", "qT", "SHF", "LHF", "SOLIN")),
        HOST_PHYSICS: host_track(("sL", "qT"), _FROM_HOST),
    },
    input_groups={
        "temperature": ("sL",),
        "moisture": ("qT",),
        "surface-fluxes": ("SHF", "LHF"),
        "insolation": ("SOLIN",),
    },
    surface_pressure="PS",
    prognostics=(
        Prognostic("sL", "static_energy", ("Q1",), "Q1"),
        Prognostic("qT", "vapour", ("Q2",), "Q2"),
    ),
    forcing={"Q1": "sL_forcing", "Q2": "qT_forcing"},
    regimes=(
        rain_classes(("LHF", "Q2"), _rain),
        RegimeFamily(
            "latitude",
            (),
            lambda fields, columns: columns.latitude.abs(),
            classes(
                "distance from the equator: under 5, 5 to 10, and over 10 degrees",
                ["equatorial", "near-equatorial", "outer"],
                [5.0, 10.0],
            ),
        ),
        RegimeFamily("campaign", (), lambda fields, columns: columns.latitude, None),
    ),
    diagnostics=(
        *precipitation_diagnostics(("LHF", "Q2"), _rain),
        *budget_diagnostics(
            "energy_residual",
            "the column's source of moist static energy less the surface fluxes, which is the "
            "radiative heating that the outputs imply",
            ("Q1", "Q2", "SHF", "LHF"),
            _energy_residual,
        ),
        *negative_water_diagnostics(
            ("qT", "Q2"), lambda f, columns: [f["qT"] + columns.time_step * f["Q2"]]
        ),
    ),
    paper_figures=("mass_weighted_r2",),
    rain="rain",
    climate_groups={
        "temperature": ("sL",),
        "vapour": ("qT",),
        "rain": ("rain",),
        "extremes": ("heavy_rain",),
    },
    # The host's own physics has about 0.55 of the fine run's weather. Its response is about
    # 40 W m-2 K-1, because Q1 and Q2 hold the surface fluxes, which fall as the air warms.
    check_limits={"weather": 0.4, "response": 80.0},
)
