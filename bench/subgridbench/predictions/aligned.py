"""Named arrays of predictions, aligned with a split and converted to its units."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.data.split import SAMPLES_PER_CHUNK, Split, mirror_sign
from subgridbench.data.store import Store
from subgridbench.data.units import convert, convert_water
from subgridbench.errors import UserError, describe, listing
from subgridbench.locations import scratch_folder
from subgridbench.predictions.axes import Axes
from subgridbench.predictions.labels import role_of
from subgridbench.sources.decoding import decoded
from subgridbench.tasks.step import Batch

_Read = Callable[[slice], NDArray[Any]]
"""Gives the split's samples at some of its times, as (member, sample, level)."""

_ORDER = ("member", "sample", "time", "column", "latitude", "longitude", "level")
_POSITIONS = {
    "time": "times in the split's order",
    "column": "columns in the split's order",
    "level": "the top level first",
}


class AlignedPredictions:
    """Every sample of the split must be there. Other times and columns are passed over."""

    def __init__(
        self, dataset: xr.Dataset, store: Store, split: Split, scratch: Path, *, partial: bool
    ) -> None:
        self.dataset, self.store, self.split, self.scratch = dataset, store, split, scratch
        self.targets = [name for name in store.targets if name in dataset.data_vars]
        missing = [name for name in store.targets if name not in self.targets]
        if missing and not (partial and self.targets):
            raise UserError(
                f"The predictions lack {listing(missing)}; they hold "
                f"{listing(dataset.data_vars) or 'no variable'}. Name each target as `data info` "
                "does, in an xarray Dataset or a dict of arrays, or score a part with --partial."
            )
        self.axes = Axes(dataset, store, split)
        roles = {name: self.axes.roles(name) for name in self.targets}
        sizes = {n: dict(zip(roles[n], dataset[n].shape, strict=True)) for n in self.targets}
        members = {name: own.get("member", 1) for name, own in sizes.items()}
        if len(set(members.values())) > 1:
            counts = listing(f"{name} has {count}" for name, count in members.items())
            raise UserError(f"The targets need the same number of ensemble members: {counts}.")
        self.members = count if (count := members[self.targets[0]]) > 1 else None
        self._readers = {name: self._reader(name, sizes[name]) for name in self.targets}
        self.digest = hashlib.sha256()
        """Of the values read so far."""

    def close(self) -> None:
        """Let go of the temporary files, which Windows cannot delete while they are mapped."""
        self._readers.clear()

    @property
    def warnings(self) -> list[str]:
        found = list(dict.fromkeys(self.axes.doubts))
        if assumed := [text for role, text in _POSITIONS.items() if role in self.axes.by_position]:
            found.append(
                "Some axes of the predictions have no coordinates, so they were read by position: "
                f"{', '.join(assumed)}."
            )
        absent = [name for name in self.store.targets if name not in self.targets]
        known = {*self.store.task.variables, "neighbours", "scored"}
        arrays = self.dataset.data_vars.items()
        if absent and (
            left := [
                n for n, x in arrays if n not in known and x.ndim and not role_of(n, x.variable)
            ]
        ):
            found.append(
                f"The predictions lack {listing(absent)}, and hold {listing(left)}, which is not "
                "scored. Name each target as `data info` does."
            )
        return found

    @property
    def levels_are_labelled(self) -> bool:
        return "level" not in self.axes.by_position

    def _reader(self, name: str, sizes: dict[str, int]) -> _Read:
        array = self.dataset.variables[name]
        if array.dtype.kind not in "fiu":
            raise UserError(f"The predictions of {name} are of type {array.dtype}. Give numbers.")
        dims = dict(zip(sizes, array.dims, strict=True))
        levels = self.axes.levels(sizes["level"]) if "level" in sizes else np.arange(1)

        def load(role: str, rows: Any) -> NDArray[Any]:
            """As (member, the rows of `role`, all that is left, level)."""
            try:
                part = decoded(array.isel({dims[role]: rows}).compute())
            except Exception as error:  # each back end has errors of its own
                raise UserError(
                    f"The predictions of {name} cannot be read ({describe(error)}). "
                    "Write them again."
                ) from None
            values = part.transpose(*(dims[each] for each in _ORDER if each in dims)).values
            shape = sizes.get("member", 1), part.sizes[dims[role]], -1, sizes.get("level", 1)
            return np.asarray(values.reshape(shape).take(levels, -1))

        if "sample" in sizes:
            return self._unstacked(name, load, sizes["sample"], len(levels))
        rows = self.axes.times(sizes["time"])
        columns = self.axes.columns(sizes["column"]) if "column" in sizes else self.axes.grid()

        def read(times: slice) -> NDArray[Any]:
            values = load("time", rows[times]).take(columns, 2)
            return values.reshape(len(values), -1, len(levels))

        return read

    def _unstacked(
        self, name: str, load: Callable[[str, slice], NDArray[Any]], size: int, levels: int
    ) -> _Read:
        """Samples may be shuffled, so they are sorted into a temporary file in one pass."""
        places, width = self.axes.samples(size), len(self.split.scored)
        shape = self.members or 1, self.split.samples, levels
        dtype = np.promote_types(self.dataset[name].dtype, np.float32)  # to hold NaN
        ordered = np.memmap(self.scratch / name, dtype, "w+", shape=shape)
        for start in range(0, size, 4 * SAMPLES_PER_CHUNK):
            rows = slice(start, start + 4 * SAMPLES_PER_CHUNK)
            wanted = places[rows] >= 0
            ordered[:, places[rows][wanted]] = load("sample", rows)[:, wanted, 0]
        return lambda times: np.array(ordered[:, times.start * width : times.stop * width])

    def __call__(self, times: slice, batch: Batch) -> dict[str, Tensor]:
        return {name: self._read(name, times, batch) for name in self.targets}

    def _read(self, name: str, times: slice, batch: Batch) -> Tensor:
        task = self.store.task
        variable, values = task.variables[name], self._readers[name](times)
        units = self.dataset.variables[name].attrs.get("units", variable.units)
        conversion = convert_water if name in task.precipitation else convert
        values = np.ascontiguousarray(conversion(values, units, variable.units, name), np.float64)
        self.digest.update(values.data)
        flat = torch.from_numpy(values if variable.profile else values[..., 0])
        if name in task.mirrored:
            flat = mirror_sign(flat.movedim(1, 0), batch.columns.latitude).movedim(0, 1)
        return flat if self.members else flat[0]


@contextmanager
def open_aligned(
    dataset: xr.Dataset, store: Store, split: Split, *, partial: bool
) -> Iterator[AlignedPredictions]:
    with scratch_folder() as scratch:
        aligned = AlignedPredictions(dataset, store, split, scratch, partial=partial)
        with closing(aligned):
            yield aligned
