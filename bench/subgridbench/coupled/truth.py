"""The true climate that a run is scored against, and how well it is known."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subgridbench.coupled.host import Means
from subgridbench.coupled.water import rain_shares
from subgridbench.coupled.world import World
from subgridbench.data.split import evenly
from subgridbench.errors import UserError
from subgridbench.physics.constants import YEAR

Array = NDArray[Any]

_DRAWS = 20
_BLOCK_DAYS = 5  # snapshots this close in time share their weather


class Truth(Protocol):
    """Times are in days, counted as a state's steps are."""

    @property
    def snapshots(self) -> int | None:
        """How many it is fitted to, if it is a fit."""

    def mean(self, begin: float, days: int) -> Means:
        """The scored fields and the surface pressure, over so many days from `begin`."""

    def alternatives(self, begin: float, days: int) -> Sequence[Means]:
        """Other values of that mean which chance could as well have given."""

    def weather(self) -> Sequence[tuple[Means, Means]]:
        """Some single states, each with the climate of its day."""

    @property
    def deviations(self) -> Mapping[str, float]:
        """The standard deviation in time of each of the world's `weather`, about the seasons."""

    @property
    def rain_shares(self) -> Sequence[float]:
        """The share of area and time in each class of rain."""


class KeepsTruth(ABC):
    """A host that made its dataset, and so ships longer runs of its own than the dataset holds."""

    @abstractmethod
    def truth(self, world: World) -> Truth: ...


@lru_cache(maxsize=1)
def truth_of(world: World) -> Truth:
    return world.host.truth(world) if isinstance(world.host, KeepsTruth) else Seasons.fit(world)


def harmonics(days: ArrayLike, count: int) -> Array:
    """A constant, then the cosines and sines of the first annual harmonics, on the last axis."""
    angle = 2 * np.pi / YEAR * np.asarray(days, float)[..., None]
    waves = angle * np.arange(1, count + 1)
    return np.concatenate([np.ones_like(angle), np.cos(waves), np.sin(waves)], -1)


@dataclass(frozen=True)
class Seasonal:
    """The annual cycle of a field: a least-squares fit of `harmonics` at each place."""

    coefficients: Array

    @classmethod
    def fit(cls, days: Array, values: Array, count: int) -> "Seasonal":
        # Fitting the departure from one sample gives a constant field back to the bit. Some
        # published networks divide by the range of methane, which is zero in the troposphere.
        first = values[0].astype(np.float64)
        coefficients = np.tensordot(np.linalg.pinv(harmonics(days, count)), values - first, 1)
        coefficients[0] += first
        return cls(coefficients)

    def at(self, days: ArrayLike) -> Array:
        return np.tensordot(harmonics(days, len(self.coefficients) // 2), self.coefficients, 1)


@dataclass(frozen=True)
class Seasons:
    """The annual cycle of a host's `reference` snapshots."""

    world: World
    days: Array
    fields: Mapping[str, Array]
    cycles: Mapping[str, Seasonal]

    @classmethod
    def fit(cls, world: World) -> "Seasons":
        host = world.host
        names = [*world.scored, *({world.task.surface_pressure} & set(host.bounds))]
        snapshots = host.reference(names).transpose("step", "column", ...)
        days, least = snapshots["step"].values / world.steps_per_day, 4 * host.harmonics + 2
        if snapshots.sizes["column"] != len(world.share) or len(days) < least:
            raise UserError(
                f"The reference of the host '{host.name}' has {len(days)} snapshots of "
                f"{snapshots.sizes['column']} columns. Its `reference` must give at least {least}, "
                f"on the host's own {len(world.share)} columns."
            )
        fields = {name: snapshots[name].values for name in names}
        cycles = {n: Seasonal.fit(days, values, host.harmonics) for n, values in fields.items()}
        return cls(world, days, fields, cycles)

    @property
    def snapshots(self) -> int:
        return len(self.days)

    def mean(self, begin: float, days: int) -> Means:
        """A fit can dip below zero in a dry place. That is left, as it keeps means unbiased."""
        terms = self._terms(begin, days)
        return {n: np.tensordot(terms, cycle.coefficients, 1) for n, cycle in self.cycles.items()}

    def alternatives(self, begin: float, days: int) -> list[Means]:
        """By a wild bootstrap of the fit's residuals."""
        design, true = self._design, self.mean(begin, days)
        weights = self._terms(begin, days) @ np.linalg.pinv(design) / np.sqrt(1 - self._leverage)
        _, block = np.unique(self.days // _BLOCK_DAYS, return_inverse=True)
        signs = np.random.RandomState(0).choice([-1, 1], (_DRAWS, block.max() + 1))
        draws = weights * signs[:, block]
        moved = {
            name: true[name]
            + np.tensordot(draws, self.fields[name], 1)
            - np.tensordot(draws @ design, self.cycles[name].coefficients, 1)
            for name in self.world.scored
        }
        return [{**true, **{n: x[draw] for n, x in moved.items()}} for draw in range(_DRAWS)]

    def weather(self) -> list[tuple[Means, Means]]:
        return [
            (
                {name: values[time] for name, values in self.fields.items()},
                {name: cycle.at(self.days[time]) for name, cycle in self.cycles.items()},
            )
            for time in evenly(range(len(self.days)), _DRAWS)
        ]

    @cached_property
    def deviations(self) -> dict[str, float]:
        year, freedom = self.mean(0, YEAR), (1 - self._leverage).sum()
        residuals = {n: self.fields[n] - self.cycles[n].at(self.days) for n in self.world.weather}
        return {
            n: self.world.deviation((x**2).sum(0) / freedom, year) for n, x in residuals.items()
        }

    @cached_property
    def rain_shares(self) -> list[float]:
        rain = self.world.rain
        return list(rain_shares(self.world, self.fields[rain])) if rain else []

    @cached_property
    def _design(self) -> Array:
        return harmonics(self.days, self.world.host.harmonics)

    @cached_property
    def _leverage(self) -> Array:
        """A fit follows its own samples, so each residual's variance is too small by this share."""
        return np.diag(self._design @ np.linalg.pinv(self._design))

    def _terms(self, begin: float, days: int) -> Array:
        middles = begin + np.arange(days) + 0.5
        return np.asarray(harmonics(middles, self.world.host.harmonics).mean(0))
