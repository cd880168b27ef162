"""95 % intervals by a block bootstrap over time."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

DRAWS = 1000
ROUGH_UNDER = 20  # blocks

Array = NDArray[np.float64]


@cache
def _counts(blocks: int) -> Array:
    # RandomState's stream is frozen, so every release and machine makes the same draws.
    drawn = np.random.RandomState(0).randint(blocks, size=(DRAWS, blocks))
    return np.stack([np.bincount(row, minlength=blocks) for row in drawn]).astype(float)


def ratio(numerator: Array, denominator: Array) -> Array:
    """NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def drawn_ratio(numerator: Array, denominator: Array) -> Array:
    """A ratio of sums over blocks (the first axis), for each draw of blocks.

    It is NaN throughout where fewer than two blocks add to the denominator.
    """
    counts = _counts(len(numerator))
    draws = ratio(np.tensordot(counts, numerator, 1), np.tensordot(counts, denominator, 1))
    return np.where((denominator > 0).sum(0) > 1, draws, np.nan)


def interval(draws: Array) -> tuple[float, float] | None:
    """Of one figure's draws. A draw that holds none of a rare regime's blocks is left out."""
    defined = draws[np.isfinite(draws)]
    if not defined.size:
        return None
    low, high = np.percentile(defined, [2.5, 97.5])
    return float(low), float(high)
