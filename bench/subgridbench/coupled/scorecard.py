"""From the sums of a protocol's runs to the online skill, the checks and the right to a rank.

The board works these out again for every entry, so nothing here may load torch.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np

from subgridbench.coupled.checks import judge, root_mean_square
from subgridbench.physics.constants import DAY, YEAR
from subgridbench.results.online import Online, OnlineError, OnlineSkill, RunSums
from subgridbench.scoring.seeds import Scatter

Groups = Mapping[str, Sequence[str]]
_QUARTERS = 4


def scorecard(online: Online, offline_skill: float | None, faults: Sequence[str] = ()) -> Online:
    """`online` with all that follows from its runs. `faults` are those of the model itself."""
    sums = [run.sums for run in online.runs if run.sums]
    seconds, reasons = sum(run.seconds for run in online.runs), list[str]()
    derived: dict[str, object] = {"skill": None, "rmse": {}, "checks": {}}
    if crash := online.crash:
        reasons.append(
            f"it crashed after {crash.days_survived:.3g} days of the run from {crash.start}"
        )
    else:
        judged = judge(online, sums, offline_skill)
        reasons += [each.why for each in judged if not each.check.passed]
        derived = {
            "skill": _skill(online.groups, sums),
            "rmse": pooled(sums),
            "checks": {each.name: each.check for each in judged},
        }
    if faults:
        reasons.append("the model depends on the batch or on earlier calls")
    if online.split != "test":
        reasons.append(f"the split is {online.split}, not test")
    speed = online.days_survived / YEAR / (seconds / DAY) if seconds else None
    derived |= {"ranked": not reasons, "unranked_reasons": reasons, "years_per_day": speed}
    return online.model_copy(update=derived)


def pooled(runs: Sequence[RunSums]) -> dict[str, OnlineError]:
    return {
        name: OnlineError(
            model=root_mean_square([math.sqrt(sum(run.errors[name].squared)) for run in runs]),
            climatology=root_mean_square([run.errors[name].climatology for run in runs]),
            noise_floor=root_mean_square([run.errors[name].noise_floor for run in runs]),
        )
        for name in runs[0].errors
    }


def ratio(error: OnlineError, model: float | None = None) -> float:
    """An error under the sampling error counts as the sampling error, so luck earns nothing."""
    least = max(error.noise_floor, 1e-30)
    return max(error.model if model is None else model, least) / max(error.climatology, least)


def log_ratio(
    groups: Groups, errors: Mapping[str, OnlineError], model: Mapping[str, float] | None = None
) -> float:
    """The log of the geometric mean over the groups. `model` replaces the model's errors."""

    def of(name: str) -> float:
        return math.log(ratio(errors[name], model[name] if model else None))

    return float(np.mean([np.mean([of(name) for name in names]) for names in groups.values()]))


def _skill(groups: Groups, runs: Sequence[RunSums]) -> OnlineSkill:
    """The 95 % interval joins the scatter between runs with the reference's sampling error.

    A year is a single run, so the scatter is then that between its quarters.
    """
    errors = pooled(runs)
    parts = [log_ratio(groups, pooled([run])) for run in runs]
    if months := runs[0].months:
        quarters = {
            n: np.sqrt(np.square(x).reshape(_QUARTERS, -1).mean(1)) for n, x in months.items()
        }
        parts = [
            log_ratio(groups, errors, {name: own[index] for name, own in quarters.items()})
            for index in range(_QUARTERS)
        ]
    draws = {
        name: np.sqrt(np.mean([np.square(run.errors[name].resampled) for run in runs], 0))
        for name in errors
    }
    resampled = [
        log_ratio(groups, errors, dict(zip(draws, each, strict=True)))
        for each in zip(*draws.values(), strict=True)
    ]
    scatter = float(Scatter.of(parts).reach())
    reach = math.hypot(scatter, NormalDist().inv_cdf(0.975) * np.std(resampled or [0]))
    value, low, high = (1 - math.exp(log_ratio(groups, errors) + x) for x in (0, reach, -reach))
    return OnlineSkill(value=value, low=low, high=high)
