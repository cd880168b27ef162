"""A finished model in the form that a file holds."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from subgridbench.errors import UserError
from subgridbench.models.card import ModelCard
from subgridbench.models.contract import check_outputs
from subgridbench.models.layouts import FromFlat, ToFlat, converted, lacking, names_of
from subgridbench.models.loading.code import users_code
from subgridbench.models.loading.files import ExportRecord, Values, on_tensors
from subgridbench.models.loading.load import LoadedModel
from subgridbench.models.packing import Packing
from subgridbench.models.spec import Shape, Spec
from subgridbench.models.state import declared_state, next_state, state_shapes, zero_state
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.tasks import get_task
from subgridbench.tasks.coupler import Coupler
from subgridbench.tasks.flat import Layout

TRACED_ROWS = 5


def example_inputs(spec: Spec, count: int) -> dict[str, Tensor]:
    """Made-up columns within the training range, so that no dataset is needed."""
    random, inputs = torch.Generator().manual_seed(count), {}
    for name, shape in spec.inputs.items():
        mean, std, low, high = (
            torch.tensor(getattr(spec.statistics[name], key))
            for key in ("mean", "std", "min", "max")
        )
        inputs[name] = (mean + std * torch.randn(count, *shape, generator=random)).clamp(low, high)
    return inputs


def coupler_of(spec: Spec) -> Coupler:
    """The rules of the coupled run, for the dataset that `spec` describes."""
    return get_task(spec.task).coupler.for_dataset(spec.statistics)


class _Finished(nn.Module):
    """Returns the targets and the state alone, in order, and leaves its inputs as they are."""

    def __init__(
        self, model: nn.Module, spec: Spec, state: list[str], rules: Coupler, *, one_draw: bool
    ) -> None:
        super().__init__()
        self.model, self.spec, self.carried = model, spec, state
        self.rules, self.one_draw, self.training = rules, one_draw, False

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        spec = self.spec
        # Fortran's arrays arrive with the column varying fastest, which `view` would refuse.
        given = {
            name: inputs[name].clone(memory_format=torch.contiguous_format)
            for name in (*spec.inputs, *self.carried)
        }
        outputs = self.model(given)
        targets = {n: outputs[n][0] if self.one_draw else outputs[n] for n in spec.targets}
        if self.rules != Coupler():
            targets = self._coupled(targets, inputs)
        return targets | {name: outputs[name] for name in self.carried}

    def _coupled(self, targets: dict[str, Tensor], inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        spec = self.spec
        centre = {
            name: values[:, 1, 1] if len(spec.inputs.get(name, ())) > 1 else values
            for name, values in inputs.items()
        }
        surface = centre.get(get_task(spec.task).surface_pressure)
        if surface is None:
            first = next(iter(inputs.values()))
            surface = first.new_full(first.shape[:1], REFERENCE_PRESSURE)
        return self.rules.apply(targets, centre, surface, spec.grid, spec.time_step)


class _Unchanged(nn.Module):
    """A network of plain tensors in its own layout, which need not hold all of a track's inputs."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, *tensors: Tensor) -> Any:
        return self.network(*(values.clone() for values in tensors))


@dataclass(frozen=True)
class Network:
    """What is traced, with all that a format needs to describe it.

    Attributes:
        module: Takes and returns what the file will.
        named: The same, on named tensors.
        card: The file's. With a layout an ensemble gives one draw, and so has no members.
        rules: Those of the coupled run's rules that the file holds.
    """

    model: LoadedModel
    spec: Spec
    card: ModelCard
    layout: Layout | None
    state: Mapping[str, Shape]
    rules: Coupler
    module: nn.Module
    named: nn.Module
    is_random: bool

    @classmethod
    def of(cls, model: LoadedModel, spec: Spec, layout: Layout | None, *, coupled: bool) -> Self:
        state, members = state_shapes(declared_state(model.module), spec), model.card.members
        layout = layout and _with_state(layout, spec, state)
        if layout and layout.track is None and any(len(s) > 1 for s in spec.inputs.values()):
            layout = layout.model_copy(update={"track": spec.track})
        rules, seen = _rules(spec, layout) if coupled else (Coupler(), spec)
        named = _Finished(model.module, spec, [*state], rules, one_draw=bool(layout and members))
        source = model.module
        module: nn.Module = named
        if isinstance(source, FromFlat) and source.layout == layout and not (coupled or members):
            module = _Unchanged(source.network)
        elif layout:
            module = ToFlat(named, seen, layout)
        module.training = False
        changes = {"state": state or None, "members": None if layout else members}
        generator = torch.get_rng_state()
        with torch.no_grad(), users_code("The model's forward pass"):
            inputs = example_inputs(spec, TRACED_ROWS) | zero_state(state, TRACED_ROWS)
            check_outputs(model.module(inputs), spec.targets, TRACED_ROWS, members)
        is_random = not torch.equal(generator, torch.get_rng_state())
        card = model.card.model_copy(update=changes)
        return cls(model, spec, card, layout, state, rules, module, named, is_random)

    def example(self, count: int) -> Values:
        inputs = example_inputs(self.spec, count) | zero_state(self.state, count)
        if self.state:  # at zero, a file that had lost its state would still agree with the model
            with torch.no_grad(), users_code("The model's forward pass"):
                outputs = self.model.module(on_tensors(torch.clone, inputs))
            inputs |= next_state(outputs, self.state, count)
        return self.packed(inputs) if self.layout else inputs

    def packed(self, inputs: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        """The model's `inputs` and state in the layout, with zeros for what it does not read."""
        spec, layout, task = self.spec, self.layout, get_task(self.spec.task)
        assert layout is not None
        packing, count = Packing(layout, spec.levels, spec.inputs), len(next(iter(inputs.values())))
        absent = lacking(task, shapes := packing.shapes(layout.inputs), inputs)
        fields = converted(task, [name for name in shapes if name not in absent], inputs, spec)
        fields |= {name: torch.zeros(count, *shapes[name]) for name in absent}
        return packing.pack(layout.takes, {**inputs, **fields})

    def record(self) -> str:
        """What the file says of itself, as JSON."""
        spec, layout, task = self.spec, self.layout, get_task(self.spec.task)
        entries = [*layout.inputs, *layout.outputs] if layout else []
        names = names_of(entries) or [*spec.inputs, *spec.targets]
        units = {name: (task.variables.get(name) or task.conversions[name]).units for name in names}
        units |= {entry.name: entry.units for entry in entries if entry.units}
        record = ExportRecord(
            card=self.card, spec=spec, units=units, parameters=self.model.parameters
        ).model_dump(mode="json")
        order = layout and layout.model_dump(mode="json", exclude_none=True)
        return json.dumps(record | {"layout": order})


def _rules(spec: Spec, layout: Layout | None) -> tuple[Coupler, Spec]:
    """The rules that the file's inputs allow, and `spec` with the inputs that they read."""
    task, whole = get_task(spec.task), coupler_of(spec)
    held = names_of(layout.inputs) if layout else list(spec.inputs)
    wanted = [*whole.needs, task.surface_pressure]
    absent = lacking(task, wanted, held) if layout else set(wanted) - set(held)
    known = [name for name in wanted if name not in absent]
    if task.surface_pressure in absent and spec.grid.follows_surface:
        known = [name for name in known if name == whole.sun]
    more = {name: (spec.levels,) * task.variables[name].profile for name in known}
    inputs = spec.inputs | {name: shape for name, shape in more.items() if name not in spec.inputs}
    return whole.given(known), spec.model_copy(update={"inputs": inputs})


def _with_state(layout: Layout, spec: Spec, state: dict[str, Shape]) -> Layout:
    """The layout to write, in which each state tensor is one more input and one more output."""
    if any(part.batch_axis for part in (*layout.takes, *layout.gives)):
        raise UserError("An exported file has the batch as its first axis. Choose another layout.")
    if state and not layout.state:
        return layout.with_state(state)
    if (wanted := state_shapes(layout.state, spec)) != state:
        raise UserError(
            f"The layout has the state {wanted}, and the model {state or 'none'}. Choose a layout "
            "without state: the model's own is then added to it."
        )
    return layout
