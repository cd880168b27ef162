"""Rank: 1 plus the number of entries that are better beyond the paired interval."""

import numpy as np

from subgridbench.scoring.bootstrap import DRAWS, Array, interval


def ranks(skills: Array) -> list[int]:
    """Of each row of (entry, skill and draws)."""
    draws = np.ascontiguousarray(skills[:, 1:])
    # How many draws lie below the interval decides all but the pairs on its very edge.
    edge = int((interval(np.arange(float(DRAWS))) or (0,))[0]) + 1
    whole = np.isfinite(draws.sum(1))
    found = []
    for index, own in enumerate(draws):
        losses = (draws <= own).view(np.uint8).sum(1, dtype=np.uint16)
        doubtful = (losses == edge) | ~(whole & whole[index])
        better = int((losses[~doubtful] < edge).sum())
        better += sum((interval(other - own) or (0,))[0] > 0 for other in draws[doubtful])
        found.append(1 + better)
    return found
