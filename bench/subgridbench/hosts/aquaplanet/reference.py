"""The shipped starts and the true climate, both from a run of the planet at T85.

The file holds each day's zonal means of the 4 x 4 blocks, at the host's latitudes. The fine run's
jets are still slowing down, so a run is compared with the same days and not with one mean.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.coupled.host import Means
from subgridbench.coupled.protocol import MONTH
from subgridbench.coupled.world import MM_PER_DAY, World
from subgridbench.data.metadata import card_folder
from subgridbench.hosts.shipped import read_shipped

FORMAT_VERSION = 1
DAYS = {"val": range(40), "test": range(40, 90)}
"""Of the fine run, counted from 0."""
STARTS = {"val": (0, 5, 10), "test": (40, 50, 60)}
_BLOCK_DAYS = 10  # means over this long are taken to be independent


def heavy(rain: Any) -> Any:
    """The part of each rate (m s-1) that exceeds 10 mm/day."""
    return (rain - 10 / MM_PER_DAY).clip(0)


def reference_file() -> Path:
    return card_folder("aquaplanet-run") / "reference.nc"


@cache
def _file() -> xr.Dataset:
    return read_shipped(reference_file(), FORMAT_VERSION)


def read_start(day: int) -> list[NDArray[Any]]:
    """The fine run's state as that day begins, truncated to the host's resolution."""
    start = _file().sel(start=day)
    return [start[f"spectral_{n}"].values for n in range(start.attrs["spectral_arrays"])]


def read_lifting() -> NDArray[np.float32]:
    """The heating of each level (columns) for each level's `qp_microphysics` (rows), less the
    latent heat where the vapour is removed. It was fitted to the val days, and adds no energy."""
    return _file()["lifting"].values


@dataclass(frozen=True)
class FineClimate:
    """`daily` is of the whole run, as (day, latitude[, level]). `row` is each column's latitude."""

    daily: Mapping[str, NDArray[np.float64]]
    days: range
    row: NDArray[np.intp]
    deviations: Mapping[str, float]
    rain_shares: Sequence[float]
    snapshots: None = None

    @classmethod
    def read(cls, world: World) -> "FineClimate":
        split, rows = world.host.data.split, world.map.latitudes
        file = _file().sel(split=split).sel(latitude=rows, method="nearest")
        row = np.searchsorted(rows, world.host.latitude)
        daily = {name: file[name].values.astype(float) for name in (*world.scored, "PS")}
        pressure = {"PS": daily["PS"][DAYS[split]].mean(0)[row]}
        deviations = {
            name: world.deviation(file[f"variance_{name}"].values[row], pressure)
            for name in world.weather
        }
        shares = world.share @ file["rain_shares"].values[row]
        return cls(daily, DAYS[split], row, deviations, shares.tolist())

    def mean(self, begin: float, days: int) -> Means:
        """Days after the end of the split count as the mean of its last month."""
        own = np.arange(days).clip(min=self.days.start - round(begin)) + round(begin)
        within, month = own[own < self.days.stop], self.days[-MONTH:]
        return {
            name: ((x[within].sum(0) + (days - len(within)) * x[month].mean(0)) / days)[self.row]
            for name, x in self.daily.items()
        }

    def alternatives(self, begin: float, days: int) -> list[Means]:
        """From the scatter of the fine run's blocks of days about a parabola in time.

        It enters twice, since a perfect model would have other weather than the fine run.
        """
        true, size = self.mean(begin, days), min(days, _BLOCK_DAYS)
        count = len(self.daily["PS"]) // _BLOCK_DAYS
        parabola = np.vander(np.arange(count), 3)
        scatter = np.eye(count) - parabola @ np.linalg.pinv(parabola)
        scatter *= np.sqrt(2 * size / days * count / (count - 3))
        departures = {
            name: np.tensordot(scatter, [part[:size].mean(0) for part in np.split(x, count)], 1)
            for name, x in self.daily.items()
        }
        return [
            {name: true[name] + sign * departures[name][block, self.row] for name in true}
            for block in range(count)
            for sign in (1, -1)
        ]

    def weather(self) -> list[tuple[Means, Means]]:
        """Each day beside the day that lies a block later, whose weather is unrelated."""
        means = [self.mean(day, 1) for day in self.days]
        return list(zip(means, means[_BLOCK_DAYS:], strict=False))
