"""What an axis or a coordinate of predictions stands for, by its name or by what it holds."""

import re
from collections.abc import Hashable

import cftime
import xarray as xr

from subgridbench.data.units import convertible
from subgridbench.sources.times import are_stamps, split_units

_NAMES = {
    "time": "time times valid_time",
    "column": "column columns ncol col",
    "level": "level levels lev plev",
    "member": "member members member_id ensemble ensemble_member ens number realization "
    "realisation draw seed",
    "sample": "sample samples",
    "latitude": "latitude lat lats latitudes",
    "longitude": "longitude lon lons longitudes",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_STANDARD = {"realization": "member", "latitude": "latitude", "longitude": "longitude"}
_PRESSURE_NAMES = re.compile(r"p|pfull|pres(sure)?s?(_levels?)?|isobaric\w*", re.IGNORECASE)
# A forecast's start, and the interfaces of the layers, do not label the values.
_ASIDE = re.compile(r"init|ref|start|base|creat|half|^ilev|bnds|bounds|interface", re.IGNORECASE)


def role_of(name: Hashable, coordinate: xr.Variable | None) -> str | None:
    """`coordinate` is the variable of that name, if there is one."""
    if role := _ROLES.get(str(name).lower()):
        return role
    if coordinate is None or coordinate.ndim != 1 or _ASIDE.search(str(name)):
        return None
    if _PRESSURE_NAMES.fullmatch(str(name)):
        return "level"
    role = holds(coordinate)  # a hybrid coefficient has units of pressure too
    return None if role == "level" and coordinate.dims != (name,) else role


def holds(coordinate: xr.Variable) -> str | None:
    """What its values and attributes show, whatever it is called."""
    units, kind = str(coordinate.attrs.get("units", "")), coordinate.dtype.kind
    if not coordinate.size:
        return None
    if kind in "SUOT":
        first = coordinate.to_base_variable()[:1].values
        return "time" if isinstance(first[0], cftime.datetime) or are_stamps(first) else None
    if kind == "M" or split_units(units)[1]:
        return "time"
    if place := re.fullmatch(r"degrees?[ _]?(n|e)(orth|ast)?", units.lower()):
        return "latitude" if place[1] == "n" else "longitude"
    if units and convertible(units, "Pa"):
        return "level"
    return _STANDARD.get(str(coordinate.attrs.get("standard_name")))


def is_anonymous(dim: Hashable) -> bool:
    """As we, xarray and HDF5 call an axis that has no name."""
    return bool(re.fullmatch(r".* axis \d+|(phony_)?dim_\d+", str(dim)))
