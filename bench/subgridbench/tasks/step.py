"""The differentiable column step that scoring, training and the Jacobian share.

Every task's update has one form. With r the record, y its true targets and f the model,

    x[n+1] = x[n] + dt (tendency(f(x[n])) + g[n]),   g[n] = (r[n+1] - r[n]) / dt - tendency(y[n]).

On climsim g is the host's dynamics, and on aquaplanet the advective forcing of the next step.
Holding the record still (r[n+1] = r[n]) gives the held-forcing rollout. After each step water is
raised to a floor, as in a host.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from subgridbench.physics.vertical import Columns
from subgridbench.tasks.coupler import Coupler
from subgridbench.tasks.definition import Fields, Prognostic, Task

State = dict[str, Tensor]
"""The prognostic variables, the inputs that remember earlier outputs, and a model's own state."""


@dataclass(frozen=True)
class Batch:
    """Samples of the record."""

    fields: Fields
    stencils: Fields
    """(column, 3, 3, level), with y and then x increasing."""
    columns: Columns

    def __len__(self) -> int:
        return len(self.columns)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        return Batch(
            {name: function(values) for name, values in self.fields.items()},
            {name: function(values) for name, values in self.stencils.items()},
            self.columns.map(function),
        )

    def tensors(self) -> list[Tensor]:
        columns = self.columns
        places = [columns.surface_pressure, columns.latitude, columns.area]
        return [*self.fields.values(), *self.stencils.values(), *places]

    def rows(self, index: slice | Tensor) -> "Batch":
        if isinstance(index, slice):
            return self.map(lambda values: values[index])
        return self.map(lambda values: values.index_select(0, index))

    def split(self, size: int) -> list["Batch"]:
        """Views of `size` samples each."""
        fields = {name: values.split(size) for name, values in self.fields.items()}
        stencils = {name: values.split(size) for name, values in self.stencils.items()}
        whole = self.columns
        places = (
            values.split(size) for values in (whole.surface_pressure, whole.latitude, whole.area)
        )
        return [
            Batch(
                {name: parts[index] for name, parts in fields.items()},
                {name: parts[index] for name, parts in stencils.items()},
                Columns(whole.grid, whole.time_step, *place),
            )
            for index, place in enumerate(zip(*places, strict=True))
        ]

    def inputs(self, names: Sequence[str]) -> dict[str, Tensor]:
        """Copies of a model's inputs, which it may edit."""
        return {name: self.stencils.get(name, self.fields[name]).clone() for name in names}

    @staticmethod
    def concatenate(parts: Sequence["Batch"]) -> "Batch":
        first = parts[0]
        places = ("surface_pressure", "latitude", "area")
        return Batch(
            {name: torch.cat([part.fields[name] for part in parts]) for name in first.fields},
            {name: torch.cat([part.stencils[name] for part in parts]) for name in first.stencils},
            Columns(
                first.columns.grid,
                first.columns.time_step,
                *(torch.cat([getattr(part.columns, name) for part in parts]) for name in places),
            ),
        )


@dataclass(frozen=True)
class ColumnStep:
    """A task's update, for the variables of one dataset and the inputs of one track."""

    task: Task
    inputs: Sequence[str]
    targets: Sequence[str]
    stored: Collection[str]
    carried: Sequence[str] = ()
    """The model's own state tensors. They pass from its outputs to its next inputs as they are."""
    has_floor: bool = True
    coupler: Coupler = field(default_factory=Coupler)
    """What `as_used` applies. Training has none."""

    @cached_property
    def prognostics(self) -> list[Prognostic]:
        return [
            prognostic
            for prognostic in self.task.prognostics
            if prognostic.name in self.stored and set(prognostic.moved_by) & set(self.targets)
        ]

    @cached_property
    def water(self) -> list[str]:
        """The prognostics that have a floor."""
        roles = ("vapour", "liquid", "ice") if self.has_floor else ()
        return [p.name for p in self.prognostics if p.role in roles]

    @property
    def reads(self) -> list[str]:
        """What a batch of the record must hold."""
        needs = [need for name in self._derived for need in self.task.derived[name].needs]
        states = [prognostic.name for prognostic in self.prognostics]
        return list(dict.fromkeys([*self.inputs, *self.targets, *states, *needs]))

    @cached_property
    def _derived(self) -> list[str]:
        """Inputs that follow the evolving state."""
        states = {prognostic.name for prognostic in self.prognostics}
        return [
            name
            for name, rule in self.task.derived.items()
            if name in self.inputs
            and states & set(rule.needs)
            and set(rule.needs) <= {*self.stored}
        ]

    def start(self, record: Batch) -> State:
        known = {*self.inputs, *self.targets}
        memory = [name for name, of in self.task.memory.items() if {name, of} <= known]
        return {
            name: record.fields[name] for name in (*(p.name for p in self.prognostics), *memory)
        }

    def model_inputs(self, state: State, record: Batch) -> dict[str, Tensor]:
        """What the model sees of `state`, as new float32 tensors."""
        fields = {**record.fields, **state}
        for name in self._derived:
            compute = self.task.derived[name].compute
            fields[name] = compute(fields, record.columns)
            if name in self.stored:  # the source's own recipe is unknown, so follow its changes
                change = fields[name] - compute(record.fields, record.columns)
                fields[name] = record.fields[name] + change
        for name, around in record.stencils.items():
            fields[name] = around + (fields[name] - record.fields[name])[:, None, None]
        inputs = {name: fields[name].to(torch.float32, copy=True) for name in self.inputs}
        return inputs | {name: state[name] for name in self.carried if name in state}

    def as_used(self, outputs: Fields, state: Fields, record: Batch) -> Fields:
        """A model's outputs for `state`, after the masks of a climate model's coupler."""
        if not self.coupler.masks:
            return outputs
        fields, columns = {**record.fields, **state}, record.columns
        return self.coupler.given(fields).apply(
            outputs, fields, columns.surface_pressure, columns.grid, columns.time_step
        )

    def tendencies(self, state: Fields, outputs: Fields, record: Batch) -> dict[str, Tensor]:
        """The rate of change that `outputs` give each prognostic."""
        if self.task.tendencies is None:
            return {p.name: outputs[p.tendency] for p in self.prognostics if p.tendency}
        fields = {**record.fields, **outputs, **state}
        rates = self.task.tendencies(fields, record.columns)
        return {prognostic.name: rates[prognostic.name] for prognostic in self.prognostics}

    def forcing(self, record: Batch, following: Batch) -> dict[str, Tensor]:
        """g: the recorded change that the true targets do not explain."""
        dt = record.columns.time_step
        return {
            name: (following.fields[name] - record.fields[name]) / dt - rate
            for name, rate in self.tendencies(record.fields, record.fields, record).items()
        }

    def advance(self, state: State, outputs: Fields, record: Batch, forcing: Fields) -> State:
        """The state one step on, before the floor."""
        dt = record.columns.time_step
        moved = {
            name: torch.add(state[name], forcing[name] + rate, alpha=dt)
            for name, rate in self.tendencies(state, outputs, record).items()
        }
        earlier = {**record.fields, **outputs, **state}
        memory = {name: earlier[of] for name, of in self.task.memory.items() if name in state}
        return moved | memory | {name: outputs[name] for name in self.carried}

    def floors(self, truth: Fields) -> dict[str, Tensor]:
        """The least water: zero, or the truth's where a spectral model left that below zero."""
        return {name: truth[name].clamp(max=0) for name in self.water}


def floored(state: State, floors: Fields) -> State:
    """The state with its water raised to the floors. As in a host, no heat is taken back."""
    return state | {name: state[name].maximum(floor) for name, floor in floors.items()}
