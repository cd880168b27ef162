"""Any netCDF, Zarr or npz source, through a YAML file of names and units."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.calendars import time_units, to_seconds, to_text
from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store
from subgridbench.data.units import convert
from subgridbench.errors import UserError, describe, listing
from subgridbench.physics.constants import GRAVITY
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.files import File, stamp
from subgridbench.sources.coarsen.levels import from_mid_levels
from subgridbench.sources.coarsen.splits import Seconds, cut_times
from subgridbench.sources.mapped_files import Held, find, open_mapped
from subgridbench.sources.mapping import Given, Mapping, Named, read_mapping
from subgridbench.sources.relevel import centred, on_levels_of
from subgridbench.sources.stencil import rectangular_stencil
from subgridbench.tasks import get_task

_PLACE_AXES = {
    "latitude": ("y", "x", "column"),
    "longitude": ("x", "y", "column"),
    "area": ("y", "x", "column"),
}

Array = NDArray[np.float64]
_Index = dict[int, tuple[Held, int]]


@dataclass(frozen=True)
class _Reader:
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
        try:
            calendar = time.calendar or clock.variable.attrs.get("calendar", "standard")
            dates = cftime.num2date(np.ravel(clock.load().values), clock.units or "", calendar)
        except (ValueError, OverflowError) as error:
            raise UserError(
                f"{clock.label} does not hold dates ({describe(error)}). Give `time` units such "
                "as 'hours since 2000-01-01' in the mapping."
            ) from None
        if others or len(dates) != held.variable.sizes.get("time", 1):
            raise UserError(
                f"{clock.label} is not the time of {held.label}. Give each file its own."
            )
        return to_seconds(dates)

    @cached_property
    def timed(self) -> tuple[dict[str, _Index], str]:
        """For each variable, where each time is; and the calendar."""
        indexes: dict[str, _Index] = {}
        calendars = set()
        # Times not known to follow each other are set apart, so that no rollout joins them.
        step = round(self.mapping.time_step) * (1 if self.mapping.consecutive else 2)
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
                if name != "area" and "deg" not in (held.units or "degrees").lower():
                    raise UserError(f"{held.label} is in {held.units}. Give degrees, with `scale`.")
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

    def read(self, seconds: Seconds) -> xr.Dataset:
        places = {name: ("column", self._columns(values)) for name, values in self.places.items()}
        block, task = xr.Dataset(coords=places), get_task(self.mapping.task)
        for name, index in self.timed[0].items():
            variable, rows = task.variables[name], []
            expected = self.sizes | ({"level": self.grid.levels} if variable.profile else {})
            for held, row in map(index.__getitem__, seconds.tolist()):
                values = held.load(time=row)
                if dict(values.sizes) != expected:
                    raise UserError(
                        f"{held.label} has the shape {dict(values.sizes)} at one time, and needs "
                        f"{expected}. Check `pressure`, and `axes` or `dimensions`, in the mapping."
                    )
                if held.units is None:
                    raise UserError(f"{held.label} has no units. Give them in the mapping.")
                rows.append(convert(self._columns(values), held.units, variable.units, held.label))
            dims = ("time", "column", "level")[: 2 + variable.profile]
            block[name] = dims, np.stack(rows), {"units": variable.units}
        wants_stencil = any(track.stencil for track in task.tracks.values())
        if wants_stencil and self.order and min(self.sizes.values()) >= 3:
            shape = self.sizes["y"], self.sizes["x"]
            block = block.assign(rectangular_stencil(*shape, periodic=self.mapping.periodic))
        return block

    def split(self, seconds: Seconds) -> SplitSource:
        calendar = self.timed[1]
        dates = cftime.num2date(seconds, time_units(calendar), calendar)
        return SplitSource(dates, lambda times: self.read(seconds[times]))


def _by_file(mapping: Mapping, files: Sequence[File]) -> dict[str, tuple[_Reader, Seconds]]:
    splits, start, taken = {}, 0, set[str]()
    for name, pattern in mapping.splits.items():
        own = [file for file in files if fnmatch(file.name, str(pattern))]
        if not own or taken & {file.name for file in own}:
            fault = "another split's file" if own else "nothing"
            raise UserError(
                f"The pattern '{pattern}' of {name} matches {fault} among "
                f"{listing(file.name for file in files)}. Correct it in the mapping."
            )
        reader = _Reader(mapping, own, files, start)
        splits[str(name)], start = (reader, reader.seconds), int(reader.seconds[-1]) + 30 * 86400
        taken.update(file.name for file in own)
    return splits


def _by_time(mapping: Mapping, files: Sequence[File]) -> dict[str, tuple[_Reader, Seconds]]:
    reader = _Reader(mapping, files, files)
    shares: dict[str, float] = {
        n: float(mapping.splits[n]) for n in ("train", "val", "test") if n in mapping.splits
    }
    cut = {"test": reader.seconds} if len(shares) == 1 else cut_times(reader.seconds, shares, 0)
    if cut is None:
        raise UserError(
            f"{len(reader.seconds)} times are too few for these splits, with two days between "
            "them. Give more times, or leave out `splits`."
        )
    return {name: (reader, seconds) for name, seconds in cut.items()}


@contextmanager
def import_source(paths: Sequence[Path], name: str, like: Store | None) -> Iterator[Source]:
    maps = [path for path in paths if path.suffix.lower() in (".yaml", ".yml")]
    if len(maps) != 1 or len(paths) < 2:
        raise UserError("Give one mapping (.yaml), and then the netCDF, Zarr or npz sources.")
    mapping = read_mapping(maps[0])
    with open_mapped([path for path in paths if path not in maps], mapping) as files:
        parts = (_by_file if isinstance(mapping.splits["test"], str) else _by_time)(mapping, files)
        grid = parts["test"][0].grid
        if any(reader.grid != grid for reader, _ in parts.values()):
            raise UserError("The splits' files differ in their levels. Give files of one grid.")
        notes = ["Columns have equal weight: the mapping gives no area."] * (mapping.area is None)
        notes += ["The source has no times, so its dates are only labels."] * (mapping.time is None)
        description = Description(
            name=name,
            task=mapping.task,
            provenance=f"{listing((file.name for file in files), 2)}, mapped by {maps[0].name}",
            licence=mapping.licence,
            time_step=mapping.time_step,
            notes=notes,
        )
        splits: dict[str, SplitSource] = {
            split: reader.split(seconds)
            for split, (reader, seconds) in parts.items()
            if like is None or split == "test"
        }
        key = (identity := stamp(files)) and identity + mapping.model_dump_json()
        yield on_levels_of(Source(description, grid, splits, key), like)
