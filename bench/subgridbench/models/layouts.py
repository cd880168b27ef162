"""Between the contract's named tensors and the plain tensors in a layout's order."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from subgridbench.data.store import Store
from subgridbench.documents import read_yaml
from subgridbench.errors import UserError, listing, unknown
from subgridbench.models.card import ModelCard
from subgridbench.models.packing import Packing, Size, as_tuple, misfit, rescale, show_sizes
from subgridbench.models.spec import Spec, spec_of
from subgridbench.models.state import declared_state, state_among
from subgridbench.tasks import all_tasks, get_task
from subgridbench.tasks.definition import Fields, Task
from subgridbench.tasks.flat import Entry, Layout

LayoutSource = str | os.PathLike[str] | Layout


def named_layouts() -> dict[str, Layout]:
    return {name: each for task in all_tasks().values() for name, each in task.layouts.items()}


def layout_name(layout: Layout) -> str | None:
    return next((name for name, each in named_layouts().items() if each == layout), None)


def built_in_layout(name: str) -> Layout:
    """For a name from someone else's record, which must not lead to a file on this machine."""
    if name not in named_layouts():
        raise unknown("built-in layout", name, named_layouts())
    return named_layouts()[name]


def find_layout(layout: LayoutSource, folder: Path = Path()) -> Layout:
    """A layout by its name, or from a YAML file whose path is relative to `folder`."""
    if isinstance(layout, Layout):
        return layout
    text = os.fspath(layout)
    if found := named_layouts().get(text.lower().replace("_", "-")):
        return found
    path = folder / Path(text).expanduser()
    if not path.suffix and not path.is_file():
        raise unknown("layout", text, [*named_layouts(), "or a YAML file"])
    own = read_yaml(path, Layout)
    task = get_task(own.task)
    if own.track is not None and own.track not in task.tracks:
        raise unknown(f"track in {path}", own.track, task.tracks)
    inputs = {name for track in task.tracks.values() for name in track.inputs}
    for side, entries, names in (
        ("input", own.inputs, inputs),
        ("output", own.outputs, set(task.targets)),
    ):
        of_this_side = (n for n, rule in task.conversions.items() if rule.needs[0] in names)
        choices = sorted({*names, *of_this_side})
        for position, entry in enumerate(entries):
            if entry.name not in choices:
                raise unknown(f"{side} in {path}", entry.name, choices)
            if entry.name in (earlier.name for earlier in entries[:position]):
                raise UserError(f"{path} gives the {side} {entry.name} twice. Give it once.")
            rescale(task, entry, torch.zeros(1), outward=False)
    return own


def signature(layout: Layout, spec: Spec) -> tuple[list[Size], list[Size]]:
    """The shapes that a network takes and returns, on the levels of `spec`."""
    packing = Packing(layout, spec.levels, spec.inputs)
    return packing.sizes(layout.takes), packing.sizes(layout.gives)


def _fitted(layout: Layout, network: object, card: ModelCard | None) -> Layout:
    """`layout`, with the state that the network declares, or that its arguments imply.

    Authors publish a wrapper with and without memory, and one name serves both.
    """
    state = (card and card.state) or declared_state(network)
    count = getattr(network, "argument_count", None)
    if layout.state or not (state or count):
        return layout
    for other in named_layouts().values() if layout_name(layout) else ():
        same = (other.inputs, other.outputs) == (layout.inputs, layout.outputs)
        if same and other.state and (other.state == state if state else len(other.takes) == count):
            return other
    return layout.with_state(state) if state else layout


def lacking(task: Task, wanted: Collection[str], held: Collection[str]) -> list[str]:
    """Those of `wanted` that are neither held nor follow from what is."""
    rules = task.conversions
    return [
        name
        for name in wanted
        if name not in held and not (name in rules and set(rules[name].needs) <= set(held))
    ]


def converted(
    task: Task, wanted: Collection[str], fields: Fields, spec: Spec | None
) -> dict[str, Tensor]:
    def get(name: str) -> Tensor:
        if name in fields:
            return fields[name]
        rule = task.conversions[name]
        if rule.geometric and spec is None:
            raise UserError(
                f"{name} depends on a dataset's levels or time step. Give the model to evaluate "
                "or check first."
            )
        return rule.compute(fields, spec)

    return {name: get(name) for name in wanted}


def names_of(entries: Sequence[Entry]) -> list[str]:
    return [entry.name for entry in entries]


def track_for(layout: Layout, store: Store) -> str | None:
    """The layout's own track, or else the dataset's smallest that gives its inputs."""
    if layout.track is not None:
        return layout.track
    wanted = names_of(layout.inputs)
    fit = [name for name, held in store.tracks.items() if not lacking(store.task, wanted, held)]
    return min(fit, key=lambda name: spec_of(store, name).input_size, default=None)


class FromFlat(nn.Module):
    """A network of plain tensors in and out, made to meet the contract."""

    def __init__(
        self,
        network: nn.Module,
        layout: Layout | None,
        *,
        certain: bool,
        setting: Spec | None = None,
        card: ModelCard | None = None,
        spec: Spec | None = None,
    ) -> None:
        """A layout is `certain` if `export` wrote it into the file."""
        super().__init__()
        self.network, self.certain = network, certain
        self.layout = layout and _fitted(layout, network, card)
        self.state = self.layout.state if self.layout else {}
        self.card, self.spec = card, spec
        self.setting = setting
        """The levels, step and targets of the dataset that it was last bound to."""

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        layout, spec = self.layout, self.setting
        if layout is None:
            raise UserError("The model takes plain tensors. Give load_model its layout.")
        task = get_task(layout.task)
        if absent := lacking(task, names_of(layout.inputs), inputs):
            raise UserError(f"The layout needs the inputs {listing(absent)}. Give them.")
        fields = converted(task, names_of(layout.inputs), inputs, spec)
        shapes = {name: tuple(values.shape[1:]) for name, values in fields.items()}
        levels = next((shape[-1] for shape in shapes.values() if shape), spec.levels if spec else 1)
        fields |= state_among(inputs, layout.state)
        fields = {**inputs, **self._run(Packing(layout, levels, shapes), fields)}
        absent = lacking(task, task.targets, fields)
        wanted = [*(name for name in task.targets if name not in absent), *layout.state]
        return converted(task, wanted, fields, spec)

    def _run(self, packing: Packing, fields: Fields) -> dict[str, Tensor]:
        layout, count = packing.layout, next(iter(fields.values())).shape[0]
        # Published wrappers call squeeze(), which takes away the batch axis of a lone column.
        if not (layout.is_flat or self.certain or torch.jit.is_tracing()) and count == 1:
            twice = self._run(packing, {name: torch.cat([v, v]) for name, v in fields.items()})
            shapes = packing.shapes(layout.outputs) | packing.state
            return {name: v.narrow(-1 - len(shapes[name]), 0, 1) for name, v in twice.items()}
        returned = self.network(*packing.pack(layout.takes, fields))
        sizes = packing.sizes(layout.gives)
        if not torch.jit.is_tracing() and (found := misfit(returned, sizes, count)):
            raise UserError(
                f"The model returned {found}, and the layout has {show_sizes(sizes)}. "
                "Check --layout."
            )
        return packing.unpack(layout.gives, as_tuple(returned))


class ToFlat(nn.Module):
    """A finished model as a network of plain tensors in and out. It does not edit its inputs."""

    def __init__(self, model: nn.Module, spec: Spec, layout: Layout) -> None:
        super().__init__()
        if layout.task != spec.task:
            raise UserError(
                f"The layout is for {layout.task}, and the model for {spec.task}. Give another."
            )
        task, given = get_task(spec.task), names_of(layout.inputs)
        if absent := lacking(task, spec.inputs, given):
            raise UserError(
                f"The model needs {listing(absent)}, which the layout does not give. "
                "Choose a larger layout, or train on a smaller track."
            )
        if absent := lacking(task, names_of(layout.outputs), [*spec.inputs, *spec.targets]):
            raise UserError(
                f"The layout has the outputs {listing(absent)}, which the model does not predict. "
                "Choose another layout, or train on a dataset that has them."
            )
        self.model, self.spec, self.layout = model, spec, layout
        self.packing = Packing(layout, spec.levels, spec.inputs)

    def forward(self, *tensors: Tensor) -> Tensor | tuple[Tensor, ...]:
        layout, spec, task = self.layout, self.spec, get_task(self.spec.task)
        given = self.packing.unpack(layout.takes, tensors)
        inputs = converted(task, [*spec.inputs, *layout.state], given, spec)
        outputs = self.model({name: values.clone() for name, values in inputs.items()})
        wanted = [*names_of(layout.outputs), *layout.state]
        results = self.packing.pack(layout.gives, converted(task, wanted, inputs | outputs, spec))
        return results if len(results) > 1 else results[0]
