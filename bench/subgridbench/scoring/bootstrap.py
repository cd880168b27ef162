"""95 % intervals by a weighted block bootstrap over time.

Each draw gives every block of time a random positive weight. No draw leaves a block out, and a
larger error in any block makes every draw worse. Neighbouring blocks get similar weights, so the
draws spread further where errors persist from one block into the next.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

DRAWS = 1000
MAX_BLOCKS = 100  # and a block's number must fit in an int8
ROUGH_UNDER = 20  # blocks
_ENDS = np.array([0.025, 0.975])

Array = NDArray[np.float64]

# The constants below are set so that an interval holds the truth in 92 % of trials or more, even
# where one step's error has a correlation of 0.95 with the next's: see docs/metrics.md.
_NEIGHBOUR_CORRELATION = 0.7
_SPREAD = {6: 5.0, 9: 2.9, 13: 2.0, 20: 1.58, 50: 1.15, 100: 1.05}
"""The standard deviation of a weight's logarithm, by the effective number of blocks."""
_STRETCH = {2: 12.7, 3: 3.6, 4: 2.0, 5: 1.5, 6: 1.2, 7: 1.0}
"""Weights cannot take a draw beyond the best or worst block, which few blocks need."""


@lru_cache(maxsize=64)
def _weights(blocks: int, effective: int) -> Array:
    """(draw, block)."""
    # RandomState's stream is frozen, so every release and machine makes the same draws.
    noise = np.random.RandomState(0).normal(size=(DRAWS // 2, blocks))
    kept = _NEIGHBOUR_CORRELATION
    for block in range(1, blocks):
        noise[:, block] = kept * noise[:, block - 1] + np.sqrt(1 - kept**2) * noise[:, block]
    return np.exp(_looked_up(_SPREAD, effective) * np.concatenate([noise, -noise]))


def _looked_up(table: dict[int, float], count: int | Array) -> Array:
    return np.asarray(np.interp(count, list(table), list(table.values())))


def ratio(numerator: Array, denominator: Array) -> Array:
    """NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _effective_count(denominator: Array) -> Array:
    """Kish's, so that a short last block or a rare regime's few blocks count less."""
    shares = ratio(denominator, denominator.sum(0))
    return np.asarray(np.fmax(1 / (shares**2).sum(0), 2))


def drawn_ratio(
    numerator: Array, denominator: Array, least: float = -np.inf, most: float = np.inf
) -> Array:
    """A ratio of sums over blocks (the first axis), for each draw.

    The draws are NaN throughout where fewer than two blocks add to the denominator.
    """
    blocks, *shape = numerator.shape
    above, below = (sums.reshape(blocks, -1) for sums in (numerator, denominator))
    effective, used = _effective_count(below).round(), (below > 0).sum(0)
    draws = np.empty((DRAWS, below.shape[1]))
    counts = set(effective.tolist())
    for count in counts:
        # A mask takes longer to apply than the products do.
        weights, own = (
            _weights(blocks, int(count)),
            np.s_[:] if len(counts) == 1 else effective == count,
        )
        draws[:, own] = ratio(weights @ above[:, own], weights @ below[:, own])
    if used.min() < max(_STRETCH):
        stretch = _looked_up(_STRETCH, used)
        # A draw goes at most half of the way to a limit, such as that of no error at all.
        further = (stretch - 1) * (draws - ratio(above.sum(0), below.sum(0)))
        draws = (draws + further).clip((draws + least) / 2, (draws + most) / 2)
        draws[:, used < 2] = np.nan
    return draws.reshape(DRAWS, *shape)


def resampled_ratio(numerator: Array, denominator: Array) -> Array:
    """The draws of the method `resampled`, kept to check the results that hold its intervals.

    Blocks are drawn with replacement, and the draws are stretched to Student's width.
    """
    from scipy.special import ndtri, stdtrit

    blocks, count = len(numerator), _effective_count(denominator)
    drawn = np.random.RandomState(0).randint(blocks, size=(DRAWS, blocks))
    value = ratio(numerator.sum(), denominator.sum())
    draws = ratio(numerator[drawn].sum(1), denominator[drawn].sum(1))
    stretch = np.sqrt(count / (count - 1)) * stdtrit(count - 1, 0.975) / ndtri(0.975)
    draws = (value + stretch * (draws - value)).clip(min=0)
    return np.where((denominator > 0).sum() > 1, draws, np.nan)


def interval(draws: Array) -> tuple[float, float] | None:
    """Of one score's draws."""
    defined = np.sort(draws[np.isfinite(draws)])
    if not defined.size:
        return None
    # This is numpy.percentile, at a tenth of its cost for each of a result's thousands of scores.
    low, high = np.interp(_ENDS * (defined.size - 1), np.arange(defined.size), defined)
    return float(low), float(high)
