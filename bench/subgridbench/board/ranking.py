"""Rank: 1 plus the number of entries that are better beyond the paired interval."""

import numpy as np

from subgridbench.results.result import Result
from subgridbench.scoring.bootstrap import DRAWS, Array, interval
from subgridbench.scoring.groups import MAX_BLOCKS
from subgridbench.scoring.skill import r2_and_draws, skill_of


def skill_and_draws(result: Result) -> Array | None:
    """The skill, followed by that of each draw. None if it does not follow from the sums."""
    groups, bootstrap = result.skill.groups, result.bootstrap
    if result.skill.value is None or not bootstrap or not groups or not all(groups.values()):
        return None
    if bootstrap.blocks > MAX_BLOCKS:
        return None
    r2 = {}
    for name in (name for names in groups.values() for name in names):
        sums = bootstrap.sums.get(name)
        if not sums or not 0 < len(sums.error) == len(sums.variance) == bootstrap.blocks:
            return None
        r2[name] = r2_and_draws(sums.error, sums.variance)
    skill = skill_of(groups, r2)
    return skill if np.isclose(skill[0], result.skill.value, rtol=1e-9, atol=1e-9) else None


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
