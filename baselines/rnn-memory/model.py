"""A recurrent network over levels, with a memory over time.

The design follows Ukkonen's networks for ClimSim (github.com/peterukk/ClimSim): one LSTM goes up
the column, a second goes down, and a few channels at each level are handed to the next time step.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from subgridbench import Spec


class MemoryRNN(nn.Module):
    """`memory` is the number of channels that each level keeps."""

    def __init__(self, spec: Spec, width: int, memory: int) -> None:
        super().__init__()
        self.spec, self.state = spec, {"memory": (spec.levels, memory)}
        self.stem = nn.Linear(spec.input_channels + memory, width)
        self.level = nn.Parameter(0.1 * torch.randn(1, spec.levels, width))
        self.upward = nn.LSTM(width, width, batch_first=True)
        self.downward = nn.LSTM(width, width, batch_first=True)
        self.mix = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.SiLU())
        self.head = nn.Linear(2 * width, spec.output_channels)
        self.remember = nn.Linear(2 * width, 2 * memory)

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        before = inputs["memory"]
        x = torch.cat([self.spec.to_channels(inputs).transpose(1, 2), before], dim=-1)
        x = functional.silu(self.stem(x) + self.level)
        x = x + self.upward(x.flip(1))[0].flip(1)  # the top level is first
        x = self.mix(x + self.downward(x)[0])
        # A mean of the old memory and a value within (-1, 1) stays bounded on a run of any length,
        # although training sees only a few steps.
        new, share = self.remember(x).chunk(2, dim=-1)
        after = before + share.sigmoid() * (new.tanh() - before)
        return self.spec.from_channels(self.head(x).transpose(1, 2)) | {"memory": after}


build = MemoryRNN
