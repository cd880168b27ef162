"""A one-dimensional U-Net over levels, after Hu et al. 2025.

Scalars are repeated over the levels on the way in and averaged on the way out. A learned
embedding tells the convolutions which level they are at.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from subgridbench import Spec


def _stage(before: int, after: int) -> list[nn.Module]:
    groups = next(
        count for count in (32, 16, 8, 4, 2, 1) if before % (4 * count) == 0 or count == 1
    )
    return [nn.GroupNorm(groups, before), nn.SiLU(), nn.Conv1d(before, after, 3, padding=1)]


class Residual(nn.Module):
    def __init__(self, before: int, after: int, dropout: float) -> None:
        super().__init__()
        norm, activation, last = _stage(after, after)
        self.body = nn.Sequential(
            *_stage(before, after), norm, activation, nn.Dropout(dropout), last
        )
        self.skip = nn.Identity() if before == after else nn.Conv1d(before, after, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.skip(x) + self.body(x)


class UNet(nn.Module):
    def __init__(
        self, spec: Spec, widths: Sequence[int], blocks: int = 1, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.spec = spec

        def stack(before: int, after: int) -> nn.Sequential:
            sizes = [before] + [after] * (blocks - 1)
            return nn.Sequential(*(Residual(size, after, dropout) for size in sizes))

        self.stem = nn.Conv1d(spec.input_channels, widths[0], 3, padding=1)
        self.level = nn.Parameter(0.3 * torch.randn(widths[0], spec.levels))
        self.down = nn.ModuleList(map(stack, [widths[0], *widths], widths))
        self.up = nn.ModuleList(
            stack(widths[depth + 1] + widths[depth], widths[depth])
            for depth in reversed(range(len(widths) - 1))
        )
        self.head = nn.Conv1d(widths[0], spec.output_channels, 1)

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        x = self.stem(self.spec.to_channels(inputs)) + self.level
        skips: list[Tensor] = []
        for stage in self.down:
            x = stage(functional.avg_pool1d(x, 2, ceil_mode=True) if skips else x)
            skips.append(x)
        for stage, skip in zip(self.up, skips[-2::-1], strict=True):
            doubled = x.repeat_interleave(2, dim=-1)[..., : skip.shape[-1]]
            x = stage(torch.cat([doubled, skip], dim=1))
        return self.spec.from_channels(self.head(x))


build = UNet
