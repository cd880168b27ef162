"""A run's daily means as a CF netCDF file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from subgridbench.atomic import atomic_file
from subgridbench.coupled.host import Host
from subgridbench.coupled.run import HostRun
from subgridbench.physics.constants import GRAVITY, REFERENCE_PRESSURE
from subgridbench.tasks.definition import Variable

FORMAT_VERSION = 1


def write_fields(
    path: Path,
    host: Host,
    run: HostRun,
    first_day: float,
    variables: Mapping[str, Variable],
    attributes: Mapping[str, Any],
) -> None:
    """Write the whole days that `run` lived, one at a time. `first_day` is since the epoch."""
    starts = first_day + np.arange(run.days)
    clock = {"units": f"days since {host.epoch}", "calendar": host.calendar}
    hybrid = any(host.grid.a_mid)
    level = "pressure over surface pressure" + (", where that is 1000 hPa" if hybrid else "")
    axes = {
        "time": (starts + 0.5, clock | {"bounds": "time_bounds"}),
        "level": (
            host.grid.nominal_pressure / REFERENCE_PRESSURE,
            {"units": "1", "long_name": level, "positive": "down"},
        ),
        "latitude": (host.latitudes, {"units": "degrees_north"}),
        "longitude": (host.longitudes, {"units": "degrees_east"}),
    }
    with atomic_file(path) as temporary, netCDF4.Dataset(temporary, "w") as file:

        def add(name: str, kind: str, dimensions: tuple[str, ...], described: Any) -> Any:
            variable = file.createVariable(name, kind, dimensions)
            variable.setncatts(described)
            return variable

        file.setncatts({"Conventions": "CF-1.11", "format_version": FORMAT_VERSION, **attributes})
        for name, (values, described) in axes.items():
            file.createDimension(name, len(values))
            add(name, "f8", (name,), described)[:] = values
        file.createDimension("bounds", 2)
        add("time_bounds", "f8", ("time", "bounds"), {})[:] = starts[:, None] + [0, 1]
        add("area", "f8", ("latitude", "longitude"), {"units": "sr"})[:] = host.map_area
        thickness = {"units": "1", "long_name": "share of the column's mass"}
        shares = host.grid.nominal_layer_mass * GRAVITY / REFERENCE_PRESSURE
        add("layer_thickness", "f8", ("level",), thickness)[:] = shares
        if hybrid:
            for name, units in (("a_mid", "Pa"), ("b_mid", "1")):
                about = {"units": units, "long_name": "pressure is a_mid + b_mid * state_ps"}
                add(name, "f8", ("level",), about)[:] = getattr(host.grid, name)
        for day in range(run.days):
            for name, values in run.day(day + 1).items():
                if name not in file.variables:
                    variable = variables[name]
                    about = {"units": variable.units, "long_name": variable.long_name}
                    dimensions = ("time", *list(axes)[-1 - values.ndim :])
                    add(name, "f4", dimensions, about | {"cell_methods": "time: mean"})
                file[name][day] = host.on_grid(values)
