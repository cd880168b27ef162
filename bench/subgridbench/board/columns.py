"""The values in an entry's row, apart from its skill and its coupled runs."""

from dataclasses import dataclass
from statistics import fmean

from subgridbench.report.text import verdict_brief
from subgridbench.results.result import Result
from subgridbench.results.stability import Stability
from subgridbench.scoring.crps import spread_error_ratio
from subgridbench.scoring.regimes import regime_skills


@dataclass(frozen=True)
class EntryColumns:
    """None where the result lacks the figure."""

    crps_skill: float | None
    crps_skill_low: float | None
    crps_skill_high: float | None
    crps_note: str | None
    """Why an entry that has a skill lacks the CRPS skill, or its interval."""
    members: int | None
    spread_error_ratio: float | None
    over_persistence: float | None
    """The share of the squared error of copying earlier tendencies that the model removes."""
    seeds: int
    seeds_with_verdict: int | None
    """Of a set, whose verdict is its worst seed's."""
    worst_regime: str | None
    """As 'FAMILY: REGIME'."""
    worst_regime_r2: float | None
    """The skill within that regime, against the training climatology."""
    warm_skill: float | None
    warm_share: float | None
    """The share of its skill that the model keeps in the warmer climate."""
    sign_accuracy: float | None
    """The mean over signed targets, where the truth exceeds 0.1 deviation."""
    sign_reference: float | None
    """The same for always guessing the commoner sign."""
    verdict: str | None
    verdict_reason: str | None
    verdict_brief: str | None
    """The share that the verdict rests on and the length of its test, in a few words."""
    blow_up_share: float | None
    """None also under the earlier rule."""
    blow_up_test: str | None
    blow_up_days: float | None
    """The length of that test, which need not be the rollout below."""
    survival: float | None
    rollout_test: str | None
    """'forced' or 'held': the rollout behind the survival."""
    rollout_days: float | None
    error_ratio: float | None
    """The forced rollout's final error over the mean state's. Under 1 beats the mean state."""
    parameters: int | None
    columns_per_second: float | None
    reference_ratio: float | None
    """That speed over the reference network's in the same run. It compares between machines."""
    hardware: str | None
    device: str | None
    batch_size: int | None


def columns_of(result: Result, peer: Result | None = None) -> EntryColumns:
    """`peer` is a result on the same data, for one too old to hold climatology's errors."""
    regimes = regime_skills(result, peer)
    worst = min(regimes, key=regimes.__getitem__, default=None)
    signs = [
        (scores.sign_accuracy, scores.sign_reference)
        for scores in result.variables.values()
        if scores.sign_accuracy is not None and scores.sign_reference is not None
        if result.skill.value is not None  # or the mean would be over fewer targets
    ]
    stability = result.column_tests
    speed = None if result.speed is None or result.speed.disturbed else result.speed
    reference = speed.reference_columns_per_second if speed else None
    blow_up = stability.blow_up if stability else None
    crps = result.crps_skill
    return EntryColumns(
        crps_skill=crps.value if crps else None,
        crps_skill_low=crps.low if crps else None,
        crps_skill_high=crps.high if crps else None,
        crps_note=None if crps or result.skill.value is None else "scored by an earlier release",
        members=result.model.members,
        spread_error_ratio=spread_error_ratio(result),
        over_persistence=result.over_persistence.value if result.over_persistence else None,
        seeds=len(result.seeds) or 1,
        seeds_with_verdict=sum(seed.verdict == stability.verdict for seed in result.seeds)
        if stability and result.seeds
        else None,
        worst_regime=worst,
        worst_regime_r2=None if worst is None else regimes[worst],
        warm_skill=result.warm.value if result.warm else None,
        warm_share=result.warm.share_of(result.skill) if result.warm else None,
        sign_accuracy=fmean(own for own, _ in signs) if signs else None,
        sign_reference=fmean(guess for _, guess in signs) if signs else None,
        verdict=stability.verdict if stability else None,
        verdict_reason=stability.reason if stability else None,
        verdict_brief=verdict_brief(stability) if stability else None,
        blow_up_share=blow_up.share if blow_up else None,
        blow_up_test=blow_up.test if blow_up else None,
        blow_up_days=blow_up.days if blow_up else None,
        survival=stability.survival if stability else None,
        rollout_test=stability.test if stability else None,
        rollout_days=stability.days if stability else None,
        error_ratio=_error_ratio(stability) if stability else None,
        parameters=result.model.parameters,
        columns_per_second=speed.columns_per_second if speed else None,
        reference_ratio=speed.columns_per_second / reference if speed and reference else None,
        hardware=speed.hardware if speed else None,
        device=speed.device if speed else None,
        batch_size=speed.batch_size if speed else None,
    )


def _error_ratio(stability: Stability) -> float | None:
    """None for an unstable model: a failed column's error stops growing, which would flatter it."""
    if stability.forced is None or stability.verdict == "unstable":
        return None
    own, mean_state = (stability.forced.final_mad.get(who) for who in ("model", "climatology"))
    return own / mean_state if own is not None and mean_state else None
