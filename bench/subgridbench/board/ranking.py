"""Ranks, from each entry's skill and its bootstrap draws.

An entry's rank is 1 plus the number of entries that beat it, and is never better than the rank of
an entry with as much skill. How far the loser's own draws spread cannot save it for long: see
`_beaten`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from subgridbench.scoring.bootstrap import DRAWS, Array, interval
from subgridbench.scoring.seeds import Scatter

# How many draws lie below the interval decides all but the pairs on its very edge.
_EDGE = int(0.025 * (DRAWS - 1)) + 1


def ranks(skills: Array, seeds: Sequence[Scatter] = (), spread: float | None = None) -> list[int]:
    """Of each row of (entry, skill and draws). An entry with one seed must lead by `spread`."""
    values, draws = skills[:, 0], np.ascontiguousarray(skills[:, 1:])
    seeds = seeds or [Scatter()] * len(values)
    every = Scatter(np.array([s.variance for s in seeds]), np.array([s.count for s in seeds]))
    losses = np.zeros(len(values), int)
    for index, own in enumerate(seeds):
        gaps, least = values[index] - values, (spread or 0.0) if own.count == 1 else 0.0
        reach = own.reach(), own.reach(every)
        losses += (gaps > least) & _beaten(values[index], draws[index], gaps, draws, *reach)
    return [1 + int(losses[values >= value].max()) for value in values]


def _beaten(
    value: float, own: Array, gaps: Array, draws: Array, own_reach: Array, reach: Array
) -> NDArray[np.bool_]:
    """The entries that one entry beats. `reach` is what seeds add to each paired interval."""
    if (bounds := interval(own)) is None:
        return np.zeros(len(gaps), bool)
    # The paired interval would be this wide if the other entry's errors varied as much as the
    # winner's, and independently of them. An erratic entry gets no more benefit of the doubt.
    beaten: NDArray[np.bool_] = gaps > np.sqrt(2) * np.hypot(value - bounds[0], own_reach)
    for other in np.flatnonzero((gaps > reach) & ~beaten):
        # The seeds use up part of the gap, in quadrature. The test times must fit in the rest.
        used = gaps[other] * (1 - np.sqrt(1 - (reach[other] / gaps[other]) ** 2))
        lead = own - draws[other] - used
        behind = np.count_nonzero(~(lead > 0))
        beaten[other] = (interval(lead) or (0,))[0] > 0 if behind == _EDGE else behind < _EDGE
    return beaten
