"""The skill within a regime: the model's squared error there, against the training climatology's.

R2 about a regime's own mean cannot serve, as a target may barely vary within one regime.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from subgridbench.results.result import Result
from subgridbench.results.sections import Regime, RegimeSkill
from subgridbench.scoring.bootstrap import Array, interval
from subgridbench.scoring.skill import skill_of

ON_TARGET = (
    "the regime is selected on the target, so even a model that predicts the true conditional "
    "mean is biased there"
)


def regime_skill(groups: Mapping[str, Sequence[str]], r2: Mapping[str, Array]) -> RegimeSkill:
    """From each variable's R2 against climatology, followed by its draws if there are any."""
    known = ({n for n in names if n in r2} for names in groups.values())
    kept = {group: sorted(names) for group, names in zip(groups, known, strict=True) if names}
    if not kept:
        return RegimeSkill(reason="the regime has no samples, or climatology has no error there")
    values = skill_of(kept, r2)
    low, high = interval(values[1:]) or (None, None)
    return RegimeSkill(value=values[0], low=low, high=high)


def regime_skills(result: Result, peer: Result | None = None) -> dict[str, float]:
    """The skill in each regime that has one, by 'FAMILY: REGIME'.

    A result of version 1 lacks climatology's errors. They depend on the data alone, so a `peer` on
    the same data lends them.
    """
    skills = {}
    for family, regimes in result.regimes.items() if result.skill.value is not None else ():
        for name, regime in regimes.items():
            lent = peer and peer.regimes.get(family, {}).get(name)
            skill = regime.skill
            if not skill and lent and lent.skill and lent.skill.value is not None:
                skill = skill_from_errors(result, regime, lent)
            if skill and skill.value is not None:
                skills[f"{family}: {name}"] = skill.value
    return skills


def skill_from_errors(result: Result, regime: Regime, reference: Regime) -> RegimeSkill:
    """From the RMSE in `regime`, and climatology's in `reference`."""
    r2 = {
        name: 1 - np.square([scores.rmse / own.climatology_rmse])
        for name, scores in regime.variables.items()
        if scores.rmse is not None and (own := reference.variables.get(name))
        if own.climatology_rmse
    }
    return regime_skill(result.skill.groups, r2)
