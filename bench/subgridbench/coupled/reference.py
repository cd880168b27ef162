"""What a single run of so many days is set beside, in the section `stability.coupled`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from subgridbench.coupled.climatology import ClimatologyRun, climatology_run
from subgridbench.coupled.host import HostState, Means
from subgridbench.coupled.truth import truth_of
from subgridbench.coupled.world import BUDGETS, TROPOSPHERE_TOP, World
from subgridbench.data.store import Store

_LEADS = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30, 45, 60, 90, 180, 365)


@dataclass(frozen=True)
class Climate:
    """The reference's mean over some days, and two errors to set a model's beside.

    Attributes:
        means: The fields that are scored, and the surface pressure, which weights them.
        noise_floor: For each scored field, one or more errors of a perfect model.
        climatology: The error of the run under climatological tendencies; NaN if it is unknown.
    """

    means: Means
    noise_floor: Mapping[str, Sequence[float]]
    climatology: Mapping[str, float]


@dataclass(frozen=True)
class Hindcast:
    """The reference's mean over the last day of a hindcast, and the climatology run's errors."""

    means: Means
    climatology: Mapping[str, float]


@dataclass(frozen=True)
class Reference:
    """A host without a reference run of its own has only the windows, the days and the budgets.

    Attributes:
        runs: How many reference runs are behind the noise floor.
        windows: The climate of the first so many days.
        days: That of single days, counted from 1.
        hindcasts: One for each of the `hindcast_starts`, which are slow to make.
        budgets, limited: Those of the reference run, as in `HostRun`.
        same_weather: Whether the runs behind the noise floor kept nearly the same weather.
        zonal: Whether errors are those of zonal means, and not of each column.
        top: Errors leave out the levels above this nominal pressure (Pa).
        snapshots: If the climate is fitted to so many snapshots, the floor is its sampling error.
        no_climatology: Why a window has no error of the climatology run, if one has none.
    """

    runs: int
    windows: Mapping[int, Climate]
    days: Mapping[int, Climate] = field(default_factory=dict)
    hindcasts: Sequence[Hindcast] = ()
    hindcast_starts: Callable[[], Sequence[HostState]] = tuple
    budgets: Means = field(default_factory=dict)
    limited: Means = field(default_factory=dict)
    same_weather: bool = False
    zonal: bool = False
    top: float = 0.0
    snapshots: int | None = None
    no_climatology: str = "the climatology run was not made"


class KeepsRun(ABC):
    """A host that ships a run of its own physics from some starts, column by column."""

    @abstractmethod
    def recorded(self, start: str, days: int) -> Reference | None: ...


def reference_of(
    world: World, store: Store, start: str, days: int, climatology_days: int | None = None
) -> Reference:
    """`climatology_days` cuts short the climatology run, which costs as much as a model's."""
    if isinstance(world.host, KeepsRun) and (recorded := world.host.recorded(start, days)):
        return recorded
    plain = climatology_run(world, store, start, min(days, climatology_days or days))
    return reference_from(world, world.host.first_state(start), days, plain)


def reference_from(
    world: World, first: HostState, days: int, plain: ClimatologyRun | None = None
) -> Reference:
    """For a run from any state. `plain` is the climatology run from that state, if one was made."""
    truth, begin = truth_of(world), first.steps / world.steps_per_day
    nothing: dict[str, list[float]] = {name: [] for name in world.scored}
    plain = plain or ClimatologyRun(failed=False, daily=nothing, running=nothing)

    def floor(pairs: Sequence[tuple[Means, Means]]) -> dict[str, list[float]]:
        return {name: [world.rmse(*pair, name) for pair in pairs] for name in world.scored}

    whole, weather = truth.mean(begin, days), floor(truth.weather())
    sampling = floor([(other, whole) for other in truth.alternatives(begin, days)])
    # A state at the end of a day is the mean of the day before it and the day after.
    ends = [world.budgets(truth.mean(begin + day - 1, 2)) for day in range(days + 1)]
    return Reference(
        runs=1 if truth.snapshots else 2,
        snapshots=truth.snapshots,
        windows={days: Climate(whole, sampling, plain.errors(days, running=True))},
        days={
            lead: Climate(
                truth.mean(begin + lead - 1, 1), weather, plain.errors(lead, running=False)
            )
            for lead in sorted({days, *(lead for lead in _LEADS if lead < days)})
        },
        budgets={name: np.array([end[name] for end in ends]) for name in BUDGETS},
        zonal=True,
        top=TROPOSPHERE_TOP,
        no_climatology=f"the climatology run failed on day {plain.days + 1}"
        if plain.failed
        else f"the climatology run was made for only {plain.days} days",
    )
