"""Which variable and level began a crash, and in what way.

The variable that crosses its bound is often not the cause. Ice, for one, has the nearest bound, and
so ends many a storm that heating began.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.coupled.post_mortem.history import History
from subgridbench.coupled.world import HEAT, World
from subgridbench.data.metadata import VariableStatistics
from subgridbench.physics.constants import DAY
from subgridbench.results.coupled import CoupledFailure, FirstOutside, Kind

Array = NDArray[Any]
Statistics = Mapping[str, VariableStatistics]

_LEAST_WIDTH = 0.1  # of the widest level's range, so that a trace in the stratosphere is not news
_OUTSIDE = 0.1  # of a range's width
_OWN_SHARE = 0.5  # of the growth, that the model's answer to that very value must explain
_STORM = 2.0  # times the strongest heating in the training data
_MOST_ADDED = 5.0  # mm/day, as in the column tests
_ONSET = 0.1  # of the last size


@dataclass(frozen=True)
class Cause:
    """`rate` is the growth per day as an exponential, and `onset` the day that it began."""

    kind: Kind
    variable: str
    level: int | None
    rate: float | None = None
    onset: float | None = None
    own_rate: float | None = None


def beyond(values: Array, known: VariableStatistics) -> Array:
    """How far (time[, level]) lies outside the training range, in widths of that range."""
    low, high = np.array(known.min), np.array(known.max)
    width = np.maximum(high - low, _LEAST_WIDTH * (high - low).max()).clip(1e-30)
    values = values.reshape(len(values), -1)
    return np.asarray((np.maximum(low - values, values - high) / width).clip(0))


def first_outside(history: History, known: Statistics) -> FirstOutside | None:
    """The input that left its range first, of those that were still outside at the end."""
    found = []
    for name in (name for name in history.inputs if name in known):
        whole = name in history.state
        days, values = history.whole_run(name) if whole else (history.days, history.inputs[name])
        distance = beyond(values, known[name])
        for level in np.flatnonzero(distance[-1] > _OUTSIDE).tolist():
            since = np.flatnonzero(distance[:, level] <= _OUTSIDE).max(initial=-1) + 1
            place = level if values.ndim > 1 else None
            found.append((days[since], -distance[-1, level], name, place))
    if not found:
        return None
    day, _, name, place = min(found, key=lambda each: each[:2])
    return FirstOutside(variable=name, level=place, day=day)


def growth(days: Array, sizes: Array) -> tuple[float | None, float]:
    """The rate since the size was last a third of its final value, and the day of the onset.

    A change since the start is an exponential less a constant, whose own log grows too fast. So
    where the change speeds up, the rate is that of its increments.
    """

    def last_under(share: float) -> int:
        return int(np.flatnonzero(sizes <= share * sizes[-1]).max(initial=0))

    since, onset = (
        max(last_under(1 / 3), int(np.argmax(sizes > 0))),
        float(days[last_under(_ONSET)]),
    )
    if not 0 < sizes[since] < sizes[-1]:
        return None, onset
    span = days[-1] - days[since]
    rate = np.log(sizes[-1] / sizes[since]) / span
    early, late = np.diff(np.interp(np.linspace(days[since], days[-1], 3), days, sizes))
    if 0 < early < late:
        rate = np.clip(2 * np.log(late / early) / span, rate / 2, rate)
    return float(rate), onset


def find_cause(
    world: World,
    history: History,
    failure: CoupledFailure,
    own_rates: Mapping[str, Array],
    known: Statistics,
) -> Cause:
    distance = {n: beyond(history.state[n][-1:], known[n])[0] for n in own_rates if n in known}
    in_range = max(each.max() for each in distance.values()) < 1
    if failure.cause == "not finite" and (in_range or len(history.days) < 3):
        return Cause("not finite", failure.variable, failure.level, onset=failure.day)

    def at(kind: Kind, name: str, level: int) -> Cause:
        days, values = history.whole_run(name)
        sizes = abs(values[:, level] - history.first.present[name][history.column, level])
        if kind == "overshoot":
            days, sizes = history.days, abs(history.network[name][:, level])
        return Cause(kind, name, level, *growth(days, sizes), float(own_rates[name][level]))

    cells = [(name, int(k)) for name, far in distance.items() for k in np.flatnonzero(far > 0)]
    cells.sort(key=lambda cell: -distance[cell[0]][cell[1]])
    cloud = world.named("liquid", "ice")
    heated = [(n, k) for n, k in cells if n in world.named(*HEAT) and distance[n][k] > _OUTSIDE]
    if heated:  # cloud has so narrow a range that it leaves it in any column that is this far off
        cells = [cell for cell in cells if cell[0] not in cloud]
    failed = [(failure.variable, failure.level)] * (failure.variable in own_rates)
    failed_cells = [(name, level) for name, level in failed if level is not None]
    for name, level in (*failed_cells, *cells):
        pushes = np.sign(history.network[name][-3:, level])
        flips = len(pushes) > 1 and (pushes[1:] * pushes[:-1] < 0).all()
        if flips and own_rates[name][level] * world.time_step / DAY < -2:
            return at("overshoot", name, level)
    # Of several values that feed themselves, the one that began first has driven the others.
    feeding = [
        cause
        for cause in (at("runaway", *cell) for cell in (*failed_cells, *cells))
        if cause.rate and (cause.own_rate or 0) > _OWN_SHARE * cause.rate
    ]
    storm = _storm(world, history, known)
    if feeding and (storm is None or min(c.onset or 0 for c in feeding) <= (storm.onset or 0)):
        return _with_own_rate(min(feeding, key=lambda cause: cause.onset or 0), feeding)
    if found := storm or _added_water(world, history):
        return found
    for name, level in heated:
        side = np.sign(history.state[name][-1, level] - known[name].mean[level])
        if side * np.nanmean(history.network[name][:, level]) > 0:
            return at("heat imbalance", name, level)
    if not (cell := next(iter((*failed_cells, *cells)), None)):
        return Cause("drift", failure.variable, failure.level)
    return at("build-up" if cell[0] in cloud else "drift", *cell)


def _with_own_rate(first: Cause, feeding: list[Cause]) -> Cause:
    """The level of that variable at which the model's answer is strongest."""
    return max((c for c in feeding if c.variable == first.variable), key=lambda c: c.own_rate or 0)


def _added_water(world: World, history: History) -> Cause | None:
    """The floor gives back water that was not there, and the heat of condensing it stays."""
    added = added_water(world, history)
    if sum(each.sum() for each in added.values()) <= _MOST_ADDED:
        return None
    name = max(added, key=lambda name: added[name].sum())
    return Cause("added water", name, int(added[name].argmax()))


def added_water(world: World, history: History) -> dict[str, Array]:
    """What the floor added to each layer during the last steps, in mm/day."""
    mass = world.layer_mass(history.restart.present)[history.column]
    return {name: DAY * mass * np.nan_to_num(x).mean(0) for name, x in history.floor.items()}


def _storm(world: World, history: History, known: Statistics) -> Cause | None:
    """Heating far beyond the data's, which has grown during the last steps."""
    for prognostic in (p for p in world.task.prognostics if p.role in HEAT and p.tendency in known):
        heating = np.nan_to_num(history.network[prognostic.name])
        peak = heating.max(1).clip(0)
        end = int(peak.argmax()) + 1
        strong = peak.max() > _STORM * max(known[str(prognostic.tendency)].max)
        if strong and peak.max() > _STORM * peak[0]:
            level = int(heating[end - 1].argmax())
            return Cause("storm", prognostic.name, level, *growth(history.days[:end], peak[:end]))
    return None
