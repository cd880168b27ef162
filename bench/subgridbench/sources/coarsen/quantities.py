"""The quantities that a high-resolution run may hold, and how each is recognised."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.data.units import convert, convertible
from subgridbench.errors import UserError
from subgridbench.physics.constants import GRAVITY, WATER_DENSITY

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Quantity:
    units: str
    standard_names: str
    names: str = ""
    """What variables without a standard name are often called. Both lists are split at spaces."""
    profile: bool = True
    other_form: tuple[str, float] | None = None
    """Units of another dimension that are accepted, and the factor from them."""
    guesses: str = ""
    """Names that other things have too, so they count only if the units and the shape fit."""
    words: str = ""
    """A pattern in the description of a variable that may hold it. Such a one is only named."""


def _water(standard_names: str, names: str, guesses: str, words: str) -> Quantity:
    return Quantity("kg kg-1", standard_names, names, guesses=guesses, words=words)


def _heat_flux(kind: str, names: str, guesses: str) -> Quantity:
    standard = f"surface_upward_{kind}_heat_flux surface_downward_{kind}_heat_flux"
    names = f"{names} mean_surface_{kind}_heat_flux"
    return Quantity("W m-2", standard, names, False, guesses=guesses, words=kind)


QUANTITIES = {
    "u": Quantity(
        "m s-1",
        "eastward_wind x_wind grid_eastward_wind",
        "u U ua uwnd uReconstructZonal ucomp ugrd u_component_of_wind",
        words="(zonal|eastward|^[ux]) wind",
    ),
    "v": Quantity(
        "m s-1",
        "northward_wind y_wind grid_northward_wind",
        "v V va vwnd uReconstructMeridional vcomp vgrd v_component_of_wind",
        words="(meridional|northward|^[vy]) wind",
    ),
    "omega": Quantity(
        "Pa s-1",
        "lagrangian_tendency_of_air_pressure vertical_pressure_velocity",
        "omega OMEGA wap",
        words="vertical|omega",
    ),
    "w": Quantity(
        "m s-1",
        "upward_air_velocity downward_air_velocity",
        "w W wa wz dzdt vertical_velocity",
        words="vertical|upward",
    ),
    "temperature": Quantity(
        "K",
        "air_temperature",
        "t T ta temp temperature TABS T_mid tmp",
        words="^(air |absolute )?temperature",
    ),
    "potential_temperature": Quantity(
        "K", "air_potential_temperature", "theta", words="^potential temp"
    ),
    "humidity": _water(
        "specific_humidity", "q Q hus shum qv sphum spfh", "QV", "specific humidity|vapou?r"
    ),
    "mixing_ratio": _water("humidity_mixing_ratio", "", "QVAPOR", ""),
    "cloud_condensate": _water(
        "mass_fraction_of_cloud_condensed_water_in_air", "", "QN qn", "condens|total cloud"
    ),
    "cloud_ice": _water(
        "mass_fraction_of_cloud_ice_in_air cloud_ice_mixing_ratio specific_cloud_ice_content "
        "mass_fraction_of_cloud_ice_water",
        "cli ciwc CLDICE qi ice_wat icmr specific_cloud_ice_water_content",
        "QI QCI qci qcf QICE",
        r"\bice\b|frozen",
    ),
    "rain": _water(
        "mass_fraction_of_liquid_precipitation_in_air mass_fraction_of_rain_in_air",
        "crwc RAINQM qr rainwat rwmr specific_rain_water_content",
        "QR QPL QRAIN",
        "rain",
    ),
    "snow": _water(
        "mass_fraction_of_snow_in_air",
        "cswc SNOWQM snowwat snmr specific_snow_water_content",
        "qs QS QPI QSNOW",
        "snow",
    ),
    "graupel": _water("mass_fraction_of_graupel_in_air", "qg grle", "QG QGRAUP", "graupel"),
    "hail": _water("mass_fraction_of_hail_in_air", "", "qh QH QHAIL", "hail"),
    "precipitating_water": _water("mass_fraction_of_precipitation_in_air", "", "QP qp", "precip"),
    "cloud_liquid": _water(
        "mass_fraction_of_cloud_liquid_water_in_air cloud_liquid_water_mixing_ratio "
        "specific_cloud_water_content mass_fraction_of_cloud_liquid_water",
        "clw clwc CLDLIQ qc liq_wat clwmr specific_cloud_liquid_water_content",
        "QL ql QC QCL qcl QCLOUD",
        "liquid|cloud",
    ),
    "height": Quantity(
        "m",
        "geopotential_height geopotential altitude mid_layer_heights",
        "z Z3 zg gh z_mid zgrid",
        other_form=("m2 s-2", 1 / GRAVITY),
        words="geopotential|^height|layer height",
    ),
    "pressure": Quantity("Pa", "air_pressure mid_level_pressure", "p pfull pres pressure pa p_mid"),
    "radiative_heating": Quantity(
        "K s-1",
        "tendency_of_air_temperature_due_to_radiative_heating",
        "QRAD tntr",
        words="radiat|(long|short) ?wave|solar",
    ),
    "microphysics": Quantity("kg kg-1 s-1", ""),
    "sedimentation": Quantity("kg m-2 s-1", ""),
    "diffusivity": Quantity("m2 s-1", "atmosphere_heat_diffusivity", words="diffusiv"),
    "surface_pressure": Quantity(
        "Pa",
        "surface_air_pressure",
        "ps PS sp surface_pressure pres_sfc pressfc",
        False,
        words="surface (air )?pressure",
    ),
    "land_fraction": Quantity(
        "1",
        "land_area_fraction land_binary_mask",
        "LANDFRAC lsm sftlf landfrac fr_land land_sea_mask",
        False,
        words="land (area |sea )?(frac|mask)|fraction of land",
    ),
    "sensible_heat_flux": _heat_flux(
        "sensible",
        "SHF shf SHFLX hfss hfssd shfl_s hfx surf_sens_flux msshf avg_ishf shtfl",
        "HFLUX",
    ),
    "latent_heat_flux": _heat_flux(
        "latent", "LHF lhf LHFLX hfls hflsd lhfl_s lh mslhf avg_slhtf lhtfl", "EFLUX"
    ),
    "insolation": Quantity(
        "W m-2",
        "toa_incoming_shortwave_flux",
        "SOLIN solin rsdt mean_top_downward_short_wave_radiation_flux",
        False,
        guesses="SWTDN",
        words="insolation|incoming (short|solar)|incident (short|solar)",
    ),
    "precipitation": Quantity(
        "kg m-2 s-1",
        "precipitation_flux lwe_precipitation_rate",
        "pr PRECT Prec precipitation mean_total_precipitation_rate",
        False,
        other_form=("m s-1", WATER_DENSITY),
        words="precip|rain",
    ),
}

WHOLES = {
    "cloud_condensate": ("cloud_liquid", "cloud_ice"),
    "precipitating_water": ("rain", "snow", "graupel", "hail"),
}
"""Sums that some models write in place of their parts, or beside them."""

# A real standard name is several lower-case words joined by underscores, or one of a few others.
_STANDARD_NAME = re.compile(r"[a-z0-9]+(_[a-z0-9]+)+|height|depth|time")
_PLACEHOLDER = re.compile(r"(not?|n|none|unknown|missing|undefined)_\w+|\w*standard_name\w*")
_BY_NAME = 100
GUESSED = 200
"""The rank of a variable that is known only by one of a quantity's `guesses`."""
# Under the usual names of cloud water and snow, other models store these.
_NOT_A_CONTENT = re.compile(r"saturat|number|\bin cloud|variance|tendency")


def recognise(name: str, attributes: Mapping[Any, Any]) -> tuple[str, int] | None:
    """The quantity that a variable holds, and a rank: of two variables, the lower is preferred.

    The standard name decides. Many files fill it with a placeholder, and then the name does.
    """
    standard = str(attributes.get("standard_name", "")).strip()
    for text, rank in ((standard.lower().replace(" ", "_"), 0), (name, _BY_NAME)):
        for key, quantity in QUANTITIES.items():
            if text in (listed := quantity.standard_names.split()):
                return key, rank + listed.index(text)
        placeholder = standard == name.lower() or _PLACEHOLDER.fullmatch(standard)
        if _STANDARD_NAME.fullmatch(standard) and not placeholder:
            return None
    found, rank = usually_called(name), _BY_NAME
    if found is None and not _NOT_A_CONTENT.search(description(attributes)):
        guessed = (key for key, quantity in QUANTITIES.items() if name in quantity.guesses.split())
        found, rank = next(guessed, None), GUESSED
    if found == "w" and convertible(attributes.get("units"), "Pa s-1"):
        found = "omega"  # as ECMWF names it
    if found == "humidity" and is_mixing_ratio(name, attributes):
        found = "mixing_ratio"  # as MPAS's qv is; ICON's is the specific humidity
    return None if found is None else (found, rank)


def description(attributes: Mapping[Any, Any]) -> str:
    """What a variable's attributes say that it is, in lower-case words."""
    texts = (attributes.get(key) for key in ("long_name", "description", "standard_name"))
    return re.sub(r"[\s_-]+", " ", ", ".join(str(text) for text in texts if text).lower())


def is_mixing_ratio(name: str, attributes: Mapping[Any, Any]) -> bool:
    """Whether a humidity is per mass of dry air, by its description or else its name."""
    text = description(attributes)
    said = re.search(r"mix(ing|\.)? ?rat", f"{text} {name.lower().replace('_', ' ')}")
    return bool(said) and not re.search(r"spec(ific|\.)? hum|moist air|wet mix", text)


def resembled(name: str, attributes: Mapping[Any, Any]) -> str | None:
    """The quantity that a variable might hold, by looser rules than those of `recognise`."""
    units, text = attributes.get("units"), description(attributes)
    if found := recognise(name, attributes):
        return found[0]
    for key, quantity in QUANTITIES.items():
        fits = [quantity.units, *(quantity.other_form or ())[:1]]
        if quantity.words and re.search(quantity.words, text):
            content = quantity.units == "kg kg-1"
            if content and (
                _NOT_A_CONTENT.search(text) or re.search("cover|area|cloud frac", text)
            ):
                continue
            if units is None or any(convertible(units, str(each)) for each in fits):
                return key
    for key, quantity in QUANTITIES.items():
        alike = name.lower() in f"{quantity.names} {quantity.guesses}".lower().split()
        if name in quantity.names.split() or (alike and not text):
            return key
    return None


def usually_called(name: str) -> str | None:
    return next((key for key, q in QUANTITIES.items() if name in q.names.split()), None)


def to_si(values: Any, units: str | None, quantity: str, label: str) -> Array:
    """`values` in the quantity's own units. `label` names the variable in an error."""
    wanted, array = QUANTITIES[quantity], np.asarray(values, np.float64)
    units = "1" if not units and wanted.units == "1" else units or None
    try:
        return np.asarray(convert(array, units, wanted.units, label))
    except UserError as error:
        if wanted.other_form and convertible(units, wanted.other_form[0]):
            other, factor = wanted.other_form
            return np.asarray(factor * convert(array, units, other, label))
        cause = str(error)
        if not wanted.profile and convertible(units, f"{wanted.units} s"):
            cause = f"{label} is accumulated, in {units}. Turn it into a rate, in {wanted.units}."
        raise UserError(f"{cause} Or leave it out with --variable {quantity}=") from None
