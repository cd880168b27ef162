"""The faults of an online section that no protocol can have given, as after an edit."""

import math
from collections.abc import Iterator

from subgridbench.coupled.checks import correlation, root_mean_square
from subgridbench.coupled.climatology import shipped_file, stored
from subgridbench.coupled.protocol import MONTH, PROTOCOLS
from subgridbench.coupled.scorecard import pooled, scorecard
from subgridbench.data.metadata import stand_in_for
from subgridbench.results.online import Online, OnlineRun, RunSums
from subgridbench.results.result import Result
from subgridbench.tasks import get_task
from subgridbench.tasks.definition import HOST_PHYSICS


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
        *_faults_of_the_spin_up(online, result),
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
    task = get_task(result.dataset.task)
    own_physics = result.model.name == result.dataset.track == HOST_PHYSICS
    if (online.limits, online.own_physics) != (task.check_limits, own_physics):
        yield "its online checks are not those of its task and model"
    stated = task.climate_groups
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


def _faults_of_the_spin_up(online: Online, result: Result) -> Iterator[str]:
    if (own := online.spun_up) is None:
        return
    card = stand_in_for(result.dataset.name)
    if card is None or result.variables:
        yield "online.spun_up stands in for an offline skill that must be the dataset's own"
    elif (own.dataset, own.fingerprint, own.spin_up_steps, own.scored_steps) != (
        card.name,
        card.fingerprint,
        card.spin_up,
        len((card.steps or {}).get("test", ())) - card.spin_up,
    ):
        yield f"online.spun_up is not of the steps and the spin-up that {card.name} has today"
    elif len(own.skills) != max(len(result.seeds), 1) or any((x or 0) > 1 for x in own.skills):
        yield "online.spun_up does not hold a possible skill for each of its models"


def _alike(one: object, other: object) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_alike(one[key], other[key]) for key in one)
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-4, abs_tol=1e-15)
    return one == other
