"""One result for a set of seeds, from the result of each.

Offline scores are the mean of the seeds' own, and not those of their mean prediction. An RMSE is
the root of the mean square, so that it still agrees with R2.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from subgridbench.errors import UserError
from subgridbench.results.ranked import unranked_reasons
from subgridbench.results.result import Result
from subgridbench.results.sections import Offline, Skill, Warm
from subgridbench.results.seeds import Seed
from subgridbench.results.stability import Stability
from subgridbench.scoring.bootstrap import interval, ratio
from subgridbench.scoring.crps import crps_skill
from subgridbench.scoring.moments import plain
from subgridbench.scoring.persistence import from_sums
from subgridbench.scoring.seeds import Bounds, Scatter, r2_scatter, skill_scatter, widened
from subgridbench.scoring.skill import r2_and_draws, skill_of
from subgridbench.tasks import get_task

WORST_FIRST = ("unstable", "inconclusive", "stable")
_SAME_WEIGHTS = "Models that share a seed, or that give the same outputs, count as one."
_SAME_ERRORS = 1e-3
"""As a share of each block's error. A copy whose weights were rounded stays within it."""

Key = tuple[str, ...]


def set_hash(hashes: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(sorted(hashes)).encode()).hexdigest()


R = TypeVar("R", bound=Result)


def combined(results: Sequence[R]) -> R:
    """The stability is that of the worst seed, and the speed that of the first."""
    _check_alike(results)
    first, distinct = results[0], list[R]()
    for result in results:
        if not any(_is_repeat(result, other) for other in distinct):
            distinct.append(result)
    warnings = [warning for result in results for warning in result.warnings]
    warnings = list(dict.fromkeys(warnings + [_SAME_WEIGHTS] * (len(distinct) < len(results))))
    if len(distinct) == 1:
        return first.model_copy(update={"warnings": warnings})
    sections = [result.model_dump(include=set(Offline.model_fields)) for result in distinct]
    for each in sections:
        del each["skill"]
    offline = Offline(skill=_without_value(distinct), **_mean(sections, ()))
    model = {
        "sha256": set_hash(result.model.sha256 for result in distinct),
        "faults": list(dict.fromkeys(f for result in distinct for f in result.model.faults)),
    }
    result = first.model_copy(
        update=dict(offline)
        | {
            "model": first.model.model_copy(update=model),
            "seeds": [seed_of(result) for result in distinct],
            "stability": _worst([result.stability for result in distinct if result.stability]),
            "warm": first.warm
            and Warm(**_mean([r.warm and r.warm.model_dump() for r in distinct], ())),
            "warnings": warnings,
            "unranked_reasons": [],
        }
    )
    _score_from_sums(result)
    result.unranked_reasons = unranked_reasons(result)
    result.ranked = not result.unranked_reasons
    return result


def seed_of(result: Result) -> Seed:
    stability, trained = result.stability, result.model.trained
    coupled = stability.coupled if stability else None
    errors = coupled.rmse if coupled else None
    return Seed(
        seed=trained.seed if trained else None,
        sha256=result.model.sha256,
        skill=result.skill.value,
        r2={name: scores.r2 for name, scores in result.variables.items()},
        crps_skill=result.crps_skill.value if result.crps_skill else None,
        crps_skills=result.crps_skill.variables if result.crps_skill else {},
        over_persistence=result.over_persistence.value if result.over_persistence else None,
        verdict=stability.verdict if stability else None,
        blow_up_share=stability.blow_up.share if stability and stability.blow_up else None,
        coupled_days=coupled.days_survived if coupled else None,
        coupled_rmse={name: error.model for name, error in errors.items()} if errors else None,
    )


def _is_repeat(one: Result, other: Result) -> bool:
    """A copy can have another hash, so it is known by its errors in every block of time."""
    seeds = [result.model.trained and result.model.trained.seed for result in (one, other)]
    if one.model.sha256 == other.model.sha256 or (seeds[0] is not None and seeds[0] == seeds[1]):
        return True
    a, b = (
        np.array([own.error for own in r.bootstrap.sums.values()] if r.bootstrap else [], float)
        for r in (one, other)
    )
    return a.size > 0 and a.shape == b.shape and np.allclose(a, b, rtol=_SAME_ERRORS, atol=0)


def _check_alike(results: Sequence[Result]) -> None:
    all_known = all(result.model.recipe_sha256 for result in results)

    def recipe(result: Result) -> dict[str, Any]:
        model, trained = result.model, result.model.trained
        return {
            "track": result.dataset.track,
            "targets": list(result.variables),
            "number of parameters": model.parameters,
            "number of members": model.members,
            "constraints": model.constraints,
            "training data": trained and trained.fingerprint,
            "architecture or settings": model.recipe_sha256 if all_known else None,
        }

    first, *others = map(recipe, results)
    for name in (name for other in others for name in first if other[name] != first[name]):
        raise UserError(
            f"The models of the set differ in their {name}, so they are not seeds of one recipe. "
            "Evaluate each by itself, or train the set with `subgridbench train --seeds`."
        )


def _mean(values: Sequence[Any], key: Key) -> Any:
    """Of the same part of each seed's result. A score that one seed lacks is undefined."""
    first = values[0]
    if key[-1:] == ("non_finite",):
        return sum(values)
    if key[-1:] == ("reason",):
        return next(filter(None, values), None)
    if key[-1:] == ("reasons",):
        return {name: why for each in values for name, why in each.items()}
    if key[-1:] == ("by_spread",):
        return _pooled_classes(values)
    if any(value is None for value in values):
        return None
    if isinstance(first, dict):
        shared = [name for name in first if all(name in each for each in values)]
        means = {name: _mean([each[name] for each in values], (*key, name)) for name in shared}
        return _with_seeds(means, values)
    if all(value == first for value in values) or isinstance(first, str):
        return first
    if isinstance(first, list | tuple):
        return [_mean(each, key) for each in zip(*values, strict=True)]
    if key[-1].startswith("rmse") and key[0] != "climsim":
        return float(np.sqrt(np.mean(np.square(values))))
    return float(np.mean(values))


def _pooled_classes(seeds: Sequence[dict[str, list[float]]]) -> dict[str, list[float]]:
    """Over all seeds' values in each class of spread."""
    shares = np.array([seed["share"] for seed in seeds])
    pooled = {"share": shares.mean(0)}
    for name in ("spread", "error"):
        squares = np.nan_to_num(np.array([seed[name] for seed in seeds], float)) ** 2
        pooled[name] = np.sqrt(ratio((shares * squares).sum(0), shares.sum(0)))
    return {name: plain(values, 4) for name, values in pooled.items()}


def _limits(metric: str) -> Bounds:
    least = -np.inf if metric.startswith(("r2", "crps_skill", "bias")) else 0.0
    return least, 1.0 if metric.startswith(("r2", "crps_skill", "sign")) else np.inf


def _with_seeds(means: dict[str, Any], seeds: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Widen the intervals among these means by the scatter between seeds."""

    def wider(metric: str, value: Any, bounds: Any, own: Sequence[Any]) -> Any:
        known = value is not None and None not in bounds
        return widened(value, bounds, Scatter.of(own).reach(), _limits(metric)) if known else bounds

    for metric, bounds in means.get("intervals", {}).items():
        own = [seed[metric] for seed in seeds]
        means["intervals"][metric] = wider(metric, means[metric], tuple(bounds), own)
    if {"value", "low", "high"} <= set(means):
        bounds, own = (means["low"], means["high"]), [seed["value"] for seed in seeds]
        means["low"], means["high"] = wider("r2", means["value"], bounds, own)
    if "r2_low" in means:
        levels = zip(means["r2"], means["r2_low"], means["r2_high"], strict=True)
        pairs = [
            wider("r2", value, (low, high), [seed["r2"][level] for seed in seeds])
            for level, (value, low, high) in enumerate(levels)
        ]
        means["r2_low"], means["r2_high"] = map(list, zip(*pairs, strict=True))
    return means


def _without_value(results: Sequence[Result]) -> Skill:
    """The skill's groups, and the reason if some seed has no skill."""
    lacking = next((result for result in results if result.skill.value is None), None)
    return (lacking or results[0]).skill.model_copy()


def _score_from_sums(result: Result) -> None:
    """The intervals of R2 and skill come from the mean sums, so that they can be checked."""
    sums = result.bootstrap.sums if result.bootstrap else {}
    r2 = {name: r2_and_draws(own.error, own.variance) for name, own in sums.items()}
    for name, scores in result.variables.items():
        if scores.r2 is not None:
            reach = r2_scatter(result, name).reach()
            if bounds := widened(scores.r2, interval(r2[name][1:]), reach):
                scores.intervals["r2"] = bounds
    if crps := result.crps_skill:
        result.crps_skill = crps_skill(result.skill.groups, crps.sums, result.seeds)
    if over := result.over_persistence:
        task = get_task(result.dataset.task)
        result.over_persistence = from_sums(task, sums, over.errors, result.seeds)
    if (skill := result.skill).value is not None:
        values = skill_of(skill.groups, r2)
        skill.value = float(values[0])
        bounds = widened(skill.value, interval(values[1:]), skill_scatter(result).reach())
        skill.low, skill.high = bounds or (None, None)


def _worst(sections: Sequence[Stability]) -> Stability | None:
    """The worst verdict with the most columns blown up, and the coupled run that did worst."""
    if not sections:
        return None
    worst = min(
        sections,
        key=lambda own: (WORST_FIRST.index(own.verdict), -own.blow_up.share if own.blow_up else 0),
    )
    runs = [section.coupled for section in sections if section.coupled]
    coupled = min(
        runs,
        key=lambda run: (run.days_survived, [-error.model for error in (run.rmse or {}).values()]),
        default=None,
    )
    return worst.model_copy(update={"coupled": coupled})
