"""A bidirectional LSTM over levels.

Much subgrid transport is a coefficient times a vertical gradient, or times an amount of cloud. So
the network is shown the gradients, and each output is a free part plus a few such terms, whose
coefficients it predicts.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from subgridbench import Spec


def _moments(spec: Spec, name: str) -> tuple[Tensor, Tensor]:
    return torch.tensor(spec.statistics[name].mean), torch.tensor(spec.statistics[name].std)


class Units(nn.Module):
    """A variable's training statistics. As buffers they go to the network's device only once."""

    mean: Tensor
    std: Tensor

    def __init__(self, spec: Spec, name: str) -> None:
        super().__init__()
        for key, values in zip(("mean", "std"), _moments(spec, name), strict=True):
            self.register_buffer(key, values, persistent=False)


def _differences(x: Tensor) -> list[Tensor]:
    """The change from the level above, and to the level below."""
    change = x[..., 1:] - x[..., :-1]
    return [functional.pad(change, (1, 0)), functional.pad(change, (0, 1))]


class Gradients(nn.Module):
    """Five channels for each profile: its value in one unit for all levels, and differences."""

    offset: Tensor
    scale: Tensor
    taper: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        profiles = {name: shape for name, shape in spec.inputs.items() if len(shape) % 2}
        self.spec = spec.model_copy(update={"inputs": profiles})
        self.compressed = self.spec.compressed
        offsets, scales = [], []
        for name, shape in profiles.items():
            mean, std = _moments(spec, name)
            unit = float(mean.abs().max() + std.max()) or 1.0
            offsets += [mean / unit] * math.prod(shape[:-1])
            scales += [std / unit] * math.prod(shape[:-1])
        self.register_buffer("offset", torch.stack(offsets))
        self.register_buffer("scale", torch.stack(scales))
        # The thin layers at the top have the largest differences, and would set every scale.
        self.register_buffer("taper", (1.5 * spec.layer_mass / spec.layer_mass.mean()).clamp(max=1))
        self.size = 5 * len(offsets)
        self.standardise = nn.BatchNorm1d(self.size, eps=1e-10, affine=False)

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        linear = {
            n: inputs[n].sinh() if n in self.compressed else inputs[n] for n in self.spec.inputs
        }
        anomaly = self.spec.to_channels(linear) * self.scale
        value = anomaly + self.offset
        above, below = _differences(anomaly)
        differences = torch.cat([*_differences(value), below, below - above], dim=1)
        return self.standardise(torch.cat([value, self.taper * differences], dim=1))


class Instability(nn.Module):
    """Channels that tell where a ClimSim column is about to mix, convect or form cloud.

    They use a nominal height and pressure for each level, since the network needs only a hint.
    """

    pressure: Tensor
    depth: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.windy = {"state_u", "state_v"} <= set(spec.inputs)
        self.compressed = spec.compressed
        traces = {"state_q0002": 1e-7, "state_q0003": 1e-8}  # kg/kg of liquid and ice
        self.clouds = {name: trace for name, trace in traces.items() if name in spec.inputs}
        used = ["state_t", "state_q0001", *self.clouds, *["state_u", "state_v"] * self.windy]
        self.units = nn.ModuleDict({name: Units(spec, name) for name in used})
        self.register_buffer("pressure", spec.pressure)
        self.register_buffer("depth", 7600 * spec.pressure.log().diff())  # m, to the level below
        self.size = 3 + 3 * self.windy + len(self.clouds)
        self.standardise = nn.BatchNorm1d(self.size, affine=False)

    def _physical(self, inputs: dict[str, Tensor], name: str) -> Tensor:
        values = inputs[name].sinh() if name in self.compressed else inputs[name]
        return self.units[name].mean + self.units[name].std * values

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        t, q = self._physical(inputs, "state_t"), self._physical(inputs, "state_q0001")
        t = t.clamp(min=100)
        theta = t * (1 + 0.61 * q) * (1e5 / self.pressure) ** 0.286
        stability = -9.8 * theta.diff() / theta[:, 1:] / self.depth  # N squared
        vapour_pressure = 611.2 * torch.exp(17.67 * (t - 273.15) / (t - 29.65))
        saturation = 0.622 * (vapour_pressure / self.pressure).clamp(max=1)
        dry = t + 0.00976 * functional.pad(self.depth.flip(0).cumsum(0).flip(0), (0, 1))
        # In K: the moist static energy near the ground, over what saturated air would have.
        excess = (dry + 2490 * q)[:, -4:].mean(1, keepdim=True) - (dry + 2490 * saturation)
        on_levels = [excess.clamp(-30, 30), ((t - 253.16) / 20).clamp(0, 1)]
        on_levels += [(self._physical(inputs, n) / low).asinh() for n, low in self.clouds.items()]
        between = [(stability / 3e-5).asinh()]
        if self.windy:
            u, v = self._physical(inputs, "state_u"), self._physical(inputs, "state_v")
            shear = (u.diff() ** 2 + v.diff() ** 2) / self.depth**2 + 1e-7
            on_levels.append((u**2 + v**2 + 0.01).sqrt())
            between += [shear.log(), (stability / shear).asinh()]  # the Richardson number
        on_levels += [torch.cat([each, each[:, -1:]], dim=1) for each in between]
        return self.standardise(torch.stack(on_levels, dim=1))


class Block(nn.Module):
    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.sweep = nn.LSTM(width, width // 2, batch_first=True, bidirectional=True)
        self.mix = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)
        )
        self.drop = nn.Dropout(dropout)

    def forward(self, x: Tensor) -> Tensor:
        # A unit is dropped on all levels at once, or its neighbours would stand in for it.
        x = x + self.sweep(self.norm(x))[0] * self.drop(torch.ones_like(x[:, :1]))
        return x + self.mix(x) * self.drop(torch.ones_like(x[:, :1]))


class RNN(nn.Module):
    """Each of `mirrors` is a wind, then the variables that change sign with it.

    Training reverses each such wind in half of the columns, if the track has it.
    """

    gain: Tensor

    def __init__(
        self,
        spec: Spec,
        width: int,
        layers: int,
        terms: int = 4,
        dropout: float = 0.0,
        mirrors: Sequence[Sequence[str]] = (),
        instability: bool = False,
    ) -> None:
        super().__init__()
        if width % 2:
            raise ValueError(f"width ({width}) must be even, to share between the two directions")
        self.spec, self.count = spec, terms
        self.mirrors = [names for names in mirrors if names[0] in spec.inputs]
        mirrored = [name for names in self.mirrors for name in names if name in spec.statistics]
        self.units = nn.ModuleDict({name: Units(spec, name) for name in mirrored})
        self.gradients = Gradients(spec)
        self.instability = Instability(spec) if instability else None
        derived = self.gradients.size + (self.instability.size if self.instability else 0)
        self.stem = nn.Linear(spec.input_channels + derived, width)
        self.level = nn.Parameter(0.1 * torch.randn(1, spec.levels, width))
        self.blocks = nn.Sequential(*(Block(width, dropout) for _ in range(layers)))
        self.terms = nn.Linear(self.gradients.size, terms * spec.output_channels)
        self.coefficients = nn.Linear(width, terms * spec.output_channels)
        self.free = nn.Linear(width, spec.output_channels)
        for head in (self.coefficients, self.free):
            nn.init.normal_(head.weight, std=0.005)
            nn.init.zeros_(head.bias)
        # Targets are standardised by level, while a term means the same on every level.
        deviations = [_moments(spec, name)[1].expand(spec.levels) for name in spec.targets]
        shares = torch.stack([std / (std.max() or 1.0) for std in deviations], dim=1)
        self.register_buffer("gain", 0.3 / shares.clamp(min=0.03).sqrt())
        self.scalars = [name for name, shape in spec.targets.items() if not shape]
        self.surface = (
            nn.Sequential(
                nn.Linear(2 * width + spec.input_channels, 128),
                nn.SiLU(),
                nn.Linear(128, len(self.scalars)),
            )
            if self.scalars
            else None
        )

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        if not (self.training and self.mirrors):
            return self._predict(inputs)
        some = next(iter(inputs.values()))
        signs: dict[str, Tensor] = {}
        for names in self.mirrors:
            signs |= dict.fromkeys(names, 2.0 * torch.randint(2, (len(some),)).to(some) - 1)
        return self._mirrored(self._predict(self._mirrored(inputs, signs)), signs)

    def _mirrored(self, fields: dict[str, Tensor], signs: dict[str, Tensor]) -> dict[str, Tensor]:
        fields = dict(fields)
        for name in fields.keys() & signs.keys():
            values, mean, std = fields[name], self.units[name].mean, self.units[name].std
            zero = torch.where(std > 0, -mean / std, 0.0)  # of the physical value
            fields[name] = zero + signs[name].view(-1, *[1] * (values.ndim - 1)) * (values - zero)
        return fields

    def _predict(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        plain = self.spec.to_channels(inputs).transpose(1, 2)
        gradients = self.gradients(inputs).transpose(1, 2).contiguous()
        hints = [] if self.instability is None else [self.instability(inputs).transpose(1, 2)]
        features = torch.cat([plain, gradients, *hints], dim=-1)
        squeezed = features * (1 + features.square() / 4).rsqrt().sqrt()  # tails as a square root
        state = self.blocks(functional.silu(self.stem(squeezed) + self.level))
        terms = (self.coefficients(state) * self.terms(gradients)).unflatten(-1, (self.count, -1))
        channels = self.free(state) + self.gain * terms.sum(-2)
        outputs = self.spec.from_channels(channels.transpose(1, 2))
        if self.surface is not None:
            column = torch.cat([state.mean(1), state[:, -1], plain[:, -1]], dim=-1)
            outputs |= dict(zip(self.scalars, self.surface(column).unbind(-1), strict=True))
        return outputs


class Averaged(nn.Module):
    """The mean of several networks. In training each gets its own part of the batch.

    They then learn independently, so their errors differ and partly cancel.
    """

    def __init__(self, networks: Sequence[RNN]) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        if not self.training:
            each = [network(inputs) for network in self.networks]
            return {name: torch.stack([own[name] for own in each]).mean(0) for name in each[0]}
        parts = zip(*(values.chunk(len(self.networks)) for values in inputs.values()), strict=True)
        each = [
            network(dict(zip(inputs, part, strict=True)))
            for network, part in zip(self.networks, parts, strict=False)
        ]
        return {name: torch.cat([own[name] for own in each]) for name in each[0]}


def build(spec: Spec, *shape: Any, networks: int = 1, **options: Any) -> nn.Module:
    each = [RNN(spec, *shape, **options) for _ in range(networks)]
    return Averaged(each) if networks > 1 else each[0]
