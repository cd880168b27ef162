"""Between the contract's named tensors and one flat tensor in a layout's order."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from subgridbench.data.store import Store
from subgridbench.data.units import convert
from subgridbench.documents import read_yaml
from subgridbench.errors import UserError, listing, unknown
from subgridbench.models.card import ModelCard
from subgridbench.models.spec import Shape, Spec, flatten, spec_of, unflatten
from subgridbench.tasks import all_tasks, get_task
from subgridbench.tasks.definition import Fields, Task, Variable
from subgridbench.tasks.flat import Conversion, Entry, Layout

LayoutSource = str | os.PathLike[str] | Layout


def named_layouts() -> dict[str, Layout]:
    return {name: each for task in all_tasks().values() for name, each in task.layouts.items()}


def layout_name(layout: Layout) -> str | None:
    return next((name for name, each in named_layouts().items() if each == layout), None)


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
            _rescale(task, entry, torch.zeros(1), outward=False)
    return own


def _described(task: Task, name: str) -> Variable | Conversion:
    return task.variables.get(name) or task.conversions[name]


def shapes_of(
    task: Task, entries: Sequence[Entry], levels: int, known: Mapping[str, Shape]
) -> dict[str, Shape]:
    """`known` has the shapes of a track's inputs, of which some may be neighbourhoods."""
    return {
        entry.name: known.get(entry.name, (levels,) if _described(task, entry.name).profile else ())
        for entry in entries
    }


def widths(layout: Layout, spec: Spec) -> tuple[int, int]:
    """Of the input and the output, on the levels of `spec`."""
    task = get_task(layout.task)
    size_in, size_out = (
        sum(map(math.prod, shapes_of(task, entries, spec.levels, spec.inputs).values()))
        for entries in (layout.inputs, layout.outputs)
    )
    return size_in, size_out


def _rescale(task: Task, entry: Entry, values: Tensor, *, outward: bool) -> Tensor:
    """From the task's units to the entry's, or back."""
    if entry.units is None:
        return values
    ends = torch.tensor([0.0, 1.0], dtype=torch.float64).numpy()
    zero, one = convert(ends, entry.units, _described(task, entry.name).units, entry.name).tolist()
    return (values - zero) / (one - zero) if outward else values * (one - zero) + zero


def pack(
    layout: Layout, entries: Sequence[Entry], fields: Fields, shapes: Mapping[str, Shape]
) -> Tensor:
    task, parts = get_task(layout.task), {}
    for entry in entries:
        values = _rescale(task, entry, fields[entry.name], outward=True)
        upside_down = layout.levels == "bottom-first" and _described(task, entry.name).profile
        parts[entry.name] = values.flip(-1) if upside_down else values
    return flatten(parts, shapes)


def unpack(
    layout: Layout, entries: Sequence[Entry], flat: Tensor, shapes: Mapping[str, Shape]
) -> dict[str, Tensor]:
    task, fields = get_task(layout.task), unflatten(flat, shapes)
    for entry in entries:
        values = _rescale(task, entry, fields[entry.name], outward=False)
        upside_down = layout.levels == "bottom-first" and _described(task, entry.name).profile
        fields[entry.name] = values.flip(-1) if upside_down else values
    return fields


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
    """A network of one tensor in and one out, made to meet the contract."""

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
        self.network, self.layout, self.certain = network, layout, certain
        self.card, self.spec = card, spec
        self.setting = setting
        """The levels, step and targets of the dataset that it was last bound to."""

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        layout, spec = self.layout, self.setting
        if layout is None:
            raise UserError("The model takes one tensor. Give load_model its layout.")
        task = get_task(layout.task)
        if absent := lacking(task, names_of(layout.inputs), inputs):
            raise UserError(f"The layout needs the inputs {listing(absent)}. Give them.")
        fields = converted(task, names_of(layout.inputs), inputs, spec)
        shapes = {name: tuple(values.shape[1:]) for name, values in fields.items()}
        flat = self.network(pack(layout, layout.inputs, fields, shapes))
        levels = next((shape[-1] for shape in shapes.values() if shape), spec.levels if spec else 1)
        shapes = shapes_of(task, layout.outputs, levels, {})
        width = sum(map(math.prod, shapes.values()))
        if not isinstance(flat, Tensor) or flat.shape[-1:] != (width,):
            found = f"the shape {tuple(flat.shape)}" if isinstance(flat, Tensor) else "no tensor"
            raise UserError(
                f"The model returned {found}, and the layout has {width} outputs. Check --layout."
            )
        fields = {**inputs, **unpack(layout, layout.outputs, flat, shapes)}
        absent = lacking(task, task.targets, fields)
        return converted(task, [name for name in task.targets if name not in absent], fields, spec)


class ToFlat(nn.Module):
    """A finished model as a network of one tensor in and one out. It leaves its input as it is."""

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
        self.shapes_in = shapes_of(task, layout.inputs, spec.levels, spec.inputs)
        self.shapes_out = shapes_of(task, layout.outputs, spec.levels, {})

    def forward(self, flat: Tensor) -> Tensor:
        layout, spec, task = self.layout, self.spec, get_task(self.spec.task)
        given = unpack(layout, layout.inputs, flat, self.shapes_in)
        inputs = converted(task, spec.inputs, given, spec)
        outputs = self.model({name: values.clone() for name, values in inputs.items()})
        fields = converted(task, self.shapes_out, {**inputs, **outputs}, spec)
        return pack(layout, layout.outputs, fields, self.shapes_out)

    def example(self, inputs: Fields) -> Tensor:
        """The model's `inputs` in the layout, with zeros for what it does not read."""
        count = len(next(iter(inputs.values())))
        absent = lacking(task := get_task(self.spec.task), self.shapes_in, inputs)
        fields = converted(task, [n for n in self.shapes_in if n not in absent], inputs, self.spec)
        fields |= {name: torch.zeros(count, *self.shapes_in[name]) for name in absent}
        return pack(self.layout, self.layout.inputs, fields, self.shapes_in)
