"""Noticing an output that no weights could bring to its target's values, as after a last ReLU."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor, nn

from subgridbench.errors import UserError, listing
from subgridbench.models.constraints import Constrained
from subgridbench.models.contract import BoundModel
from subgridbench.models.normalise import Normalised
from subgridbench.tasks.step import Batch

_DRAWS = 32
_SIZES = (10.0, 1.0, 100.0, 0.1)
_NOTICEABLE = 0.05
"""The share of a target's variance. A tanh on a standardised Gaussian target loses 0.15."""

Range = tuple[Tensor, Tensor]


def is_own_architecture(module: nn.Module) -> bool:
    """Whether `train` gave it its scaling, and it is no baseline, whose outputs are unbounded."""
    companions = vars(module).get("companions")
    scaled = any(isinstance(part, Normalised) for part in module.modules())
    return scaled and companions is not None and not companions.is_baseline


@torch.no_grad()
def reach_warnings(model: BoundModel, batch: Batch) -> list[str]:
    """A warning if the true values of some targets lie beyond what the network can return.

    The network is run with wild weights, which drive an unbounded output far past the truth on both
    sides. Its own weights are put back afterwards.
    """
    if isinstance(model.module, Constrained):  # its limits are meant
        model = replace(model, module=model.module.model)
    weights = [p for p in model.module.parameters() if p.is_floating_point()]
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        own = model.predict(batch)
        ranges = {name: _range(values, batch.fields[name]) for name, values in own.items()}
        kept, moved = [p.clone() for p in weights], set[str]()
        try:
            for draw in range(_DRAWS if weights else 0):
                if not _losses(model, batch, ranges):
                    break
                # Every second draw leaves the matrices alone, in case large ones overflow.
                for p, before in zip(weights, kept, strict=True):
                    size = _SIZES[draw // 2 % len(_SIZES)] * (draw % 2 or p.ndim < 2)
                    p.copy_(before + size * torch.randn(p.shape).to(p))
                try:
                    outputs = model.predict(batch)
                except UserError:  # a model may refuse such weights, and that tells nothing
                    return []
                for name, values in outputs.items():
                    (low, high), (least, most) = ranges[name], _range(values, batch.fields[name])
                    ranges[name] = low.minimum(least), high.maximum(most)
                    if (least < low).any() or (most > high).any():
                        moved.add(name)
        finally:
            for p, before in zip(weights, kept, strict=True):
                p.copy_(before)
    lost = {name: share for name, share in _losses(model, batch, ranges).items() if name in moved}
    if not lost:
        return []
    limits = (f"{name} (about {min(s, 1):.0%} of its variance)" for name, s in lost.items())
    return [
        f"Whatever its weights, the network cannot reach the true values of {listing(limits, 8)}. "
        "Its last function limits the output, as ReLU, softplus, sigmoid and tanh do. By default "
        "targets are centred on their mean, so an output that is never negative cannot go below "
        "the mean. Remove that function, or choose a scaling that keeps the sign, such as "
        "`normalisation: {targets: hu}` in model.yaml, or `normalise={'targets': 'hu'}` in a "
        "TorchDataset."
    ]


def _range(values: Tensor, truth: Tensor) -> Range:
    """The least and greatest value at each level, over the columns and any members."""
    flat = values.double().reshape(-1, *truth.shape[1:])
    inf = torch.inf
    return flat.nan_to_num(inf, inf, -inf).amin(0), flat.nan_to_num(-inf, inf, -inf).amax(0)


def _losses(model: BoundModel, batch: Batch, ranges: Mapping[str, Range]) -> dict[str, float]:
    """For each target that loses much, the share of its variance that lies outside its range."""
    shares = {}
    for name, (low, high) in ranges.items():
        truth = batch.fields[name].double()
        mass = model.spec.layer_mass if truth.ndim > 1 else 1.0
        beyond = ((truth - truth.clamp(low, high)).square() * mass).sum()
        variance = ((truth - truth.mean(0)).square() * mass).sum()
        if variance > 0 and beyond > _NOTICEABLE * variance:
            shares[name] = float(beyond / variance)
    return shares
