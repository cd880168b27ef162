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


def _water(standard_names: str, names: str) -> Quantity:
    return Quantity("kg kg-1", standard_names, names)


def _heat_flux(kind: str, names: str) -> Quantity:
    standard = f"surface_upward_{kind}_heat_flux surface_downward_{kind}_heat_flux"
    return Quantity("W m-2", standard, f"{names} mean_surface_{kind}_heat_flux", False)


QUANTITIES = {
    "u": Quantity(
        "m s-1",
        "eastward_wind x_wind grid_eastward_wind",
        "u U ua uwnd uReconstructZonal ucomp ugrd u_component_of_wind",
    ),
    "v": Quantity(
        "m s-1",
        "northward_wind y_wind grid_northward_wind",
        "v V va vwnd uReconstructMeridional vcomp vgrd v_component_of_wind",
    ),
    "omega": Quantity("Pa s-1", "lagrangian_tendency_of_air_pressure", "omega OMEGA wap"),
    "w": Quantity(
        "m s-1", "upward_air_velocity downward_air_velocity", "w W wa wz dzdt vertical_velocity"
    ),
    "temperature": Quantity("K", "air_temperature", "t T ta temp temperature TABS T_mid tmp"),
    "potential_temperature": Quantity("K", "air_potential_temperature", "theta"),
    "humidity": _water("specific_humidity", "q Q hus shum qv sphum spfh"),
    "mixing_ratio": _water("humidity_mixing_ratio", ""),
    "cloud_liquid": _water(
        "mass_fraction_of_cloud_liquid_water_in_air cloud_liquid_water_mixing_ratio "
        "specific_cloud_water_content",
        "clw clwc CLDLIQ qc liq_wat clwmr specific_cloud_liquid_water_content",
    ),
    "cloud_ice": _water(
        "mass_fraction_of_cloud_ice_in_air cloud_ice_mixing_ratio specific_cloud_ice_content",
        "cli ciwc CLDICE qi ice_wat icmr specific_cloud_ice_water_content",
    ),
    "rain": _water(
        "mass_fraction_of_liquid_precipitation_in_air",
        "crwc RAINQM qr rainwat rwmr specific_rain_water_content",
    ),
    "snow": _water(
        "mass_fraction_of_snow_in_air", "cswc SNOWQM snowwat snmr specific_snow_water_content"
    ),
    "graupel": _water("mass_fraction_of_graupel_in_air", "qg grle"),
    "height": Quantity(
        "m",
        "geopotential_height geopotential altitude",
        "z Z3 zg gh z_mid zgrid",
        other_form=("m2 s-2", 1 / GRAVITY),
    ),
    "pressure": Quantity("Pa", "air_pressure", "p pfull pres pressure pa p_mid"),
    "radiative_heating": Quantity(
        "K s-1", "tendency_of_air_temperature_due_to_radiative_heating", "QRAD tntr"
    ),
    "microphysics": Quantity("kg kg-1 s-1", ""),
    "sedimentation": Quantity("kg m-2 s-1", ""),
    "diffusivity": Quantity("m2 s-1", "atmosphere_heat_diffusivity"),
    "surface_pressure": Quantity(
        "Pa", "surface_air_pressure", "ps PS sp surface_pressure pres_sfc pressfc", False
    ),
    "land_fraction": Quantity(
        "1",
        "land_area_fraction land_binary_mask",
        "LANDFRAC lsm sftlf landfrac fr_land land_sea_mask",
        False,
    ),
    "sensible_heat_flux": _heat_flux(
        "sensible", "SHF shf SHFLX hfss hfssd shfl_s hfx surf_sens_flux msshf avg_ishf shtfl"
    ),
    "latent_heat_flux": _heat_flux(
        "latent", "LHF lhf LHFLX hfls hflsd lhfl_s lh mslhf avg_slhtf lhtfl"
    ),
    "insolation": Quantity(
        "W m-2",
        "toa_incoming_shortwave_flux",
        "SOLIN solin rsdt mean_top_downward_short_wave_radiation_flux",
        False,
    ),
    "precipitation": Quantity(
        "kg m-2 s-1",
        "precipitation_flux lwe_precipitation_rate",
        "pr PRECT Prec precipitation mean_total_precipitation_rate",
        False,
        other_form=("m s-1", WATER_DENSITY),
    ),
}

# A real standard name is several lower-case words joined by underscores, or one of a few others.
_STANDARD_NAME = re.compile(r"[a-z0-9]+(_[a-z0-9]+)+|height|depth|time")
_PLACEHOLDER = re.compile(r"(not?|n|none|unknown|missing|undefined)_\w+|\w*standard_name\w*")
_BY_NAME = 100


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
    found = usually_called(name)
    if found == "w" and convertible(attributes.get("units"), "Pa s-1"):
        found = "omega"  # as ECMWF names it
    if name == "qv" and "mixing ratio" in str(attributes.get("long_name")).lower():
        found = "mixing_ratio"  # in MPAS; ICON's qv is the specific humidity
    return None if found is None else (found, _BY_NAME)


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
