"""The grid of coarse-grained SAM output: periodic in x, walls in y, heights of fixed density."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.calendars import time_units
from subgridbench.data.units import convert
from subgridbench.errors import UserError, listing
from subgridbench.physics.constants import EARTH_RADIUS, GRAVITY
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.files import File
from subgridbench.tasks.definition import Task

Array = NDArray[np.float64]


def check_holds(file: File, name: str) -> None:
    if name not in file.dataset.variables:
        raise UserError(
            f"{file.name} has no {name}; it holds {listing(file.dataset.variables, 12)}. Give "
            "SAM's coarse-grained output, or use `data import mapped`."
        )


def values_of(file: File, name: str, stated: str, wanted: str, **selection: Any) -> xr.Variable:
    """In the units `wanted`. `stated` are SAM's own, for a variable that has none."""
    check_holds(file, name)
    variable = file.load(name, selection).astype(np.float64)
    units = str(variable.attrs.get("units", "")).strip() or stated
    return variable.copy(data=convert(variable.values, units, wanted, file.label(name)))


def axis(file: File, name: str) -> Array:
    return np.asarray(values_of(file, name, "m", "m").values)


def dates(seconds: NDArray[np.int64]) -> Any:
    """SAM counts from its start and has no calendar."""
    return cftime.num2date(seconds, time_units("noleap"), "noleap")


def to_centres(values: Array) -> Array:
    """From each layer's lower interface; the top value is repeated, as in Brenowitz's code."""
    return (values + np.concatenate([values[1:], values[-1:]])) / 2


@dataclass(frozen=True)
class SamGrid:
    """Every axis ascends. Fields are (z, y, x)."""

    x: Array
    y: Array
    z: Array
    layer_mass: Array
    pressure: Array

    @classmethod
    def read(cls, fields: File, profiles: File) -> "SamGrid":
        x, y, z = (np.sort(axis(fields, name)) for name in "xyz")
        if min(len(x), len(y), len(z)) < 3:
            raise UserError(f"{fields.name} has under 3 points along an axis. Give a larger grid.")
        heights = axis(profiles, "z")
        if heights.shape != z.shape or not np.allclose(np.sort(heights), z, rtol=1e-4):
            raise UserError(
                f"{profiles.name} and {fields.name} differ in z. Give files of one run."
            )
        density, pressure = (
            values_of(profiles, name, stated, wanted, time=0).values[np.argsort(heights)]
            for name, stated, wanted in (
                ("RHO" if "RHO" in profiles.dataset else "rho", "kg m-3", "kg m-3"),
                ("p", "hPa", "Pa"),
            )
        )
        if not (0.3 < density[0] < 2 and 3e4 < pressure[0] < 1.2e5 and z[-1] > 1e3):
            raise UserError(
                f"{profiles.name} starts at {density[0]:.3g} kg/m3 and {pressure[0]:.3g} Pa, and "
                f"ends at {z[-1]:.3g} m. Check the units of its density, pressure and height."
            )
        if not (np.diff(pressure) < 0).all():
            raise UserError(
                f"{profiles.label('p')} does not fall with height. Its levels were probably "
                "reversed without z. Reverse both together, or use the original file."
            )
        interfaces = np.r_[0, (z[1:] + z[:-1]) / 2, (3 * z[-1] - z[-2]) / 2]
        return cls(x, y, z, density * np.diff(interfaces), pressure)

    def vertical(self, levels: int | None = None) -> VerticalGrid:
        """The lowest `levels`, bottom first, with interfaces spaced to give each layer's mass."""
        below = GRAVITY * np.r_[0, np.cumsum(self.layer_mass)]
        ground = max(self.pressure[0] + below[1] / 2, below[-1])
        count = levels or len(self.z)
        edges = (ground - below)[: count + 1]
        return VerticalGrid.of(self.pressure[:count], np.zeros(count), edges, 0 * edges)

    def field(self, file: File, name: str, stated: str, wanted: str, row: int = 0) -> Array:
        variable = values_of(file, name, stated, wanted, time=row)
        if set(variable.dims) not in ({"z", "y", "x"}, {"y", "x"}):
            raise UserError(
                f"{file.label(name)} has the dimensions ({listing(variable.dims)}). It needs "
                "(time, z, y, x) or (time, y, x)."
            )
        for dim in map(str, variable.dims):
            # The 2-D file's x and y may start elsewhere.
            given, own = axis(file, dim), getattr(self, dim)
            shifted = np.sort(given) - given.min() + own[0]
            if given.shape != own.shape or not np.allclose(shifted, own, rtol=1e-4, atol=1):
                raise UserError(f"{file.name} has another {dim} axis. Give files of one grid.")
            if (np.diff(given) < 0).any():
                variable = variable.isel({dim: np.argsort(given)})
        return np.asarray(variable.transpose("z", "y", "x", missing_dims="ignore").values)

    def block(
        self, task: Task, steps: Sequence[Mapping[str, Array]], columns: NDArray[np.intp]
    ) -> xr.Dataset:
        """Some times' fields on `columns`, numbered y * len(x) + x. The equator is mid-domain."""
        row, place = np.divmod(columns, len(self.x))
        north = self.y[row] - (self.y[0] + self.y[-1]) / 2
        area = (self.x[1] - self.x[0]) * (self.y[1] - self.y[0])
        dataset = xr.Dataset(
            coords={
                "column": columns,
                "latitude": ("column", np.degrees(north / EARTH_RADIUS)),
                "longitude": ("column", np.degrees((self.x[place] - self.x[0]) / EARTH_RADIUS)),
                "area": ("column", np.full(len(columns), area)),
            }
        )
        for name in steps[0]:
            values = np.stack([step[name][..., row, place].T for step in steps])
            dims = ("time", "column", "level")[: values.ndim]
            dataset[name] = dims, values, {"units": task.variables[name].units}
        return dataset
