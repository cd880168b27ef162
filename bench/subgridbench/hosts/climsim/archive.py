"""What the host takes from the dataset: a sample of its snapshots, and their annual cycle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subgridbench.data.split import evenly
from subgridbench.data.store import Store
from subgridbench.physics.constants import DAY
from subgridbench.physics.vertical import VerticalGrid

Array = NDArray[Any]

YEAR = 365  # days; ClimSim's calendar has no leap years
MOST_SNAPSHOTS = 144
HARMONICS = 2


@dataclass(frozen=True)
class Archive:
    """Snapshots of the whole globe, in the order of time.

    Attributes:
        seconds: The time of each snapshot, from the start of the calendar.
        fields: Variables as (snapshot, column[, level]).
        latitude, longitude: Degrees, by column.
        area: Solid angle by column; the sum is 4 pi.
    """

    seconds: NDArray[np.int64]
    fields: Mapping[str, Array]
    latitude: Array
    longitude: Array
    area: Array
    grid: VerticalGrid

    @property
    def days(self) -> Array:
        """The time of each snapshot, in days since the start of its year."""
        return self.seconds / DAY % YEAR

    def snapshot(self, index: int) -> dict[str, Array]:
        return {name: values[index].astype(np.float64) for name, values in self.fields.items()}

    def seasonal(self, name: str, levels: slice = slice(None)) -> "Seasonal":
        return Seasonal.fit(self.days, self.fields[name][..., levels])


def chosen_times(store: Store, splits: Sequence[str]) -> list[tuple[int, str, int]]:
    """The seconds, split and position of at most `MOST_SNAPSHOTS` times, spread over the year."""
    times = {
        int(seconds): (split, position)
        for split in splits
        for position, seconds in enumerate(store.split(split).seconds)
    }
    by_season = sorted(times, key=lambda seconds: seconds % (YEAR * DAY))
    return [(seconds, *times[seconds]) for seconds in sorted(evenly(by_season, MOST_SNAPSHOTS))]


def read_archive(
    store: Store, names: Sequence[str], times: Sequence[tuple[int, str, int]]
) -> Archive:
    batches = [
        store.split(split).read(slice(position, position + 1), names).fields
        for _, split, position in times
    ]
    first = store.split(times[0][1])
    latitude, longitude, area = (
        first.place(name, slice(0, 1))[0, first.scored].astype(np.float64)
        for name in ("latitude", "longitude", "area")
    )
    return Archive(
        np.array([seconds for seconds, _, _ in times]),
        {name: np.stack([batch[name].numpy() for batch in batches]) for name in names},
        latitude,
        longitude,
        4 * np.pi * area / area.sum(),
        store.grid,
    )


def harmonics(days: ArrayLike, count: int = HARMONICS) -> Array:
    """A constant, then the cosines and sines of the first annual harmonics, on the last axis."""
    angle = 2 * np.pi / YEAR * np.asarray(days, float)[..., None] * np.arange(1, count + 1)
    return np.concatenate([np.ones_like(angle[..., :1]), np.cos(angle), np.sin(angle)], -1)


@dataclass(frozen=True)
class Seasonal:
    """The annual cycle of a field: a least-squares fit of `harmonics` at each place."""

    coefficients: Array

    @classmethod
    def fit(cls, days: Array, values: Array) -> "Seasonal":
        # Fitting the departure from one sample gives a constant field back to the bit. Some
        # published networks divide by the range of methane, which is zero in the troposphere.
        first = values[0].astype(np.float64)
        coefficients = np.tensordot(np.linalg.pinv(harmonics(days)), values - first, 1)
        coefficients[0] += first
        return cls(coefficients)

    def at(self, days: ArrayLike) -> Array:
        return np.tensordot(harmonics(days), self.coefficients, 1)
