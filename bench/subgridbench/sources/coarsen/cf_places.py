"""Finding the columns of a run: latitudes and longitudes, x and y, or a HEALPix grid."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from subgridbench.data.units import convert, convertible
from subgridbench.errors import UserError
from subgridbench.physics.constants import EARTH_RADIUS
from subgridbench.sources.coarsen.cf_healpix import HealpixFile, find_healpix
from subgridbench.sources.coarsen.healpix_grid import Healpix
from subgridbench.sources.coarsen.mesh import (
    Index,
    Mesh,
    Order,
    curvilinear,
    plane,
    rectilinear,
    unstructured,
)
from subgridbench.sources.coarsen.quantities import Array
from subgridbench.sources.files import File

_PLACE_NAMES = {
    "latitude": ("lat", "latitude", "latCell", "clat"),
    "longitude": ("lon", "longitude", "lonCell", "clon"),
}
_PLACE_UNITS = {"latitude": r"degrees?[_ ]?(north|N)", "longitude": r"degrees?[_ ]?(east|E)"}
_AREA_NAMES = ("area", "cell_area", "areaCell", "areacella")
_AXES = {
    "x": (r"(grid_)?x[tch0]?|rlon|west_east|xi_rho", "projection_x_coordinate grid_longitude"),
    "y": (r"(grid_)?y[tch0]?|rlat|south_north|eta_rho", "projection_y_coordinate grid_latitude"),
}


@dataclass(frozen=True)
class Layout:
    """How a file holds the mesh's columns."""

    sizes: Mapping[Hashable, int]
    locate: Callable[[Index], Index]
    """From positions in the mesh to those in the file's flattened array."""


@dataclass(frozen=True)
class Places:
    """Coordinates in degrees, as a file gives them."""

    file: File
    dims: tuple[Hashable, ...]
    latitude: Array
    longitude: Array
    latitude_bounds: Array | None = None
    area: Array | None = None
    flat: bool = False
    """Whether they are y and x in metres."""

    def same_as(self, other: "Places") -> bool:
        pairs = ((self.latitude, other.latitude), (self.longitude, other.longitude))
        return self.dims == other.dims and all(np.array_equal(*pair) for pair in pairs)

    @property
    def detail(self) -> tuple[bool, bool]:
        return self.area is not None, self.latitude_bounds is not None

    def mesh(self) -> tuple[Mesh, Order]:
        if self.flat:
            return plane(self.latitude, self.longitude)
        if self.latitude.ndim == 2:
            return curvilinear(self.latitude, self.longitude, self.area)
        if len(self.dims) == 2:
            return rectilinear(self.latitude, self.longitude, self.latitude_bounds, self.area)
        # Areas of one let the columns be matched with those of a file that has the true areas.
        area = np.ones_like(self.latitude) if self.area is None else self.area
        return unstructured(self.latitude, self.longitude, area)


@dataclass(frozen=True)
class Horizontal:
    """The one mesh of some files."""

    mesh: Mesh | Healpix
    layouts: list[Layout]
    """For each file."""
    source: tuple[Places, Layout] | None = None
    """Where the mesh's coordinates came from."""


def find_horizontal(files: Sequence[File], factor: int) -> Horizontal:
    """A file without coordinates takes another's."""
    if grids := [(file, found) for file in files if (found := find_healpix(file))]:
        if factor & (factor - 1) == 0:
            return _healpix(files, grids)
        if not any(_place(file, "latitude") for file in files):
            raise UserError(
                f"{grids[0][0].name} is on a HEALPix grid, whose cells nest in blocks of 2 x 2. "
                f"Give a --factor that is a power of two, not {factor}."
            )
    for find in (_geographic, _cartesian):
        if found_here := _shared_mesh(files, find):
            return found_here
    raise UserError(
        f"{files[0].name} has no latitude and longitude. Give them CF units (degrees_north, "
        "degrees_east), or add the grid's own file to the sources. An idealised run needs x and "
        "y, with units."
    )


def _healpix(files: Sequence[File], grids: Sequence[tuple[File, HealpixFile]]) -> Horizontal:
    (first, (mesh, *_)), layouts = grids[0], {}
    for file, (own, dim, locate) in grids:
        if not own.same_as(mesh):
            raise UserError(
                f"{file.name} is not on the HEALPix grid of {first.name}. Give files of one zoom "
                "and one region."
            )
        layouts[id(file)] = Layout({dim: file.dataset.sizes[dim]}, locate)
    return Horizontal(mesh, [layouts.get(id(file), layouts[id(first)]) for file in files])


def _shared_mesh(files: Sequence[File], find: Callable[[File], Places | None]) -> Horizontal | None:
    known: list[tuple[Places, Mesh, Layout]] = []
    layouts: list[Layout | None] = []
    for file in files:
        if (places := find(file)) is None:
            layouts.append(None)
            continue
        same = [k for k in known if k[0].same_as(places) and k[0].detail >= places.detail]
        if not same:
            mesh, order = places.mesh()
            if known and not mesh.matches(known[0][1]):
                raise UserError(
                    f"{file.name} is not on the horizontal grid of {known[0][0].file.name}. "
                    "Give files of one grid."
                )
            sizes = {dim: file.dataset.sizes[dim] for dim in places.dims}
            known.append((places, mesh, Layout(sizes, partial(np.take, order))))
        layouts.append((same or known)[-1][2])
    if not known:
        return None
    places, mesh, layout = max(known, key=lambda entry: entry[0].detail)
    if mesh.kind == "unstructured" and places.area is None:
        raise UserError(
            "The unstructured columns have no areas to weight them by. Add a variable with the "
            "standard_name cell_area, or the grid's own file."
        )
    return Horizontal(mesh, [own or layout for own in layouts], (places, layout))


def axis_of(file: File, axis: str, among: Sequence[Hashable]) -> Hashable | None:
    """The dimension that is the grid's own x or y."""
    pattern, standard_names = _AXES[axis]
    for dim in among:
        described = dim in file.dataset.variables and (
            axis.upper() in (file.attribute(dim, "axis"), file.attribute(dim, "cartesian_axis"))
            or file.attribute(dim, "standard_name") in standard_names.split()
        )
        if described or re.fullmatch(pattern, str(dim), re.IGNORECASE):
            return dim
    return None


def _cartesian(file: File) -> Places | None:
    variables = file.dataset.variables
    lengths = [
        dim
        for dim in file.dataset.dims
        if dim in variables and convertible(variables[dim].attrs.get("units"), "m")
    ]
    y, x = (axis_of(file, axis, lengths) for axis in "yx")
    if y is None or x is None:
        return None
    for name in (name for name in variables if "grid_mapping_name" in variables[name].attrs):
        raise UserError(
            f"{file.label(name)} says that {x} and {y} are coordinates of a map projection, and "
            "the file has no latitude and longitude. Add them as 2-D variables (pyproj computes "
            "them), or add the grid's own file to the sources."
        )
    north, east = (
        convert(file.fixed(dim).values, file.attribute(dim, "units"), "m", file.label(dim))
        for dim in (y, x)
    )
    return Places(file, (y, x), north, east, flat=True)


def _geographic(file: File) -> Places | None:
    north, east = (_place(file, axis) for axis in _PLACE_NAMES)
    if north is None or east is None:
        return None
    lat, lon = (_degrees(file, name) for name in (north, east))
    if not (np.ptp(lat.values) or np.ptp(lon.values)) and _cartesian(file):
        return None  # an idealised run that gives all its columns one place
    dims = tuple(dict.fromkeys([*lat.dims, *lon.dims]))
    if len(dims) > 2 or lat.ndim != lon.ndim:
        raise UserError(
            f"{file.label(north)} and {east} have the dimensions {', '.join(map(str, dims))}. "
            "Give them one or two horizontal dimensions."
        )
    if not (abs(lat.values) <= 90.001).all() or not (abs(lon.values) <= 720).all():
        raise UserError(
            f"{file.label(north)} or {east} is not in degrees everywhere. Check their values and "
            "units."
        )
    if lat.ndim == 2:
        lon = lon.transpose(*lat.dims)
        for y, x in (dims, dims[::-1]):  # a rectilinear grid, written out in full
            if (lat == lat.isel({x: 0})).all() and (lon == lon.isel({y: 0})).all():
                lat, lon, dims = lat.isel({x: 0}), lon.isel({y: 0}), (y, x)
                break
    bounds, limits = file.attribute(north, "bounds"), None
    if bounds in file.dataset.variables and (edges := file.fixed(bounds)).shape == (lat.size, 2):
        limits = np.rad2deg(edges.values) if _in_radians(file, north) else edges.values
    return Places(file, dims, lat.values, lon.values, limits, _area(file, dims))


def _place(file: File, axis: str) -> Hashable | None:
    """Of the variables that could be this coordinate, the one that most variables lie on."""
    variables = file.dataset.variables
    found = [
        name
        for name in variables
        if file.dims(name)
        and not file.attribute(name, "standard_name").startswith("grid_")  # about a rotated pole
        and (
            name in _PLACE_NAMES[axis]
            or file.attribute(name, "standard_name") == axis
            or re.fullmatch(_PLACE_UNITS[axis], file.attribute(name, "units"), re.IGNORECASE)
        )
    ]

    def users(name: Hashable) -> int:
        return sum(set(file.dims(name)) <= set(other.dims) for other in variables.values())

    best = max(found, key=users, default=None)
    if best not in ("grid_xt", "grid_yt") or len(file.dims(best)) > 1:
        return best
    # FV3 labels its axes as degrees even where they only count the cells of a tile.
    axis_values = file.fixed(best)
    for name in (name for name in found if set(file.dims(name)) == {"grid_xt", "grid_yt"}):
        return best if abs(_degrees(file, name) - axis_values).max() < 1e-3 else name
    counts = all(
        np.array_equal(file.fixed(dim), 1 + np.arange(file.dataset.sizes[dim]))
        for dim in ("grid_xt", "grid_yt")
        if dim in variables
    )
    return None if counts else best


def _in_radians(file: File, name: Hashable) -> bool:
    return file.attribute(name, "units").lower().startswith("rad")


def _degrees(file: File, name: Hashable) -> xr.Variable:
    values = file.fixed(name).to_base_variable()
    return values.copy(data=np.rad2deg(values.values)) if _in_radians(file, name) else values


def _area(file: File, dims: Sequence[Hashable]) -> Array | None:
    for name in file.dataset.variables:
        named = name in _AREA_NAMES or file.attribute(name, "standard_name") == "cell_area"
        if not named or set(file.dims(name)) != set(dims):
            continue
        area = file.fixed(name).transpose(*dims).values
        if not (area > 0).all():
            raise UserError(f"{file.label(name)} is not positive everywhere. Check its values.")
        units = file.attribute(name, "units")
        if (not units or convertible(units, "sr")) and area.sum() < 4.01 * np.pi:
            return area * EARTH_RADIUS**2
        return np.asarray(convert(area, units or None, "m2", file.label(name)))
    return None
