"""The function that is explained, and the check that attributions sum to its change."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from subgridbench.errors import UserError
from subgridbench.models.contract import BoundModel
from subgridbench.models.device import own_generators, seed_generators
from subgridbench.models.spec import Shape, Spec, flatten, unflatten


def owners(shapes: Mapping[str, Shape]) -> Tensor:
    """For each position of a flat view, the number of its variable."""
    return torch.repeat_interleave(torch.tensor([math.prod(shape) for shape in shapes.values()]))


@dataclass(frozen=True)
class Subject:
    """A model from flat physical inputs to flat outputs, each in its target's deviations.

    An ensemble is its mean. Every call draws the same random numbers, so that between batches of
    one size only the inputs change the outputs.
    """

    model: BoundModel
    seed: int

    @property
    def spec(self) -> Spec:
        return self.model.spec

    @cached_property
    def deviations(self) -> dict[str, float]:
        spec = self.spec
        return {name: spec.statistics[name].spread(spec.grid) or 1.0 for name in spec.targets}

    @cached_property
    def output_scale(self) -> Tensor:
        return torch.tensor(list(self.deviations.values()))[owners(self.spec.targets)]

    @cached_property
    def input_mean(self) -> Tensor:
        """Of the training split."""
        parts = [
            torch.tensor(self.spec.statistics[name].mean).expand(shape or (1,)).flatten()
            for name, shape in self.spec.inputs.items()
        ]
        return torch.cat(parts)

    @cached_property
    def column_mean(self) -> Tensor:
        """(output, target): the weights of each target's mean over the column, by layer mass."""
        mass = self.spec.layer_mass / self.spec.layer_mass.sum()
        parts = [mass if shape else torch.ones(1) for shape in self.spec.targets.values()]
        return torch.block_diag(*(part[:, None] for part in parts))

    def __call__(self, flat: Tensor) -> Tensor:
        inputs = {
            name: values.clone(memory_format=torch.contiguous_format)
            for name, values in unflatten(flat, self.spec.inputs).items()
        }
        with own_generators(self.model.device):
            seed_generators(self.model.device, self.seed)
            outputs = flatten(self.model.mean(inputs), self.spec.targets)
        outputs = outputs.float() / self.output_scale
        if not math.isfinite(outputs.detach().sum()):
            raise UserError(
                "The model returns NaN or infinity for a sample, or for a mixture of a sample and "
                "its reference. Attribution needs finite outputs: run `subgridbench check`, and "
                "guard any logarithm or division."
            )
        return outputs


@dataclass
class Completeness:
    """How far the sum of the attributions is from the change in output, target by target."""

    tolerance: float
    _missed: list[Tensor] = field(default_factory=list)
    _changes: list[Tensor] = field(default_factory=list)

    def add(self, missed: Tensor, change: Tensor) -> None:
        """Both are magnitudes, as (sample, target)."""
        self._missed.append(missed.double())
        self._changes.append(change.double())

    def residuals(self) -> tuple[Tensor, Tensor]:
        """The mean and the worst sample's, as shares of the mean change."""
        missed = torch.cat(self._missed)
        shares = torch.where(missed == 0, 0.0, missed / torch.cat(self._changes).mean(0))
        return shares.mean(0), shares.amax(0)

    @property
    def met(self) -> bool:
        return bool((self.residuals()[0] <= self.tolerance).all())

    def arrays(self) -> dict[str, Any]:
        what = "|sum of attributions - change in output| over the mean |change in output|"
        mean, worst = (values.numpy() for values in self.residuals())
        tolerance = {"tolerance": self.tolerance}
        return {
            "residual": ("target", mean, {"units": "1", "long_name": f"mean {what}"} | tolerance),
            "residual_max": ("target", worst, {"units": "1", "long_name": f"largest {what}"}),
        }
