"""The shipped start of the coupled run, and the runs that a model's is measured against."""

import zlib
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.atomic import atomic_file
from subgridbench.coupled.climate import MOVED, PRECIPITATION, rmse
from subgridbench.coupled.host import Climate, Means, Reference
from subgridbench.coupled.run import BUDGETS, HostRun
from subgridbench.coupled.speedy.host import BOUNDS, LIMITERS, HostState, SpeedyHost
from subgridbench.errors import UserError, describe

FORMAT_VERSION = 1
FOLDER, START_FILE, CLIMATE_FILE = "coupled", "start.npz", "reference.nc"
PERTURBATION = 0.1  # K
_MEND = "Install subgridbench again."

# Fields are kept in whole multiples of 2 to these powers, well below the noise floor.
_FINEST = {
    "state_t": -8,
    "state_q0001": -20,
    "state_u": -7,
    "state_v": -7,
    "state_ps": -2,
    "cam_out_PRECC": -34,
}
SCORED = (*BOUNDS, PRECIPITATION)
_DAILY = (*MOVED, "state_ps")


def read_start(folder: Path, host: SpeedyHost) -> HostState:
    path = folder / START_FILE
    try:
        return host.load(path)
    except (OSError, EOFError, ValueError, BadZipFile, zlib.error) as error:
        raise UserError(f"{path} cannot be read ({describe(error)}). {_MEND}") from None


def read_reference(folder: Path, fingerprint: str) -> Reference:
    path = folder / CLIMATE_FILE
    try:
        climate = xr.load_dataset(path, engine="netcdf4")
    except (OSError, RuntimeError) as error:
        raise UserError(f"{path} cannot be read ({describe(error)}). {_MEND}") from None
    if (version := climate.attrs["format_version"]) > FORMAT_VERSION:
        raise UserError(
            f"{path} has format_version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade subgridbench."
        )
    if climate.attrs["fingerprint"] != fingerprint:
        raise UserError(f"{path} was made for another store. {_MEND}")
    lived = float(climate["climatology_days"])
    return Reference(
        runs=int(climate.attrs["runs"]),
        windows=_climates(climate, "window", "", "scored", SCORED),
        days=_climates(climate, "lead", "daily_", "moved", _DAILY),
        budgets={name: climate[name].values for name in BUDGETS},
        limited={name: climate[name].values for name in LIMITERS},
        no_climatology=f"the climatology run failed after {lived:.4g} days",
    )


def _climates(
    file: xr.Dataset, periods: str, prefix: str, variables: str, kept: Sequence[str]
) -> dict[int, Climate]:
    """The climate of each period along one dimension of reference.nc."""

    def climate(period: xr.Dataset) -> Climate:
        names = period[variables].values.tolist()
        floor = period[f"{prefix}noise_floor"].transpose(variables, "pair").values.tolist()
        return Climate(
            means={name: period[prefix + name].values for name in kept},
            noise_floor=dict(zip(names, floor, strict=True)),
            climatology=dict(zip(names, period[f"{prefix}climatology"].values, strict=True)),
        )

    return {int(days): climate(file.sel({periods: days})) for days in file[periods].values}


def write_climate(
    path: Path,
    host: SpeedyHost,
    members: Sequence[HostRun],
    climatology: HostRun,
    windows: Sequence[int],
    leads: Sequence[int],
    attributes: dict[str, Any],
) -> None:
    """The first member is the reference; the others give the noise floor."""
    means = [[member.mean(window) for window in windows] for member in members]
    daily = [[member.day(lead) for lead in leads] for member in members]
    pairs = list(combinations(range(len(members)), 2))

    def errors(one: Sequence[Means], other: Sequence[Means], names: Sequence[str]) -> NDArray[Any]:
        table = np.full((len(other), len(names)), np.nan)  # after a failure
        for row, (a, b) in enumerate(zip(one, other, strict=False)):
            table[row] = [rmse(host, a, b, name) for name in names]
        return table

    lived = climatology.days
    data: dict[str, Any] = {
        "noise_floor": (
            ("pair", "window", "scored"),
            [errors(means[b], means[a], SCORED) for a, b in pairs],
        ),
        "daily_noise_floor": (
            ("pair", "lead", "moved"),
            [errors(daily[b], daily[a], MOVED) for a, b in pairs],
        ),
        "climatology": (
            ("window", "scored"),
            errors([climatology.mean(w) for w in windows if w <= lived], means[0], SCORED),
        ),
        "daily_climatology": (
            ("lead", "moved"),
            errors([climatology.day(lead) for lead in leads if lead <= lived], daily[0], MOVED),
        ),
        "climatology_days": climatology.steps / host.steps_per_day,
        **{name: ("day", members[0].budgets[name]) for name in BUDGETS},
        **{name: ("step", members[0].limited[name]) for name in LIMITERS},
    }
    encoding = {}
    for prefix, axis, fields, names in (
        ("", "window", means[0], SCORED),
        ("daily_", "lead", daily[0], _DAILY),
    ):
        for name in names:
            values, unit = np.array([each[name] for each in fields], float), 2.0 ** _FINEST[name]
            dimensions = (axis, "column", "level")[: values.ndim]
            data[prefix + name] = (dimensions, np.rint(values / unit) * unit)
            encoding[prefix + name] = {
                "dtype": "int32",
                "scale_factor": unit,
                "_FillValue": np.iinfo(np.int32).min,
                "chunksizes": (*values.shape[:2], 1)[: values.ndim],
                "zlib": True,
                "complevel": 9,
                "fletcher32": True,
            }
    coordinates = {"window": windows, "lead": leads, "scored": SCORED, "moved": MOVED}
    climate = xr.Dataset(
        data,
        {name: list(values) for name, values in coordinates.items()},
        {"format_version": FORMAT_VERSION, "runs": len(members), **attributes},
    )
    with atomic_file(path) as temporary:
        climate.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
