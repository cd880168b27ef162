"""A host together with its task: the part that each variable plays, and the weights of a mean."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.coupled.host import Host, Means
from subgridbench.coupled.maps import Map
from subgridbench.data.calendars import time_units
from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.physics.constants import (
    DAY,
    LATENT_HEAT_VAPORISATION,
    REFERENCE_PRESSURE,
    SPECIFIC_HEAT,
)
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.tasks.coupler import Coupler
from subgridbench.tasks.definition import Task

HEAT, WATER = ("temperature", "static_energy"), ("vapour", "liquid", "ice")
BUDGETS = ("water", "energy")
TROPOSPHERE_TOP = 1e4
"""Pa. Errors of zonal means leave out the levels above it."""
MM_PER_DAY = 1000 * DAY
"""For each m s-1 of rain."""


@dataclass(frozen=True, eq=False)
class World:
    host: Host
    task: Task
    grid: VerticalGrid
    time_step: float
    targets: Collection[str]
    coupler: Coupler

    @classmethod
    def of(cls, host: Host, store: Store) -> "World":
        world = cls(
            host, store.task, store.grid, store.metadata.time_step, store.targets, store.coupler
        )
        needed = ("bounds", "latitude", "longitude", "area")
        if lacking := [name for name in needed if not hasattr(host, name)]:
            raise UserError(f"The host '{host.name}' does not set {listing(lacking)}. Add them.")
        moved = [
            each.name for each in store.task.prognostics if set(each.moved_by) & {*world.targets}
        ]
        if not moved or not set(moved) <= set(host.bounds):
            raise UserError(
                f"The `bounds` of the host '{host.name}' must cover every variable that the "
                f"targets move ({listing(moved) or 'this task has none'}). Add them."
            )
        if DAY % world.time_step:
            raise UserError(
                f"A coupled run needs a time step that divides a day, and {store.label} has "
                f"{world.time_step:g} s. Couple on another dataset."
            )
        return world

    @property
    def steps_per_day(self) -> int:
        return round(DAY / self.time_step)

    @property
    def clock(self) -> dict[str, str]:
        """The CF attributes of a time in days since step 0."""
        calendar = self.host.data.calendar
        epoch = self.host.epoch or time_units(calendar).split()[2]
        return {"units": f"days since {epoch}", "calendar": calendar}

    @cached_property
    def share(self) -> NDArray[np.float64]:
        """Each column's part of the whole area."""
        area = np.asarray(self.host.area, np.float64)
        return np.asarray(area / area.sum())

    @cached_property
    def map(self) -> Map:
        places = (np.asarray(x, np.float64) for x in (self.host.latitude, self.host.longitude))
        return Map.of(next(places), next(places), 4 * np.pi * self.share)

    def named(self, *roles: str) -> list[str]:
        """The variables that the host carries in these roles."""
        own = (each for each in self.task.prognostics if each.name in self.host.bounds)
        return [each.name for each in own if each.role in roles]

    @cached_property
    def thermodynamic(self) -> list[str]:
        return self.named(*HEAT, "vapour")

    @cached_property
    def rain(self) -> str | None:
        """It is one of the targets, or else a field that the host works out."""
        return self.task.rain if self.task.rain in {*self.targets, *self.host.bounds} else None

    @cached_property
    def scored(self) -> list[str]:
        """The state, the rain, and any other field of the host that is in a group of the skill."""
        usual = [*self.named(*HEAT, *WATER, "wind"), *filter(None, [self.rain])]
        grouped = (name for names in self.task.climate_groups.values() for name in names)
        return [*usual, *(n for n in grouped if n in self.host.bounds and n not in usual)]

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """Those of the online skill."""
        stated = self.task.climate_groups or {name: (name,) for name in self.scored}
        kept = {group: [n for n in names if n in self.scored] for group, names in stated.items()}
        return {group: names for group, names in kept.items() if names}

    @cached_property
    def weather(self) -> list[str]:
        return [name for name in self.task.weather or self.thermodynamic if name in self.scored]

    def surface_pressure(self, fields: Means) -> NDArray[Any]:
        usual = np.full(len(self.share), REFERENCE_PRESSURE, np.float32)
        return fields.get(self.task.surface_pressure, usual)

    def layer_mass(self, fields: Means) -> NDArray[np.float64]:
        """In kg m-2, as (column, level)."""
        fixed, varying = self.grid.layer_mass_terms
        return fixed + np.outer(self.surface_pressure(fields), varying)

    def weights(self, like: NDArray[Any], fields: Means, top: float) -> NDArray[np.float64]:
        """Layer mass, without the levels above the nominal pressure `top`; or 1 for a scalar."""
        if like.ndim == 1:
            return np.ones(len(like))
        return self.layer_mass(fields) * (self.grid.nominal_pressure > top)

    def squared_errors(
        self, means: Means, true: Means, name: str, zonal: bool = True, top: float = TROPOSPHERE_TOP
    ) -> NDArray[np.float64]:
        """Each latitude's or column's part in the mean squared error, by area and true mass."""
        error, area = np.asarray(means[name], np.float64) - true[name], self.share
        mass = self.weights(error, true, top)
        if zonal:
            error, mass = (self.map.zonal_mean(values).T for values in (error, mass))
            area = self.map.area.sum(-1)
        weights = np.atleast_2d(mass.T * area)
        return np.asarray((weights * error.T**2).sum(0) / weights.sum())

    def rmse(
        self, means: Means, true: Means, name: str, zonal: bool = True, top: float = TROPOSPHERE_TOP
    ) -> float:
        return float(np.sqrt(self.squared_errors(means, true, name, zonal, top).sum()))

    def errors(self, means: Means, true: Means) -> dict[str, float]:
        """The RMSE of the zonal mean of each scored variable."""
        return {name: self.rmse(means, true, name) for name in self.scored}

    def deviation(self, variance: NDArray[Any], true: Means) -> float:
        """The root of a variance's mean over the troposphere."""
        weights = self.weights(variance, true, TROPOSPHERE_TOP).T * self.share
        return float(np.sqrt(np.average(variance.T, weights=weights)))

    def budgets(self, fields: Means) -> Mapping[str, float]:
        """The global means of column vapour and of column enthalpy, latent and kinetic energy."""
        mass = self.layer_mass(fields) * self.share[:, None]

        def total(power: int, *roles: str) -> float:
            return sum((mass * fields[n].astype(float) ** power).sum() for n in self.named(*roles))

        water, kinetic = total(1, "vapour"), total(2, "wind") / 2
        energy = SPECIFIC_HEAT * total(1, *HEAT) + LATENT_HEAT_VAPORISATION * water + kinetic
        return {"water": water, "energy": energy}
