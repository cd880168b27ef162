"""What a reader of an outside format hands to the writer, and the checks that it must pass."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.data.metadata import Description
from subgridbench.data.units import convert
from subgridbench.errors import UserError, unknown
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.tasks.definition import Task, Variable

MAX_COLUMNS = 2_000_000
MAX_LEVELS = 1000

PLACES = {
    "latitude": Variable("latitude", "degrees_north", "latitude", False, (-90, 90)),
    "longitude": Variable("longitude", "degrees_east", "longitude", False, (-360, 720)),
    "area": Variable("area", "m2", "column area, the weight of a column", False, (1e-30, 1e30)),
}


@dataclass(frozen=True)
class SplitSource:
    """A split that is read a few times at a time.

    `read(times)` gives the task's variables on (time, column[, level]), each with `units`, and
    `latitude`, `longitude` and `area` on (column) or (time, column). It may add an integer `column`
    coordinate, a boolean `scored` (column), and `neighbours` (column, 3, 3): the positions of the
    columns around each scored one, south to north and then west to east.
    """

    times: Any
    """Ascending dates, as datetime64 or cftime values."""
    read: Callable[[slice], xr.Dataset]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "SplitSource":
        """From a dataset in memory or backed by dask."""
        dataset = (
            dataset if dataset.indexes["time"].is_monotonic_increasing else dataset.sortby("time")
        )
        return cls(dataset["time"].values, lambda times: dataset.isel(time=times).compute())


@dataclass(frozen=True)
class Source:
    description: Description
    grid: VerticalGrid
    """In the order of the data's levels, top or bottom first."""
    splits: Mapping[str, SplitSource]
    key: str | None = None
    """Changes whenever the values might. A write resumes only under an equal key."""
    prepare: Callable[[], None] | None = None
    """Work to do before the first read, once the store's scratch folder is there."""


def top_first(grid: VerticalGrid) -> tuple[VerticalGrid, bool]:
    """The grid in the store's order, and whether that reverses it."""
    sizes = {grid.levels, len(grid.b_mid), len(grid.a_interface) - 1, len(grid.b_interface) - 1}
    if len(sizes) != 1 or not 0 < grid.levels <= MAX_LEVELS:
        raise UserError(
            f"The vertical grid needs 1 to {MAX_LEVELS} levels, and one more interface than levels."
        )
    flipped = bool(grid.nominal_layer_mass.sum() < 0)
    grid = grid.reversed() if flipped else grid
    if not (grid.nominal_layer_mass > 0).all() or not (np.diff(grid.nominal_pressure) > 0).all():
        raise UserError("The levels are not in order of pressure. Sort them, without repeats.")
    return grid, flipped


def clean(
    block: xr.Dataset, task: Task, levels: int, flipped: bool, when: Callable[[int], str]
) -> dict[str, NDArray[np.float32]]:
    """A block's variables and places as the store holds them. `when` names a row's time."""
    for name in map(str, block.data_vars):
        if name not in {*task.variables, *PLACES, "neighbours", "scored"}:
            raise unknown(f"{task.name} variable", name, task.variables)
    if missing := [name for name in PLACES if name not in block.variables]:
        raise UserError(f"The source has no {', '.join(missing)}. Each column needs them.")
    cleaned = {}
    for name, variable in {**task.variables, **PLACES}.items():
        if name not in block.variables:
            continue
        array = block.variables[name]
        dims = ("time", "column", "level")[: 2 + variable.profile]
        dims = ("column",) if name in PLACES and array.dims == ("column",) else dims
        if set(array.dims) != set(dims) or array.sizes.get("level", levels) != levels:
            raise UserError(
                f"{name} has the shape {dict(array.sizes)}. It needs the dimensions "
                f"{', '.join(dims)}{f', with {levels} levels' if variable.profile else ''}."
            )
        values = array.transpose(*dims).values
        if name not in PLACES:
            values = convert(values, array.attrs.get("units"), variable.units, name)
        _check_range(variable, values, when if len(dims) > 1 else lambda row: f"column {row}")
        values = values % 360 if name == "longitude" else values
        values = values[..., ::-1] if flipped and variable.profile else values
        # Adding zero turns -0.0 into 0.0, which the fingerprint would tell apart.
        cleaned[name] = np.ascontiguousarray(values, np.float32) + np.float32(0)
    return cleaned


def _check_range(variable: Variable, values: NDArray[Any], where: Callable[[int], str]) -> None:
    largest = float(np.finfo(np.float32).max)
    low, high = max(variable.plausible[0], -largest), min(variable.plausible[1], largest)
    if low <= values.min() and values.max() <= high:
        return
    position = tuple(np.argwhere(~((values >= low) & (values <= high)))[0])
    value, place = values[position], where(int(position[0]))
    if not np.isfinite(value):
        raise UserError(
            f"{variable.name} is {value} at {place}. Fix the source, or leave that part out."
        )
    raise UserError(
        f"{variable.name} is {value:.6g} {variable.units} at {place}, outside the plausible "
        f"{low:g} to {high:g}. Check its units and fill values."
    )
