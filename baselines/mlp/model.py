"""A multilayer perceptron on the flat view, with the options that the four papers need."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from subgridbench import Spec

ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU}


class MLP(nn.Module):
    def __init__(
        self,
        spec: Spec,
        hidden: Sequence[int],
        activation: str = "relu",
        batch_norm: bool = False,
        dropout: float = 0.0,
        linear_skip: bool = False,
    ) -> None:
        super().__init__()
        self.spec = spec
        layers: list[nn.Module] = []
        for before, after in pairwise([spec.input_size, *hidden]):
            layers += [nn.Linear(before, after), ACTIVATIONS[activation]()]
            layers += [nn.BatchNorm1d(after)] if batch_norm else []
            layers += [nn.Dropout(dropout)] if dropout else []
        self.layers = nn.Sequential(*layers, nn.Linear(hidden[-1], spec.output_size))
        self.skip = nn.Linear(spec.input_size, spec.output_size) if linear_skip else None
        if self.skip is not None:  # a random linear feedback would blow a rollout up at once
            nn.init.zeros_(self.skip.weight)

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        flat = self.spec.flatten(inputs)
        outputs = self.layers(flat)
        return self.spec.unflatten(outputs if self.skip is None else outputs + self.skip(flat))


build = MLP
