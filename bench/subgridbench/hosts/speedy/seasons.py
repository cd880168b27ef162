"""The true climate of the protocols: two years of the host's own physics, as zonal means.

The first year is the test's, and is the run of reference.nc. The year after it has the same
seasons and other weather. It is the reference of val, and the two give each other's noise floor.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from subgridbench.atomic import atomic_file
from subgridbench.coupled.host import Means
from subgridbench.coupled.protocol import MONTHS, deviations
from subgridbench.coupled.run import HostRun
from subgridbench.coupled.truth import YEAR
from subgridbench.coupled.world import World
from subgridbench.errors import UserError
from subgridbench.hosts.speedy.reference import (
    SCORED,
    START_FILE,
    hindcast_file,
    read_file,
    read_reference,
)

FORMAT_VERSION = 1
SEASONS_FILE = "seasons.nc"
STARTS = {
    "test": {
        "2002-01-28": START_FILE,
        "2002-05-30": hindcast_file(0),
        "2002-09-28": hindcast_file(1),
    },
    "val": {"2003-01-28": hindcast_file(2), "2003-05-30": "val-1.npz", "2003-09-28": "val-2.npz"},
}
_FIRST_DAY = 392  # of the test year, from the model's epoch
_PERIOD = 5  # days in each stored mean

Totals = Mapping[str, Callable[[float], NDArray[Any]]]
"""Each field's sum over the days of a year up to any one, by column."""


@dataclass(frozen=True)
class OwnYears:
    own: Totals
    other: Totals
    single_days: Sequence[tuple[int, Means]]
    deviations: Mapping[str, float]
    rain_shares: Sequence[float]
    snapshots: None = None

    def mean(self, begin: float, days: int) -> Means:
        return _mean(self.own, begin, days)

    def alternatives(self, begin: float, days: int) -> list[Means]:
        """The differences between the two years, at twelve times of year and with both signs."""
        true, found = self.mean(begin, days), list[Means]()
        for shift in MONTHS[:-1]:
            own, other = (_mean(year, begin + shift, days) for year in (self.own, self.other))
            found += [{n: true[n] + sign * (other[n] - own[n]) for n in true} for sign in (1, -1)]
        return found

    def weather(self) -> list[tuple[Means, Means]]:
        return [(day, self.mean(_FIRST_DAY + n - 15, 30)) for n, day in self.single_days]


def _mean(totals: Totals, begin: float, days: int) -> Means:
    """The years repeat. A start lies up to two steps after midnight, which is ignored."""
    (before, first), (after, last) = (
        divmod(round(begin) - _FIRST_DAY + n, YEAR) for n in (0, days)
    )
    return {
        name: (total(last) - total(first) + (after - before) * total(YEAR)) / days
        for name, total in totals.items()
    }


def _totals(ends: Sequence[int], sums: Mapping[str, Sequence[NDArray[Any]]]) -> Totals:
    return {name: CubicSpline([0, *ends], [0 * own[0], *own]) for name, own in sums.items()}


def read_truth(folder: Path, world: World) -> OwnYears:
    fingerprint = world.host.data.fingerprint
    if not (folder / SEASONS_FILE).exists():
        raise UserError(
            f"The reference of {world.host.data.name} is only a month long, so no protocol can be "
            "scored on it. Use --days, or couple on climsim-mini."
        )
    file = read_file(folder / SEASONS_FILE, FORMAT_VERSION, fingerprint)
    row = np.searchsorted(world.map.latitudes, world.host.latitude)
    ends, windows = file["end"].values.tolist(), read_reference(folder, fingerprint).windows
    val = _totals(
        ends, {n: _PERIOD * file[n].values.astype(float).cumsum(0)[:, row] for n in SCORED}
    )
    test = _totals(list(windows), {n: [d * w.means[n] for d, w in windows.items()] for n in SCORED})
    return OwnYears(
        *((test, val) if world.host.data.split == "test" else (val, test)),
        single_days=[
            (day, {name: file[f"daily_{name}"].values[index, row] for name in SCORED})
            for index, day in enumerate(file["day"].values.tolist())
        ],
        deviations={name: float(file[f"deviation_{name}"]) for name in world.weather},
        rain_shares=file["rain_shares"].values.tolist(),
    )


def write_seasons(path: Path, world: World, year: HostRun, attributes: Mapping[str, Any]) -> None:
    """From the run of the second year."""
    ends, days = range(_PERIOD, YEAR + 1, _PERIOD), MONTHS[1:]
    data: dict[str, Any] = {"rain_shares": ("rain", year.rain_shares())}
    for prefix, axis, periods in (
        ("", "end", [year.mean(end, end - _PERIOD) for end in ends]),
        ("daily_", "day", [year.day(day) for day in days]),
    ):
        for name in SCORED:
            values = np.array([world.map.zonal_mean(each[name]).T for each in periods], np.float32)
            data[prefix + name] = ((axis, "latitude", "level")[: values.ndim], values)
    for name, value in deviations(world, year, year.mean(YEAR)).items():
        data[f"deviation_{name}"] = value
    about = {"format_version": FORMAT_VERSION, **attributes}
    file = xr.Dataset(data, {"end": list(ends), "day": list(days)}, about)
    packed = {"zlib": True, "fletcher32": True, "significant_digits": 5}
    encoding = {name: packed for name, values in file.data_vars.items() if values.ndim > 1}
    with atomic_file(path) as temporary:
        file.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
