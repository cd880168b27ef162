"""The HEALPix grid (Gorski et al. 2005): twelve square faces, each of nside x nside equal cells.

Cells are numbered in nested order, in which 4**k consecutive cells make one cell of a coarser
grid. Nothing here holds a value for every fine cell: at 2.5 km there are fifty million.
"""

from dataclasses import dataclass

import healpix
import numpy as np

from subgridbench.sources.coarsen.mesh import Index, Region, inside
from subgridbench.sources.coarsen.quantities import Array

# A face's x axis runs north-east and its y axis north-west. These steps give the 3 x 3
# neighbourhood from south to north and then from west to east.
_STEP_X = np.array([[-1, -1, 0], [-1, 0, 1], [0, 1, 1]])
_STEP_Y = np.array([[0, -1, -1], [1, 0, -1], [1, 1, 0]])

# For a step off a northern, an equatorial or a southern face, by (side in x, side in y): the row
# of the face that it reaches, and how many quarter turns further east that is. Where only three
# faces meet, a corner has no face beyond it.
_BEYOND = (
    {
        (1, 0): (0, 1),
        (0, 1): (0, -1),
        (1, 1): (0, 2),
        (-1, 0): (1, 0),
        (0, -1): (1, 1),
        (-1, -1): (2, 0),
    },
    {
        (1, 0): (0, 0),
        (0, 1): (0, -1),
        (-1, 0): (2, -1),
        (0, -1): (2, 0),
        (1, -1): (1, 1),
        (-1, 1): (1, -1),
    },
    {
        (1, 0): (1, 1),
        (0, 1): (1, 0),
        (1, 1): (0, 0),
        (-1, 0): (2, -1),
        (0, -1): (2, 1),
        (-1, -1): (2, 2),
    },
)


@dataclass(frozen=True)
class Healpix:
    """As a mesh, whose columns are the cells' nested numbers."""

    nside: int
    cells: Index | None = None
    """Ascending, for a part of the globe."""

    def same_as(self, other: "Healpix") -> bool:
        return self.nside == other.nside and np.array_equal(self.cells, other.cells)  # type: ignore[arg-type]


def centres(nside: int, cells: Index) -> tuple[Array, Array]:
    """Latitude and longitude in degrees, rounded so that the equator is at exactly zero."""
    longitude, latitude = healpix.pix2ang(nside, cells, nest=True, lonlat=True)
    return latitude.round(9), longitude.round(9) % 360


def cells_in(nside: int, region: Region) -> Index:
    """The cells whose centres lie in a region, found by halving those that come near it."""
    south, north, west, east = region
    width = 360 if east - west >= 360 else (east - west) % 360
    cells, level = np.arange(12), 1
    while level < nside and len(cells):
        latitude, longitude = centres(level, cells)
        reach = 90 / level  # degrees: no point of a cell is further than this from its centre
        across = reach / np.cos(np.deg2rad(np.minimum(abs(latitude) + reach, 89.999)))
        near = (south - reach <= latitude) & (latitude <= north + reach)
        near &= (longitude - west + across) % 360 <= width + 2 * across
        cells, level = (4 * cells[near, None] + np.arange(4)).ravel(), 2 * level
    return cells[inside(*centres(nside, cells), region)] if len(cells) else cells


def neighbours(nside: int, cells: Index) -> Index:
    """As (cell, 3, 3), with -1 for the one neighbour that 24 cells lack."""
    bits = range(nside.bit_length() - 1)
    face, within = np.divmod(cells, nside**2)
    row, quarter = np.divmod(face, 4)
    start = [sum(((within >> 2 * b + odd & 1) << b for b in bits), 0 * cells) for odd in (0, 1)]
    found = np.full((len(cells), 3, 3), -1)
    for j, i in np.ndindex(3, 3):
        x, y = start[0] + _STEP_X[j, i], start[1] + _STEP_Y[j, i]
        (side_x, x), (side_y, y) = np.divmod(x, nside), np.divmod(y, nside)
        reached = np.where((side_x == 0) & (side_y == 0), face, -1)
        for own, table in enumerate(_BEYOND):
            for sides, (other, turns) in table.items():
                at = np.flatnonzero((row == own) & (side_x == sides[0]) & (side_y == sides[1]))
                reached[at] = 4 * other + (quarter[at] + turns) % 4
                if own == other != 1:  # two faces that meet at a pole are turned against each other
                    u, v = (nside - 1 - a[at] if s else a[at] for a, s in zip((x, y), sides))  # noqa: B905
                    x[at], y[at] = v, u
        number = sum(((x >> b & 1) << 2 * b | (y >> b & 1) << 2 * b + 1 for b in bits), 0 * cells)
        found[:, j, i] = np.where(reached < 0, -1, reached * nside**2 + number)
    return found
