"""A Squeezeformer over levels, after the one that Lin et al. (2026) took from ClimSim's contest.

Each block first mixes nearby levels with a gated depthwise convolution, and then all levels with
self-attention. Each of the two is followed by a gated perceptron on every level.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from subgridbench import Spec


class Gate(nn.Module):
    """Half of the channels, times the SiLU of the other half."""

    def forward(self, x: Tensor) -> Tensor:
        values, gates = x.chunk(2, dim=-1)
        return values * functional.silu(gates)


def gated_perceptron(width: int, expanded: int) -> nn.Module:
    return nn.Sequential(nn.Linear(width, expanded), Gate(), nn.Linear(expanded // 2, width))


class Convolution(nn.Module):
    def __init__(self, width: int, expanded: int, kernel: int) -> None:
        super().__init__()
        inner = expanded // 2
        self.expand = nn.Sequential(nn.Linear(width, expanded), Gate())
        self.depthwise = nn.Sequential(
            nn.Conv1d(inner, inner, kernel, padding=kernel // 2, groups=inner, bias=False),
            nn.BatchNorm1d(inner),
            nn.SiLU(),
        )
        self.channel_weights = nn.Conv1d(1, 1, 5, padding=2, bias=False)
        self.project = nn.Linear(inner, width)

    def forward(self, x: Tensor) -> Tensor:
        mixed = self.depthwise(self.expand(x).transpose(1, 2)).transpose(1, 2)
        weights = self.channel_weights(mixed.mean(1, keepdim=True)).sigmoid()
        return self.project(mixed * weights)


class Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.split, self.merge = nn.Linear(width, 3 * width), nn.Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = (
            part.unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for part in self.split(x).chunk(3, dim=-1)
        )
        gathered = functional.scaled_dot_product_attention(query, key, value)
        return self.merge(gathered.transpose(1, 2).flatten(2))


class Residual(nn.Module):
    def __init__(self, branch: nn.Module, width: int) -> None:
        super().__init__()
        self.branch, self.norm = branch, nn.LayerNorm(width)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(x + self.branch(x))


class Squeezeformer(nn.Module):
    def __init__(
        self,
        spec: Spec,
        width: int,
        blocks: int,
        heads: int,
        head_width: int,
        kernel: int = 15,
        expansion: int = 4,
    ) -> None:
        super().__init__()
        if width % heads or not kernel % 2 or width * expansion % 2:
            raise ValueError("heads must divide width, kernel be odd, and width x expansion even")
        self.spec, expanded = spec, width * expansion
        self.stem = nn.Linear(spec.input_channels, width, bias=False)
        # Not in the original, where a deep stack finds each level from the column's two ends.
        self.level = nn.Parameter(0.3 * torch.randn(1, spec.levels, width))
        branches = [
            branch
            for _ in range(blocks)
            for branch in (
                Convolution(width, expanded, kernel),
                gated_perceptron(width, expanded),
                Attention(width, heads),
                gated_perceptron(width, expanded),
            )
        ]
        self.blocks = nn.Sequential(nn.LayerNorm(width), *(Residual(b, width) for b in branches))
        self.head = nn.Sequential(
            nn.Linear(width, head_width),
            nn.SiLU(),
            gated_perceptron(head_width, expanded),
            nn.Linear(head_width, spec.output_channels),
        )

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        tokens = self.stem(self.spec.to_channels(inputs).transpose(1, 2)) + self.level
        return self.spec.from_channels(self.head(self.blocks(tokens)).transpose(1, 2))


build = Squeezeformer
