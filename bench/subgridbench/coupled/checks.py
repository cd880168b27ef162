"""The checks that an online rank needs besides a skill, so that a trick cannot buy one.

A mean climate can be had with no physics at all, by pulling the state towards it. Each check reads
the stored sums of the runs, and gives nothing if it does not apply to the task.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from subgridbench.results.online import Check, Online, RainSums, RunSums, SpunUp

LEAST_WEATHER = 0.75
MOST_RAIN_GAP = 0.2
LEAST_RAIN_CORRELATION = 0.75
MOST_ADDED_WATER = 0.1
MOST_RESPONSE = 10.0  # W m-2 K-1
MOST_DRAG = 0.02  # a day


@dataclass(frozen=True)
class Judged:
    name: str
    check: Check
    why: str
    """What is wrong if it failed, as a clause."""


def root_mean_square(values: Sequence[object] | np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values, np.float64)))))


def _judged(
    name: str, value: float | None, limit: float, rule: str, why: str, *, least: bool
) -> Judged:
    passed = value is not None and (value > limit if least else value <= limit)
    return Judged(name, Check(passed=passed, value=value, limit=limit, rule=rule), why)


def weather(runs: Sequence[RunSums], limit: float) -> Iterator[Judged]:
    # Each ratio counts for at most 1, so that noise in one variable cannot cover for the others.
    pairs = [pair for run in runs for pair in run.weather.values() if pair.reference > 0]
    if pairs:
        value = fmean(min(pair.model / pair.reference, 1) for pair in pairs)
        rule = "variability over the reference's, above"
        why = (
            f"it has too little weather: its state varies {value:.0%} as much as the reference's, "
            f"and must vary over {limit:.0%} as much"
        )
        yield _judged("weather", value, limit, rule, why, least=True)


def rain(runs: Sequence[RunSums]) -> Iterator[Judged]:
    def gap(sums: RainSums) -> float:
        return abs(sums.reported / sums.removed - 1) if sums.removed > 0 else float("inf")

    if known := [run.rain for run in runs if run.rain]:
        worst = max(known, key=gap)
        why = (
            f"its rain is not the water that it removes: it reports {worst.reported:.2f} mm/day "
            f"and removes {worst.removed:.2f}, which must agree within {MOST_RAIN_GAP:.0%}"
        )
        rule = "relative gap between rain and the water removed, at most"
        value = gap(worst) if worst.removed > 0 else None
        yield _judged("rain", value, MOST_RAIN_GAP, rule, why, least=False)
        least = min(map(correlation, known))
        why = (
            f"its rain does not fall where it removes water: the correlation is {least:.2f}, and "
            f"must be over {LEAST_RAIN_CORRELATION}"
        )
        rule = "correlation of rain with the water removed, above"
        yield _judged("rain_pattern", least, LEAST_RAIN_CORRELATION, rule, why, least=True)


def correlation(sums: RainSums) -> float:
    """0 if either is the same everywhere, up to rounding."""
    own = sums.reported_squared - sums.reported**2
    other = sums.removed_squared - sums.removed**2
    if own <= 1e-9 * sums.reported_squared or other <= 1e-9 * sums.removed_squared:
        return 0.0
    return float((sums.product - sums.reported * sums.removed) / (own * other) ** 0.5)


def added_water(runs: Sequence[RunSums]) -> Iterator[Judged]:
    if rains := [run.mean_rain.reference for run in runs if run.mean_rain]:
        value, limit = max(run.added_water for run in runs), MOST_ADDED_WATER * fmean(rains)
        why = (
            f"it removes water that is not there: the host has to add {value:.2f} mm/day, and may "
            f"add {limit:.2f}, a tenth of the true rain"
        )
        rule = "water that the host must add, in mm/day, at most"
        yield _judged("added_water", value, limit, rule, why, least=False)


def response(runs: Sequence[RunSums], limit: float) -> Iterator[Judged]:
    if losses := [loss for run in runs for loss in run.response.values()]:
        why = (
            f"it pulls the state back to the climate: a warmer column loses {max(losses):.3g} "
            f"W/m2 for each K, and may lose {limit:g}"
        )
        rule = "energy lost by a warmer column, in W/m2/K, at most"
        yield _judged("response", max(losses), limit, rule, why, least=False)
    if drags := [run.drag for run in runs if run.drag is not None]:
        why = (
            f"it pulls the wind back to the climate: it removes {max(drags):.1%} of a uniform "
            f"change in a day, and may remove {MOST_DRAG:.0%}"
        )
        rule = "share of a change of wind removed in a day, at most"
        yield _judged("wind_response", max(drags), MOST_DRAG, rule, why, least=False)


def offline_skill(skill: float | None, spun_up: SpunUp | None = None) -> Judged:
    """`spun_up` serves only in place of a skill on the coupled dataset itself."""
    what = "offline skill"
    if skill is None and spun_up:
        skill, what = spun_up.value, f"offline skill {spun_up}"
    why = "it has no offline skill on this dataset to show that it knows the physics"
    if skill is not None:
        why = f"it does not predict the physics: its {what} is {skill:.3f}, not above 0"
    return _judged("offline_skill", skill, 0.0, f"{what}, above", why, least=True)


def judge(online: Online, runs: Sequence[RunSums], skill: float | None) -> list[Judged]:
    """The weather is judged on all runs together, and the rest on the worst.

    A host's own physics is the rival that a model has to beat, and no trick, so it always ranks.
    """
    if online.own_physics:
        return []
    return [
        *weather(runs, online.limits.get("weather", LEAST_WEATHER)),
        *rain(runs),
        *added_water(runs),
        *response(runs, online.limits.get("response", MOST_RESPONSE)),
        offline_skill(skill, online.spun_up),
    ]
