"""A model of the contract as the host's physics."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from subgridbench.coupled.host import Fields, HostState
from subgridbench.coupled.ranges import Ranges
from subgridbench.coupled.world import World
from subgridbench.data.split import mirror_sign, mirrored
from subgridbench.errors import UserError, describe
from subgridbench.models.contract import BoundModel
from subgridbench.models.device import seed_generators
from subgridbench.models.spec import Spec
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.coupler import SPIN_UP_CALLS
from subgridbench.tasks.step import Batch

Tensors = dict[str, Tensor]
Change = Callable[[Tensors, Columns], Tensors]
"""Gives new values for some of a host's fields."""

_UNWATCHED = Ranges({})


@dataclass(frozen=True)
class Physics:
    """What drives a host. The run keeps its memory, and checkpoints it with the host's state.

    Attributes:
        step: Takes a state of the host and the memory; gives the targets and the next memory.
        first_memory: For a first state, arrays of any shape with the columns first.
    """

    step: Callable[[HostState, Fields], tuple[Fields, Fields]]
    first_memory: Callable[[HostState], Fields] = lambda _: {}

    @classmethod
    def without_memory(cls, targets: Callable[[HostState], Fields]) -> "Physics":
        return cls(lambda state, memory: (targets(state), memory))

    def first_targets(self, start: HostState) -> Fields:
        return self.step(start, self.first_memory(start))[0]


def host_fields(
    world: World, state: HostState, names: Collection[str], change: Change | None = None
) -> Batch:
    """These fields as tensors, and those that the coupler reads. The task derives what it can."""
    task, host = world.task, world.host
    rules = {name: task.derived[name] for name in names if name in task.derived}
    needed = {
        *names,
        *world.coupler.needs,
        *(need for rule in rules.values() for need in rule.needs),
    }
    needed |= {task.surface_pressure} & set(host.bounds)
    try:
        given = host.inputs(state, needed - set(rules))
    except KeyError as error:
        raise UserError(
            f"The host '{host.name}' cannot give an input that the model needs "
            f"({describe(error)}). Choose another track."
        ) from None
    fields = {name: _tensor(values) for name, values in given.items()}
    places = map(_tensor, (world.surface_pressure(given), host.latitude, host.area))
    columns = Columns(world.grid, world.time_step, *places)
    fields |= change(fields, columns) if change else {}
    fields |= {name: rule.compute(fields, columns) for name, rule in rules.items()}
    return Batch(fields, {}, columns)


def model_inputs(world: World, batch: Batch, spec: Spec) -> Tensors:
    """New tensors, which the model may edit."""
    return with_neighbours(world, batch, spec).inputs(list(spec.inputs))


def with_neighbours(world: World, batch: Batch, spec: Spec) -> Batch:
    """The batch with the stencils and the mirror that the store would give it."""
    if around := [name for name, shape in spec.inputs.items() if shape[:2] == (3, 3)]:
        if world.map.columns is None:
            raise UserError(
                f"The track '{spec.track}' needs each column's neighbours, and the columns of the "
                f"host '{world.host.name}' form no grid. Choose another track."
            )
        index = torch.from_numpy(world.map.neighbours())
        batch = replace(batch, stencils={name: batch.fields[name][index] for name in around})
    return mirrored(world.task, batch)


def as_used(world: World, batch: Batch, outputs: Tensors) -> Tensors:
    """Outputs after the coupler's masks and clips. Cloud aloft goes even if none is predicted."""
    rule, columns = world.coupler.tropopause, batch.columns
    absent = {n: torch.zeros_like(batch.fields[of]) for n, of in rule.cloud.items()} if rule else {}
    return world.coupler.apply(
        absent | outputs, batch.fields, columns.surface_pressure, columns.grid, columns.time_step
    )


def one_draw(
    world: World, model: BoundModel, batch: Batch, inputs: Tensors, before: Tensors
) -> tuple[Tensors, Tensors]:
    """The targets as the host uses them, and the model's next state."""
    outputs, after = model.carry(inputs, before)
    outputs = {n: (values[0] if model.members else values).float() for n, values in outputs.items()}
    for name in set(world.task.mirrored) & set(outputs):
        outputs[name] = mirror_sign(outputs[name], batch.columns.latitude)
    return as_used(world, batch, outputs), after


def model_physics(world: World, model: BoundModel, ranges: Ranges = _UNWATCHED) -> Physics:
    """The memory holds the model's state, and the tally of the inputs outside `ranges`."""

    @torch.no_grad()
    def step(state: HostState, memory: Fields) -> tuple[Fields, Fields]:
        # A seed for each step makes a stochastic model's draws the same in a resumed run.
        seed_generators(model.device, state.steps)
        batch = host_fields(world, state, model.spec.inputs)
        inputs = model_inputs(world, batch, model.spec)
        tally = ranges.tally(memory, inputs)  # first, as a model may edit its inputs
        before = {name: torch.from_numpy(memory[name]) for name in model.state}
        outputs, after = one_draw(world, model, batch, inputs, before)
        return _arrays(outputs), _arrays(after) | tally

    def first_memory(start: HostState) -> Fields:
        memory = _arrays(model.first_state(len(world.share))) | ranges.first_tally()
        for _ in range(SPIN_UP_CALLS if model.state else 0):
            memory = step(start, memory)[1] | ranges.first_tally()
        return memory

    return Physics(step, first_memory)


def constant_physics(world: World, profiles: Fields) -> Physics:
    """The same targets in every column and step, as a model would give them."""

    def targets(state: HostState) -> Fields:
        batch = host_fields(world, state, ())
        outputs = {n: _tensor(x).expand(len(batch), *x.shape) for n, x in profiles.items()}
        for name in set(world.task.mirrored) & set(outputs):
            outputs[name] = mirror_sign(outputs[name], batch.columns.latitude)
        return _arrays(as_used(world, batch, outputs))

    return Physics.without_memory(targets)


def _tensor(values: np.ndarray) -> Tensor:
    """It may share a host's memory, so it is not to be edited."""
    return torch.from_numpy(np.require(values, np.float32, "W"))


def _arrays(tensors: Tensors) -> Fields:
    return {name: values.detach().float().numpy() for name, values in tensors.items()}
