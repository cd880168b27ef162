"""The training file of Ismaili, Wills and Beucler: CAM at 14 km over the North Atlantic."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.calendars import time_units, to_seconds
from subgridbench.data.metadata import Card
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.units import convert
from subgridbench.errors import UserError, listing
from subgridbench.physics.constants import EARTH_RADIUS, REFERENCE_PRESSURE
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.levels import from_mid_levels
from subgridbench.sources.coarsen.splits import time_step
from subgridbench.sources.fetch import Wanted, locate
from subgridbench.sources.files import File, open_files, stamp
from subgridbench.sources.times import decode_times
from subgridbench.sources.upright import check_source
from subgridbench.tasks.mesoscale_flux import TASK

LEVELS = 22
ARCHIVE_SHAPE = (7320, 32, 29, 47)
_SAMPLES = 7320 * 29 * 47
ARCHIVE = Wanted(
    names=("X5.allyears.varsforML.f09regridded.nc",),
    record=18084438,
    upload="X5.allyears.varsforML.f09regridded.nc",
    unpacked_bytes=_SAMPLES * (15 * 32 + 2) * 4,
    store_bytes=_SAMPLES * (15 * LEVELS + 2) * 4,
)
_DIMS = ("time", "lat", "lon", "lev")
_NEEDED = (*TASK.tracks["with-omega"].inputs, *TASK.targets)
_GRADIENTS = [f"d{of}_d{axis}" for of in "UVT" for axis in "xy"]

Array = NDArray[np.float64]


@dataclass(frozen=True)
class _Archive:
    file: File
    own_gradients: bool = True

    @cached_property
    def axes(self) -> dict[str, Array]:
        axes = {dim: self.file.load(dim, {}).values.astype(np.float64) for dim in _DIMS}
        return axes | {"lon": axes["lon"] % 360}

    @cached_property
    def order(self) -> dict[str, NDArray[np.intp]]:
        order = {dim: np.argsort(values) for dim, values in self.axes.items()}
        return order | {"lev": order["lev"][-LEVELS:]}

    def along(self, dim: str) -> Array:
        return self.axes[dim][self.order[dim]]

    def times(self) -> Any:
        file, values = self.file, self.file.load("time", {}).values[self.order["time"]]
        stated = file.attribute("time", "units"), file.attribute("time", "calendar")
        seconds, calendar = decode_times(values, *stated, file.label("time"))
        return cftime.num2date(seconds, time_units(calendar), calendar)

    def grid(self) -> tuple[VerticalGrid, list[str]]:
        held = self.file.dataset
        if {"hyam", "hybm"} <= set(held.variables):
            a, b = (self.file.load(n, {"time": 0}).values for n in ("hyam", "hybm"))
            if len(a) != held.sizes["lev"]:
                raise UserError(
                    f"{self.file.name} has {held.sizes['lev']} levels and {len(a)} values of hyam. "
                    f"Subset them together, or give {ARCHIVE.upload}."
                )
            levels = np.argsort(a + b)[-LEVELS:]  # a tool may have reversed lev without them
            a, b = a[levels], b[levels]
            return from_mid_levels(a * REFERENCE_PRESSURE, b.astype(np.float64)), []
        pressure = convert(self.along("lev"), _level_units(held["lev"]), "Pa", "lev")
        if not 5e4 < pressure[-1] <= REFERENCE_PRESSURE:
            raise UserError(
                f"lev ends at {pressure[-1]:.4g} Pa, not near 1000 hPa. Check its units."
            )
        note = "The file has no hybrid coefficients, so layer masses take its levels for sigma."
        return from_mid_levels(0 * pressure, pressure / REFERENCE_PRESSURE), [note]

    def field(self, name: str, rows: NDArray[np.intp]) -> Array:
        """As (time, lat, lon[, lev]), in the task's units."""
        variable = self.file.load(name, {"time": rows})
        dims = [dim for dim in _DIMS if dim in variable.dims]
        values = variable.isel({dim: self.order[dim] for dim in dims[1:]}).transpose(*dims).values
        # The fluxes' attribute may be OMEGA's, and that of the gradients is not documented.
        if name in TASK.targets or name in _GRADIENTS:
            return values
        units = TASK.variables[name].units
        return np.asarray(convert(values, variable.attrs.get("units", units), units, name))

    def gradient(self, name: str, of: Array) -> Array:
        north, east = (np.radians(self.along(dim)) for dim in ("lat", "lon"))
        if name.endswith("y"):
            return np.asarray(np.gradient(of.astype(np.float64), north, axis=1) / EARTH_RADIUS)
        slope = np.gradient(of.astype(np.float64), east, axis=2)
        return np.asarray(slope / (EARTH_RADIUS * np.cos(north)[:, None, None]))

    def gradients_are_per_metre(self) -> bool:
        rows = self.order["time"][:1]
        for name in _GRADIENTS:
            given, own = self.field(name, rows), self.gradient(name, self.field(name[1], rows))
            if not 0.5 * np.sum(own**2) <= np.sum(given * own) <= 2 * np.sum(own**2):
                return False
        return True

    def read(self, rows: NDArray[np.intp]) -> xr.Dataset:
        made = () if self.own_gradients else _GRADIENTS
        fields = {name: self.field(name, rows) for name in _NEEDED if name not in made}
        fields |= {name: self.gradient(name, fields[name[1]]) for name in made}
        north, east = np.meshgrid(self.along("lat"), self.along("lon"), indexing="ij")
        cell = np.radians(north[1, 0] - north[0, 0]) * np.radians(east[0, 1] - east[0, 0])
        places = {
            "latitude": north,
            "longitude": east,
            "area": EARTH_RADIUS**2 * cell * np.cos(np.radians(north)),
        }
        return xr.Dataset(
            {
                name: (
                    ("time", "column", "level")[: values.ndim - 1],
                    values.reshape(len(rows), north.size, *values.shape[3:]),
                    {"units": TASK.variables[name].units},
                )
                for name, values in fields.items()
            },
            {name: ("column", values.ravel()) for name, values in places.items()},
        )


def _level_units(levels: xr.DataArray) -> str:
    """CAM writes 'hPa' or 'level'."""
    units = str(levels.attrs.get("units", "level"))
    return "hPa" if units == "level" else units


def _check(file: File) -> None:
    held = file.dataset
    if missing := [name for name in (*_DIMS, *_NEEDED) if name not in held.variables]:
        raise UserError(f"{file.name} lacks {listing(missing)}. Give {ARCHIVE.upload}.")
    for name in _NEEDED:
        dims = _DIMS[: 3 + TASK.variables[name].profile]
        if set(held[name].dims) != set(dims):
            raise UserError(
                f"{file.label(name)} has the dimensions ({listing(held[name].dims)}), not "
                f"({listing(dims)}). Give {ARCHIVE.upload}."
            )
    if held.sizes["time"] < 10 or min(held.sizes[dim] for dim in _DIMS) < 2:
        raise UserError(f"{file.name} is too small to split. Give {ARCHIVE.upload}.")


@contextmanager
def named_source(card: Card, origin: str | None) -> Iterator[Source]:
    with open_files(locate(ARCHIVE, origin)) as files:
        _check(files[0])
        archive, description = _Archive(files[0]), card.description()
        grid, notes = archive.grid()
        if not archive.gradients_are_per_metre():
            archive = replace(archive, own_gradients=False)
            notes.append("The file's gradients are not per metre, so centred differences are used.")
        times, rows = archive.times(), archive.order["time"]
        shape = tuple(len(archive.axes[dim]) for dim in ("time", "lev", "lat", "lon"))
        description.time_step = float(time_step(to_seconds(times)[0]))
        description.notes += notes
        description.warnings += card.other_shape(shape, ARCHIVE_SHAPE, "time, lev, lat, lon")

        def split(part: NDArray[np.intp]) -> SplitSource:
            return SplitSource(times[part], lambda which: archive.read(rows[part[which]]))

        parts = np.split(np.arange(len(rows)), [len(rows) * 8 // 10, len(rows) * 9 // 10])
        splits = dict(zip(("train", "val", "test"), map(split, parts), strict=True))
        source = Source(description, grid, splits, stamp(files))
        check_source(source)
        yield source
