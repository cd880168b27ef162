"""Heteroscedastic regression, one of ClimSim's baselines (Yu et al. 2023).

One perceptron gives each target's mean, and another its standard deviation. They are trained on the
Gaussian likelihood, after a first third in which the mean is fitted alone. The noise is independent
from level to level, so a drawn profile is rougher than a true one.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from subgridbench import Spec

MEAN_ALONE = 1 / 3
# In training deviations. Without a floor, a level that is nearly always zero takes over the loss.
LEAST_SPREAD = 0.01


def perceptron(spec: Spec, hidden: Sequence[int], dropout: float) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after in pairwise([spec.input_size, *hidden]):
        layers += [nn.Linear(before, after), nn.LayerNorm(after), nn.Dropout(dropout), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(hidden[-1], spec.output_size))


class Heteroscedastic(nn.Module):
    """Each value's likelihood is weighted by its variance to the power `beta`.

    ClimSim has 0, with which the mean neglects the noisy columns, where most of the skill lies
    (Seitzer et al. 2022). With 1, the mean learns as it would from the squared error.
    """

    def __init__(
        self,
        spec: Spec,
        members: int,
        hidden: Sequence[int],
        dropout: float = 0.0,
        beta: float = 0.0,
    ) -> None:
        super().__init__()
        self.spec, self.members, self.beta = spec, members, beta
        self.mean = perceptron(spec, hidden, dropout)
        self.spread = perceptron(spec, hidden, dropout)

    def _spread(self, flat: Tensor) -> Tensor:
        return LEAST_SPREAD + nn.functional.softplus(self.spread(flat))

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        flat = self.spec.flatten(inputs)
        spread = self._spread(flat).expand(self.members, -1, -1)
        return self.spec.unflatten(self.mean(flat) + spread * torch.randn_like(spread))

    def loss(
        self, inputs: dict[str, Tensor], targets: dict[str, Tensor], progress: float
    ) -> Tensor:
        flat = self.spec.flatten(inputs)
        true = torch.column_stack([targets[name] for name in self.spec.targets])
        squares: Tensor = (self.mean(flat) - true).square()
        if progress < MEAN_ALONE:
            return squares.mean()
        variance = self._spread(flat).square()
        weights: Tensor = variance.detach() ** self.beta
        return (weights * (squares / variance + variance.log())).mean()


build = Heteroscedastic
