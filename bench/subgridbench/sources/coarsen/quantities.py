"""The quantities that a high-resolution run may hold, and how each is recognised."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.data.units import convert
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


def _condensate(standard_names: str, names: str) -> Quantity:
    return Quantity("kg kg-1", standard_names, names)


QUANTITIES = {
    "u": Quantity("m s-1", "eastward_wind", "u U ua uwnd uReconstructZonal"),
    "v": Quantity("m s-1", "northward_wind", "v V va vwnd uReconstructMeridional"),
    "omega": Quantity("Pa s-1", "lagrangian_tendency_of_air_pressure", "omega OMEGA wap"),
    "w": Quantity("m s-1", "upward_air_velocity", "w W wa"),
    "temperature": Quantity("K", "air_temperature", "t T ta temp temperature TABS"),
    "humidity": Quantity("kg kg-1", "specific_humidity", "q Q hus shum"),
    "mixing_ratio": Quantity("kg kg-1", "humidity_mixing_ratio"),
    "cloud_liquid": _condensate(
        "mass_fraction_of_cloud_liquid_water_in_air cloud_liquid_water_mixing_ratio",
        "clw clwc CLDLIQ qc",
    ),
    "cloud_ice": _condensate(
        "mass_fraction_of_cloud_ice_in_air cloud_ice_mixing_ratio", "cli ciwc CLDICE qi"
    ),
    "rain": _condensate("mass_fraction_of_liquid_precipitation_in_air", "crwc RAINQM qr"),
    "snow": _condensate("mass_fraction_of_snow_in_air", "cswc SNOWQM"),
    "graupel": _condensate("mass_fraction_of_graupel_in_air", ""),
    "height": Quantity(
        "m",
        "geopotential_height geopotential altitude",
        "z Z3 zg",
        other_form=("m2 s-2", 1 / GRAVITY),
    ),
    "pressure": Quantity("Pa", "air_pressure", "p pfull pres pressure"),
    "radiative_heating": Quantity(
        "K s-1", "tendency_of_air_temperature_due_to_radiative_heating", "QRAD tntr"
    ),
    "microphysics": Quantity("kg kg-1 s-1", ""),
    "sedimentation": Quantity("kg m-2 s-1", ""),
    "diffusivity": Quantity("m2 s-1", "atmosphere_heat_diffusivity"),
    "surface_pressure": Quantity("Pa", "surface_air_pressure", "ps PS sp surface_pressure", False),
    "land_fraction": Quantity(
        "1", "land_area_fraction land_binary_mask", "LANDFRAC lsm sftlf", False
    ),
    "sensible_heat_flux": Quantity(
        "W m-2", "surface_upward_sensible_heat_flux", "SHF shf SHFLX hfss", False
    ),
    "latent_heat_flux": Quantity(
        "W m-2", "surface_upward_latent_heat_flux", "LHF lhf LHFLX hfls", False
    ),
    "insolation": Quantity("W m-2", "toa_incoming_shortwave_flux", "SOLIN solin rsdt", False),
    "precipitation": Quantity(
        "kg m-2 s-1",
        "precipitation_flux lwe_precipitation_rate",
        "pr PRECT Prec precipitation",
        False,
        other_form=("m s-1", WATER_DENSITY),
    ),
}


def recognise(name: str, attributes: Mapping[Any, Any]) -> str | None:
    """The quantity that a variable holds, by its standard name or, lacking one, by its name."""
    standard = attributes.get("standard_name", "unknown")
    if standard != "unknown":
        return next(
            (k for k, q in QUANTITIES.items() if standard in q.standard_names.split()), None
        )
    if name in ("w", "W") and "pa" in str(attributes.get("units")).lower():
        return "omega"  # as ECMWF names it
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
        raise UserError(f"{error} Or leave it out with --variable {quantity}=") from None


def convertible(units: Any, wanted: str) -> bool:
    try:
        convert(np.zeros(1), str(units), wanted, "")
    except UserError:
        return False
    return True
