"""A run's daily means as a CF netCDF file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from subgridbench.atomic import atomic_file
from subgridbench.coupled.run import HostRun
from subgridbench.coupled.world import World
from subgridbench.physics.constants import GRAVITY, REFERENCE_PRESSURE

FORMAT_VERSION = 1


def write_fields(path: Path, world: World, run: HostRun, attributes: Mapping[str, Any]) -> None:
    """Write the whole days that `run` lived, one at a time."""
    starts = (run.last.steps - run.steps) / world.steps_per_day + np.arange(run.days)
    hybrid = any(world.grid.a_mid)
    level = "pressure over surface pressure" + (", where that is 1000 hPa" if hybrid else "")
    axes = {
        "time": (starts + 0.5, world.clock | {"bounds": "time_bounds"}),
        "level": (
            world.grid.nominal_pressure / REFERENCE_PRESSURE,
            {"units": "1", "long_name": level, "positive": "down"},
        ),
        "latitude": (world.map.latitudes, {"units": "degrees_north"}),
        "longitude": (world.map.longitudes, {"units": "degrees_east"}),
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
        add("area", "f8", ("latitude", "longitude"), {"units": "sr"})[:] = world.map.area
        thickness = {"units": "1", "long_name": "share of the column's mass"}
        shares = world.grid.nominal_layer_mass * GRAVITY / REFERENCE_PRESSURE
        add("layer_thickness", "f8", ("level",), thickness)[:] = shares
        if hybrid:
            surface = world.task.surface_pressure
            for name, units in (("a_mid", "Pa"), ("b_mid", "1")):
                about = {"units": units, "long_name": f"pressure is a_mid + b_mid * {surface}"}
                add(name, "f8", ("level",), about)[:] = getattr(world.grid, name)
        for day in range(run.days):
            for name, values in run.day(day + 1).items():
                if name not in file.variables:
                    known = world.task.variables.get(name)
                    about = {"units": known.units, "long_name": known.long_name} if known else {}
                    dimensions = ("time", *list(axes)[-1 - values.ndim :])
                    add(name, "f4", dimensions, about | {"cell_methods": "time: mean"})
                file[name][day] = world.map.on_grid(values)
