"""Finding the columns in which an error feeds itself, as opposed to those that merely drift."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Literal

import torch
from torch import Tensor

from subgridbench.data.store import Store
from subgridbench.physics.constants import DAY
from subgridbench.results.stability import BlowUp, BlowUpPlace, Symptom
from subgridbench.scoring.moments import plain
from subgridbench.stability.trajectory import Failure
from subgridbench.stability.twins import Twins, doubled, halves, joined
from subgridbench.tasks.definition import Fields
from subgridbench.tasks.step import Batch

MOST_ADDED_WATER = 5.0
"""mm/day, about twice the Earth's mean rain. A column that rains more may take as much as that."""
SLOWEST_FEEDBACK = 20 * DAY
"""A column that leaves the physical range ran away if its error then e-folds faster than this."""
SUDDEN = 3 * 3600.0
"""Leaving the range within this many seconds of the start is no drift, whatever the cause."""
_Z = 1.959964


def share_interval(count: int, total: int) -> tuple[float, float]:
    """Wilson's 95 % interval, which keeps its width at shares of 0 and 1."""
    centre = (count + _Z**2 / 2) / (total + _Z**2)
    half = _Z * (count * (total - count) / total + _Z**2 / 4) ** 0.5 / (total + _Z**2)
    return (centre - half if count else 0.0), (centre + half if count < total else 1.0)


@dataclass(frozen=True)
class _Event:
    step: int
    symptom: Symptom
    variable: str
    level: int


def _largest(fields: Fields, step: int, column: int) -> tuple[str, int]:
    """The variable and level at which a column's values are largest."""
    name = max(fields, key=lambda name: float(fields[name][step, column].max()))
    return name, int(fields[name][step, column].argmax())


class Watch:
    """Keeps the first symptom of each column. Legs are given in order, as (step, column, ...)."""

    def __init__(
        self, store: Store, test: Literal["forced", "held", "balanced"], columns: int, steps: int
    ) -> None:
        self.test, self.columns, self.steps = test, columns, steps
        self.time_step, self.pressure = store.metadata.time_step, store.grid.nominal_pressure / 100
        self.events: dict[int, _Event] = {}
        self._taken: dict[Symptom, int] = defaultdict(int)
        self._farthest = torch.zeros(columns, dtype=torch.float64)
        self._medians: list[Tensor] = []

    def twins(
        self,
        distances: Fields,
        alive: Tensor,
        *,
        judged: bool,
        diverged: Callable[[Tensor], Tensor] = lambda farthest: farthest > 1,
    ) -> None:
        """Note twins that have `diverged`, which is told from their greatest distance so far."""
        distance = torch.stack([each.amax(-1) for each in distances.values()]).amax(0)
        distance = torch.where(alive, distance, 0.0)
        farthest = distance.cummax(0).values.maximum(self._farthest)
        self.note("twins diverge", diverged(farthest) & judged, distances)
        self._farthest = farthest[-1]
        self._medians.append(farthest.clamp(max=1).median(1).values)

    def water(self, excess: Tensor, rain: Tensor, added: Fields, running: Tensor) -> None:
        """Note columns whose added water so far, in mm, is too much for the whole rollout."""
        allowed = rain.clamp(min=MOST_ADDED_WATER * self._days(self.steps))
        self.note("lives on added water", (excess > allowed) & running, added)

    def note(self, symptom: Symptom, shown: Tensor, sizes: Fields) -> None:
        """Record where `shown` is first true in a leg, at the place where `sizes` are largest."""
        for column in shown.any(0).nonzero()[:, 0].tolist():
            if column not in self.events or self.events[column].step > self._taken[symptom]:
                index = int(shown[:, column].int().argmax())
                step = self._taken[symptom] + index + 1
                self._keep(column, _Event(step, symptom, *_largest(sizes, index, column)))
        self._taken[symptom] += len(shown)

    def failures(self, failures: Sequence[Failure], twins: Twins | None) -> None:
        """Note the columns that left the physical range by more than a steady bias."""
        slow = []
        for failure in failures:
            if failure.cause == "not finite":
                self._keep_failure(failure, "not finite")
            elif (failure.step - 1) * self.time_step < SUDDEN:
                self._keep_failure(failure, "runs away")
            else:
                slow.append(failure)
        if slow and twins:
            for failure, fed in zip(slow, _fed_back(slow, twins), strict=True):
                if fed:
                    self._keep_failure(failure, "runs away")

    def twin_distance(self, kept: Sequence[int]) -> list[float]:
        """The median column's greatest distance so far, after each of the `kept` steps."""
        medians = torch.cat(self._medians).numpy()
        return [plain(medians[min(max(step - 1, 0), len(medians) - 1)], 4) for step in kept]

    def summary(self, kept: Sequence[int]) -> BlowUp:
        events, places = self.events.values(), defaultdict(list)
        for event in events:
            places[event.symptom, event.variable, event.level].append(self._days(event.step))
        low, high = share_interval(len(events), self.columns)
        shares = [sum(event.step <= step for event in events) / self.columns for step in kept]
        where = [
            BlowUpPlace(
                symptom=symptom,
                variable=variable,
                level=level,
                pressure=plain(self.pressure[level], 4),
                columns=len(days),
                first_day=min(days),
                median_day=median(days),
            )
            for (symptom, variable, level), days in places.items()
        ]
        return BlowUp(
            test=self.test,
            days=self._days(self.steps),
            columns=self.columns,
            count=len(events),
            share=len(events) / self.columns,
            low=low,
            high=high,
            where=sorted(where, key=lambda place: (-place.columns, place.first_day)),
            share_by_lead=plain(shares, 6),
        )

    def _days(self, steps: int) -> float:
        return steps * self.time_step / DAY

    def _keep_failure(self, failure: Failure, symptom: Symptom) -> None:
        self._keep(failure.column, _Event(failure.step, symptom, failure.variable, failure.level))

    def _keep(self, column: int, event: _Event) -> None:
        if column not in self.events or event.step < self.events[column].step:
            self.events[column] = event


def _fed_back(failures: Sequence[Failure], twins: Twins) -> list[bool]:
    """Whether the model's response to each column's error was enlarging it as it left the range.

    The response is the model's tendency for the column less its tendency for the true state.
    It is exactly zero for a constant, however far the column has drifted.
    """
    step, record = twins.step, Batch.concatenate([failure.record for failure in failures])
    own: Mapping[str, Tensor] = joined([failure.before for failure in failures])
    true = {name: torch.zeros_like(values) for name, values in own.items()} | step.start(record)
    state, both = joined([own, true]), doubled(record)
    draws = [
        step.tendencies(state, twins(state, both), both)
        for _ in range(1 if twins.share_noise else 64)
    ]
    rates = halves({n: torch.stack([draw[n] for draw in draws]).mean(0) for n in draws[0]})
    dt, fed = record.columns.time_step, []
    for row, failure in enumerate(failures):
        name, at = failure.variable, (row, failure.level)
        error, response = own[name][at] - true[name][at], rates[0][name][at] - rates[1][name][at]
        fed.append(bool(abs(error + dt * response) > abs(error) * (1 + dt / SLOWEST_FEEDBACK)))
    return fed
