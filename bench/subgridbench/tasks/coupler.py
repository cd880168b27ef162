"""What a climate model does to a network's outputs before it uses them.

The coupled run, the column tests and the export all apply this one definition, so that what is
tested is what a climate model gets. Every operation can be traced.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from subgridbench.physics.tensors import constant
from subgridbench.physics.thermodynamics import stratosphere
from subgridbench.physics.vertical import VerticalGrid

SPIN_UP_CALLS = 10
"""How often a model with state is called on its first inputs before its outputs are used."""


@dataclass(frozen=True)
class Tropopause:
    """At and above the tropopause, cloud is removed and vapour is left as it is.

    Attributes:
        temperature: The state variable that it is found from.
        vapour: The tendency that is zero there.
        cloud: For each tendency of cloud, the state variable that it empties.
    """

    temperature: str
    vapour: str
    cloud: Mapping[str, str]


@dataclass(frozen=True)
class Coupler:
    """A task's rules. The default has none.

    Attributes:
        non_negative: Outputs that are clipped at zero.
        solar: Outputs that are zero where the input `sun` is not positive.
        masked: Tendencies that are zero at the levels above the nominal pressure `top` (Pa).
    """

    non_negative: tuple[str, ...] = ()
    solar: tuple[str, ...] = ()
    sun: str = ""
    tropopause: Tropopause | None = None
    masked: tuple[str, ...] = ()
    top: float = 0.0

    def for_dataset(self, variables: Collection[str]) -> "Coupler":
        """The masks belong to a model that carries cloud, so other datasets get only the clips."""
        if self.tropopause and not set(self.tropopause.cloud) <= set(variables):
            return replace(self, tropopause=None, masked=())
        return self

    def given(self, fields: Collection[str]) -> "Coupler":
        """The rules that can be applied by someone who knows only these inputs."""
        rule = self.tropopause
        known = rule is not None and {rule.temperature, *rule.cloud.values()} <= set(fields)
        return replace(
            self, solar=self.solar if self.sun in fields else (), tropopause=rule if known else None
        )

    @property
    def masks(self) -> bool:
        """Whether it changes any tendency."""
        return bool(self.masked or self.tropopause)

    @property
    def needs(self) -> list[str]:
        """The inputs that `apply` reads, besides the surface pressure."""
        rule = self.tropopause
        aloft = [rule.temperature, *rule.cloud.values()] if rule else []
        return [self.sun, *aloft] if self.solar else aloft

    def masked_levels(self, grid: VerticalGrid) -> int:
        return int((grid.nominal_pressure < self.top).sum()) if self.masked else 0

    def apply(
        self,
        outputs: Mapping[str, Tensor],
        fields: Mapping[str, Tensor],
        surface_pressure: Tensor,
        grid: VerticalGrid,
        time_step: float,
    ) -> dict[str, Tensor]:
        """`outputs` as the host uses them, in E3SM's order. Those that are absent stay absent.

        Multiplying by a mask keeps a NaN, so that a faulty output is never hidden.
        """
        used = dict(outputs)
        for name in (name for name in self.non_negative if name in used):
            used[name] = used[name].clamp(min=0)
        for name in (name for name in self.solar if name in used):
            used[name] = used[name] * (fields[self.sun] > 0)
        if rule := self.tropopause:
            pressure = grid.pressure(surface_pressure)
            aloft = stratosphere(fields[rule.temperature], pressure, surface_pressure)
            below = torch.logical_not(aloft)
            if rule.vapour in used:
                used[rule.vapour] = used[rule.vapour] * below
            for name, cloud in ((n, cloud) for n, cloud in rule.cloud.items() if n in used):
                used[name] = used[name] * below - fields[cloud] * aloft / time_step
        top = self.masked_levels(grid)
        for name in (name for name in self.masked if name in used and top):
            used[name] = used[name] * constant(
                (0.0,) * top + (1.0,) * (grid.levels - top), used[name]
            )
        return used
