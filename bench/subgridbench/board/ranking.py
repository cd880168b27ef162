"""Ranks, from each entry's skill and its bootstrap draws.

An entry's rank is 1 plus the number of entries that beat it, and is never better than the rank of
an entry with as much skill. How far the loser's own draws spread cannot save it for long: see
`_beaten`.
"""

import numpy as np
from numpy.typing import NDArray

from subgridbench.scoring.bootstrap import DRAWS, Array, interval

# How many draws lie below the interval decides all but the pairs on its very edge.
_EDGE = int(0.025 * (DRAWS - 1)) + 1


def ranks(skills: Array) -> list[int]:
    """Of each row of (entry, skill and draws)."""
    values, draws = skills[:, 0], np.ascontiguousarray(skills[:, 1:])
    losses = np.zeros(len(values), int)
    for index in range(len(values)):
        losses += _beaten(index, values, draws)
    return [1 + int(losses[values >= value].max()) for value in values]


def _beaten(winner: int, values: Array, draws: Array) -> NDArray[np.bool_]:
    """The entries that one entry beats."""
    own, gaps = draws[winner], values[winner] - values
    if (bounds := interval(own)) is None:
        return np.zeros(len(values), bool)
    # The paired interval would be this wide if the other entry's errors varied as much as the
    # winner's, and independently of them. An erratic entry gets no more benefit of the doubt.
    widest = np.sqrt(2) * (values[winner] - bounds[0])
    beaten = gaps > max(widest, 0)
    for other in np.flatnonzero((gaps > 0) & ~beaten):
        behind = np.count_nonzero(~(own > draws[other]))
        if behind == _EDGE:
            beaten[other] = (interval(own - draws[other]) or (0,))[0] > 0
        else:
            beaten[other] = behind < _EDGE
    return beaten
