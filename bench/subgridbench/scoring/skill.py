"""Skill: the mean R2 of a task's target groups, from per-block sums that a result keeps."""

from collections.abc import Mapping, Sequence

import numpy as np

from subgridbench.results.result import Result
from subgridbench.results.sections import Method
from subgridbench.scoring.bootstrap import (
    MAX_BLOCKS,
    Array,
    drawn_ratio,
    interval,
    ratio,
    resampled_ratio,
)


def r2_and_draws(
    error: Sequence[float | None], variance: Sequence[float], method: Method = "weighted"
) -> Array:
    """From a variable's per-block sums: its R2, followed by that of each draw."""
    errors, variances = np.array(error, float), np.array(variance, float)
    if method == "resampled":
        draws = resampled_ratio(errors, variances)
    else:
        draws = drawn_ratio(errors, variances, least=0)
    return 1 - np.append(ratio(errors.sum(), variances.sum()), draws)


def skill_of(groups: Mapping[str, Sequence[str]], r2: Mapping[str, Array]) -> Array:
    """The mean over groups of the mean R2 of each group's variables."""
    means = [np.mean([r2[name] for name in names], axis=0) for names in groups.values()]
    return np.asarray(np.mean(means, axis=0))


def checked_r2(result: Result, method: Method = "weighted") -> dict[str, Array] | None:
    """Each scored variable's R2 and draws. None if the skill does not follow from the sums."""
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
        r2[name] = r2_and_draws(sums.error, sums.variance, method)
    follows = np.isclose(skill_of(groups, r2)[0], result.skill.value, rtol=1e-9, atol=1e-9)
    return r2 if follows else None


def skill_and_draws(result: Result, method: Method = "weighted") -> Array | None:
    """The skill, followed by that of each draw. None if it does not follow from the sums."""
    r2 = checked_r2(result, method)
    return None if r2 is None else skill_of(result.skill.groups, r2)


def is_resampled(result: Result) -> bool:
    """Whether it was scored by the first release, which had another bootstrap and fewer scores."""
    return result.bootstrap is not None and result.bootstrap.method == "resampled"


def with_current_intervals(result: Result) -> Result:
    """A copy to show, with the intervals of skill and R2 made from its sums by today's method.

    Other intervals of the earlier method cannot be made again from a result, and are left out.
    """
    if not is_resampled(result) or (r2 := checked_r2(result)) is None:
        return result
    shown = result.model_copy()
    low, high = interval(skill_of(result.skill.groups, r2)[1:]) or (None, None)
    shown.skill = result.skill.model_copy(update={"low": low, "high": high})
    shown.variables = {name: scores.model_copy() for name, scores in result.variables.items()}
    for name, scores in shown.variables.items():
        bounds = interval(r2[name][1:]) if name in r2 else None
        scores.intervals = {"r2": bounds} if bounds else {}
        if scores.by_level:
            scores.by_level = {
                metric: [None] * len(curve) if metric in ("r2_low", "r2_high") else curve
                for metric, curve in scores.by_level.items()
            }
    return shown
