"""One file's part of a quantity, and reading no more of its chunks than a window needs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.sources.coarsen.cf_levels import Vertical
from subgridbench.sources.coarsen.cf_places import Layout
from subgridbench.sources.coarsen.cf_times import Times
from subgridbench.sources.coarsen.fine_run import Chunking, Levels, Window
from subgridbench.sources.coarsen.mesh import Index
from subgridbench.sources.coarsen.quantities import Array, to_si
from subgridbench.sources.decoding import without_customary_fills
from subgridbench.sources.files import File, covering
from subgridbench.sources.times import Seconds

_COLUMNS_TOGETHER = 1 << 20  # of a HEALPix file that has no chunks

_Read = tuple[list[slice], Index | slice, Index]
"""A box of the file's columns, the window's columns that it holds, and where in it they are."""


@dataclass(frozen=True)
class Stagger:
    """For a variable on interfaces: each level lies `share` of the way from `one` to `other`."""

    one: Levels
    other: Levels
    share: Array


@dataclass(frozen=True)
class Piece:
    quantity: str
    file: File
    name: str
    layout: Layout
    times: Times | None
    level_dim: Hashable | None
    vertical: Vertical | None
    levels: Levels
    """Where each level that it gives is among the run's."""
    stagger: Stagger | None = None

    @property
    def label(self) -> str:
        return self.file.label(self.name)

    @cached_property
    def rows(self) -> dict[int, int]:
        """Where each of its times is in the file."""
        times = self.times
        return dict(zip(times.seconds.tolist(), times.rows.tolist(), strict=True)) if times else {}

    @cached_property
    def chunks(self) -> dict[Hashable, int]:
        """The length of a chunk along each dimension; empty if the variable is stored whole."""
        variable = self.file.dataset.variables[self.name]
        if variable.chunks:
            return {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}
        return dict(variable.encoding.get("preferred_chunks") or {})

    @property
    def tile(self) -> tuple[int, ...]:
        """The horizontal shape of a chunk."""
        return tuple(min(self.chunks.get(d, n), n) for d, n in self.layout.sizes.items())

    def read(self, window: Window, second: int, which: Levels) -> Array:
        """`which` of the levels that it gives, as (level, column)."""
        if id(self) not in window.held:
            window.held[id(self)] = self._fetch(window)
        rows, stored, values = window.held[id(self)]
        units = self.file.dataset.variables[self.name].attrs.get("units")

        def on(levels: Levels) -> Array:
            row = np.searchsorted(rows, self.rows.get(second, 0))
            found = values[row, np.searchsorted(stored, levels)]
            if self.quantity != "height":  # a geopotential below sea level may be exactly -999
                found = without_customary_fills(found)
            return to_si(found, units, self.quantity, self.label)

        if self.stagger is None:
            return on(which)
        share = self.stagger.share[which, None]
        return (1 - share) * on(self.stagger.one[which]) + share * on(self.stagger.other[which])

    def _fetch(self, window: Window) -> tuple[Index, Levels, NDArray[Any]]:
        """The file's rows and levels that the window needs, and their (row, level, column)."""
        rows = np.unique([self.rows[s] for s in window.seconds if s in self.rows] or [0])
        stored = np.flatnonzero(np.isin(self.levels, window.levels))
        if self.stagger is not None:
            stored = np.union1d(self.stagger.one[stored], self.stagger.other[stored])
        variable = self.file.dataset.variables[self.name]
        outer = {self.file.time_dim: _indexer(rows), self.level_dim: _indexer(stored)}
        key = id(self.layout), self.tile
        if key not in window.plans:
            shape = tuple(self.layout.sizes.values())
            window.plans[key] = _plan(self.layout.locate(window.columns), shape, self.tile)
        order = [dim for dim in outer if dim in variable.dims]
        values = None
        for box, columns, picks in window.plans[key]:
            part = self.file.load(self.name, outer | dict(zip(self.layout.sizes, box, strict=True)))
            flat = part.transpose(*order, ..., *self.layout.sizes).values
            flat = flat.reshape(len(rows), len(stored), -1).take(picks, axis=2)
            if isinstance(columns, slice):
                return rows, stored, flat
            if values is None:
                values = np.empty((*flat.shape[:2], len(window.columns)), flat.dtype)
            values[..., columns] = flat
        return rows, stored, np.asarray(values)


def _indexer(ascending: Index) -> slice | Index:
    span = covering(ascending)[0]
    return span if span.stop - span.start == len(ascending) else ascending


def _chunk_numbers(positions: Index, shape: Sequence[int], tile: Sequence[int]) -> Index:
    counts = [-(-size // length) for size, length in zip(shape, tile, strict=True)]
    index = [at // n for at, n in zip(np.unravel_index(positions, shape), tile, strict=True)]
    return np.asarray(np.ravel_multi_index(index, counts))


def _plan(positions: Index, shape: Sequence[int], tile: Sequence[int]) -> list[_Read]:
    """Boxes that hold all `positions`, and reach into no chunk that holds none of them."""

    def read(columns: Index | slice) -> _Read:
        spans = [covering(at) for at in np.unravel_index(positions[columns], shape)]
        box = [span for span, _ in spans]
        picks = np.ravel_multi_index([at for _, at in spans], [s.stop - s.start for s in box])
        return box, columns, np.asarray(picks)

    whole, chunks = read(slice(None)), _chunk_numbers(positions, shape, tile)
    touched = np.flatnonzero(np.bincount(chunks))
    spanned = [(s.stop - 1) // n - s.start // n + 1 for s, n in zip(whole[0], tile, strict=True)]
    if len(touched) == np.prod(spanned):
        return [whole]
    # Chunks side by side are asked for together, so that they are fetched at the same time.
    in_a_row = -(-shape[-1] // tile[-1])
    starts = touched[(np.diff(touched, prepend=-2) > 1) | (touched % in_a_row == 0)]
    runs = np.searchsorted(starts, chunks, "right")
    order = np.argsort(runs, kind="stable")
    return [read(columns) for columns in np.split(order, np.flatnonzero(np.diff(runs[order])) + 1)]


def chunking_of(pieces: Sequence[Piece], seconds: Seconds, count: int, tiled: bool) -> Chunking:
    """That of the profile with the largest chunks. If `tiled`, neighbours are stored together."""
    profiles = [piece for piece in pieces if piece.times and piece.stagger is None]
    if not profiles:
        return Chunking.unchunked(len(seconds), count)

    def size(piece: Piece) -> int:
        outer = (piece.chunks.get(dim, 1) for dim in (piece.file.time_dim, piece.level_dim))
        return int(np.prod([*outer, *piece.tile]))

    lead = max(profiles, key=lambda piece: (piece.level_dim is not None, size(piece)))
    times, levels = -1 - np.arange(len(seconds)), -1 - np.arange(count)
    for number, piece in enumerate(p for p in profiles if p.quantity == lead.quantity):
        first = number << 32  # no two files share a label
        if piece.times:
            own = piece.times.rows // piece.chunks.get(piece.file.time_dim, 1)
            times[np.searchsorted(seconds, piece.times.seconds)] = first + own
        own = np.arange(len(piece.levels)) // piece.chunks.get(piece.level_dim, 1)
        levels[piece.levels] = first + own
    if not tiled:
        return Chunking(times, levels)
    shape, tile, values = tuple(lead.layout.sizes.values()), lead.tile, size(lead)
    if len(shape) == 1 and not lead.chunks:
        tile, values = (_COLUMNS_TOGETHER,), _COLUMNS_TOGETHER
    return Chunking(times, levels, partial(_chunk_of_column, lead.layout, shape, tile), values)


def _chunk_of_column(
    layout: Layout, shape: Sequence[int], tile: Sequence[int], columns: Index
) -> Index:
    return _chunk_numbers(layout.locate(columns), shape, tile)
