"""A high-resolution run, in the one form that every reader gives it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.mesh import Mesh
from subgridbench.sources.coarsen.quantities import Array

Levels = NDArray[np.intp]
Field = Callable[[int, Levels], Array]
"""Reads some levels at one time, in SI units, as (level, column); a surface field has one row."""


@dataclass(frozen=True)
class FineRun:
    seconds: NDArray[np.int64]
    calendar: str
    grid: VerticalGrid
    """Top first."""
    fields: Mapping[str, Field]
    """By the names of `QUANTITIES`."""
    mesh: Callable[[int], Mesh]
    """The columns at a time."""
    moves: bool = False
    pressure_is_known: bool = True
    notes: Sequence[str] = ()
