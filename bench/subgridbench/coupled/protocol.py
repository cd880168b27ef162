"""The fixed sets of runs that are ranked, and what is measured in each run."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from subgridbench.coupled.checks import root_mean_square
from subgridbench.coupled.coupler import Physics
from subgridbench.coupled.host import HostState, Means
from subgridbench.coupled.run import HostRun, steps
from subgridbench.coupled.truth import YEAR, truth_of
from subgridbench.coupled.water import RAIN_SUMS
from subgridbench.coupled.world import MM_PER_DAY, World
from subgridbench.errors import UserError
from subgridbench.results.online import ErrorSums, Pair, ProtocolName, RainSums, Replay, RunSums

MONTH = 30
SEASONS = 3
MONTHS = tuple(YEAR * month // 12 for month in range(13))
"""The days after which the months of a run of a year begin and end."""
REPLAYED_STEPS = 6


@dataclass(frozen=True)
class Protocol:
    name: ProtocolName
    runs: int
    days: int


PROTOCOLS: dict[str, Protocol] = {
    each.name: each for each in (Protocol("month", SEASONS, MONTH), Protocol("year", 1, YEAR))
}


def season_starts(world: World) -> Sequence[str]:
    """A year needs all three too, since its yardstick is the climatology run from each."""
    host = world.host
    if len(starts := host.starts()) < SEASONS:
        raise UserError(
            f"A protocol needs {SEASONS} starts in different seasons, and the host '{host.name}' "
            f"has {len(starts)} for the {host.data.split} split of {host.data.name}. Use --days."
        )
    return starts[:SEASONS]


def deviations(world: World, ended: HostRun, true: Means) -> dict[str, float]:
    """The standard deviation in time within a month, so that the seasons count as no weather."""
    periods = list(pairwise(MONTHS if ended.days == YEAR else (0, ended.days)))
    return {
        name: world.deviation(np.mean([ended.variance(name, b, a) for a, b in periods], 0), true)
        for name in world.weather
    }


def run_sums(
    world: World,
    start: HostState,
    ended: HostRun,
    climatology: dict[str, float],
    response: dict[str, float],
    drag: float | None,
) -> RunSums:
    """Of a run that lasted. `climatology` holds the errors that its own are set beside."""
    truth, begin = truth_of(world), start.steps / world.steps_per_day
    own, true = ended.mean(ended.days), truth.mean(begin, ended.days)
    others = truth.alternatives(begin, ended.days)
    errors = {
        name: ErrorSums(
            squared=short(world.squared_errors(own, true, name)),
            climatology=climatology[name],
            noise_floor=short([root_mean_square([world.rmse(x, true, name) for x in others])])[0],
            resampled=short([world.rmse(own, other, name) for other in others]),
        )
        for name in world.scored
    }
    months = [
        world.errors(ended.mean(end, after), truth.mean(begin + after, end - after))
        for after, end in pairwise(MONTHS if ended.days == YEAR else ())
    ]
    rain, mean_rain, shares = None, None, {}
    if world.rain:
        model, reference = (MM_PER_DAY * world.share @ means[world.rain] for means in (own, true))
        mean_rain = Pair(model=model, reference=reference)
        shares = {"model": short(ended.rain_shares()), "reference": short(truth.rain_shares)}
    if world.rain in world.targets:
        rain = RainSums(**{name: ended.water[name].mean() for name in RAIN_SUMS})
    return RunSums(
        errors=errors,
        months={name: short([each[name] for each in months]) for name in world.scored if months},
        weather={
            name: Pair(model=value, reference=truth.deviations[name])
            for name, value in deviations(world, ended, true).items()
        },
        rain=rain,
        mean_rain=mean_rain,
        rain_shares=shares,
        added_water=ended.water["added_water"].mean(),
        response=response,
        drag=drag,
    )


def replay(world: World, physics: Physics, start: HostState) -> Replay | None:
    """So few steps that another machine's rounding has not yet grown."""
    taken = islice(steps(world, physics, start, physics.first_memory(start), start), REPLAYED_STEPS)
    good = [step for step in taken if not step.failure]
    if not good or (last := good[-1].after) is None:
        return None

    def by_latitude(name: str) -> list[float]:
        change = last.present[name].astype(float) - start.present[name]
        return short(np.sqrt(world.map.zonal_mean((change**2).mean(1))))

    return Replay(
        steps=len(good),
        change={name: by_latitude(name) for name in world.thermodynamic},
        outputs={
            name: short([root_mean_square([step.targets[name] for step in good])])[0]
            for name in good[0].targets
        },
    )


def short(values: Sequence[float] | np.ndarray) -> list[float]:
    """Six significant figures."""
    return [float(f"{value:.6g}") for value in values]
