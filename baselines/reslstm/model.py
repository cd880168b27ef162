"""A residual LSTM over levels, after the one that Lin et al. (2026) took from ClimSim's contest.

It is a plain stack of bidirectional LSTMs. Each layer's output is normalised over the whole
column, and is then blended with that layer's input.
"""

from torch import Tensor, nn
from torch.nn import functional

from subgridbench import Spec

NEW_SHARE = 0.7  # of a layer's own output in the blend


class Sweep(nn.Module):
    def __init__(self, channels: int, width: int, levels: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, width // 2, batch_first=True, bidirectional=True)
        self.norm = nn.LayerNorm([levels, width])

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.lstm(x)[0])


class ResidualLSTM(nn.Module):
    def __init__(self, spec: Spec, width: int, layers: int) -> None:
        super().__init__()
        if width % 2:
            raise ValueError(f"width ({width}) must be even, to share between the two directions")
        self.spec = spec
        self.first = Sweep(spec.input_channels, width, spec.levels)
        self.others = nn.ModuleList(Sweep(width, width, spec.levels) for _ in range(layers - 1))
        self.head = nn.Linear(width, spec.output_channels)

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        x = functional.gelu(self.first(self.spec.to_channels(inputs).transpose(1, 2)))
        for sweep in self.others:
            x = functional.gelu(NEW_SHARE * sweep(x) + (1 - NEW_SHARE) * x)
        return self.spec.from_channels(self.head(x).transpose(1, 2))


build = ResidualLSTM
