"""ClimSim: the tendencies of a cloud-resolving model inside each column (Hu et al. 2025).

Variables keep ClimSim's names. One step is x + dt f(x), then + dt g, with g the host's dynamics.
"""

import torch
from torch import Tensor

from subgridbench.physics.constants import (
    ALL_ICE_TEMPERATURE,
    DAY,
    LATENT_HEAT_FUSION,
    LATENT_HEAT_VAPORISATION,
    SPECIFIC_HEAT,
    WATER_DENSITY,
)
from subgridbench.physics.thermodynamics import relative_humidity
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.climsim_flat import CONVERSIONS, LAYOUTS
from subgridbench.tasks.coupler import Coupler, Tropopause
from subgridbench.tasks.definition import (
    Derived,
    Diagnostic,
    Fields,
    Prognostic,
    Task,
    Track,
    Variable,
    by_name,
)
from subgridbench.tasks.diagnostics import (
    WATER_THRESHOLD,
    budget_diagnostics,
    negative_water_diagnostics,
    precipitation_diagnostics,
)
from subgridbench.tasks.regimes import RegimeFamily, classes, rain_classes

_MM_PER_DAY = 1000 * DAY
_WATER = ("q0001", "q0002", "q0003")
_FRACTION = (-1e-3, 1.001)
_ENERGY_FLUX = (-5e3, 5e3)


def _scalar(name: str, units: str, long_name: str, plausible: tuple[float, float]) -> Variable:
    return Variable(name, units, long_name, profile=False, plausible=plausible)


def _rate(name: str, of: str, long_name: str) -> Variable:
    """A tendency of the state variable `of`, named without its prefix."""
    if of == "t":
        units, limit, display = "K s-1", 1.0, (DAY, "K/day")
    elif of in ("u", "v"):
        units, limit, display = "m s-2", 1.0, (DAY, "m/s/day")
    else:
        units, limit, display = "kg kg-1 s-1", 1e-3, (1000 * DAY, "g/kg/day")
    return Variable(name, units, long_name, plausible=(-limit, limit), signed=True, display=display)


def _water(name: str, long_name: str, *, skewed: bool = False) -> Variable:
    return Variable(
        name, "kg kg-1", long_name, plausible=(-0.01, 0.1), skewed=skewed, display=(1000, "g/kg")
    )


def _precipitation(name: str, long_name: str) -> Variable:
    return Variable(name, "m s-1", long_name, False, (-1e-5, 1e-3), display=(_MM_PER_DAY, "mm/day"))


_STATE = by_name(
    Variable("state_t", "K", "air temperature", plausible=(80, 2000)),
    _water("state_q0001", "specific humidity"),
    _water("state_q0002", "cloud liquid", skewed=True),
    _water("state_q0003", "cloud ice", skewed=True),
    Variable("state_u", "m s-1", "eastward wind", plausible=(-2000, 2000)),
    Variable("state_v", "m s-1", "northward wind", plausible=(-2000, 2000)),
)
_BOUNDARY = by_name(
    _scalar("state_ps", "Pa", "surface pressure", (2e4, 1.2e5)),
    _scalar("pbuf_SOLIN", "W m-2", "insolation at the top of the atmosphere", _ENERGY_FLUX),
    _scalar("pbuf_LHFLX", "W m-2", "upward surface latent heat flux", _ENERGY_FLUX),
    _scalar("pbuf_SHFLX", "W m-2", "upward surface sensible heat flux", _ENERGY_FLUX),
    _scalar("pbuf_TAUX", "N m-2", "eastward surface stress", (-100, 100)),
    _scalar("pbuf_TAUY", "N m-2", "northward surface stress", (-100, 100)),
    _scalar("pbuf_COSZRS", "1", "cosine of the solar zenith angle", (-1.001, 1.001)),
    _scalar("cam_in_ALDIF", "1", "near-infrared diffuse albedo", _FRACTION),
    _scalar("cam_in_ALDIR", "1", "near-infrared direct albedo", _FRACTION),
    _scalar("cam_in_ASDIF", "1", "visible diffuse albedo", _FRACTION),
    _scalar("cam_in_ASDIR", "1", "visible direct albedo", _FRACTION),
    _scalar("cam_in_LWUP", "W m-2", "upward surface longwave flux", _ENERGY_FLUX),
    _scalar("cam_in_ICEFRAC", "1", "sea-ice fraction", _FRACTION),
    _scalar("cam_in_LANDFRAC", "1", "land fraction", _FRACTION),
    _scalar("cam_in_OCNFRAC", "1", "open-ocean fraction", _FRACTION),
    _scalar("cam_in_SNOWHICE", "m", "snow depth over sea ice (0 where undefined)", (-1, 1e4)),
    _scalar("cam_in_SNOWHLAND", "m", "snow depth over land, as water", (-1, 1e4)),
)
_GASES = by_name(
    Variable("pbuf_ozone", "1", "ozone mixing ratio", plausible=(0, 1e-3)),
    Variable("pbuf_CH4", "1", "methane mixing ratio", plausible=(0, 1e-3)),
    Variable("pbuf_N2O", "1", "nitrous oxide mixing ratio", plausible=(0, 1e-3)),
)
_AGES = (("", "the last step"), ("tm_", "the step before last"))
_FORCING = by_name(
    *(
        _rate(f"{age}state_{of}_dyn", of, f"tendency of {what} by dynamics over {when}")
        for age, when in _AGES
        for of, what in (("t", "temperature"), ("q0", "total water"), ("u", "eastward wind"))
    )
)
_REMEMBERED = ("t", *_WATER, "u")
_MEMORY = by_name(
    *(
        _rate(f"{age}state_{of}_prvphy", of, f"ptend_{of} over {when}")
        for age, when in _AGES
        for of in _REMEMBERED
    )
)
_TENDENCIES = by_name(
    *(
        _rate(name.replace("state", "ptend"), name[6:], f"tendency of {variable.long_name}")
        for name, variable in _STATE.items()
    )
)
_SURFACE = by_name(
    _scalar("cam_out_NETSW", "W m-2", "net downward surface shortwave flux", _ENERGY_FLUX),
    _scalar("cam_out_FLWDS", "W m-2", "downward surface longwave flux", _ENERGY_FLUX),
    _precipitation("cam_out_PRECSC", "snowfall, as liquid water"),
    _precipitation("cam_out_PRECC", "total precipitation, snow included"),
    _scalar("cam_out_SOLS", "W m-2", "downward visible direct flux", _ENERGY_FLUX),
    _scalar("cam_out_SOLL", "W m-2", "downward near-infrared direct flux", _ENERGY_FLUX),
    _scalar("cam_out_SOLSD", "W m-2", "downward visible diffuse flux", _ENERGY_FLUX),
    _scalar("cam_out_SOLLD", "W m-2", "downward near-infrared diffuse flux", _ENERGY_FLUX),
)
_OTHER = by_name(
    Variable("state_rh", "1", "relative humidity"),
    _scalar("clat", "1", "cosine of latitude", _FRACTION),
    _scalar("slat", "1", "sine of latitude", (-1.001, 1.001)),
    # Networks trained on ClimSim's own arrays have seen the fill, so the store keeps it aside.
    _scalar("cam_in_SNOWHICE_raw", "m", "cam_in_SNOWHICE with its fill of up to 1e30", (-1, 1e31)),
)
_PRECIPITATION = ("cam_out_PRECSC", "cam_out_PRECC")
_RADIATION = tuple(name for name in _SURFACE if name not in _PRECIPITATION)
_STANDARD = (*_STATE, "state_rh", *_BOUNDARY, *_GASES)


def _rain(fields: Fields, columns: Columns) -> Tensor:
    return fields["cam_out_PRECC"] * _MM_PER_DAY


def _after_step(fields: Fields, columns: Columns, of: str) -> Tensor:
    return fields[f"state_{of}"].add(fields[f"ptend_{of}"], alpha=columns.time_step)


def _water_after_step(fields: Fields, columns: Columns) -> list[Tensor]:
    species = [of for of in _WATER if f"ptend_{of}" in fields and f"state_{of}" in fields]
    return [_after_step(fields, columns, of) for of in species]


def _cold_liquid(fields: Fields, columns: Columns) -> Tensor:
    cold = _after_step(fields, columns, "t") < ALL_ICE_TEMPERATURE
    return (cold & (_after_step(fields, columns, "q0002") > WATER_THRESHOLD)).any(-1)


def _water_residual(fields: Fields, columns: Columns) -> Tensor:
    # Evaporation is the host's, so it is no term of this budget.
    gain = sum(columns.integrate(fields[f"ptend_{of}"]) for of in _WATER if f"ptend_{of}" in fields)
    return LATENT_HEAT_VAPORISATION * (gain + WATER_DENSITY * fields["cam_out_PRECC"])


def _energy_residual(fields: Fields, columns: Columns) -> Tensor:
    gain = columns.integrate(
        SPECIFIC_HEAT * fields["ptend_t"]
        + LATENT_HEAT_VAPORISATION * fields["ptend_q0001"]
        - LATENT_HEAT_FUSION * fields.get("ptend_q0003", 0.0)
    )
    snow = LATENT_HEAT_FUSION * WATER_DENSITY * fields.get("cam_out_PRECSC", 0.0)
    return gain - snow + fields["cam_out_NETSW"] + fields["cam_out_FLWDS"] - fields["cam_in_LWUP"]


_COVER = ("cam_in_LANDFRAC", "cam_in_OCNFRAC", "cam_in_ICEFRAC")

_OUTPUT_SCALE = {
    "ptend_t": 1004.64, "ptend_q0001": 2.8347e6, "ptend_q0002": 5.6694e6, "ptend_q0003": 2.8347e6,
    "ptend_u": 250.0, "ptend_v": 500.0, "cam_out_NETSW": 0.0024, "cam_out_FLWDS": 0.005,
    "cam_out_PRECSC": 1.24416e7, "cam_out_PRECC": 1.31328e6, "cam_out_SOLS": 0.005,
    "cam_out_SOLL": 0.0046, "cam_out_SOLSD": 0.0061, "cam_out_SOLLD": 0.0095,
}  # fmt: skip
"""What ClimSim multiplies its targets by for training (output_scale.nc)."""

TASK = Task(
    name="climsim",
    paper="Hu et al. 2025",
    variables=_STATE | _BOUNDARY | _GASES | _FORCING | _MEMORY | _OTHER | _TENDENCIES | _SURFACE,
    targets=(*_TENDENCIES, *_SURFACE),
    groups={"precipitation": _PRECIPITATION, "surface_radiation": _RADIATION},
    tracks={
        "standard": Track(_STANDARD, requires=("state_u", "state_v")),
        "v1": Track(
            ("state_t", "state_q0001", "state_ps", "pbuf_SOLIN", "pbuf_LHFLX", "pbuf_SHFLX")
        ),
        "expanded": Track(
            (*_STANDARD, *_FORCING, *_MEMORY, "clat", "slat"),
            requires=("state_t_dyn", "state_t_prvphy"),
            lacking="forcing and memory come from three consecutive steps, as in "
            "climsim-lite-expanded",
        ),
    },
    input_groups={
        "thermodynamic": ("state_t", "state_q0001", "state_rh", "state_ps"),
        "cloud": ("state_q0002", "state_q0003"),
        "wind": ("state_u", "state_v"),
        "insolation": ("pbuf_SOLIN", "pbuf_COSZRS"),
        "surface-fluxes": ("pbuf_LHFLX", "pbuf_SHFLX", "pbuf_TAUX", "pbuf_TAUY"),
        "surface": tuple(name for name in _BOUNDARY if name.startswith("cam_in_")),
        "gases": tuple(_GASES),
        "forcing": tuple(_FORCING),
        "memory": tuple(_MEMORY),
        "latitude": ("clat", "slat"),
    },
    target_factors={"climsim": _OUTPUT_SCALE},
    target_floors={  # Hu et al. 2025, appendix A3
        **dict.fromkeys((f"ptend_{name}" for name in _WATER), 3e-10),
        **dict.fromkeys(("ptend_u", "ptend_v"), 1e-6),
    },
    surface_pressure="state_ps",
    derived={
        "state_rh": Derived(
            ("state_t", "state_q0001"),
            lambda f, columns: relative_humidity(f["state_t"], f["state_q0001"], columns.pressure),
        ),
        "clat": Derived((), lambda f, columns: columns.latitude.deg2rad().cos()),
        "slat": Derived((), lambda f, columns: columns.latitude.deg2rad().sin()),
    },
    memory={f"state_{of}_prvphy": f"ptend_{of}" for of in _REMEMBERED}
    | {f"tm_state_{of}_prvphy": f"state_{of}_prvphy" for of in _REMEMBERED},
    prognostics=(
        Prognostic("state_t", "temperature", ("ptend_t",), "ptend_t"),
        Prognostic("state_q0001", "vapour", ("ptend_q0001",), "ptend_q0001"),
        Prognostic("state_q0002", "liquid", ("ptend_q0002",), "ptend_q0002"),
        Prognostic("state_q0003", "ice", ("ptend_q0003",), "ptend_q0003"),
        Prognostic("state_u", "wind", ("ptend_u",), "ptend_u"),
        Prognostic("state_v", "wind", ("ptend_v",), "ptend_v"),
    ),
    regimes=(
        RegimeFamily(
            "latitude",
            (),
            lambda f, columns: columns.latitude.abs(),
            classes(
                "distance from the equator: under 30, 30 to 60, and over 60 degrees",
                ["tropics", "midlatitudes", "polar"],
                [30.0, 60.0],
            ),
        ),
        RegimeFamily(
            "surface",
            _COVER,
            lambda f, columns: torch.stack([f[name] for name in _COVER]).argmax(0),
            classes("the largest surface fraction", ["land", "ocean", "ice"], [0.5, 1.5]),
        ),
        RegimeFamily(
            "daylight",
            ("pbuf_SOLIN",),
            lambda f, columns: f["pbuf_SOLIN"],
            classes("insolation under or over 1 W m-2", ["night", "day"], [1.0]),
        ),
        rain_classes(("cam_out_PRECC",), _rain),
    ),
    diagnostics=(
        *precipitation_diagnostics(("cam_out_PRECC",), _rain),
        *budget_diagnostics(
            "water_residual",
            "the column's gain of water plus precipitation, as latent heat",
            ("ptend_q0001", "cam_out_PRECC"),
            _water_residual,
        ),
        *budget_diagnostics(
            "energy_residual",
            "the column's gain of energy plus its loss to the surface, which is the net radiation "
            "at the top that the outputs imply",
            ("ptend_t", "ptend_q0001", "cam_out_NETSW", "cam_out_FLWDS", "cam_in_LWUP"),
            _energy_residual,
        ),
        *negative_water_diagnostics(("state_q0001", "ptend_q0001"), _water_after_step),
        Diagnostic(
            "cold_liquid_share",
            "1",
            f"share of samples with over {WATER_THRESHOLD:g} kg/kg of liquid cloud below "
            f"{ALL_ICE_TEMPERATURE} K at any level after one step",
            ("state_t", "ptend_t", "state_q0002", "ptend_q0002"),
            _cold_liquid,
        ),
    ),
    precipitation=_PRECIPITATION,
    rain="cam_out_PRECC",
    weather=("state_t", "state_q0001", "state_v"),
    climate_groups={
        "temperature": ("state_t",),
        "vapour": ("state_q0001",),
        "zonal wind": ("state_u",),
        "cloud": ("state_q0002", "state_q0003"),
        "rain": ("cam_out_PRECC",),
    },
    # E3SM's mmf_nn_emulator.F90, with cb_strato_water_constraint on as in Hu et al.'s best runs.
    coupler=Coupler(
        non_negative=tuple(_SURFACE),
        solar=tuple(name for name in _RADIATION if name != "cam_out_FLWDS"),
        sun="pbuf_SOLIN",
        tropopause=Tropopause(
            "state_t", "ptend_q0001", {f"ptend_{of}": f"state_{of}" for of in _WATER[1:]}
        ),
        masked=tuple(name for name in _TENDENCIES if name != "ptend_t"),
        top=2000.0,  # the top 12 of ClimSim's 60 levels
    ),
    layouts=LAYOUTS,
    conversions=CONVERSIONS,
    # The official scorer has no usable rule for winds, so the table is that of the v1 targets.
    energy_factors={"ptend_t": SPECIFIC_HEAT, "ptend_q0001": LATENT_HEAT_VAPORISATION}
    | {
        name: LATENT_HEAT_VAPORISATION * WATER_DENSITY if name in _PRECIPITATION else 1.0
        for name in _SURFACE
    },
)
