"""Coarse columns: which fine columns each averages, its neighbours, and derivatives across them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from subgridbench.data.source import MAX_COLUMNS
from subgridbench.errors import UserError
from subgridbench.physics.constants import EARTH_RADIUS
from subgridbench.sources.coarsen import healpix_grid
from subgridbench.sources.coarsen.healpix_grid import Healpix
from subgridbench.sources.coarsen.mesh import Index, Mask, Mesh, Region, unit_vectors
from subgridbench.sources.coarsen.quantities import Array

_AROUND = np.arange(-1, 2)
_LEAST_ALIGNMENT = 0.95  # the length of the mean of unit vectors that fan out over about 60 degrees


@dataclass(frozen=True)
class _Listed:
    """Blocks whose fine columns are written out."""

    weights: csr_array
    """(coarse, fine); each row sums to one."""

    def first(self, numbers: Index) -> Index:
        return np.asarray(self.weights.indices[self.weights.indptr[numbers]], np.intp)

    def of(self, numbers: Index) -> tuple[Index, csr_array]:
        rows = self.weights[numbers]
        used = np.zeros(rows.shape[1], bool)
        used[rows.indices] = True
        parts = rows.data, (np.cumsum(used) - 1)[rows.indices], rows.indptr
        return np.flatnonzero(used), csr_array(parts, shape=(len(numbers), int(used.sum())))


@dataclass(frozen=True)
class _Nested:
    """Blocks of `count` consecutive columns of equal area."""

    count: int

    def first(self, numbers: Index) -> Index:
        return numbers * self.count

    def of(self, numbers: Index) -> tuple[Index, csr_array]:
        columns = (self.first(numbers)[:, None] + np.arange(self.count)).ravel()
        positions = np.arange(len(columns) + 1)
        parts = np.full(len(columns), 1 / self.count), positions[:-1], positions[:: self.count]
        return columns, csr_array(parts)


@dataclass(frozen=True)
class Blocks:
    """Fields on them are (column, level) or (column)."""

    members: _Listed | _Nested
    """By blocks' numbers: `of` gives their fine columns and the weights of those, and `first` one
    fine column of each."""
    numbers: Index
    latitude: Array
    longitude: Array
    area: Array
    neighbours: Index
    """(column, 3, 3), south to north and then west to east; -1 where there is none."""
    at_pole: Mask
    """East points so many ways within these that a mean of wind components says nothing."""
    flat: bool = False
    """Whether they lie on a plane."""
    left_out: int = 0
    """The fine columns that fill no whole block."""

    def __len__(self) -> int:
        return len(self.area)

    def take(self, keep: Mask) -> "Blocks":
        names = ("numbers", "latitude", "longitude", "area", "at_pole")
        parts = {name: getattr(self, name)[keep] for name in names}
        return replace(self, neighbours=renumber(self.neighbours, keep), **parts)

    def with_neighbours(self, chosen: Mask) -> Mask:
        return np.isin(np.arange(len(self)), self.neighbours[chosen])

    @cached_property
    def _sides(self) -> Index:
        """West, east, south and north of each column; itself where there is none."""
        sides = self.neighbours[:, [1, 1, 0, 2], [0, 2, 1, 1]].T
        return np.where(sides < 0, np.arange(len(self)), sides)

    @property
    def differentiable(self) -> Mask:
        west, east, south, north = self._sides
        return np.asarray((west != east) & (south != north))

    @cached_property
    def _inverse_spacing(self) -> Array:
        """Turns the differences across a column into its gradient, on its own tangent plane."""
        east, north, up = self._frame
        chords = EARTH_RADIUS * (up[self._sides[1::2]] - up[self._sides[::2]])
        return np.linalg.pinv(np.einsum("dci,aci->cda", chords, np.stack([east, north])))

    @cached_property
    def _frame(self) -> tuple[Array, Array, Array]:
        """Unit vectors to the east and north, and the position in Earth radii."""
        if not self.flat:
            return unit_vectors(self.latitude, self.longitude)
        east, north = (np.tile(axis, (len(self), 1)) for axis in np.eye(2))
        return east, north, np.deg2rad(np.c_[self.longitude, self.latitude])

    def gradient(self, field: Array) -> Array:
        """Eastward and northward derivatives: centred, and one-sided at an edge."""
        differences = field[self._sides[1::2]] - field[self._sides[::2]]
        return np.asarray(np.einsum("cad,dc...->ac...", self._inverse_spacing, differences))

    def divergence(self, u: Array, v: Array) -> Array:
        """From Cartesian components, which unlike u and v are smooth across a pole."""
        axes = np.stack(self._frame[:2])
        wind = np.einsum("acl,aci->cli", np.stack([u, v]), axes)
        return np.asarray(np.einsum("acli,aci->cl", self.gradient(wind), axes))


def renumber(neighbours: Index, keep: Mask) -> Index:
    """The neighbours of the kept columns, as positions among the kept."""
    return np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[neighbours[keep]]


def make_blocks(mesh: Mesh | Healpix, factor: int, region: Region | None = None) -> Blocks:
    """Blocks of factor x factor columns, or of that many on average on an unstructured mesh.

    Those far from `region` may be left out.
    """
    if isinstance(mesh, Healpix):
        return _coarser_cells(mesh, factor, region)
    member, neighbours = (_boxes if mesh.kind == "unstructured" else _tiles)(mesh, factor)
    lat, lon, area = (part.ravel() for part in (mesh.latitude, mesh.longitude, mesh.area))
    used = np.flatnonzero(member >= 0)
    total = np.bincount(member[used], area[used], len(neighbours)).astype(np.float64)
    shares = area[used] / total[member[used]]
    weights = csr_array((shares, (member[used], used)), shape=(len(total), len(area)))
    if mesh.kind in ("rectilinear", "plane"):
        latitude, longitude, at_pole = weights @ lat, weights @ lon, np.zeros(len(total), bool)
    else:
        east, _, up = unit_vectors(lat, lon)
        x, y, z = (weights @ up).T
        latitude, longitude = np.rad2deg([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        aligned = np.linalg.norm(weights @ east, axis=1)
        at_pole = (aligned < _LEAST_ALIGNMENT) & (abs(latitude) > 60)
    # Rounding error must not decide the hemisphere of a block on the equator.
    places = latitude.round(9), longitude.round(9) % 360, total
    blocks = Blocks(_Listed(weights), np.arange(len(total)), *places, neighbours, at_pole)
    blocks = _differentiable(blocks, np.bincount(member[used], minlength=len(total)) > 1, factor)
    weights = weights[blocks.numbers]
    return replace(
        blocks,
        members=_Listed(weights),
        numbers=np.arange(len(blocks)),
        flat=mesh.kind == "plane",
        left_out=area.size - weights.nnz,
    )


def _differentiable(blocks: Blocks, keep: Mask, factor: int) -> Blocks:
    while not (keep := keep & blocks.differentiable).all():
        blocks = blocks.take(keep)
        keep = np.ones(len(blocks), bool)
    if not len(blocks):
        raise UserError(
            f"A factor of {factor} leaves too few blocks to take derivatives across. "
            "Use a smaller factor."
        )
    return blocks


def _coarser_cells(mesh: Healpix, factor: int, region: Region | None) -> Blocks:
    """The cells of a coarser HEALPix grid, under their own nested numbers."""
    nside, count, left_out = mesh.nside // factor, factor**2, 0
    if nside < 2:
        raise UserError(
            f"A factor of {factor} leaves too few blocks of a HEALPix grid with nside "
            f"{mesh.nside} to take derivatives across. Use a smaller factor, or a finer grid."
        )
    south, north, west, east = region or (-90, 90, 0, 360)
    share = float(np.ptp(np.sin(np.deg2rad(np.clip([south, north], -90, 90))))) / 2
    share *= 1 if east - west >= 360 else (east - west) % 360 / 360
    if mesh.cells is not None:
        numbers, held = np.unique(mesh.cells // count, return_counts=True)
        numbers, left_out = numbers[held == count], int(held[held < count].sum())
    elif (wanted := round(12 * nside**2 * share)) > MAX_COLUMNS:
        raise UserError(
            f"A factor of {factor} gives about {wanted:,} blocks, and a dataset holds up to "
            f"{MAX_COLUMNS:,}. Use a larger factor, or a smaller --region."
        )
    elif region is None:
        numbers = np.arange(12 * nside**2)
    else:
        numbers = healpix_grid.cells_in(nside, region)
        if not len(numbers):
            raise UserError(
                f"No block lies in the region: they are {58.6 / nside:.2g} degrees apart. Give a "
                "larger --region SOUTH NORTH WEST EAST."
            )
        for _ in range(2):  # a stencil reaches one block further, and its derivatives another
            numbers = np.setdiff1d(healpix_grid.neighbours(nside, numbers), [-1])
    around = healpix_grid.neighbours(nside, numbers)
    around = np.where(np.isin(around, numbers), np.searchsorted(numbers, around), -1)
    latitude, longitude = healpix_grid.centres(nside, numbers)
    area = np.full(len(numbers), np.pi * EARTH_RADIUS**2 / (3 * nside**2))
    face, within = np.divmod(numbers, nside**2)
    at_pole = ((face < 4) & (within == nside**2 - 1)) | ((face >= 8) & (within == 0))
    places = latitude, longitude, area
    blocks = Blocks(_Nested(count), numbers, *places, around, at_pole, left_out=left_out)
    if mesh.cells is None:
        return blocks
    return _differentiable(blocks, np.ones(len(blocks), bool), factor)


def _tiles(mesh: Mesh, factor: int) -> tuple[Index, Index]:
    """Each fine column's block (-1 for rows and columns left over), and the blocks' neighbours."""
    rows, columns = (size // factor for size in mesh.area.shape)
    # With fewer blocks round the globe, a block's neighbours would be over its horizon.
    least = 4 if mesh.periodic else 2
    if rows < 2 or columns < least:
        raise UserError(
            f"A factor of {factor} leaves {rows} x {columns} blocks of the grid of "
            f"{' x '.join(map(str, mesh.area.shape))}, and derivatives need 2 x {least}. "
            "Use a smaller factor."
        )
    numbers = np.arange(rows * columns).reshape(rows, columns)
    member = np.full(mesh.area.shape, -1)
    member[: rows * factor, : columns * factor] = numbers.repeat(factor, 0).repeat(factor, 1)
    padded = np.pad(numbers, 1, constant_values=-1)
    if mesh.periodic:
        padded[:, 0], padded[:, -1] = padded[:, -2], padded[:, 1]
    neighbours = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))
    return member.ravel(), neighbours.reshape(-1, 3, 3)


def _boxes(mesh: Mesh, factor: int) -> tuple[Index, Index]:
    """As `_tiles`, with bands of latitude cut into boxes of nearly equal area."""
    side = factor * np.sqrt(np.median(mesh.area)) / EARTH_RADIUS
    bands = max(1, round(np.pi / side))
    strips = 2 * np.pi * np.diff(-np.cos(np.linspace(0, np.pi, bands + 1)))
    counts = np.maximum(np.rint(strips / (np.pi / bands) ** 2), 1).astype(np.intp)
    starts = np.cumsum(counts) - counts

    def box(band: Index, turns: Array, shift: Index | int = 0) -> Index:
        along = np.floor(turns * counts[band] + 1e-9).astype(np.intp) + shift
        return np.asarray(starts[band] + along % counts[band])

    band = np.minimum(((mesh.latitude + 90) / 180 * bands + 1e-9).astype(np.intp), bands - 1)
    boxes, member = np.unique(box(band, mesh.longitude % 360 / 360), return_inverse=True)
    band = np.searchsorted(starts, boxes, "right") - 1
    # A box at the edge of a regional mesh holds a sliver of a block, with too little variance.
    full = np.bincount(member, mesh.area) >= (EARTH_RADIUS**2 * strips / counts)[band] / 2
    member = np.where(full, np.cumsum(full) - 1, -1)[member]
    boxes, band = boxes[full], band[full]
    centres = (boxes - starts[band] + 0.5) / counts[band]
    beside = band[:, None, None] + _AROUND[:, None]
    wanted = box(beside.clip(0, bands - 1), centres[:, None, None], _AROUND)
    found = np.isin(wanted, boxes) & (beside >= 0) & (beside < bands)
    return member, np.where(found, np.searchsorted(boxes, wanted), -1)
