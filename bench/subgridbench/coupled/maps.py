"""A host's columns as a map of latitudes and longitudes, for zonal means, plots and files."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

Array = NDArray[Any]

_SPACING = 10  # degrees, for columns that do not form a grid themselves


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Points on the unit sphere, as (point, 3), from degrees."""
    north, east = np.deg2rad(latitude), np.deg2rad(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


@dataclass(frozen=True)
class Map:
    """The columns' own grid if they form one, and else boxes of 10 degrees.

    Attributes:
        area: The solid angle of each cell, as (latitude, longitude).
        shares: The part of each cell that each column covers, as (cell, column).
        columns: On the columns' own grid, the one in each cell.
    """

    latitudes: Array
    longitudes: Array
    area: Array
    shares: Any
    columns: NDArray[np.intp] | None = None

    @classmethod
    def of(cls, latitude: Array, longitude: Array, area: Array) -> "Map":
        (north, row), (east, place) = (
            np.unique(values, return_inverse=True) for values in (latitude, longitude)
        )
        cells = row * len(east) + place
        if not len(north) * len(east) == len(cells) == len(set(cells.tolist())):
            return cls._boxes(latitude, longitude)
        columns = np.argsort(cells).reshape(len(north), len(east))
        shares = sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))))
        return cls(north, east, area[columns], shares, columns)

    @classmethod
    def _boxes(cls, latitude: Array, longitude: Array) -> "Map":
        """Each degree of the globe belongs to the nearest column."""
        north, east = np.meshgrid(np.arange(-89.5, 90), np.arange(0.5, 360), indexing="ij")
        nearest = KDTree(unit_vectors(latitude, longitude)).query(unit_vectors(north, east))[1]
        box = ((north + 90) // _SPACING * (360 // _SPACING) + east // _SPACING).astype(int)
        areas = np.zeros((box.max() + 1, len(latitude)))
        np.add.at(areas, (box, nearest), np.cos(np.deg2rad(north)))
        longitudes = np.arange(_SPACING / 2, 360, _SPACING)
        heights = np.diff(np.sin(np.deg2rad(np.arange(-90, 91, _SPACING))))
        return cls(
            np.arange(-90 + _SPACING / 2, 90, _SPACING),
            longitudes,
            np.outer(heights, np.full(len(longitudes), np.deg2rad(_SPACING))),
            sparse.csr_array(areas / areas.sum(1, keepdims=True)),
        )

    def on_grid(self, values: Array) -> Array:
        """(column[, level]) as ([level,] latitude, longitude)."""
        return np.asarray((self.shares @ values).T.reshape(*values.shape[1:], *self.area.shape))

    def zonal_mean(self, values: Array) -> Array:
        """(column[, level]) as ([level,] latitude)."""
        return np.asarray(self.on_grid(values).mean(-1))

    def neighbours(self) -> NDArray[np.intp]:
        """(column, 3, 3), with y and then x increasing. Beyond the last row lies itself."""
        assert self.columns is not None
        padded = np.pad(np.pad(self.columns, ((1, 1), (0, 0)), "edge"), ((0, 0), (1, 1)), "wrap")
        around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).reshape(-1, 3, 3)
        return around[np.argsort(self.columns.ravel())]
