"""Between physical units and the units that a network is trained in."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from subgridbench.errors import unknown
from subgridbench.models.card import ModelCard, Normalisation
from subgridbench.models.loading.code import Companions
from subgridbench.models.spec import Shape, Spec, flatten, unflatten
from subgridbench.models.state import declared_state, state_among
from subgridbench.tasks import all_tasks, get_task
from subgridbench.tasks.flat import StateShapes

SCALINGS = ("standard", "std", "hu", "none")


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


def _target_scaling(spec: Spec, name: str, choice: str | float) -> tuple[Tensor, Tensor]:
    """The offset and scale of each level: the target is offset + scale * the network's output."""
    task = get_task(spec.task)
    mean, std = statistic(spec, name, "mean"), statistic(spec, name, "std")
    if choice == "standard":
        return mean, std
    if not isinstance(choice, str):
        scale = torch.full_like(std, 1 / choice)
    elif choice in task.target_factors:
        scale = torch.full_like(std, 1 / task.target_factors[choice][name])
    elif choice in SCALINGS:
        floor = task.target_floors.get(name, 0.0) if choice == "hu" else 0.0
        scale = torch.ones_like(std) if choice == "none" else std.clamp(min=floor)
    else:
        choices = [*SCALINGS, *task.target_factors]
        raise unknown(f"scaling of the targets of {task.name}", choice, choices)
    return torch.where(std > 0, 0.0, mean), torch.where(std > 0, scale, 0.0)


class Normaliser(nn.Module):
    """Converts inputs and targets between physical units and those that a network works in.

    It uses the training statistics, level by level. Get one from `TorchDataset.normaliser`. A
    target level that never varies in training is always restored to its training value.
    """

    input_mean: Tensor
    input_gain: Tensor
    output_mean: Tensor
    output_scale: Tensor

    def __init__(self, spec: Spec, settings: Normalisation) -> None:
        super().__init__()
        self.spec, self.settings, self.clip = spec, settings, settings.input_clip
        self.skewed = spec.compressed
        chosen = settings.targets or {}
        if isinstance(chosen, str):
            chosen = dict.fromkeys(spec.targets, chosen)
        for name in set(chosen) - set(spec.targets):
            # A card serves several datasets, so it may name targets that this one lacks.
            if not any(name in task.targets for task in all_tasks().values()):
                raise unknown("target in the normalisation", name, spec.targets)
        scalings = {n: _target_scaling(spec, n, chosen.get(n, "standard")) for n in spec.targets}
        means = {name: statistic(spec, name, "mean") for name in spec.inputs}
        gains = {name: _input_gain(spec, name, settings.input_floor) for name in spec.inputs}
        self.register_buffer("input_mean", _flat(means, spec.inputs))
        self.register_buffer("input_gain", _flat(gains, spec.inputs))
        for index, key in enumerate(("output_mean", "output_scale")):
            values = {name: scaling[index] for name, scaling in scalings.items()}
            self.register_buffer(key, _flat(values, spec.targets))

    def normalise(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The inputs as a network sees them, from inputs in physical units."""
        flat = (self.spec.flatten(inputs) - self.input_mean) * self.input_gain
        if self.clip is not None:
            flat = flat.clamp(-self.clip, self.clip)
        fields = unflatten(flat, self.spec.inputs)
        return fields | {name: fields[name].asinh() for name in self.skewed}

    def normalise_targets(self, targets: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """What a network should return, from targets in physical units."""
        flat = (flatten(targets, self.spec.targets) - self.output_mean) / self.output_scale
        return self.spec.unflatten(torch.where(self.output_scale > 0, flat, 0.0))

    def restore(self, outputs: Tensor | Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The targets in physical units, from a network's outputs as a dict or a flat tensor."""
        flat = outputs if isinstance(outputs, Tensor) else flatten(outputs, self.spec.targets)
        return self.spec.unflatten(torch.addcmul(self.output_mean, flat, self.output_scale))


class Normalised(Normaliser):
    """A network with physical units on both sides."""

    card: ModelCard
    code: bytes
    companions: Companions

    def __init__(
        self,
        network: nn.Module,
        spec: Spec,
        settings: Normalisation,
        state: StateShapes | None = None,
    ) -> None:
        super().__init__(spec, settings)
        self.network = network
        self.state = state or declared_state(network)
        """It passes through as it is, in whatever units the network gives it."""

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        outputs = self.network(self.normalise(inputs) | state_among(inputs, self.state))
        return self.restore(outputs) | {name: outputs[name] for name in self.state}
