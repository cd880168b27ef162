"""The wrapper that gives an architecture physical units on both sides."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from subgridbench.models.card import ModelCard, Normalisation
from subgridbench.models.spec import Shape, Spec, flatten, unflatten
from subgridbench.models.state import declared_state, state_among
from subgridbench.tasks.flat import StateShapes


def statistic(spec: Spec, name: str, key: str) -> Tensor:
    """A training statistic of one variable, by level."""
    return torch.tensor(getattr(spec.statistics[name], key), dtype=torch.float64)


def _flat(values: Mapping[str, Tensor], shapes: Mapping[str, Shape]) -> Tensor:
    parts = [values[name].expand(shape or (1,)).flatten() for name, shape in shapes.items()]
    return torch.cat(parts).float()


def _input_gain(spec: Spec, name: str, floor: float) -> Tensor:
    std, mean = statistic(spec, name, "std"), statistic(spec, name, "mean")
    # A level that varies by no more than float32's rounding tells nothing, and is shown as 0.
    informative = std > (1e-6 * mean.abs()).clamp(min=1e-30)
    least = floor * spec.statistics[name].spread(spec.grid)
    return torch.where(informative, 1 / std.clamp(min=least), 0.0)


class Normalised(nn.Module):
    """Standardises each input and restores each target, level by level.

    A target level with no training variance is therefore always its training value.
    """

    card: ModelCard
    code: bytes
    input_mean: Tensor
    input_gain: Tensor
    output_mean: Tensor
    output_scale: Tensor

    def __init__(
        self,
        network: nn.Module,
        spec: Spec,
        settings: Normalisation,
        state: StateShapes | None = None,
    ) -> None:
        super().__init__()
        self.network, self.spec, self.clip = network, spec, settings.input_clip
        self.state = state or declared_state(network)
        """It passes through as it is, in whatever units the network gives it."""
        self.skewed = spec.compressed
        means = {name: statistic(spec, name, "mean") for name in spec.statistics}
        gains = {name: _input_gain(spec, name, settings.input_floor) for name in spec.inputs}
        scales = {name: statistic(spec, name, "std") for name in spec.targets}
        self.register_buffer("input_mean", _flat(means, spec.inputs))
        self.register_buffer("input_gain", _flat(gains, spec.inputs))
        self.register_buffer("output_mean", _flat(means, spec.targets))
        self.register_buffer("output_scale", _flat(scales, spec.targets))

    def normalise(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        flat = (self.spec.flatten(inputs) - self.input_mean) * self.input_gain
        if self.clip is not None:
            flat = flat.clamp(-self.clip, self.clip)
        fields = unflatten(flat, self.spec.inputs)
        return fields | {name: fields[name].asinh() for name in self.skewed}

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        outputs = self.network(self.normalise(inputs) | state_among(inputs, self.state))
        flat = torch.addcmul(
            self.output_mean, flatten(outputs, self.spec.targets), self.output_scale
        )
        return self.spec.unflatten(flat) | {name: outputs[name] for name in self.state}
