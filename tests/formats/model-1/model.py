"""One linear map from all inputs to all targets."""

from torch import Tensor, nn

from subgridbench import Spec


class Linear(nn.Module):
    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec = spec
        self.layer = nn.Linear(spec.input_size, spec.output_size)

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        return self.spec.unflatten(self.layer(self.spec.flatten(inputs)))


def build(spec: Spec) -> nn.Module:
    return Linear(spec)
