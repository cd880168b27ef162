"""One parameterization's columns through a rollout: their state, failures and errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from subgridbench.results.stability import Cause
from subgridbench.stability.bounds import limits
from subgridbench.stability.forcing import Leg
from subgridbench.tasks.definition import Fields
from subgridbench.tasks.step import Batch, ColumnStep, State, floored

Scheme = Callable[[State, Batch], Fields]
"""The targets and the model's next own state, given a state and the record at that time."""

# Far outside every bound. Only failed columns reach it, and it spares the model their NaNs.
_GUARD = 1e4


@dataclass(frozen=True)
class Failure:
    column: int
    step: int
    """The number of steps taken, the failing one included."""
    variable: str
    level: int
    cause: Cause
    record: Batch
    """That column's record at the start of the failing step."""
    before: State
    """Its state then."""


@dataclass(frozen=True)
class Stretch:
    """A trajectory over one leg. Every tensor starts with (step, column)."""

    states: dict[str, Tensor]
    """After each step."""
    alive: Tensor
    added: dict[str, Tensor]
    """The water that the floor added to each layer in each step, in kg m-2."""

    def columns(self, chosen: slice) -> "Stretch":
        states, added = (
            {name: values[:, chosen] for name, values in fields.items()}
            for fields in (self.states, self.added)
        )
        return Stretch(states, self.alive[:, chosen], added)

    @property
    def water(self) -> Tensor:
        """All the water that the floor added to each column in each step, in mm."""
        return sum((each.sum(-1) for each in self.added.values()), self.alive.double() * 0)


def guarded(step: ColumnStep, state: State, floors: Fields) -> State:
    """The state that the next step starts from: floored, and finite even in failed columns."""
    finite = {name: values.nan_to_num() for name, values in state.items()}
    for name in finite.keys() - step.carried:
        finite[name].clamp_(-_GUARD, _GUARD)
    return floored(finite, floors)


def mean_deviation(state: Tensor, truth: Tensor, layer_mass: Tensor) -> Tensor:
    """Each column's mass-weighted mean absolute deviation."""
    return ((state - truth).abs() * layer_mass).sum(-1) / layer_mass.sum(-1)


class Trajectory:
    """A column that leaves its bounds stays failed, and its state stays where it left them."""

    def __init__(self, step: ColumnStep, scheme: Scheme, start: Batch) -> None:
        self.step, self.scheme, self.state = step, scheme, step.start(start)
        self.alive = torch.ones(len(start), dtype=torch.bool)
        self.frozen = {p.name: start.fields[p.name].clone() for p in step.prognostics}
        self.failures: list[Failure] = []
        self.taken = 0

    def advance(self, leg: Leg) -> Stretch:
        floors = self.step.floors(leg.truth)
        states, starts = self._integrate(leg, floors)
        added = {}
        for name, floor in floors.items():
            lacking = (floor - states[name]).clamp(min=0)
            added[name] = (lacking * leg.layer_mass).nan_to_num(0, 0)
            # The floor must not make an infinite loss of water finite.
            states[name] = torch.where(lacking.isinf(), torch.nan, states[name].maximum(floor))
        bounds = {p.name: limits(p, leg.truth[p.name]) for p in self.step.prognostics}
        outside = {
            name: ~((states[name] >= low) & (states[name] <= high))
            for name, (low, high) in bounds.items()
        }
        broken = torch.stack([mask.any(-1) for mask in outside.values()]).any(0)
        alive = self.alive & (broken.cumsum(0) == 0)
        for column in (self.alive & ~alive[-1]).nonzero()[:, 0].tolist():
            at = (int(alive[:, column].sum()), column)
            values = {name: states[name][at] for name in states}
            local = {name: (low[at], high[at]) for name, (low, high) in bounds.items()}
            row = torch.tensor([column])
            record, taken = leg.records[at[0]].rows(row), self.taken + at[0] + 1
            before = {name: each[row] for name, each in starts[at[0]].items()} if starts else {}
            self.failures.append(Failure(column, taken, *_worst(values, local), record, before))
            for name, profile in values.items():
                kept = torch.where(profile.isnan(), leg.truth[name][at], profile)
                self.frozen[name][column] = kept.clamp(*local[name])
        self.alive, self.taken = alive[-1], self.taken + len(leg.records)
        if not self.alive.all():
            states = {n: torch.where(alive[..., None], states[n], self.frozen[n]) for n in states}
        return Stretch(states, alive, added)

    def _integrate(self, leg: Leg, floors: Fields) -> tuple[dict[str, Tensor], list[State]]:
        """The prognostics after each step and before the floor, and the state before each step."""
        if not self.alive.any():
            return {name: self.frozen[name].expand_as(leg.truth[name]) for name in self.frozen}, []
        starts, history = [], []
        for index, record in enumerate(leg.records):
            forcing = {name: g[index] for name, g in leg.forcing.items()}
            outputs = self.scheme(self.state, record)
            starts.append(self.state)
            moved = self.step.advance(self.state, outputs, record, forcing)
            history.append({name: moved[name] for name in self.frozen})
            least = {name: floor[index] for name, floor in floors.items()}
            self.state = guarded(self.step, moved, least)
        return {n: torch.stack([state[n] for state in history]) for n in self.frozen}, starts


class _Drift(Trajectory):
    """A run whose tendencies do not depend on its state, so that a leg is one running sum."""

    def _integrate(self, leg: Leg, floors: Fields) -> tuple[dict[str, Tensor], list[State]]:
        record, states = leg.together, {}
        rates = self.step.tendencies({}, self.scheme({}, record), record)
        for name, rate in rates.items():
            change = leg.forcing[name] + rate.unflatten(0, (-1, len(self.alive)))
            states[name] = self.state[name] + record.columns.time_step * change.cumsum(0)
        for name, floor in floors.items():
            # All that the floor has added up to a step is the largest shortfall of the sum so far.
            raised = (floor - states[name]).clamp(min=0).cummax(0).values
            states[name][1:] += raised[:-1]
        last = {name: values[-1] for name, values in states.items()}
        self.state = floored(last, {name: floor[-1] for name, floor in floors.items()})
        return states, []


def fixed_run(step: ColumnStep, profiles: Fields, start: Batch) -> Trajectory:
    """The run of a scheme that gives every column the same targets."""

    def scheme(state: State, record: Batch) -> Fields:
        return {name: value.expand(len(record), *value.shape) for name, value in profiles.items()}

    step = replace(step, inputs=(), carried=())  # it reads no inputs, and so keeps no memory
    state = step.start(start)
    doubled = {name: 2 * values for name, values in state.items()}
    one, other = (step.tendencies(each, scheme(each, start), start) for each in (state, doubled))
    # A diffusivity acts on the state; a flux or a source does not.
    drifts = all(torch.equal(one[name], other[name]) for name in one)
    return (_Drift if drifts else Trajectory)(step, scheme, start)


def _worst(values: Fields, bounds: dict[str, tuple[Tensor, Tensor]]) -> tuple[str, int, Cause]:
    """The variable, level and cause of the largest excess, as a share of the allowed range."""
    excess = {
        name: (torch.maximum(low - values[name], values[name] - high) / (high - low)).nan_to_num(
            torch.inf, torch.inf
        )
        for name, (low, high) in bounds.items()
    }
    name = max(excess, key=lambda name: float(excess[name].max()))
    level = int(excess[name].argmax())
    value = values[name][level]
    if not value.isfinite():
        return name, level, "not finite"
    return name, level, "too low" if value < bounds[name][0][level] else "too high"
