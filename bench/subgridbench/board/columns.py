"""The figures that sum an entry up, in the terminal and on the site alike."""

from dataclasses import dataclass
from statistics import fmean, median

from subgridbench.results.result import Result
from subgridbench.results.stability import Stability


@dataclass(frozen=True)
class EntrySummary:
    """None where the result lacks the figure."""

    over_persistence: float | None
    """The share of the squared error of copying earlier tendencies that the model removes."""
    worst_regime: str | None
    """As 'FAMILY: REGIME'."""
    worst_regime_r2: float | None
    """The median over target groups of the R2 within that regime, about its own mean."""
    sign_accuracy: float | None
    """The mean over signed targets, where the truth exceeds 0.1 deviation."""
    sign_reference: float | None
    """The same for always guessing the commoner sign."""
    verdict: str | None
    survival: float | None
    rollout_test: str | None
    """'forced' or 'held': the rollout behind the verdict and the survival."""
    rollout_days: float | None
    error_ratio: float | None
    """The forced rollout's final error over the mean state's. Under 1 beats the mean state."""
    coupled_days: float | None
    coupled_days_asked: int | None
    parameters: int | None
    columns_per_second: float | None
    hardware: str | None
    device: str | None


def columns_of(result: Result) -> EntrySummary:
    regimes = regime_r2(result)
    worst = min(regimes, key=regimes.__getitem__, default=None)
    signs = [
        (scores.sign_accuracy, scores.sign_reference)
        for scores in result.variables.values()
        if scores.sign_accuracy is not None and scores.sign_reference is not None
        if result.skill.value is not None  # or the mean would be over fewer targets
    ]
    stability, speed = result.stability, result.speed
    coupled = stability.coupled if stability else None
    return EntrySummary(
        over_persistence=result.over_persistence.value if result.over_persistence else None,
        worst_regime=worst,
        worst_regime_r2=None if worst is None else regimes[worst],
        sign_accuracy=fmean(own for own, _ in signs) if signs else None,
        sign_reference=fmean(guess for _, guess in signs) if signs else None,
        verdict=stability.verdict if stability else None,
        survival=stability.survival if stability else None,
        rollout_test=stability.test if stability else None,
        rollout_days=stability.days if stability else None,
        error_ratio=_error_ratio(stability) if stability else None,
        coupled_days=coupled.days_survived if coupled else None,
        coupled_days_asked=coupled.days if coupled else None,
        parameters=result.model.parameters,
        columns_per_second=speed.columns_per_second if speed else None,
        hardware=speed.hardware if speed else None,
        device=speed.device if speed else None,
    )


def regime_r2(result: Result) -> dict[str, float]:
    """Within each regime, the median R2 of the target groups whose truth varies there.

    A mean would tell of one target alone: snowfall in the tropics can have an R2 of -1e7.
    """
    medians = {}
    for family, regimes in result.regimes.items() if result.skill.value is not None else ():
        for name, regime in regimes.items():
            r2 = {n: scores.r2 for n, scores in regime.variables.items() if scores.r2 is not None}
            groups = [[r2[n] for n in names if n in r2] for names in result.skill.groups.values()]
            if any(groups):
                medians[f"{family}: {name}"] = median(fmean(group) for group in groups if group)
    return medians


def _error_ratio(stability: Stability) -> float | None:
    """None for an unstable model: a failed column's error stops growing, which would flatter it."""
    if stability.forced is None or stability.verdict == "unstable":
        return None
    own, mean_state = (stability.forced.final_mad.get(who) for who in ("model", "climatology"))
    return own / mean_state if own is not None and mean_state else None
