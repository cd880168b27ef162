"""The shipped start of the coupled run, and the runs that a model's is measured against."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from subgridbench.atomic import atomic_file
from subgridbench.coupled.host import Means
from subgridbench.coupled.reference import Climate, Hindcast, Reference
from subgridbench.coupled.run import HostRun
from subgridbench.coupled.world import BUDGETS, World
from subgridbench.errors import UserError, describe
from subgridbench.hosts.shipped import REINSTALL, read_shipped
from subgridbench.hosts.speedy.model import BOUNDS, LIMITERS, SpeedyModel, SpeedyState

FORMAT_VERSION = 2
"""Version 2 has errors for runs of every length, a floor from unrelated weather, and hindcasts."""
FOLDER, START_FILE, CLIMATE_FILE = "coupled", "start.npz", "reference.nc"

# Fields are kept in whole multiples of 2 to these powers, under a tenth of a year's noise floor.
_FINEST = {
    "state_t": -4,
    "state_q0001": -17,
    "state_u": -3,
    "state_v": -3,
    "state_ps": 2,
    "cam_out_PRECC": -31,
}
SCORED = (*BOUNDS, "cam_out_PRECC")
MOVED = ("state_t", "state_q0001")
_DAILY = (*MOVED, "state_ps")
STRATOSPHERE = slice(4)
"""The levels above 100 hPa, which no score covers."""


def read_start(folder: Path, model: SpeedyModel, name: str = START_FILE) -> SpeedyState:
    path = folder / name
    try:
        return model.load(path)
    except (OSError, EOFError, ValueError, BadZipFile, zlib.error) as error:
        raise UserError(f"{path} cannot be read ({describe(error)}). {REINSTALL}") from None


def hindcast_file(number: int) -> str:
    return f"hindcast-{number}.npz"


def bare_start(folder: Path, model: SpeedyModel, name: str) -> SpeedyState:
    """The file is small because it lacks the inputs from earlier steps. Two steps restore them.

    The simulation began dry, and its stratosphere goes on moistening for years. That is only a few
    mg/kg and changes no physics, but it is up to 30 standard deviations of the training data. So
    every start takes the stratospheric vapour of the first, which directly follows that data.
    """
    state, first = read_start(folder, model, name), read_start(folder, model)
    state = model.with_vapour_of(first, state, STRATOSPHERE)
    for _ in range(2):
        state = model.step(state, model.reference_physics(state))
    return state


def read_file(path: Path, newest: int, fingerprint: str) -> xr.Dataset:
    file = read_shipped(path, newest)
    if file.attrs["fingerprint"] != fingerprint:
        raise UserError(f"{path} was made for another store. {REINSTALL}")
    return file


def read_reference(folder: Path, fingerprint: str, days: int | None = None) -> Reference:
    """The windows are those whose means are stored, and `days` if it lies between two of them."""
    file = read_file(folder / CLIMATE_FILE, FORMAT_VERSION, fingerprint)
    version = file.attrs["format_version"]

    def each(axis: str, prefix: str, names: Sequence[str]) -> dict[int, Means]:
        return {
            int(label): {name: file[prefix + name].values[index] for name in names}
            for index, label in enumerate(file[axis].values)
        }

    windows, lengths = each("window", "", SCORED), "length" if version > 1 else "window"
    if days is not None and days not in windows and days in file[lengths].values:
        windows[days] = _between(windows)(days)
    hindcasts = each("start", "hindcast_", _DAILY) if "start" in file.dims else {}
    lived = float(file["climatology_days"])
    return Reference(
        runs=int(file.attrs["runs"]),
        windows={
            length: _climate(means, file.sel({lengths: length}), "", "scored")
            for length, means in windows.items()
        },
        days={
            lead: _climate(means, file.sel(lead=lead), "daily_", "moved")
            for lead, means in each("lead", "daily_", _DAILY).items()
        },
        hindcasts=[
            Hindcast(means, _by_name(file["hindcast_climatology"].sel(start=number), "moved"))
            for number, means in hindcasts.items()
        ],
        budgets={name: file[name].values for name in BUDGETS},
        limited={name: file[name].values for name in LIMITERS},
        same_weather=version == 1,
        no_climatology=f"the climatology run failed after {lived:.4g} days",
    )


def _climate(means: Means, errors: xr.Dataset, prefix: str, variables: str) -> Climate:
    floors = _by_name(errors[f"{prefix}noise_floor"].dropna("pair"), variables)
    return Climate(means, floors, _by_name(errors[f"{prefix}climatology"], variables))


def _by_name(errors: xr.DataArray, variables: str) -> dict[str, Any]:
    values = errors.transpose(variables, ...).values.tolist()
    return dict(zip(errors[variables].values.tolist(), values, strict=True))


def _between(windows: Mapping[int, Means]) -> Callable[[int], Means]:
    """The mean over any number of first days, from a cubic spline through the running totals.

    Every day's fields would be too large to ship. The noise floor is measured against this same
    estimate, so it includes the estimate's error.
    """

    def spline(name: str) -> CubicSpline:
        totals = [length * means[name] for length, means in windows.items()]
        return CubicSpline([0, *windows], [np.zeros_like(totals[0]), *totals])

    splines = {name: spline(name) for name in SCORED}
    return lambda days: {name: total(days) / days for name, total in splines.items()}


def write_climate(
    path: Path,
    world: World,
    members: Sequence[HostRun],
    climatology: HostRun,
    windows: Sequence[int],
    leads: Sequence[int],
    attributes: dict[str, Any],
    hindcasts: Sequence[tuple[HostRun, HostRun]] = (),
) -> None:
    """Write the reference's means, and the errors of the other runs against them.

    Args:
        members: The reference run, then runs of the same dates with unrelated weather, which give
            the noise floor. One of those must be as long as the last window.
        hindcasts: For each start, the reference's run and the climatology baseline's.
    """
    reference, *others = members
    means = {window: _stored(reference.mean(window), SCORED) for window in windows}
    daily = [_stored(reference.day(lead), _DAILY) for lead in leads]
    ends = [_stored(own.day(own.days), _DAILY) for own, _ in hindcasts]
    lengths, true = range(windows[0], windows[-1] + 1), _between(means)

    def of_means(run: HostRun) -> NDArray[Any]:
        table = np.full((len(lengths), len(SCORED)), np.nan)  # after the run's end
        for days, own in _running_means(run):
            if days in lengths:
                table[lengths.index(days)] = _errors(world, own, true(days), SCORED)
        return table

    def of_day(run: HostRun, day: int, fields: Means) -> list[float]:
        lived = day <= run.days
        return _errors(world, run.day(day), fields, MOVED) if lived else [np.nan] * len(MOVED)

    def of_days(run: HostRun) -> list[list[float]]:
        return [of_day(run, lead, fields) for lead, fields in zip(leads, daily, strict=True)]

    data: dict[str, Any] = {
        "noise_floor": (("pair", "length", "scored"), [of_means(run) for run in others]),
        "daily_noise_floor": (("pair", "lead", "moved"), [of_days(run) for run in others]),
        "climatology": (("length", "scored"), of_means(climatology)),
        "daily_climatology": (("lead", "moved"), of_days(climatology)),
        "climatology_days": climatology.steps / world.steps_per_day,
        **{name: ("day", reference.budgets[name]) for name in BUDGETS},
        **{name: ("step", reference.limited[name]) for name in LIMITERS},
    }
    coordinates = {"window": windows, "length": lengths, "lead": leads}
    fields = [("", "window", list(means.values())), ("daily_", "lead", daily)]
    if hindcasts:
        errors = [
            of_day(run, own.days, end) for (own, run), end in zip(hindcasts, ends, strict=True)
        ]
        data["hindcast_climatology"] = (("start", "moved"), errors)
        coordinates["start"] = range(len(ends))
        fields.append(("hindcast_", "start", ends))

    packed = {"zlib": True, "complevel": 9, "fletcher32": True}
    encoding: dict[str, Any] = {name: packed | {"dtype": "float32"} for name in LIMITERS}
    for prefix, axis, periods in fields:
        for name in periods[0]:
            values = np.array([period[name] for period in periods])
            data[prefix + name] = ((axis, "column", "level")[: values.ndim], values)
            encoding[prefix + name] = packed | {
                "dtype": "int16",
                "scale_factor": 2.0 ** _FINEST[name],
                "_FillValue": np.iinfo(np.int16).min,
                "chunksizes": (*values.shape[:2], 1)[: values.ndim],
            }
    climate = xr.Dataset(
        data,
        {k: list(v) for k, v in (coordinates | {"scored": SCORED, "moved": MOVED}).items()},
        {"format_version": FORMAT_VERSION, "runs": len(members), **attributes},
    )
    with atomic_file(path) as temporary:
        climate.to_netcdf(temporary, engine="netcdf4", encoding=encoding)


def _stored(fields: Means, names: Sequence[str]) -> Means:
    units = {name: 2.0 ** _FINEST[name] for name in names}
    return {name: np.rint(fields[name].astype(float) / unit) * unit for name, unit in units.items()}


def _errors(world: World, own: Means, true: Means, names: Sequence[str]) -> list[float]:
    return [world.rmse(own, true, name, zonal=False, top=0) for name in names]


def _running_means(run: HostRun) -> Iterator[tuple[int, Means]]:
    totals: dict[str, Any] = dict.fromkeys(SCORED, 0.0)
    for days in range(1, run.days + 1):
        day = run.day(days)
        totals = {name: total + day[name].astype(float) for name, total in totals.items()}
        yield days, {name: total / days for name, total in totals.items()}
