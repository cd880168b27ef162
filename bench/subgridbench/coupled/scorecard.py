"""From the sums of a protocol's runs to the online skill, the checks and the right to a rank."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import stats

from subgridbench.coupled.checks import correlation, judge
from subgridbench.coupled.climatology import shipped_file, stored
from subgridbench.coupled.protocol import MONTH, PROTOCOLS, root_mean_square
from subgridbench.coupled.truth import YEAR
from subgridbench.physics.constants import DAY
from subgridbench.results.online import Online, OnlineError, OnlineRun, OnlineSkill, RunSums
from subgridbench.results.result import Result
from subgridbench.tasks import get_task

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
        judged = judge(sums, offline_skill)
        reasons += [each.why for each in judged if not each.check.passed]
        derived = {
            "skill": _skill(online.groups, sums),
            "rmse": pooled(sums),
            "checks": {each.name: each.check for each in judged},
        }
    if faults:
        reasons.append("the model depends on its batch or on earlier calls")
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
    scatter = stats.t.ppf(0.975, len(parts) - 1) * stats.sem(parts)
    reach = math.hypot(scatter, stats.norm.ppf(0.975) * np.std(resampled or [0]))
    value, low, high = (1 - math.exp(log_ratio(groups, errors) + x) for x in (0, reach, -reach))
    return OnlineSkill(value=value, low=low, high=high)


def impossible(online: Online, result: Result) -> list[str]:
    """What shows, without running anything, that no protocol can have given this section."""
    if faults := list(_faults_of_the_runs(online, result)):
        return faults
    own, again = online.model_dump(), scorecard(online, result.skill.value, result.model.faults)
    wrong = [key for key, value in again.model_dump().items() if not _alike(own[key], value)]
    faults = [f"online.{key} does not follow from the sums of its runs" for key in wrong]
    return [
        *faults,
        *_faults_of_the_yardstick(online, result),
        *_faults_of_the_first(online, result),
    ]


def _faults_of_the_runs(online: Online, result: Result) -> Iterator[str]:
    protocol, runs = PROTOCOLS[online.protocol], online.runs
    whole = len(runs) == protocol.runs or (online.crash and 0 < len(runs) < protocol.runs)
    distinct = len({run.start for run in runs}) == len(runs)
    if (online.days, online.starts) != (protocol.days, protocol.runs) or not (whole and distinct):
        yield f"its online runs are not those of the protocol '{protocol.name}'"
    if online.split != result.dataset.split:
        yield "its online runs are on another split than its scores"
    hashes = [seed.sha256 for seed in result.seeds] or [result.model.sha256]
    if any(run.sha256 != hashes[index % len(hashes)] for index, run in enumerate(runs)):
        yield "its online runs are not those of its model, with each seed taking one start"
    stated = get_task(result.dataset.task).climate_groups
    for index, run in enumerate(runs):
        lasted = run.failure is None
        length = (
            run.days_survived == online.days if lasted else 0 <= run.days_survived < online.days
        )
        if not length or lasted != bool(run.sums) or not (lasted or index == len(runs) - 1):
            yield f"the days, failure and sums of its run from {run.start} do not fit together"
        elif run.sums and not _possible(online, run, run.sums):
            yield f"the sums of its run from {run.start} are impossible"
        elif run.sums:
            names = run.sums.errors
            kept = {g: [n for n in own if n in names] for g, own in (stated or {}).items()}
            if online.groups != ({g: x for g, x in kept.items() if x} or {n: [n] for n in names}):
                yield "its online skill is not over the task's groups of variables"


def _possible(online: Online, run: OnlineRun, sums: RunSums) -> bool:
    first, errors = online.runs[0].sums or sums, sums.errors.values()
    sizes = [x for e in errors for x in (*e.squared, *e.resampled, e.climatology, e.noise_floor)]
    sizes += [x for pair in sums.weather.values() for x in (pair.model, pair.reference)]
    sizes += [x for own in (*sums.months.values(), *sums.rain_shares.values()) for x in own]
    draws = {len(e.resampled) for each in (first, sums) for e in each.errors.values()}
    months = 12 * (online.protocol == "year")
    return (
        bool(errors and sums.weather and sums.response and run.replay)
        and (list(sums.errors), len(draws)) == (list(first.errors), 1)
        and min(*sizes, sums.added_water, run.seconds) >= 0
        and all(len(e.squared) == len(online.latitudes) for e in errors)
        and [len(sums.months.get(name, ())) for name in sums.errors] == [months] * len(errors)
        and all(math.isclose(sum(own), 1, abs_tol=1e-3) for own in sums.rain_shares.values())
        and (sums.rain is None or abs(correlation(sums.rain)) <= 1 + 1e-6)
        # Two errors against references that lie close together cannot be far apart.
        and all(
            abs(other - math.sqrt(sum(e.squared)))
            <= 1.05 * len(e.resampled) ** 0.5 * e.noise_floor + 0.01 * other
            for e in errors
            for other in e.resampled
        )
    )


def _faults_of_the_yardstick(online: Online, result: Result) -> Iterator[str]:
    """A larger error of the climatology run would be the cheapest way to a higher skill."""
    key = (result.dataset.fingerprint, online.host, online.host_version, online.split)
    if not (pattern := shipped_file(*key, "*")):
        return
    known = {path: stored(path, MONTH) for path in pattern.parent.glob(pattern.name)}
    shipped = {path: own.errors(MONTH, running=True) for path, own in known.items() if own}
    for run in online.runs if shipped else ():
        if (path := shipped_file(*key, run.start)) not in shipped:
            yield f"{run.start} is not one of the host's starts"
        elif run.sums:
            used = shipped.values() if online.protocol == "year" else [shipped[path]]
            true = {n: root_mean_square([each[n] for each in used]) for n in shipped[path]}
            if not _alike({name: e.climatology for name, e in run.sums.errors.items()}, true):
                yield f"the climatology errors of its run from {run.start} are not the dataset's"


def _faults_of_the_first(online: Online, result: Result) -> Iterator[str]:
    first, coupled = online.runs[0], result.stability and result.stability.coupled
    same = coupled and (coupled.days_survived, coupled.failure) == (
        first.days_survived,
        first.failure,
    )
    if same and coupled and coupled.zonal and first.sums:
        own = {name: error.model for name, error in pooled([first.sums]).items()}
        same = _alike(own, {name: error.model for name, error in (coupled.rmse or {}).items()})
    if not same:
        yield "stability.coupled is not the first of its online runs"


def _alike(one: object, other: object) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_alike(one[key], other[key]) for key in one)
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-4, abs_tol=1e-15)
    return one == other
