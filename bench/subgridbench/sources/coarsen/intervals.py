"""Means over time that are stamped between the times of the state, as surface fluxes often are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from subgridbench.sources.coarsen.cf_times import Times, find_bounds
from subgridbench.sources.coarsen.pieces import Piece
from subgridbench.sources.coarsen.quantities import QUANTITIES
from subgridbench.sources.coarsen.splits import time_step
from subgridbench.sources.times import Seconds

_RATES = ("radiative_heating", "microphysics", "sedimentation", "diffusivity")
_LONGEST = 6 * 3600  # s: unless the state's step is longer still, a longer mean hides the weather

_Timed = tuple[Piece, Times]


def on_state_times(pieces: Sequence[Piece]) -> tuple[list[Piece], list[str]]:
    """Each time of the state gets the mean of the interval that it starts or lies in.

    A quantity that shares times with the state is left as it is. Gives notes too.
    """
    timed = [(piece, piece.times) for piece in pieces if piece.times]
    state = [(piece, times) for piece, times in timed if not _may_be_mean(piece.quantity)]
    means = [(piece, times) for piece, times in timed if _may_be_mean(piece.quantity)]
    clocks = {id(times): times.seconds for _, times in state}
    if not clocks or all(id(times) in clocks for _, times in means):
        return list(pieces), []
    seconds = np.unique(np.concatenate(list(clocks.values())))
    placed: dict[int, Piece | None] = {}
    notes = []
    for quantity in dict.fromkeys(piece.quantity for piece, _ in means):
        own = [(piece, times) for piece, times in means if piece.quantity == quantity]
        between = [pair for pair in own if not np.isin(pair[1].seconds, seconds).any()]
        stamps = np.concatenate([times.seconds for _, times in own])
        if len(between) == len(own):
            moved = _moved(own, seconds)
            placed |= moved
            notes += [_note(own[0][0].name)] * bool(moved)
        elif np.isin(seconds, stamps).all():  # it is there both as a mean and at each instant
            inside = (seconds[0], seconds[-1])
            placed |= {id(p): None for p, t in between if _reaches(t.seconds, *inside)}
    kept = (placed.get(id(piece), piece) for piece in pieces)
    return [piece for piece in kept if piece], notes


def _may_be_mean(quantity: str) -> bool:
    return quantity in _RATES or not QUANTITIES[quantity].profile


def _reaches(stamps: Seconds, first: int, last: int) -> bool:
    return bool(stamps.max() > first - _LONGEST and stamps.min() < last + _LONGEST)


def _note(name: str) -> str:
    return (
        f"{name} is a mean over time. Each time has the mean of the interval that it starts or "
        "lies in; the last time has the one before it if none follows."
    )


def _moved(own: Sequence[_Timed], seconds: Seconds) -> dict[int, Piece | None]:
    """By the id of each piece. Empty if the intervals are unknown, or too long."""
    stamps = np.unique(np.concatenate([times.seconds for _, times in own]))
    half = time_step(stamps if len(stamps) > 1 else seconds) // 2
    bounds = []
    for piece, times in own:
        stated = find_bounds(piece.file, times)
        # MERRA-2 states no bounds. The state's times then have to lie midway between the stamps.
        if stated is None and not np.isin(seconds, np.r_[stamps - half, stamps + half]).any():
            return {}
        bounds.append(times.seconds[:, None] + [-half, half] if stated is None else stated)
    every = np.concatenate(bounds)
    if not 0 < np.diff(every).max() <= max(_LONGEST, time_step(seconds)):
        return {}
    looked_up = seconds.copy()
    if not ((every[:, 0] <= seconds[-1]) & (seconds[-1] < every[:, 1])).any():
        looked_up[-1] -= 1
    moved: dict[int, Piece | None] = {}
    for (piece, times), edges in zip(own, bounds, strict=True):
        first, after = np.searchsorted(looked_up, edges.T)
        counts = after - first
        held = np.repeat(after - counts.cumsum(), counts) + np.arange(counts.sum())
        at_state = replace(times, seconds=seconds[held], rows=np.repeat(times.rows, counts))
        moved[id(piece)] = replace(piece, times=at_state) if len(held) else None
    return moved if any(moved.values()) else {}
