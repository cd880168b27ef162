"""Finding the times, columns and levels of a CF file."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.calendars import to_seconds
from subgridbench.data.units import convert
from subgridbench.errors import UserError, describe
from subgridbench.physics.constants import EARTH_RADIUS, REFERENCE_PRESSURE
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.files import File
from subgridbench.sources.coarsen.mesh import Mesh, Order, curvilinear, rectilinear, unstructured
from subgridbench.sources.coarsen.quantities import Array, convertible

_PLACE_NAMES = {
    "latitude": ("lat", "latitude", "latCell", "clat"),
    "longitude": ("lon", "longitude", "lonCell", "clon"),
}
_PLACE_UNITS = {"latitude": r"degrees?_?(north|N)", "longitude": r"degrees?_?(east|E)"}
_AREA_NAMES = ("area", "cell_area", "areaCell", "areacella")
_FORMULAS = ("atmosphere_sigma_coordinate", "atmosphere_hybrid_sigma_pressure_coordinate")


def _attribute(variable: xr.Variable, key: str) -> str:
    return str(variable.attrs.get(key, variable.encoding.get(key, "")))


def _values(file: File, name: Hashable) -> Array:
    return np.asarray(file.load(str(name), {}).values, np.float64)


@dataclass(frozen=True)
class Times:
    dim: Hashable | None
    seconds: NDArray[np.int64]
    calendar: str


def find_times(file: File) -> Times | None:
    def is_time(variable: xr.Variable) -> bool:
        dates = variable.dtype.kind == "O" and isinstance(variable.values.flat[0], cftime.datetime)
        return dates or variable.dtype.kind == "M" or " since " in _attribute(variable, "units")

    variables = file.dataset.variables
    found = [n for n, v in variables.items() if v.ndim <= 1 and v.size and is_time(v)]
    if not found:
        return None
    # A forecast has the time of its start too.
    name = min(found, key=lambda n: (-variables[n].ndim, n != "valid_time", n != "time"))
    variable = file.load(str(name), {})
    values = np.atleast_1d(variable.values)
    if values.dtype.kind not in "MO":
        try:
            calendar = _attribute(variable, "calendar").lower() or "standard"
            values = cftime.num2date(values, _attribute(variable, "units"), calendar)
        except (ValueError, OverflowError) as error:
            raise UserError(
                f"{file.label(name)} cannot be read as dates ({describe(error)}). "
                "Give it CF units, such as 'hours since 2000-01-01'."
            ) from None
    return Times(variable.dims[0] if variable.dims else None, *to_seconds(values))


@dataclass(frozen=True)
class Places:
    """Coordinates in degrees, as a file gives them."""

    dims: tuple[Hashable, ...]
    latitude: Array
    longitude: Array
    latitude_bounds: Array | None
    area: Array | None

    def same_as(self, other: "Places") -> bool:
        pairs = ((self.latitude, other.latitude), (self.longitude, other.longitude))
        return self.dims == other.dims and all(np.array_equal(*pair) for pair in pairs)

    def mesh(self) -> tuple[Mesh, Order]:
        if self.latitude.ndim == 2:
            return curvilinear(self.latitude, self.longitude, self.area)
        if len(self.dims) == 2:
            return rectilinear(self.latitude, self.longitude, self.latitude_bounds, self.area)
        # Areas of one let the columns be matched with those of a file that has the true areas.
        area = np.ones_like(self.latitude) if self.area is None else self.area
        return unstructured(self.latitude, self.longitude, area)


def find_places(file: File, time_dim: Hashable | None) -> Places | None:
    north, east = (_place(file, axis) for axis in _PLACE_NAMES)
    if north is None or east is None:
        return None
    lat, lon = (_degrees(file, name) for name in (north, east))
    dims = tuple(dict.fromkeys([*lat.dims, *lon.dims]))
    if time_dim in dims or len(dims) > 2 or lat.ndim != lon.ndim:
        raise UserError(
            f"{file.label(north)} and {east} have the dimensions {', '.join(map(str, dims))}. "
            "Give them one or two horizontal dimensions, and no time."
        )
    if not (abs(lat.values) <= 90.001).all() or not (abs(lon.values) <= 720).all():
        raise UserError(f"{file.label(north)} or {east} is not in degrees everywhere. Mend it.")
    if lat.ndim == 2:
        lon = lon.transpose(*lat.dims)
        for y, x in (dims, dims[::-1]):  # a rectilinear grid, written out in full
            if (lat == lat.isel({x: 0})).all() and (lon == lon.isel({y: 0})).all():
                lat, lon, dims = lat.isel({x: 0}), lon.isel({y: 0}), (y, x)
                break
    bounds, limits = _attribute(file.dataset.variables[north], "bounds"), None
    if bounds in file.dataset.variables and file.dataset[bounds].shape == (lat.size, 2):
        limits = _values(file, bounds)
        limits = np.rad2deg(limits) if _in_radians(file, north) else limits
    return Places(dims, lat.values, lon.values, limits, _area(file, dims))


def _place(file: File, axis: str) -> Hashable | None:
    """Of the variables that could be this coordinate, the one that most variables lie on."""
    variables = file.dataset.variables
    found = [
        name
        for name, variable in variables.items()
        if variable.ndim
        and (
            name in _PLACE_NAMES[axis]
            or _attribute(variable, "standard_name") == axis
            or re.fullmatch(_PLACE_UNITS[axis], _attribute(variable, "units"))
        )
    ]

    def users(name: Hashable) -> int:
        return sum(set(variables[name].dims) <= set(other.dims) for other in variables.values())

    return max(found, key=users, default=None)


def _in_radians(file: File, name: Hashable) -> bool:
    return _attribute(file.dataset.variables[name], "units").startswith("rad")


def _degrees(file: File, name: Hashable) -> xr.Variable:
    values = _values(file, name)
    dims = file.dataset.variables[name].dims
    return xr.Variable(dims, np.rad2deg(values) if _in_radians(file, name) else values)


def _area(file: File, dims: Sequence[Hashable]) -> Array | None:
    for name, variable in file.dataset.variables.items():
        named = name in _AREA_NAMES or _attribute(variable, "standard_name") == "cell_area"
        if not named or set(variable.dims) != set(dims):
            continue
        area = np.asarray(file.load(str(name), {}).transpose(*dims).values, np.float64)
        if not (area > 0).all():
            raise UserError(f"{file.label(name)} is not positive everywhere. Mend it.")
        units = _attribute(variable, "units")
        if (not units or convertible(units, "sr")) and area.sum() < 4.01 * np.pi:
            return area * EARTH_RADIUS**2
        return np.asarray(convert(area, units or None, "m2", file.label(name)))
    return None


@dataclass(frozen=True)
class Vertical:
    """Levels in a file's order. Their pressure, if known, is a + b * surface pressure."""

    keys: Array
    """What tells a level from the others: its nominal pressure, or else its coordinate."""
    a: Array | None = None
    b: Array | None = None
    grid: VerticalGrid | None = None
    """Top first, if the file gives the interfaces too."""
    surface_pressure: str | None = None
    """The variable that the file's formula names."""


def find_vertical(file: File, dim: Hashable | None) -> Vertical | None:
    """The levels along `dim`, or a single level's pressure. None if nothing gives that."""
    variables = file.dataset.variables
    if dim in variables and _follows_formula(file, dim):
        return _formula_levels(file, dim)
    along = [n for n, v in variables.items() if v.dims == (() if dim is None else (dim,))]
    for name in sorted(along, key=lambda name: name != dim):
        is_level = name in file.dataset.coords or name in ("p", "pres", "pressure")
        if is_level and convertible(units := _attribute(variables[name], "units"), "Pa"):
            pressure = np.atleast_1d(convert(_values(file, name), units, "Pa", file.label(name)))
            if not (pressure.min() > 0 and 2e3 < pressure.max() < 1.2e5):
                raise UserError(
                    f"{file.label(name)} reaches {pressure.max():g} Pa, which is implausible for "
                    "the lowest level. Check its units."
                )
            bounds = _attribute(variables[name], "bounds")
            edges = convert(_values(file, bounds), units, "Pa", "") if bounds in variables else None
            return _levels(pressure, 0 * pressure, None if edges is None else (edges, 0 * edges))
    if dim is not None:
        return Vertical(
            _values(file, dim)
            if dim in variables
            else np.arange(file.dataset.sizes[dim], dtype=np.float64)
        )
    if named := re.search(r"(?<![\d.])(\d+(?:\.\d+)?)_?(?:hPa|mb)", file.name):
        return _levels(np.array([100 * float(named[1])]), np.zeros(1), None)
    return None


def _follows_formula(file: File, name: Hashable) -> bool:
    variable = file.dataset.variables[name]
    words = _attribute(variable, "standard_name") + _attribute(variable, "long_name")
    hybrid = "hybrid" in words and convertible(_attribute(variable, "units"), "Pa")
    return hybrid or _attribute(variable, "standard_name") in _FORMULAS or "ps" in _terms(variable)


def _terms(variable: xr.Variable) -> dict[str, str]:
    return dict(re.findall(r"(\w+):\s*(\S+)", _attribute(variable, "formula_terms")))


def _formula_levels(file: File, dim: Hashable) -> Vertical:
    variables = file.dataset.variables
    a, b = _coefficients(file, dim)
    # The interfaces are the levels' bounds or, as in CAM, a coordinate of their own.
    others = [n for n in file.dataset.coords if variables[n].shape == (len(b) + 1,)]
    candidates = [_attribute(variables[dim], "bounds"), *others]
    edges = [_coefficients(file, n) for n in candidates if n in variables and _terms(variables[n])]
    return _levels(a, b, edges[0] if edges else None, _terms(variables[dim]).get("ps"))


def _coefficients(file: File, name: Hashable) -> tuple[Array, Array]:
    variables = file.dataset.variables
    terms = {key: held for key, held in _terms(variables[name]).items() if key != "ps"}

    def pascals(term: str) -> Any:
        units = _attribute(variables[terms[term]], "units") or "Pa"
        return convert(_values(file, terms[term]), units, "Pa", file.label(terms[term]))

    if set(terms.values()) <= set(variables):
        if "sigma" in terms:
            sigma = _values(file, terms["sigma"])
            return (1 - sigma) * (pascals("ptop") if "ptop" in terms else 0), sigma
        if {"ap", "b"} <= set(terms):
            return pascals("ap"), _values(file, terms["b"])
        if {"a", "b", "p0"} <= set(terms):
            return _values(file, terms["a"]) * pascals("p0"), _values(file, terms["b"])
    raise UserError(
        f"{file.label(name)} follows the surface, but its formula_terms do not name variables of "
        "that file that give its pressure. Add them as CF describes."
    )


def _levels(
    a: Array, b: Array, edges: tuple[Array, Array] | None, surface_pressure: str | None = None
) -> Vertical:
    nominal, grid = a + b * REFERENCE_PRESSURE, None
    if edges is not None:
        pairs = np.unique(np.stack(edges).reshape(2, -1), axis=1)
        pairs = pairs[:, np.argsort(pairs[0] + pairs[1] * REFERENCE_PRESSURE)]
        if pairs.shape[1] == len(a) + 1:
            grid = VerticalGrid.of(a[nominal.argsort()], b[nominal.argsort()], *pairs)
    return Vertical(nominal, a, b, grid, surface_pressure)
