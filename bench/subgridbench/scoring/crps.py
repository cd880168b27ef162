"""The CRPS skill, which ranks single predictions and ensembles on one scale."""

from collections.abc import Mapping, Sequence

import numpy as np

from subgridbench.results.probabilistic import CrpsSkill, CrpsSums
from subgridbench.results.result import Result
from subgridbench.results.sections import Skill
from subgridbench.results.seeds import Seed
from subgridbench.scoring.bootstrap import Array, interval
from subgridbench.scoring.seeds import Scatter, widened
from subgridbench.scoring.skill import r2_and_draws, skill_of

SCORED_EARLIER = "it was scored before the CRPS skill was added; evaluate the model again"


def skills_and_draws(sums: Mapping[str, CrpsSums]) -> dict[str, Array]:
    """Each target's CRPS skill, followed by that of each bootstrap draw."""
    return {name: r2_and_draws(own.model, own.climatology) for name, own in sums.items()}


def crps_scatter(seeds: Sequence[Seed], name: str | None = None) -> Scatter:
    """Of the CRPS skill, or of one target's."""
    return Scatter.of([s.crps_skills.get(name) if name else s.crps_skill for s in seeds])


def crps_skill(
    groups: Mapping[str, Sequence[str]], sums: Mapping[str, CrpsSums], seeds: Sequence[Seed] = ()
) -> CrpsSkill | None:
    """None unless `sums` are those of the groups' targets, on one set of blocks, and finite."""
    names = {name for each in groups.values() for name in each}
    lengths = {len(each) for own in sums.values() for each in (own.model, own.climatology)}
    if names != set(sums) or len(lengths) != 1 or 0 in lengths:
        return None
    skills = skills_and_draws(sums)
    values = skill_of(groups, skills)
    if not np.isfinite(values[0]):
        return None
    reach = crps_scatter(seeds).reach()
    low, high = widened(values[0], interval(values[1:]), reach) or (None, None)
    variables = {name: float(own[0]) for name, own in skills.items()}
    return CrpsSkill(value=values[0], low=low, high=high, variables=variables, sums=dict(sums))


def crps_skill_of(result: Result, peer: Result | None = None) -> CrpsSkill | None:
    """The result's CRPS skill, or for one that is older than that score, its exact value.

    An older result has each target's CRPS, and lacks climatology's. That depends on the data
    alone, so a newer `peer` on the same data lends it. There is then no interval.
    """
    if result.crps_skill or not peer:
        return result.crps_skill
    return derived_crps_skill(result.skill, crps_by_target(result), climatology_crps(peer))


def crps_by_target(result: Result) -> dict[str, float | None]:
    return {n: s.crps if result.model.members else s.mae for n, s in result.variables.items()}


def climatology_crps(result: Result) -> dict[str, float]:
    """By target. It is empty for a result without a CRPS skill."""
    sums = result.crps_skill.sums if result.crps_skill else {}
    return {name: sum(own.climatology) / own.weight for name, own in sums.items() if own.weight}


def derived_crps_skill(
    skill: Skill, crps: Mapping[str, float | None], climatology: Mapping[str, float]
) -> CrpsSkill | None:
    """From the CRPS of each target in the groups of `skill`, and climatology's."""
    skills = {}
    for name in (name for names in skill.groups.values() for name in names):
        if (own := crps.get(name)) is None or not climatology.get(name):
            return None
        skills[name] = 1 - own / climatology[name]
    value = None if skill.value is None else group_mean(skill.groups, skills)
    return None if value is None else CrpsSkill(value=value, variables=skills)


def spread_error_ratio(result: Result) -> float | None:
    """The mean over the target groups. None for a model that gives a single prediction."""
    ratios = {name: scores.spread_error_ratio for name, scores in result.variables.items()}
    return group_mean(result.skill.groups, ratios)


def group_mean(
    groups: Mapping[str, Sequence[str]], values: Mapping[str, float | None]
) -> float | None:
    """Over the targets that have a value, weighted as in the skill."""
    known = {n: np.array(v) for n, v in values.items() if v is not None and np.isfinite(v)}
    kept = {g: own for g, names in groups.items() if (own := [n for n in names if n in known])}
    return float(skill_of(kept, known)) if kept else None
