"""What an architecture is told about its data."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from subgridbench.data.metadata import VariableStatistics
from subgridbench.data.store import Store
from subgridbench.documents import Document
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.tasks import get_task

Shape = tuple[int, ...]


class Spec(Document):
    """The shapes of a track's inputs and a dataset's targets, with two views of them.

    The flat view is (batch, input_size) in and (batch, output_size) out. The channel view is
    (batch, input_channels, levels) in and (batch, output_channels, levels) out. Both follow the
    order of `inputs` and `targets`, with the top level first.
    """

    task: str
    track: str
    inputs: dict[str, Shape]
    """The shape of one sample: (), (levels,) or (3, 3, levels)."""
    targets: dict[str, Shape]
    grid: VerticalGrid
    time_step: float
    """In seconds."""
    statistics: dict[str, VariableStatistics]
    """Of the training split, in physical units."""

    @property
    def levels(self) -> int:
        return self.grid.levels

    @property
    def pressure(self) -> Tensor:
        """Each level's pressure in Pa, over a surface at 1000 hPa."""
        return torch.tensor(self.grid.nominal_pressure, dtype=torch.float32)

    @property
    def layer_mass(self) -> Tensor:
        """Each layer's mass in kg m-2, over a surface at 1000 hPa."""
        return torch.tensor(self.grid.nominal_layer_mass, dtype=torch.float32)

    @property
    def compressed(self) -> list[str]:
        """The inputs with long tails, which reach a network through asinh once standardised."""
        variables = get_task(self.task).variables
        return [name for name in self.inputs if name in variables and variables[name].skewed]

    @property
    def remembered(self) -> dict[str, list[str]]:
        """For each target, the inputs that hold its earlier values. Most tracks have none."""
        return get_task(self.task).remembered(self.inputs, self.targets)

    @property
    def input_size(self) -> int:
        return sum(map(math.prod, self.inputs.values()))

    @property
    def output_size(self) -> int:
        return sum(map(math.prod, self.targets.values()))

    @property
    def input_channels(self) -> int:
        return sum(math.prod(shape[:-1]) for shape in self.inputs.values())

    @property
    def output_channels(self) -> int:
        return len(self.targets)

    def flatten(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """The inputs side by side, as (batch, input_size)."""
        return flatten(inputs, self.inputs)

    def unflatten(self, outputs: Tensor) -> dict[str, Tensor]:
        """The targets, from (..., output_size)."""
        return unflatten(outputs, self.targets)

    def to_channels(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """The inputs as (batch, input_channels, levels).

        A scalar is repeated over the levels, and a 3x3 input takes nine channels.
        """
        channels = [
            inputs[name].reshape(-1, math.prod(shape[:-1]), self.levels)
            if shape
            else inputs[name][:, None, None].expand(-1, 1, self.levels)
            for name, shape in self.inputs.items()
        ]
        return torch.cat(channels, dim=1)

    def from_channels(self, outputs: Tensor) -> dict[str, Tensor]:
        """The targets, from (..., output_channels, levels). A scalar is its channel's mean."""
        return {
            name: channel if shape else channel.mean(-1)
            for (name, shape), channel in zip(self.targets.items(), outputs.unbind(-2), strict=True)
        }


def flatten(fields: Mapping[str, Tensor], shapes: Mapping[str, Shape]) -> Tensor:
    """Join the trailing `shapes` of the fields into one last axis."""
    parts = [
        fields[name].flatten(-len(shape)) if shape else fields[name].unsqueeze(-1)
        for name, shape in shapes.items()
    ]
    return torch.cat(parts, dim=-1)


def unflatten(flat: Tensor, shapes: Mapping[str, Shape]) -> dict[str, Tensor]:
    parts = flat.split([math.prod(shape) for shape in shapes.values()], dim=-1)
    return {
        name: part.unflatten(-1, shape) if shape else part.squeeze(-1)
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }


def spec_of(store: Store, track: str) -> Spec:
    def shape(name: str) -> Shape:
        around = (3, 3) if name in store.stencil(track) else ()
        return (*around, store.grid.levels) if store.task.variables[name].profile else around

    names = [*store.tracks[track], *store.targets]
    return Spec(
        task=store.task.name,
        track=track,
        inputs={name: shape(name) for name in store.tracks[track]},
        targets={name: shape(name) for name in store.targets},
        grid=store.grid,
        time_step=store.metadata.time_step,
        statistics={name: store.metadata.statistics[name] for name in names},
    )
