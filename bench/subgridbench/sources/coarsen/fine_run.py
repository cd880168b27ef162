"""A high-resolution run, in the one form that every reader gives it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.healpix_grid import Healpix
from subgridbench.sources.coarsen.mesh import Index, Mesh
from subgridbench.sources.coarsen.quantities import Array
from subgridbench.sources.signs import Stated

Levels = NDArray[np.intp]


@dataclass(frozen=True)
class Window:
    """Times, levels and columns that are used together, so that a reader can fetch them at once."""

    seconds: Sequence[int]
    levels: Levels
    columns: Index
    """Positions in the mesh."""
    plans: dict[Any, Any] = field(default_factory=dict)
    """What a reader has worked out about these columns. Windows on the same columns share it."""
    held: dict[Any, Any] = field(default_factory=dict)
    """What a reader has fetched."""


Field = Callable[[Window, int, Levels], Array]
"""Reads some of a window's levels at one of its times, in SI units, as (level, column).

A surface field has one row.
"""


@dataclass(frozen=True)
class Chunking:
    """How the source stores its profiles. What lies in one chunk has one label."""

    times: Index
    levels: Index
    columns: Callable[[Index], Index] | None = None
    """None if the columns are best read all together."""
    size: int = 1
    """The values in a chunk."""

    @classmethod
    def unchunked(cls, times: int, levels: int) -> "Chunking":
        return cls(np.arange(times), np.arange(levels))


@dataclass(frozen=True)
class FineRun:
    seconds: NDArray[np.int64]
    calendar: str
    grid: VerticalGrid
    """Top first."""
    fields: Mapping[str, Field]
    """By the names of `QUANTITIES`."""
    stated: Mapping[str, Stated]
    """What the source says of the variable behind each field."""
    mesh: Callable[[int], Mesh | Healpix]
    """The columns at a time."""
    chunking: Chunking
    moves: bool = False
    pressure_is_known: bool = True
    needs_fit: bool = False
    """Whether `grid` only counts the levels, and their pressure is to be fitted to the field."""
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def packed(labels: Index, most: int) -> list[Index]:
    """Consecutive positions, in groups of up to `most` that never part two equal neighbours."""
    groups: list[Index] = []
    for part in np.split(np.arange(len(labels)), np.flatnonzero(np.diff(labels)) + 1):
        if groups and len(groups[-1]) + len(part) <= most:
            groups[-1] = np.r_[groups[-1], part]
        else:
            groups.append(part)
    return groups
