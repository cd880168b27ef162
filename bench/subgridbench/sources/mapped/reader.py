"""The times, levels, places and values of a mapping's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.calendars import time_units, to_text
from subgridbench.data.source import SplitSource
from subgridbench.data.units import convert, convert_water
from subgridbench.errors import UserError, listing
from subgridbench.physics.constants import GRAVITY
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.cf_levels import find_vertical
from subgridbench.sources.coarsen.cf_times import calendar_of
from subgridbench.sources.coarsen.hybrid import find_hybrid, follows_surface
from subgridbench.sources.coarsen.levels import from_mid_levels
from subgridbench.sources.coarsen.splits import Seconds
from subgridbench.sources.files import File
from subgridbench.sources.mapped.files import Held, find
from subgridbench.sources.mapped.mapping import Given, Mapping, Named
from subgridbench.sources.relevel import centred
from subgridbench.sources.stencil import rectangular_stencil
from subgridbench.sources.times import decode_times
from subgridbench.tasks import get_task

_PLACE_AXES = {
    "latitude": ("y", "x", "column"),
    "longitude": ("x", "y", "column"),
    "area": ("y", "x", "column"),
}

Array = NDArray[np.float64]
_Index = dict[int, tuple[Held, int]]


@dataclass(frozen=True)
class Reader:
    mapping: Mapping
    files: Sequence[File]
    """Those of one split, or of all."""
    everything: Sequence[File]
    start: int = 0
    """The first time, for files that have none."""

    @cached_property
    def arrays(self) -> dict[str, list[Held]]:
        task, found = get_task(self.mapping.task), {}
        for name, entry in self.mapping.variables.items():
            profile = task.variables[name].profile
            axes = ("time", "y", "x", "column", "level")[: 4 + profile]
            found[name] = find(self.files, self.mapping, entry, axes)
        return found

    @cached_property
    def sizes(self) -> dict[str, int]:
        """Of the horizontal axes."""
        own = next(iter(self.arrays.values()))[0].variable.sizes
        return {axis: own[axis] for axis in ("y", "x", "column") if axis in own}

    def _dates(self, held: Held) -> tuple[Seconds, str]:
        time: Any = self.mapping.time
        own = time.name in held.file.dataset.variables
        clock, *others = find([held.file] if own else self.files, self.mapping, time, ("time",))
        values = clock.file.load(time.name, {}).values if time.scale == 1 else clock.load().values
        calendar = time.calendar or calendar_of(clock.file, time.name)
        try:
            seconds, calendar = decode_times(values, clock.units, calendar, clock.label)
        except UserError as error:
            raise UserError(f"{error} The mapping's `time` can state the units too.") from None
        if others or len(seconds) != held.variable.sizes.get("time", 1):
            raise UserError(
                f"{clock.label} is not the time of {held.label}. Give each file its own."
            )
        return seconds, calendar

    @cached_property
    def timed(self) -> tuple[dict[str, _Index], str]:
        """For each variable, where each time is; and the calendar."""
        indexes: dict[str, _Index] = {}
        calendars = set()
        # Times not known to follow each other are set apart, so that no rollout joins them.
        step = round(self.mapping.time_step or 0) * (1 if self.mapping.consecutive else 2)
        for name, parts in self.arrays.items():
            index = indexes[name] = {}
            if self.mapping.time is None and len(parts) > 1:
                raise UserError(
                    f"Both {parts[0].label} and {parts[1].label} give {name}. Tell them apart "
                    "with `time`, `file` or `splits` in the mapping."
                )
            for held in parts:
                count = held.variable.sizes.get("time", 1)
                seconds, calendar = (
                    self._dates(held)
                    if self.mapping.time
                    else (self.start + step * np.arange(count), "noleap")
                )
                calendars.add(calendar)
                for row, second in enumerate(seconds.tolist()):
                    if second in index:
                        raise UserError(
                            f"{held.label} repeats {to_text(second, calendar)}. Give it once."
                        )
                    index[second] = held, row
        first, *others = indexes
        if len(calendars) > 1:
            raise UserError(f"The sources mix the calendars {listing(calendars)}. Use one.")
        for name in (name for name in others if set(indexes[name]) != set(indexes[first])):
            raise UserError(
                f"{name} has {len(indexes[name])} times and {first} {len(indexes[first])}, not "
                "all the same. Give every variable at every time."
            )
        return indexes, calendars.pop()

    @cached_property
    def seconds(self) -> Seconds:
        return np.array(sorted(next(iter(self.timed[0].values()))), np.int64)

    def _fixed(self, entry: Named, axes: Sequence[str]) -> Held:
        """An array without time. All files must agree on it, or data would be misplaced."""
        own = any(entry.name in file.dataset.variables for file in self.files)
        first, *others = find(self.files if own else self.everything, self.mapping, entry, axes)
        for other in (held for held in others if not held.load().equals(first.load())):
            raise UserError(f"{other.label} differs from {first.label}. Give files of one grid.")
        return first

    def profile(self, entry: Named | Given, units: str, what: str) -> Array:
        if isinstance(entry, Given):
            return np.asarray(convert(np.array(entry.values), entry.units, units, what))
        held = self._fixed(entry, ("level",))
        return np.ravel(convert(held.load().values, held.units, units, held.label))

    @cached_property
    def grid(self) -> VerticalGrid:
        """In the order of the data's levels."""
        pressure = self.profile(self.mapping.pressure, "Pa", "pressure")
        if not (pressure > 0).all() or not 5e3 < pressure.max() < 1.2e5:
            raise UserError(f"The pressure reaches {pressure.max():.4g} Pa. Check its units.")
        if (hybrid := self._hybrid()) is not None:
            return hybrid
        order = slice(None, None, 1 if pressure[0] <= pressure[-1] else -1)
        grid = from_mid_levels(pressure[order], np.zeros_like(pressure))
        if self.mapping.layer_mass is not None:
            mass = self.profile(self.mapping.layer_mass, "kg m-2", "layer_mass")[order]
            if mass.shape != pressure.shape:
                raise UserError("layer_mass and pressure differ in length. Give one value a level.")
            edges = grid.a_interface[0] + GRAVITY * np.r_[0, np.cumsum(mass)]
            grid = replace(grid, a_interface=tuple(edges.tolist()))
            grid = centred(grid) if get_task(self.mapping.task).tendencies else grid
        return grid if order.step == 1 else grid.reversed()

    def _hybrid(self) -> VerticalGrid | None:
        """The real levels, if `pressure` names a coordinate that is only a reference."""
        entry, surface = self.mapping.pressure, get_task(self.mapping.task).surface_pressure
        if not isinstance(entry, Named) or self.mapping.layer_mass is not None:
            return None
        file = self._fixed(entry, ("level",)).file
        dims = file.dims(entry.name)
        if dims != (entry.name,) or not (
            follows_surface(file, entry.name) or find_hybrid(file, entry.name, entry.name)
        ):
            return None
        found = find_vertical(file, entry.name)
        if found is None or found.a is None or found.b is None:
            cause = "the file lacks the hybrid coefficients. Add them (hyam and hybm, or pk and bk)"
        elif found.b.any() and surface not in self.mapping.variables:
            cause = f"the mapping has no surface pressure. Add {surface} to its `variables`"
        else:
            order = slice(None, None, 1 if found.keys[0] <= found.keys[-1] else -1)
            if not (np.diff(found.keys[order]) > 0).all():
                return None  # the writer refuses levels that are out of order
            grid = found.grid or from_mid_levels(found.a[order], found.b[order])
            return grid if order.step == 1 else grid.reversed()
        raise UserError(
            f"{file.label(entry.name)} holds reference pressures of levels that follow the "
            f"surface, and {cause}. To treat the levels as fixed, write their pressures out, as in "
            "pressure: {values: [...], units: hPa}."
        )

    @cached_property
    def places(self) -> dict[str, xr.Variable]:
        places = {}
        for name, axes in _PLACE_AXES.items():
            entry = getattr(self.mapping, name)
            if isinstance(entry, Named):
                held = self._fixed(entry, axes)
                values = held.load()
                if any(self.sizes.get(str(dim)) != size for dim, size in values.sizes.items()):
                    raise UserError(
                        f"{held.label} has the shape {dict(values.sizes)}, and the variables "
                        f"{self.sizes}. Check `axes` or `dimensions` in the mapping."
                    )
                units = "degrees" if name == "area" else (held.units or "degrees").lower()
                if units.startswith("rad") and entry.scale == 1:
                    values = values * (180 / np.pi)
                elif "deg" not in units:
                    raise UserError(
                        f"{held.label} is in {held.units}. Turn it into degrees with `scale`, and "
                        "add `units: degrees`."
                    )
            else:
                values = xr.Variable((), 1.0 if entry is None else entry)
            places[name] = values.set_dims(self.sizes)
        return places

    @cached_property
    def order(self) -> dict[str, NDArray[np.intp]]:
        """South to north and west to east, so that a neighbourhood is the right way round."""
        order = {}
        for axis, name in (("y", "latitude"), ("x", "longitude")):
            if "y" in self.sizes and "x" in self.sizes:
                line = self.places[name].isel({"x" if axis == "y" else "y": 0}).values
                falls = ((np.diff(line) + 180) % 360 - 180).sum() < 0
                order[axis] = np.arange(len(line))[:: -1 if falls else 1]
        return order

    def _columns(self, values: xr.Variable) -> Array:
        rest = [dim for dim in values.dims if dim not in self.sizes]
        array = values.isel(self.order).transpose(*self.sizes, *rest).values
        return np.asarray(array.reshape(-1, *array.shape[len(self.sizes) :]))

    def column(self, place: str) -> Array:
        """The latitude, longitude or area of each column."""
        return self._columns(self.places[place])

    def values(self, name: str, seconds: Seconds) -> Array:
        """A variable as (time, column[, level]), in the task's units and the file's direction."""
        variable, rows = get_task(self.mapping.task).variables[name], []
        expected = self.sizes | ({"level": self.grid.levels} if variable.profile else {})
        to_units = convert if variable.profile else convert_water
        for held, row in map(self.timed[0][name].__getitem__, seconds.tolist()):
            values = held.load(time=row)
            if dict(values.sizes) != expected:
                raise UserError(
                    f"{held.label} has the shape {dict(values.sizes)} at one time, and needs "
                    f"{expected}. Check `pressure`, and `axes` or `dimensions`, in the mapping."
                )
            if held.units is None:
                raise UserError(f"{held.label} has no units. Give them in the mapping.")
            rows.append(to_units(self._columns(values), held.units, variable.units, held.label))
        return np.stack(rows)

    def read(self, seconds: Seconds, signs: dict[str, int]) -> xr.Dataset:
        places = {name: ("column", self.column(name)) for name in self.places}
        block, task = xr.Dataset(coords=places), get_task(self.mapping.task)
        for name in self.arrays:
            values = signs.get(name, 1) * self.values(name, seconds)
            dims = ("time", "column", "level")[: values.ndim]
            block[name] = dims, values, {"units": task.variables[name].units}
        wants_stencil = any(track.stencil for track in task.tracks.values())
        if wants_stencil and self.order and min(self.sizes.values()) >= 3:
            shape = self.sizes["y"], self.sizes["x"]
            block = block.assign(rectangular_stencil(*shape, periodic=self.mapping.periodic))
        return block

    def split(self, seconds: Seconds, signs: dict[str, int]) -> SplitSource:
        calendar = self.timed[1]
        dates = cftime.num2date(seconds, time_units(calendar), calendar)
        return SplitSource(dates, lambda times: self.read(seconds[times], signs))
