"""Named variables into the tensors of a layout, and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from subgridbench.data.units import convert
from subgridbench.models.spec import Shape, flatten, unflatten
from subgridbench.tasks import get_task
from subgridbench.tasks.definition import Fields, Task, Variable
from subgridbench.tasks.flat import CHANNELS, FLAT, Conversion, Entry, Layout, Part

Size = tuple[int | None, ...]
"""A tensor's shape, with None for the batch."""


def _described(task: Task, name: str) -> Variable | Conversion:
    return task.variables.get(name) or task.conversions[name]


def rescale(task: Task, entry: Entry, values: Tensor, *, outward: bool) -> Tensor:
    """From the task's units to the entry's, or back."""
    if entry.units is None:
        return values
    ends = torch.tensor([0.0, 1.0], dtype=torch.float64).numpy()
    zero, one = convert(ends, entry.units, _described(task, entry.name).units, entry.name).tolist()
    return (values - zero) / (one - zero) if outward else values * (one - zero) + zero


def show_sizes(sizes: Sequence[Size]) -> str:
    """As in '(batch, 60, 15), (batch, 19)'."""
    return ", ".join(
        f"({', '.join('batch' if n is None else str(n) for n in size)})" for size in sizes
    )


@dataclass(frozen=True)
class Packing:
    """A layout on a number of levels. An ensemble's members stay in front of a part's own axes.

    Among channels a scalar is repeated over the levels, and is read back as their mean.
    """

    layout: Layout
    levels: int
    known: Mapping[str, Shape]
    """The shapes of a track's inputs, of which some may be neighbourhoods."""

    @property
    def state(self) -> dict[str, Shape]:
        return {
            name: tuple(self.levels if size == "levels" else size for size in shape)
            for name, shape in self.layout.state.items()
        }

    def shapes(self, entries: Sequence[Entry]) -> dict[str, Shape]:
        task, known = get_task(self.layout.task), {**self.known, **self.state}
        return {
            entry.name: known[entry.name]
            if entry.name in known
            else (self.levels,) * _described(task, entry.name).profile
            for entry in entries
        }

    def sizes(self, parts: Sequence[Part]) -> list[Size]:
        return [self._size(part) for part in parts]

    def _size(self, part: Part) -> Size:
        shapes = list(self.shapes(part.variables).values())
        if part.is_bare(self.state):
            return (*shapes[0][: part.batch_axis], None, *shapes[0][part.batch_axis :])
        lengths = {
            "batch": None,
            "feature": sum(map(math.prod, shapes)),
            "channel": sum(math.prod(shape[:-1]) for shape in shapes),
            "level": self.levels,
        }
        return tuple(lengths[axis] for axis in part.axes or FLAT)

    def _converted(self, part: Part, fields: Fields, *, outward: bool) -> dict[str, Tensor]:
        """In the other side's units and order of levels. A state is the model's own business."""
        task, found = get_task(self.layout.task), {}
        for entry in part.variables:
            values = rescale(task, entry, fields[entry.name], outward=outward)
            profile = entry.name not in self.state and _described(task, entry.name).profile
            upside_down = profile and self.layout.levels == "bottom-first"
            found[entry.name] = values.flip(-1) if upside_down else values
        return found

    def pack(self, parts: Sequence[Part], fields: Fields) -> tuple[Tensor, ...]:
        return tuple(self._pack(part, fields).contiguous() for part in parts)

    def _pack(self, part: Part, fields: Fields) -> Tensor:
        fields, shapes = self._converted(part, fields, outward=True), self.shapes(part.variables)
        if part.is_bare(self.state):
            return fields[part.variables[0].name].movedim(0, part.batch_axis)
        if "channel" not in (axes := part.axes or FLAT):
            return _reordered(flatten(fields, shapes), FLAT, axes)
        for name in (name for name, shape in shapes.items() if not shape):
            fields[name] = torch.stack([fields[name]] * self.levels, -1)
        flat = flatten(fields, {name: shape or (self.levels,) for name, shape in shapes.items()})
        return _reordered(flat.unflatten(-1, (-1, self.levels)), CHANNELS, axes)

    def unpack(self, parts: Sequence[Part], tensors: Sequence[Tensor]) -> dict[str, Tensor]:
        fields: dict[str, Tensor] = {}
        for part, tensor in zip(parts, tensors, strict=True):
            fields |= self._converted(part, self._unpack(part, tensor), outward=False)
        return fields

    def _unpack(self, part: Part, tensor: Tensor) -> dict[str, Tensor]:
        shapes = self.shapes(part.variables)
        if part.is_bare(self.state):
            return {part.variables[0].name: tensor.movedim(part.batch_axis, 0)}
        if "channel" not in (axes := part.axes or FLAT):
            return unflatten(_reordered(tensor, axes, FLAT), shapes)
        flat = _reordered(tensor, axes, CHANNELS).flatten(-2)
        fields = unflatten(flat, {name: shape or (self.levels,) for name, shape in shapes.items()})
        return {name: v if shapes[name] else v.mean(-1) for name, v in fields.items()}


def _reordered(tensor: Tensor, axes: Sequence[str], wanted: Sequence[str]) -> Tensor:
    """With its last axes, which are named `axes`, in the order `wanted`."""
    if tuple(axes) == tuple(wanted):
        return tensor
    lead = tensor.ndim - len(axes)
    return tensor.permute(*range(lead), *(lead + axes.index(axis) for axis in wanted))


def misfit(returned: object, sizes: Sequence[Size], count: int) -> str:
    """What a network returned for `count` columns, if that is not `sizes`; or else nothing."""
    tensors = as_tuple(returned)
    if not all(isinstance(tensor, Tensor) for tensor in tensors):
        return f"a {type(returned).__name__}, not {'tensors' if len(sizes) > 1 else 'a tensor'}"
    found = [tuple(tensor.shape) for tensor in tensors]
    wanted = [tuple(count if n is None else n for n in size) for size in sizes]
    if len(found) == len(wanted) and all(
        shape[-len(own) :] == own for shape, own in zip(found, wanted, strict=True)
    ):
        return ""
    return f"the shape{'s' * (len(found) > 1)} {', '.join(map(str, found))} for {count} columns"


def as_tuple(values: object) -> tuple[Tensor, ...]:
    """A network's several arguments or results, or its only one."""
    return tuple(values) if isinstance(values, tuple | list) else (values,)  # type: ignore[return-value]
