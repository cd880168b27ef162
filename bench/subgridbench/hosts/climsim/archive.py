"""What the host takes from the dataset: a sample of its snapshots, and their annual cycle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.coupled.data import HostData
from subgridbench.coupled.maps import unit_vectors
from subgridbench.coupled.truth import YEAR, Seasonal
from subgridbench.errors import UserError
from subgridbench.physics.constants import DAY
from subgridbench.physics.vertical import VerticalGrid

Array = NDArray[Any]

HARMONICS = 2
TIME_STEP = 1200
COLUMNS = (48, 600)
LEAST_SNAPSHOTS = 16
LONGEST_GAP = 62  # days of the year


@dataclass(frozen=True)
class Archive:
    """Snapshots of the whole globe, in the order of time.

    Attributes:
        steps: The time of each snapshot, from the start of the calendar.
        fields: Variables as (snapshot, column[, level]).
        latitude, longitude: Degrees, by column.
        area: Solid angle by column; the sum is 4 pi.
    """

    steps: NDArray[np.int64]
    fields: Mapping[str, Array]
    latitude: Array
    longitude: Array
    area: Array
    grid: VerticalGrid

    @classmethod
    def read(
        cls, data: HostData, names: Sequence[str], steps: Sequence[int] | None = None
    ) -> "Archive":
        found = data.snapshots(names, steps)
        latitude, longitude, area = (
            found[name].values.astype(np.float64) for name in ("latitude", "longitude", "area")
        )
        fields = {name: found[name].values for name in names}
        area = 4 * np.pi * area / area.sum()
        return cls(found["step"].values, fields, latitude, longitude, area, data.grid)

    @property
    def days(self) -> Array:
        """The time of each snapshot, in days since the start of its year."""
        return self.steps * TIME_STEP / DAY % YEAR

    def snapshot(self, index: int) -> dict[str, Array]:
        return {name: values[index].astype(np.float64) for name, values in self.fields.items()}

    def seasonal(self, name: str, levels: slice = slice(None)) -> Seasonal:
        return Seasonal.fit(self.days, self.fields[name][..., levels], HARMONICS)


def checked_archive(data: HostData, names: Sequence[str]) -> Archive:
    """The snapshots, if a host can be fitted to them."""

    def refusal(need: str, found: str) -> UserError:
        return UserError(
            f"The host needs {need}, and {data.name} {found}. Couple on climsim-lite, which takes "
            "any model that was trained on ClimSim's levels."
        )

    if data.time_step != TIME_STEP:
        raise refusal(f"a time step of {TIME_STEP} s", f"has {data.time_step:g} s")
    if data.calendar not in ("noleap", "365_day"):
        raise refusal("a year of 365 days", f"has the calendar {data.calendar}")
    count = data.snapshots(["state_ps"], data.steps(data.split)[:1].tolist()).sizes["column"]
    if not COLUMNS[0] <= count <= COLUMNS[1]:
        raise refusal(f"{COLUMNS[0]} to {COLUMNS[1]} fixed columns", f"has {count:,}")
    archive = Archive.read(data, names)
    days = np.sort(archive.days)
    gap, count = np.diff(days, append=days[0] + YEAR).max(), len(np.unique(days // 1))
    if count < LEAST_SNAPSHOTS or gap > LONGEST_GAP:
        raise refusal(
            f"snapshots of {LEAST_SNAPSHOTS} or more days of the year, at most {LONGEST_GAP} days "
            "apart, to fit the seasons",
            f"has {count}, with a gap of {gap:.0f} days",
        )
    points = unit_vectors(*np.meshgrid(np.arange(-85, 90, 10), np.arange(0, 360, 10)))
    nearest = (points @ unit_vectors(archive.latitude, archive.longitude).T).max(-1)
    hole = np.arccos(nearest.min())
    if hole > 1.5 * np.sqrt(4 * np.pi / len(archive.area)):
        found = f"has none within {np.rad2deg(hole):.0f} degrees of some places"
        raise refusal("columns over the whole globe", found)
    return archive
