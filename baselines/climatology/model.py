"""The training mean of each target at each level, which is zero in normalised units."""

from torch import Tensor, nn

from subgridbench import Spec


class Climatology(nn.Module):
    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec = spec

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        some = next(iter(inputs.values()))
        return self.spec.unflatten(some.new_zeros(some.shape[0], self.spec.output_size))


def build(spec: Spec) -> nn.Module:
    return Climatology(spec)
