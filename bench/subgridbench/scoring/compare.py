"""The paired difference of two results."""

import math

import numpy as np

from subgridbench.data.store import Data
from subgridbench.documents import Document
from subgridbench.errors import UserError
from subgridbench.results.result import Result, ResultSource, as_result
from subgridbench.scoring.bootstrap import DRAWS, Array, interval
from subgridbench.scoring.crps import (
    SCORED_EARLIER,
    crps_scatter,
    crps_skill,
    crps_skill_of,
    skills_and_draws,
)
from subgridbench.scoring.improvement import Improvement, improvement, store_at_hand
from subgridbench.scoring.seeds import Scatter, r2_scatter, seed_spread, skill_scatter, widened
from subgridbench.scoring.skill import checked_r2, skill_of

_NEEDS_DATA = "The index needs the truth's variance: give the results' dataset with --data."


class Difference(Document):
    """A figure of both models, and A's less B's with its paired 95 % interval."""

    a: float
    b: float
    difference: float
    low: float | None
    high: float | None
    least_lead: tuple[float, float] = (0.0, 0.0)
    """What A, and B, must lead by to be called better. One seed needs the baselines' spread."""

    @property
    def better(self) -> str | None:
        """'a' or 'b', if the interval tells them apart."""
        if self.low is None or self.high is None:
            return None
        if self.low > 0 and self.difference > self.least_lead[0]:
            return "a"
        return "b" if self.high < 0 and -self.difference > self.least_lead[1] else None


class Comparison(Document):
    a: str
    b: str
    dataset: str
    simulated: bool
    blocks: int
    skill: Difference
    variables: dict[str, Difference]
    """Of R2."""
    warnings: list[str]
    seeds: tuple[int, int] = (1, 1)
    tracks: tuple[str | None, str | None] = (None, None)
    improvement: Improvement | None = None
    """Wang's index of A over B, by latitude and level."""
    improvement_reason: str | None = None
    crps_skill: Difference | None = None
    """It has no interval if one result is older than that score, and is None if both are."""
    crps_variables: dict[str, Difference] = {}
    members: tuple[int | None, int | None] = (None, None)


def compare(a: ResultSource, b: ResultSource, *, data: Data | None = None) -> Comparison:
    """Test whether one model is better than another, beyond the luck of the test period.

    Both are scored on the same bootstrap draws of blocks of time, so the interval of their
    difference is narrower than their own intervals suggest. For a set of seeds it also covers the
    scatter between them. A model with one seed is called better only if its skill leads by more
    than the baselines' seeds differ on that dataset.

    Args:
        a: A result, or the path of a result file.
        b: Another on the same dataset and split.
        data: The dataset, from which the improvement index takes the truth's variance. By default
            it is the results' own, if that is a named one on this machine with up to a million
            samples.

    Returns:
        The skill and each R² of `a` minus that of `b`, with 95 % intervals, and the same for the
        CRPS skill, which is the one to go by for a stochastic model.

    Raises:
        UserError: If the results are on different data, or one of them has no skill.

    Examples:
        >>> mlp, linear = (sb.evaluate(name, "aquaplanet-mini") for name in ("mlp", "linear"))
        >>> print(sb.compare(mlp, linear).skill)
    """
    first, second = as_result(a), as_result(b)
    one, other = first.dataset, second.dataset
    skill = skill_difference(first, second)
    r2_a, r2_b = _r2(first), _r2(second)
    assert first.bootstrap is not None
    warnings = list(dict.fromkeys([*first.warnings, *second.warnings]))
    if one.track != other.track:
        tracks = " and ".join(track or "undeclared" for track in (one.track, other.track))
        warnings.append(f"The tracks are {tracks}: the models may have seen different inputs.")
    for result in (first, second):
        warnings += [f"{result.model.name}: {fault}" for fault in result.model.faults]
    crps, crps_variables = _crps_differences(first, second)
    if crps:
        crps.least_lead = skill.least_lead
    for result in (result for result in (first, second) if not result.crps_skill):
        lacks = "CRPS skill has no interval" if crps else "CRPS skill is unknown"
        noise = (
            ", which also takes its members' noise out of the skill" if result.model.members else ""
        )
        warnings.append(f"{result.model.name}'s {lacks}: {SCORED_EARLIER}{noise}.")
    data = store_at_hand(first) if data is None else data
    return Comparison(
        a=first.model.name,
        b=second.model.name,
        dataset=one.name,
        simulated=one.simulated,
        blocks=first.bootstrap.blocks,
        skill=skill,
        variables={
            n: _difference(r2_a[n], r2_b[n], r2_scatter(first, n), r2_scatter(second, n))
            for n in r2_a
        },
        seeds=(len(first.seeds) or 1, len(second.seeds) or 1),
        warnings=warnings,
        crps_skill=crps,
        crps_variables=crps_variables,
        members=(first.model.members, second.model.members),
        tracks=(one.track, other.track),
        improvement=None if data is None else improvement(first, second, data),
        improvement_reason=_NEEDS_DATA if data is None else None,
    )


def check_same_data(first: Result, second: Result) -> None:
    one, other = first.dataset, second.dataset
    if (one.fingerprint, one.split) != (other.fingerprint, other.split):
        raise UserError(
            f"The results are on different data: {one.name} {one.split} ({one.fingerprint[:12]}) "
            f"and {other.name} {other.split} ({other.fingerprint[:12]}). Evaluate both on one."
        )


def skill_difference(first: Result, second: Result) -> Difference:
    check_same_data(first, second)
    r2_a, r2_b = _r2(first), _r2(second)
    blocks = {(r.bootstrap.blocks, r.bootstrap.block_days) for r in (first, second) if r.bootstrap}
    if len(blocks) > 1 or first.skill.groups != second.skill.groups:
        raise UserError(
            "The results have different blocks of time or targets. Evaluate both again."
        )
    skills = skill_of(first.skill.groups, r2_a), skill_of(first.skill.groups, r2_b)
    skill = _difference(*skills, skill_scatter(first), skill_scatter(second))
    spread = seed_spread(first.dataset.fingerprint, (first, second)) or 0.0
    skill.least_lead = (0.0 if first.seeds else spread, 0.0 if second.seeds else spread)
    return skill


def _r2(result: Result) -> dict[str, Array]:
    if result.skill.value is None or result.bootstrap is None:
        raise UserError(
            f"{result.model.name} has no skill to compare: {result.skill.reason}. "
            "Fix that, and evaluate it again."
        )
    if (r2 := checked_r2(result)) is None:
        raise UserError(
            f"The skill of {result.model.name} does not follow from the sums in its result, so "
            "the file was changed. Evaluate the model again."
        )
    return r2


def _crps_differences(a: Result, b: Result) -> tuple[Difference | None, dict[str, Difference]]:
    """Of the CRPS skill, and of each target's."""
    one, other = _crps_skills(a, b), _crps_skills(b, a)
    if not one or not other:
        return None, {}
    overall = skill_of(a.skill.groups, one), skill_of(a.skill.groups, other)
    return _difference(*overall, crps_scatter(a.seeds), crps_scatter(b.seeds)), {
        name: _difference(one[name], other[name], *(crps_scatter(r.seeds, name) for r in (a, b)))
        for name in one
    }


def _crps_skills(result: Result, peer: Result) -> dict[str, Array]:
    """Each target's, followed by its draws. Those of an older result are NaN."""
    if not (stated := result.crps_skill):
        derived = crps_skill_of(result, peer)
        skills = derived.variables if derived else {}
        return {name: np.append(value, np.full(DRAWS, np.nan)) for name, value in skills.items()}
    own = crps_skill(result.skill.groups, stated.sums)
    if not own or not math.isclose(own.value, stated.value, abs_tol=1e-9):
        raise UserError(
            f"The CRPS skill of {result.model.name} does not follow from the sums in its result, "
            "so the file was changed. Evaluate the model again."
        )
    return skills_and_draws(stated.sums)


def _difference(a: Array, b: Array, of_a: Scatter, of_b: Scatter) -> Difference:
    bounds = widened(a[0] - b[0], interval((a - b)[1:]), of_a.reach(of_b), (-math.inf, math.inf))
    low, high = bounds or (None, None)
    return Difference(a=a[0], b=b[0], difference=a[0] - b[0], low=low, high=high)
