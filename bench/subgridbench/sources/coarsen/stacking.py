"""The levels of a run whose files may each hold some, and variables that lie between them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from subgridbench.errors import UserError
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.cf_levels import Vertical
from subgridbench.sources.coarsen.fine_run import Levels
from subgridbench.sources.coarsen.levels import from_mid_levels
from subgridbench.sources.coarsen.pieces import Piece, Stagger
from subgridbench.sources.coarsen.quantities import QUANTITIES, Array

_SAME_LEVEL = 1e-5  # relative: more than float32 loses
_MAY_BE_STAGGERED = ("w", "omega", "height", "diffusivity", "sedimentation")

_Layered = tuple[Piece, Vertical]


def stack_levels(pieces: Sequence[Piece]) -> tuple[list[Piece], VerticalGrid | None, int]:
    """The pieces placed among all levels, the grid if the files state it, and its size."""
    layered = [(piece, piece.vertical) for piece in pieces if piece.vertical]
    if not layered:
        return list(pieces), None, 1
    central = [pair for pair in layered if pair[0].quantity not in _MAY_BE_STAGGERED]
    staggers = [_stagger(*pair, central) for pair in layered]
    between = [(pair[0], found) for pair, found in zip(layered, staggers, strict=True) if found]
    layered = [pair for pair, found in zip(layered, staggers, strict=True) if not found]
    first, reference = layered[0]
    for piece, vertical in layered:
        if _kind(vertical) != _kind(reference):
            raise UserError(
                f"{piece.label} and {first.label} are on different kinds of level. "
                "Give files of one kind."
            )
    keys, order = _distinct(layered)
    # Beside profiles, a wind or a temperature without levels is one near the surface.
    placed = [piece for piece in pieces if not QUANTITIES[piece.quantity].profile]
    placed += [replace(piece, levels=_nearest(v.keys, keys)) for piece, v in layered]
    placed += [
        replace(piece, levels=_nearest(at, keys), stagger=stagger)
        for piece, (at, stagger) in between
    ]
    if reference.a is None:
        return placed, None, len(keys)
    a, b = (np.concatenate([getattr(v, part) for _, v in layered])[order] for part in "ab")
    whole = (v.grid for _, v in layered if v.grid and v.grid.levels == len(keys))
    return placed, next(whole, None) or from_mid_levels(a, b), len(keys)


def _kind(vertical: Vertical) -> bool | None:
    return None if vertical.a is None else vertical.hybrid


def _distinct(layered: Sequence[_Layered]) -> tuple[Array, Levels]:
    """The ascending keys, and where each first comes among all the pieces' keys."""
    every = np.concatenate([vertical.keys for _, vertical in layered])
    order = np.argsort(every, kind="stable")
    order = order[np.diff(every[order], prepend=-np.inf) > _SAME_LEVEL * abs(every[order])]
    return every[order], order


def _nearest(wanted: Array, keys: Array) -> Levels:
    return abs(wanted[:, None] - keys).argmin(1)


def _stagger(
    piece: Piece, vertical: Vertical, central: Sequence[_Layered]
) -> tuple[Array, Stagger] | None:
    """If a piece lies on interfaces: the keys of the levels between them, and how to get there."""
    if piece.quantity not in _MAY_BE_STAGGERED or not central or piece.level_dim is None:
        return None
    beside = [pair for pair in central if pair[0].file is piece.file]
    if any(other.level_dim == piece.level_dim for other, _ in beside):
        return None
    keys, own = _distinct(beside or central)[0], vertical.keys
    order, half = np.argsort(own), np.full(len(keys), 0.5)
    shared = np.isclose(own[:, None], keys, rtol=_SAME_LEVEL, atol=0).any(0)
    after = np.searchsorted(own[order], keys, "right")
    enclosed = after.min() > 0 and after.max() < len(own) and np.diff(after).all()
    numbered = vertical.a is None and (own % 1 == 0).all() and own.max() < 1e3
    if enclosed:
        one, other = order[after - 1], order[after]
        if not shared.any():
            return keys, Stagger(one, other, (keys - own[one]) / (own[other] - own[one]))
        # As in ICON and MPAS, level k lies between the interfaces k and k + 1. A dimension without
        # a coordinate does not say which are left of a subset.
        counted = piece.level_dim in piece.file.dataset.variables or len(own) == len(keys) + 1
        if numbered and counted and shared.all() and (own[other] - own[one] == 1).all():
            return keys, Stagger(one, other, half)
    stored = next((v.keys for _, v in beside or central if len(v.keys) == len(keys)), None)
    if vertical.a is None and len(own) == len(keys) + 1 and stored is not None:
        return stored, Stagger(np.arange(len(keys)), np.arange(len(keys)) + 1, half)
    if shared.any() and not (numbered and beside and piece.quantity == "w"):
        return None
    neighbour = (beside or central)[0][0].name
    raise UserError(
        f"{piece.label} is on other levels ({piece.level_dim}) than {neighbour}, "
        "perhaps staggered on their interfaces, but not on one above and one below each. "
        f"Interpolate it to the same levels, or leave it out with --variable {piece.quantity}="
    )
