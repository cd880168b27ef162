"""Any architecture, kept from some of its inputs or from distant levels."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from subgridbench.errors import UserError
from subgridbench.explain.ablation_designs import Variant, VerticalMapping
from subgridbench.models.spec import Shape, Spec
from subgridbench.models.state import declared_state
from subgridbench.physics.vertical import VerticalGrid

Build = Callable[..., nn.Module]

_NARROWING = 8  # Ismaili, Wills and Beucler 2025, section 3.2
_NARROWEST = 16


def restricted_code(code: bytes, variant: Variant) -> bytes:
    """A model.py whose build() gives the variant, so that it trains as any model folder does."""
    lines = (
        f"\n\nfrom {__name__} import restricted as _restricted\n\n"
        f"build = _restricted(build, {variant.inputs!r}, {variant.mapping!r})\n"
    )
    return code + lines.encode()


def restricted(build: Build, inputs: Collection[str], mapping: VerticalMapping) -> Build:
    def build_variant(spec: Spec, **options: Any) -> nn.Module:
        if mapping == "profile-to-profile":
            return Masked(build(spec, **options), inputs, spec)
        reach = {"level-to-level": 0, "neighbour-to-level": 1}.get(mapping, spec.levels)
        network = ByLevel(build, spec, _narrowed(options), reach)
        if declared_state(network.networks[0]):
            raise UserError(
                "A network with state cannot be cut into one for each level. Compare vertical "
                "mappings with a model that has none."
            )
        return Masked(network, inputs, spec)

    return build_variant


class Masked(nn.Module):
    """Holds every other input at its training mean, which is 0 once normalised.

    The network keeps its shape, so one seed starts both models of a pair from the same weights.
    """

    def __init__(self, network: nn.Module, shown: Collection[str], spec: Spec) -> None:
        super().__init__()
        self.network, self.state = network, declared_state(network)
        self.hidden = [name for name in spec.inputs if name not in shown]

    def forward(self, inputs: Mapping[str, Tensor]) -> Any:
        return self.network({**inputs} | {n: torch.zeros_like(inputs[n]) for n in self.hidden})


class ByLevel(nn.Module):
    """A network for each level, built on the short column of the levels within `reach` of it.

    Each sees every scalar input, and the lowest gives the scalar targets.
    """

    def __init__(self, build: Build, spec: Spec, options: Mapping[str, Any], reach: int) -> None:
        super().__init__()
        self.spec = spec
        self.windows = [
            slice(max(0, level - reach), min(spec.levels, level + reach + 1))
            for level in range(spec.levels)
        ]
        self.networks = nn.ModuleList(build(_cut(spec, at), **options) for at in self.windows)

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        # Copies, since a network may edit its inputs.
        parts = [
            network(
                {n: (x[..., at] if self.spec.inputs[n] else x).clone() for n, x in inputs.items()}
            )
            for network, at in zip(self.networks, self.windows, strict=True)
        ]
        own = [level - at.start for level, at in enumerate(self.windows)]
        return {
            name: torch.stack([p[name][..., i] for p, i in zip(parts, own, strict=True)], -1)
            if shape
            else parts[-1][name]
            for name, shape in self.spec.targets.items()
        }


def _narrowed(options: Mapping[str, Any]) -> dict[str, Any]:
    def narrow(width: Any) -> Any:
        if isinstance(width, list):
            return list(map(narrow, width))
        return min(width, max(_NARROWEST, width // _NARROWING)) if type(width) is int else width

    widths = ("hidden", "width", "widths")
    return {key: narrow(value) if key in widths else value for key, value in options.items()}


def _cut(spec: Spec, levels: slice) -> Spec:
    """The spec of a column that has only these levels."""

    def shapes(whole: Mapping[str, Shape]) -> dict[str, Shape]:
        count = levels.stop - levels.start
        return {name: (*shape[:-1], count) if shape else () for name, shape in whole.items()}

    grid, edges = spec.grid, slice(levels.start, levels.stop + 1)
    statistics = dict(spec.statistics)
    for name, shape in (spec.inputs | spec.targets).items():
        if shape:
            lists = {key: v[levels] for key, v in statistics[name] if isinstance(v, list)}
            statistics[name] = statistics[name].model_copy(update=lists)
    parts = grid.a_mid[levels], grid.b_mid[levels], grid.a_interface[edges], grid.b_interface[edges]
    return spec.model_copy(
        update={
            "inputs": shapes(spec.inputs),
            "targets": shapes(spec.targets),
            "grid": VerticalGrid(*parts),
            "statistics": statistics,
        }
    )
