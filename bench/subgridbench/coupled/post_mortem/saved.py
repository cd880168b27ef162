"""A crash's folder: the column that failed as netCDF, and a restart from before the crash."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from subgridbench.atomic import atomic_file, write_text
from subgridbench.coupled.host import HostState
from subgridbench.coupled.post_mortem.examine import Examined
from subgridbench.coupled.world import World
from subgridbench.documents import Document, read_json
from subgridbench.errors import UserError, describe
from subgridbench.locations import cache

FORMAT_VERSION = 1
RECORD_FILE, RESTART_FILE, COLUMN_FILE = "crash.json", "restart.npz", "column.nc"


class Crash(Document):
    """Which host the restart belongs to, and when in which run it was taken."""

    format_version: int = FORMAT_VERSION
    fingerprint: str
    host: str
    host_version: int
    split: str
    start: str
    day: float


def crashes() -> Path:
    return cache() / "crashes"


def crash_folder(given: str | os.PathLike[str]) -> Path:
    """From its path, or from its name in a post-mortem."""
    path = Path(given).expanduser()
    return crashes() / path if not path.exists() and (crashes() / path).is_dir() else path


def save_crash(folder: Path, world: World, start: str, examined: Examined) -> None:
    host, history = world.host, examined.history
    with atomic_file(folder / RESTART_FILE) as temporary:
        host.save(history.restart, temporary)
    with atomic_file(folder / COLUMN_FILE) as temporary:
        _column(world, examined).to_netcdf(temporary, engine="netcdf4")
    crash = Crash(
        fingerprint=host.data.fingerprint,
        host=host.name,
        host_version=host.version,
        split=host.data.split,
        start=start,
        day=history.days[0],
    )
    write_text(folder / RECORD_FILE, crash.model_dump_json(indent=1))


def _column(world: World, examined: Examined) -> xr.Dataset:
    history, variables, data = examined.history, world.task.variables, dict[str, Any]()
    for prefix, series, rate in (
        ("", history.inputs | history.state, ""),
        ("network_", history.network, " s-1"),
        ("host_", history.host, " s-1"),
        ("floor_", history.floor, " s-1"),
    ):
        for name, values in series.items():
            about = {"units": variables[name].units + rate}
            data[prefix + name] = (("day", "level")[: values.ndim], values, about)
    for name, values in history.limiters.items():
        description, units = world.host.limiters[name]
        data[f"limiter_{name}"] = ("day", values, {"long_name": description, "units": units})
    axes, shape = ("tendency", "tendency_level", "state", "level"), (len(examined.names), -1)
    for when, matrix in examined.jacobians.items():
        about = {"units": "day-1", "long_name": "with each value in its training deviations"}
        data[f"jacobian_at_{when}"] = (
            axes,
            matrix.reshape(*shape[:1], world.grid.levels, *shape),
            about,
        )
    levels = world.grid.nominal_pressure / 100
    coordinates = {
        "day": ("day", history.days, {"long_name": "days since the start of the run"}),
        **{axis: (axis, levels, {"units": "hPa"}) for axis in ("level", "tendency_level")},
        **dict.fromkeys(("tendency", "state"), examined.names),
        "latitude": world.host.latitude[history.column],
        "longitude": world.host.longitude[history.column],
    }
    attributes = {"format_version": FORMAT_VERSION, "summary": examined.section.summary}
    return xr.Dataset(data, coordinates, attributes)


def read_crash(folder: Path) -> Crash:
    if not (folder / RECORD_FILE).is_file():
        raise UserError(
            f"{folder} is not the folder of a crash, as it has no {RECORD_FILE}. Give the folder "
            "that `couple` named when the run failed."
        )
    return read_json(folder / RECORD_FILE, Crash)


def restart_state(folder: Path, world: World) -> HostState:
    crash, host = read_crash(folder), world.host
    if (crash.fingerprint, crash.host_version) != (host.data.fingerprint, host.version):
        raise UserError(
            f"The restart in {folder} is from another dataset, or another version of the host. "
            "Give the --data of the run that crashed, or make that run again."
        )
    try:
        return host.load(folder / RESTART_FILE)
    except Exception as error:  # each host has errors of its own
        raise UserError(
            f"{folder / RESTART_FILE} cannot be read ({describe(error)}). Make that run again."
        ) from None
