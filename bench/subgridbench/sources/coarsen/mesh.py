"""The columns of a fine grid, in an order that does not depend on how a file lists them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from subgridbench.errors import UserError
from subgridbench.physics.constants import EARTH_RADIUS
from subgridbench.sources.coarsen.quantities import Array

Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
Region = tuple[float, float, float, float]
"""South, north, west and east, in degrees."""
Order = NDArray[np.intp]
"""For each column of a mesh, its position in the file's flattened array."""

SAME_PLACE = 1e-4  # degrees: more than float32 loses of a longitude


@dataclass(frozen=True)
class Mesh:
    """Degrees and m2, as (south to north, west to east), or as (column) if unstructured.

    On a plane, latitude and longitude are only y and x, in degrees of a great circle.
    """

    kind: Literal["rectilinear", "curvilinear", "unstructured", "plane"]
    latitude: Array
    longitude: Array
    area: Array
    periodic: bool = False

    def matches(self, other: "Mesh") -> bool:
        if self.latitude.shape != other.latitude.shape:
            return False
        turn = (self.longitude - other.longitude + 180) % 360 - 180
        return max(abs(self.latitude - other.latitude).max(), abs(turn).max()) < SAME_PLACE


def inside(latitude: Array, longitude: Array, region: Region) -> Mask:
    south, north, west, east = region
    width = 360 if east - west >= 360 else (east - west) % 360
    return (south <= latitude) & (latitude <= north) & ((longitude - west) % 360 <= width)


def unit_vectors(latitude: Array, longitude: Array) -> tuple[Array, Array, Array]:
    """East, north and up, each with a last axis of three."""
    lat, lon = np.deg2rad(latitude), np.deg2rad(longitude)
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], -1)
    up = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    return east, np.cross(up, east), up


def unwrap(longitude: Array) -> tuple[Array, bool]:
    """Longitudes that increase from the domain's western edge, and whether they circle the globe.

    A circle starts at 0 degrees.
    """
    wrapped = (longitude + SAME_PLACE) % 360 - SAME_PLACE
    distinct = np.unique(wrapped)
    gaps = np.diff(distinct, prepend=distinct[-1] - 360)
    if len(gaps) > 1 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        return wrapped, True
    return np.where(wrapped < distinct[gaps.argmax()], wrapped + 360, wrapped), False


def rectilinear(
    latitude: Array, longitude: Array, latitude_bounds: Array | None, area: Array | None
) -> tuple[Mesh, Order]:
    """From the two axes. A longitude given twice, as 0 and 360 often are, counts once."""
    eastward, periodic = unwrap(longitude)
    rows, columns = np.argsort(latitude), np.argsort(eastward, kind="stable")
    columns = columns[np.diff(eastward[columns], prepend=-np.inf) > SAME_PLACE]
    if min(len(rows), len(columns)) < 2 or not np.diff(latitude[rows]).all():
        raise UserError("The grid needs two or more distinct latitudes and longitudes. Check them.")
    order = rows[:, None] * len(longitude) + columns
    lat, lon = latitude[rows], eastward[columns]
    if area is None:
        edges = np.pad(lat, 1, "reflect", reflect_type="odd")
        edges = ((edges[1:] + edges[:-1]) / 2).clip(-90, 90)
        bounds = np.c_[edges[:-1], edges[1:]] if latitude_bounds is None else latitude_bounds[rows]
        heights = abs(np.diff(np.sin(np.deg2rad(bounds.clip(-90, 90)))))
        widths = np.gradient(np.r_[lon[-1] - 360, lon, lon[0] + 360])[1:-1]
        area = EARTH_RADIUS**2 * heights * np.deg2rad(widths if periodic else np.gradient(lon))
    else:
        area = area.ravel()[order]
    lat, lon = np.broadcast_arrays(lat[:, None], lon)
    return Mesh("rectilinear", lat, lon, area, periodic), order.ravel()


def curvilinear(latitude: Array, longitude: Array, area: Array | None) -> tuple[Mesh, Order]:
    """From 2-D coordinates, turned so that the second axis runs most nearly east."""
    spans = cell_area(latitude, longitude)
    east, north, up = unit_vectors(latitude, longitude)
    order = np.arange(latitude.size).reshape(latitude.shape)
    steps = [np.gradient(up, axis=axis) for axis in (0, 1)]
    if abs((steps[0] * east).sum()) > abs((steps[1] * east).sum()):
        order, steps = order.T, steps[::-1]
    northward = 1 if (steps[0] * north).sum() > 0 else -1
    # The second axis is to the right of the first, which holds around a pole too.
    eastward = 1 if northward * (np.cross(steps[1], steps[0]) * up).sum() > 0 else -1
    order = order[::northward, ::eastward]
    parts = (latitude, longitude, spans if area is None else area)
    lat, lon, size = (part.ravel()[order] for part in parts)
    return Mesh("curvilinear", lat, lon, size), order.ravel()


def plane(y: Array, x: Array) -> tuple[Mesh, Order]:
    """From the two axes of an idealised run, in metres. Its middle is put on the equator."""
    rows, columns = np.argsort(y), np.argsort(x)
    y, x = y[rows], x[columns]
    lat, lon = (np.rad2deg(a / EARTH_RADIUS) for a in (y - (y[0] + y[-1]) / 2, x - x[0]))
    distinct = min(len(y), len(x)) > 1 and (np.diff(y) > 0).all() and (np.diff(x) > 0).all()
    if not distinct or lat[-1] > 90 or lon[-1] >= 360:
        raise UserError(
            "The grid needs two or more distinct values of x and of y, and must be no larger "
            "than the Earth. Check them and their units."
        )
    lat, lon = np.broadcast_arrays(lat[:, None], lon)
    area = np.outer(np.gradient(y), np.gradient(x))
    return Mesh("plane", lat, lon, area), (rows[:, None] * len(x) + columns).ravel()


def unstructured(latitude: Array, longitude: Array, area: Array) -> tuple[Mesh, Order]:
    order = np.lexsort((longitude.round(4) % 360, latitude.round(4)))
    return Mesh("unstructured", latitude[order], longitude[order], area[order]), order


def cell_area(latitude: Array, longitude: Array) -> Array:
    """The area of the parallelogram that the spacing of 2-D coordinates spans."""
    if min(latitude.shape) > 1:
        up = unit_vectors(latitude, longitude)[2]
        spanned = np.cross(np.gradient(up, axis=0), np.gradient(up, axis=1))
        if spanned.any():
            return np.asarray(EARTH_RADIUS**2 * np.linalg.norm(spanned, axis=-1))
    raise UserError(
        "The latitudes and longitudes do not span an area. Give each column its place on the "
        "globe or, for an idealised run, add the coordinates x and y in metres."
    )
