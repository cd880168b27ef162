"""Finding the times of a file."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import cftime
import numpy as np

from subgridbench.data.units import convertible
from subgridbench.errors import UserError
from subgridbench.sources.coarsen.mesh import Index
from subgridbench.sources.files import File
from subgridbench.sources.times import (
    Seconds,
    are_date_numbers,
    are_stamps,
    decode_times,
    split_units,
)

_NAMED_TIME = re.compile(r"(valid_|x)?times?|date(time)?|t", re.IGNORECASE)
_OTHER_TIME = re.compile("written|initial|start|creat|ref|base", re.IGNORECASE)

# The forms of a time, from the most to the least trusted.
_DATES, _STAMPS, _NUMBERS, _ELAPSED = range(4)


@dataclass(frozen=True)
class Times:
    dim: Hashable | None
    seconds: Seconds
    calendar: str
    rows: Index
    """Where each is along `dim`."""
    dated: bool = True
    """False if the file only counts from the start of the run."""
    name: Hashable | None = None
    """Of the variable that holds them."""

    def among(self, chosen: Seconds) -> "Times":
        kept = np.isin(self.seconds, chosen)
        return replace(self, seconds=self.seconds[kept], rows=self.rows[kept])


def calendar_of(file: File, name: Hashable) -> str | None:
    """MPAS states it for the whole file."""
    own = file.attribute(name, "calendar") or file.attribute(name, "calendar_type")
    return own or str(file.dataset.attrs.get("config_calendar_type", "")) or None


def by_time_axis(file: File) -> list[File]:
    """A file whose instantaneous fields and means have a time axis each, as one file for each."""
    variables = file.dataset.variables
    axes = {dim for dim in file.dataset.dims if dim in variables and _form(file, dim) == _DATES}
    used = {frozenset(axes.intersection(v.dims)) for v in variables.values() if v.ndim > 2}
    used.discard(frozenset())
    if len(used) < 2 or any(len(own) > 1 for own in used):
        return [file]
    return [
        replace(file, dataset=file.dataset.drop_dims(axes - own)) for own in sorted(used, key=str)
    ]


def find_times(file: File) -> Times | None:
    variables = file.dataset.variables
    forms = {name: form for name in variables if (form := _form(file, name)) is not None}
    if not forms:
        return None

    def doubt(name: Hashable) -> tuple[int, ...]:
        """A forecast has the time of its start too."""
        scalar = variables[name].ndim == 0
        return scalar, forms[name], name != "valid_time", name != "time"

    name = min(forms, key=doubt)
    variable, units = file.load(str(name), {}), file.attribute(name, "units")
    dims = variable.dims[:-1] if variable.dtype == "S1" else variable.dims
    if sum(variable.sizes[dim] > 1 for dim in dims) > 1:
        raise UserError(
            f"{file.label(name)} has the dimensions {dict(variable.sizes)}: the file holds several "
            "forecasts. Select one start time, or one step."
        )
    seconds, calendar = decode_times(
        variable.values, units, calendar_of(file, name), file.label(name)
    )
    if name == "date" and "datesec" in variables:  # CAM's seconds of the day
        seconds = seconds + np.ravel(file.load("datesec", {}).values).astype(np.int64)
    dim = max(dims, key=variable.sizes.__getitem__, default=None)
    return Times(dim, seconds, calendar, np.arange(len(seconds)), forms[name] != _ELAPSED, name)


def find_bounds(file: File, times: Times) -> Seconds | None:
    """The start and the end of each time's interval, as (time, 2), if the file states them."""
    name = file.attribute(times.name, "bounds")
    if name not in file.dataset.variables:
        return None
    edges = file.load(name, {}).transpose(times.dim, ..., missing_dims="ignore")
    if edges.size != 2 * len(times.seconds):
        return None
    units = file.attribute(name, "units")
    units = units if split_units(units)[1] else file.attribute(times.name, "units")
    calendar = calendar_of(file, times.name)
    seconds, _ = decode_times(edges.values.ravel(), units, calendar, file.label(name))
    return np.sort(seconds.reshape(-1, 2))


def _form(file: File, name: Hashable) -> int | None:
    variable, units = file.dataset.variables[name], file.attribute(name, "units")
    kind = variable.dtype.kind
    if not variable.size or variable.ndim > 1 + (name == "valid_time" or variable.dtype == "S1"):
        return None
    if kind == "M" or (kind in "iuf" and split_units(units)[1]):
        return _DATES
    if kind in "SUOT":
        first = file.load(str(name), {dim: slice(1) for dim in variable.dims[:1] * (kind != "S")})
        if isinstance(first.values.flat[0], cftime.datetime):
            return _DATES
        return _STAMPS if are_stamps(first.values) and not _OTHER_TIME.search(str(name)) else None
    if not _NAMED_TIME.fullmatch(str(name)) and file.attribute(name, "axis") != "T":
        return None
    if name == "date" and "datesec" in file.dataset.variables:
        return _NUMBERS
    if are_date_numbers(file.load(str(name), {}).values, units):
        return _NUMBERS
    return _ELAPSED if convertible(units, "s") else None
