"""A model bound to a dataset's track: the one place where the harness calls it."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.models.device import own_generators, tensor_float
from subgridbench.models.gpu import LikeCpu
from subgridbench.models.loading.code import users_code
from subgridbench.models.loading.identity import companions_of
from subgridbench.models.loading.imports import imports_of
from subgridbench.models.loading.load import LoadedModel, load
from subgridbench.models.noise import Noise
from subgridbench.models.placement import placed
from subgridbench.models.precision import Precision
from subgridbench.models.screen import fit_layouts, layout_track
from subgridbench.models.spec import Shape, Spec, spec_of
from subgridbench.models.state import State, declared_state, next_state, state_shapes, zero_state
from subgridbench.tasks.step import Batch

BATCH_SIZE = 512
SETTLING_STEPS = 16

Outputs = dict[str, Tensor]


def check_outputs(
    outputs: Any, shapes: Mapping[str, Shape], count: int, members: int | None
) -> dict[str, Tensor]:
    """The targets among `outputs`, if they have the contract's form for `count` samples."""
    if not isinstance(outputs, Mapping):
        raise UserError(
            f"The model returned a {type(outputs).__name__}. Return a dict with the keys "
            f"{listing(shapes, 20)}; in an architecture, spec.unflatten(...) makes one."
        )
    if missing := [name for name in shapes if name not in outputs]:
        strange = [name for name in outputs if name not in shapes]
        raise UserError(
            f"The model's outputs lack {listing(missing)}"
            f"{f', and have {listing(strange)}, which this dataset does not' if strange else ''}. "
            "Return every target that `data info` lists, or score a part with --partial."
        )
    for name, shape in shapes.items():
        values, wanted = outputs[name], (*([members] if members else []), count, *shape)
        if not isinstance(values, Tensor) or not values.is_floating_point():
            kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise UserError(f"The output {name} is of type {kind}. Return a float tensor.")
        if tuple(values.shape) != wanted:
            ensemble = not members and tuple(values.shape[1:]) == wanted
            raise UserError(
                f"The output {name} has the shape {tuple(values.shape)} for {count} columns. "
                f"Return {wanted}{', or declare `members` for an ensemble' if ensemble else ''}."
            )
    return {name: outputs[name] for name in shapes}


class _Inputs(dict[str, Tensor]):
    def __missing__(self, name: str) -> Tensor:
        raise UserError(
            f"The model asked for the input '{name}', which this track does not give. "
            f"Use only {listing(self, 40)}; or choose another track. If it is the model's own "
            f"state, declare its shape for one column: state = {{'{name}': (60, 16)}}, say."
        )


def _count(inputs: Mapping[str, Tensor]) -> int:
    return len(next(iter(inputs.values())))


def _rows(fields: Mapping[str, Tensor], rows: slice | None) -> dict[str, Tensor]:
    return {name: values if rows is None else values[rows] for name, values in fields.items()}


def _on_cpu(fields: Mapping[str, Tensor]) -> Outputs:
    return {name: values.cpu() for name, values in fields.items()}


def joined(parts: Sequence[Outputs], axis: int) -> Outputs:
    if len(parts) == 1:
        return parts[0]
    return {name: torch.cat([part[name] for part in parts], axis) for name in parts[0]}


@dataclass(frozen=True)
class BoundModel:
    """Takes tensors on any device, and returns tensors on the CPU unless told otherwise."""

    module: nn.Module
    spec: Spec
    device: torch.device
    members: int | None = None
    batch_size: int = BATCH_SIZE
    warnings: Sequence[str] = field(default_factory=tuple)
    native: bool = False
    """Whether a GPU may use its own random numbers and kernels, as it does in training."""

    @cached_property
    def state(self) -> dict[str, Shape]:
        """The shape of each state tensor for one column. Most models have none."""
        return state_shapes(declared_state(self.module), self.spec)

    @cached_property
    def steps_per_cycle(self) -> int:
        """For a model whose state holds a costly result, the steps for which that serves."""
        declared = (getattr(part, "steps_per_cycle", None) for part in self.module.modules())
        steps = next((each for each in declared if each is not None and self.state), 1)
        if not isinstance(steps, int) or steps < 1:
            raise UserError(
                f"The model's steps_per_cycle is {steps!r}. Give a whole number from 1."
            )
        return steps

    @cached_property
    def noise(self) -> Noise:
        return Noise.of(self.module)

    @cached_property
    def precision(self) -> Precision:
        return Precision()

    def first_state(self, count: int) -> State:
        return zero_state(self.state, count)

    @cached_property
    def _like_cpu(self) -> LikeCpu:
        return LikeCpu(self.module)

    def unchecked(self, inputs: Mapping[str, Tensor], state: State | None = None) -> Any:
        given = {name: inputs[name].to(self.device) for name in self.spec.inputs}
        for name, shape in self.state.items():
            if (values := (state or inputs).get(name)) is None:
                values = torch.zeros(_count(inputs), *shape)
            given[name] = values.to(self.device, copy=True)
        scripted = isinstance(self.module, torch.jit.ScriptModule | torch.fx.GraphModule)
        plain = self.device.type == "cpu" or self.native
        with users_code("The model's forward pass"), nullcontext() if plain else self._like_cpu():
            call = partial(self.precision.call, self.module)
            return self.noise.call(call, given if scripted else _Inputs(given))

    def step(self, inputs: Mapping[str, Tensor], state: State | None) -> tuple[Outputs, State]:
        """One checked forward pass, with outputs left on the device. `inputs` may be edited."""
        count, outputs = _count(inputs), self.unchecked(inputs, state)
        targets = check_outputs(outputs, self.spec.targets, count, self.members)
        return targets, next_state(outputs, self.state, count)

    def carry(self, inputs: Mapping[str, Tensor], state: State | None) -> tuple[Outputs, State]:
        """Outputs for any number of columns, with members first if any, and their next state.

        All are new tensors. Without a `state`, it is looked for among the inputs, or else is zero.
        """
        count, axis = _count(inputs), 1 if self.members else 0
        targets, states = [], []
        # One copy each way, so that a GPU does not wait for the host between batches.
        inputs = {
            n: inputs[n].to(self.device) for n in (*self.spec.inputs, *self.state) if n in inputs
        }
        for start in range(0, count or 1, self.batch_size):
            rows = slice(start, start + self.batch_size) if count > self.batch_size else None
            outputs, after = self.step(_rows(inputs, rows), state and _rows(state, rows))
            # The copy guards against a model that returns the same buffer each time.
            targets.append({name: v.clone() for name, v in outputs.items()})
            states.append({name: v.clone() for name, v in after.items()})
        return _on_cpu(joined(targets, axis)), _on_cpu(joined(states, 0))

    def advance(self, inputs: Mapping[str, Tensor], state: State | None) -> tuple[Outputs, State]:
        """The outputs, or for an ensemble their mean, and the state for the next time step."""
        outputs, state = self.carry(inputs, state)
        return {n: v.mean(0) for n, v in outputs.items()} if self.members else outputs, state

    @torch.no_grad()
    def settle(self, inputs: Mapping[str, Tensor]) -> State:
        """The state after a few steps on the same inputs, which are left as they are."""
        state = self.first_state(_count(inputs))
        for _ in range(SETTLING_STEPS if state else 0):
            _, state = self.carry({name: v.clone() for name, v in inputs.items()}, state)
        return state

    # These three drop the next state, so they are no use in a loop over time.

    def call(self, inputs: Mapping[str, Tensor]) -> Outputs:
        return self.step(inputs, None)[0]

    def __call__(self, inputs: Mapping[str, Tensor]) -> Outputs:
        return self.carry(inputs, None)[0]

    def mean(self, inputs: Mapping[str, Tensor]) -> Outputs:
        return self.advance(inputs, None)[0]

    def predict(self, batch: Batch) -> dict[str, Tensor]:
        with torch.no_grad():
            return self(batch.inputs(list(self.spec.inputs)))

    def narrowed(self, batch: Batch) -> "BoundModel":
        """This model, held only to the targets that it returns."""
        with torch.no_grad():
            outputs = self.unchecked(batch.inputs(list(self.spec.inputs)))
        given = outputs if isinstance(outputs, Mapping) else ()
        targets = {name: shape for name, shape in self.spec.targets.items() if name in given}
        return replace(
            self, spec=self.spec.model_copy(update={"targets": targets or self.spec.targets})
        )


@contextmanager
def bind(
    model: LoadedModel | nn.Module,
    store: Store,
    track: str | None,
    device: torch.device,
    batch_size: int = BATCH_SIZE,
) -> Iterator[BoundModel]:
    """The module in evaluation mode on `device`, with torch seeded; all is put back afterwards."""
    if batch_size < 1:
        raise UserError(f"The batch size is {batch_size}. Give 1 or more.")
    model = load(model)
    module = model.module
    track = track or layout_track(module, store)
    spec, warnings = _fit(model.spec, store, track)
    with (
        running(module),
        placed(module, device) as module,
        own_generators(device),
        tensor_float(False),  # or a GPU's scores would differ from a CPU's
        redirect_stdout(sys.stderr),  # a model's prints must not enter --json
    ):
        warnings += fit_layouts(module, store, spec, device)
        torch.manual_seed(0)
        yield BoundModel(module, spec, device, model.card.members, batch_size, warnings)


@contextmanager
def running(module: nn.Module) -> Iterator[None]:
    """The module in evaluation mode, with its own imports. Both are put back afterwards."""
    with ExitStack() as stack:
        for part in module.modules():
            if hasattr(part, "training"):  # frozen TorchScript has no mode
                stack.callback(setattr, part, "training", part.training)
        with suppress(NotImplementedError):  # an exported program is fixed in its mode
            module.eval()
        for companions in companions_of(module):
            if imports := imports_of(companions.package):
                stack.enter_context(imports.active())
        stack.enter_context(Noise.of(module).kept())
        yield


def _fit(own: Spec | None, store: Store, track: str | None) -> tuple[Spec, list[str]]:
    """The spec to hold a model to, given the one that it was trained with."""
    if own is None:
        return spec_of(store, store.track(track)), []
    fix = f"Train it on {store.metadata.name}, or choose another dataset."
    if own.task != store.task.name:
        raise UserError(
            f"The model is for {own.task}, and {store.label} is for {store.task.name}. {fix}"
        )
    if own.levels != store.grid.levels:
        raise UserError(
            f"The model has {own.levels} levels, and {store.label} has {store.grid.levels}. {fix}"
        )
    spec = spec_of(store, store.track(track or own.track))
    if missing := [name for name, shape in own.inputs.items() if spec.inputs.get(name) != shape]:
        raise UserError(
            f"The model was trained on the track '{own.track}' and needs {listing(missing)}, which "
            f"the track '{spec.track}' of {store.label} does not give in that shape. {fix}"
        )
    warnings = []
    if not own.grid.matches(store.grid):
        warnings.append("The model was trained on levels at other pressures than this dataset's.")
    if own.time_step != spec.time_step:
        warnings.append(
            f"The model was trained on steps of {own.time_step:g} s, not {spec.time_step:g} s."
        )
    return spec, warnings
