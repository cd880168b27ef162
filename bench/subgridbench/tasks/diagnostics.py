"""Physical diagnostics that several tasks share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Generic, Literal, TypeVar

import torch
from torch import Tensor

from subgridbench.physics.constants import DAY
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.definition import Diagnostic, Fields

ColumnFunction = Callable[[Fields, Columns], Tensor]
Shared = TypeVar("Shared")

WATER_THRESHOLD = 1e-7  # kg/kg: smaller amounts are rounding, not water
RAIN_THRESHOLD = 0.01  # mm/day


@dataclass(frozen=True)
class TwoSteps(Generic[Shared]):
    """A column function whose `first` step is taken once for all the diagnostics that share it."""

    first: Callable[[Fields, Columns], Shared]
    then: Callable[[Shared, Columns], Tensor]

    def __call__(self, fields: Fields, columns: Columns) -> Tensor:
        return self.then(self.first(fields, columns), columns)


def precipitation_diagnostics(needs: tuple[str, ...], rate: ColumnFunction) -> list[Diagnostic]:
    """From a function that gives precipitation in mm/day."""
    return [
        Diagnostic("precipitation_mean", "mm/day", "mean precipitation", needs, rate),
        Diagnostic(
            "precipitation_p999",
            "mm/day",
            "99.9th percentile of precipitation",
            needs,
            rate,
            "p99.9",
        ),
        Diagnostic(
            "negative_precipitation_share",
            "1",
            f"share of samples with precipitation under -{RAIN_THRESHOLD} mm/day",
            needs,
            TwoSteps(rate, lambda rain, _: rain < -RAIN_THRESHOLD),
        ),
        Diagnostic(
            "negative_precipitation_amount",
            "mm/day",
            "mean of the negative part of precipitation",
            needs,
            TwoSteps(rate, lambda rain, _: rain.clamp(max=0)),
        ),
    ]


def budget_diagnostics(
    name: str, description: str, needs: tuple[str, ...], residual: ColumnFunction
) -> list[Diagnostic]:
    """The mean and RMS of a column budget's residual, in W m-2."""
    kinds: tuple[Literal["mean", "rms"], ...] = ("mean", "rms")
    return [
        Diagnostic(f"{name}_{kind}", "W/m2", f"{kind} of {description}", needs, residual, kind)
        for kind in kinds
    ]


def negative_water_diagnostics(
    needs: tuple[str, ...], after_step: Callable[[Fields, Columns], Sequence[Tensor]]
) -> list[Diagnostic]:
    """From a function that gives the profile of each water species after one step."""

    def anywhere(species: Sequence[Tensor], columns: Columns) -> Tensor:
        return reduce(torch.minimum, species).amin(-1) < -WATER_THRESHOLD

    def amount(species: Sequence[Tensor], columns: Columns) -> Tensor:
        lacking = reduce(Tensor.add_, (water.clamp(max=0) for water in species))
        return columns.integrate(lacking).abs() * DAY / columns.time_step

    share = f"share of samples with water under -{WATER_THRESHOLD:g} kg/kg at any level"
    added = "mean rate at which a host must add water to keep it from going below zero"
    where, how_much = TwoSteps(after_step, anywhere), TwoSteps(after_step, amount)
    return [
        Diagnostic("negative_water_share", "1", f"{share} after one step", needs, where),
        Diagnostic("negative_water_amount", "mm/day", added, needs, how_much),
    ]
