"""Each target as the mean of its values at the last few steps, on a track that gives them."""

import torch
from torch import Tensor, nn

from subgridbench import Spec, UserError


class Copy(nn.Module):
    """The mean of `sources`, from their normalised units to those of `target`."""

    gain: Tensor
    offset: Tensor

    def __init__(self, spec: Spec, target: str, sources: list[str]) -> None:
        super().__init__()
        self.sources = sources
        statistics = [spec.statistics[name] for name in (target, *sources)]
        mean = torch.tensor([each.mean for each in statistics], dtype=torch.float64)
        std = torch.tensor([each.std for each in statistics], dtype=torch.float64)
        unit = torch.where(std[0] > 0, 1 / std[0], 0.0)
        self.register_buffer("gain", (std[1:] * unit / len(sources)).float())
        self.register_buffer("offset", ((mean[1:].mean(0) - mean[0]) * unit).float())

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        total = self.offset
        for index, name in enumerate(self.sources):
            total = total + self.gain[index] * inputs[name]
        return total


class Persistence(nn.Module):
    def __init__(self, spec: Spec) -> None:
        super().__init__()
        if not spec.remembered:
            raise UserError(
                f"The track '{spec.track}' gives no earlier values of the targets, so persistence "
                "has nothing to copy. Use a track that does, such as --track expanded on climsim."
            )
        self.spec = spec
        self.copies = nn.ModuleDict(
            {target: Copy(spec, target, sources) for target, sources in spec.remembered.items()}
        )

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        some = next(iter(inputs.values()))
        means = self.spec.unflatten(some.new_zeros(some.shape[0], self.spec.output_size))
        return means | {target: copy(inputs) for target, copy in self.copies.items()}


build = Persistence
