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
from subgridbench.predictions.files import PredictionSource, open_predictions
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
                "does, or score a part with --partial."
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
        assumed = [text for role, text in _POSITIONS.items() if role in self.axes.by_position]
        text = "Some axes of the predictions have no coordinates, so they were read by position"
        return [f"{text}: {', '.join(assumed)}."] if assumed else []

    def _reader(self, name: str, sizes: dict[str, int]) -> _Read:
        array = self.dataset.variables[name]
        if array.dtype.kind not in "fiu":
            raise UserError(f"The predictions of {name} are of type {array.dtype}. Give numbers.")
        dims = dict(zip(sizes, array.dims, strict=True))
        levels = self.axes.levels(sizes["level"]) if "level" in sizes else np.arange(1)

        def load(role: str, rows: Any) -> NDArray[Any]:
            """As (member, the rows of `role`, all that is left, level)."""
            try:
                part = array.isel({dims[role]: rows}).compute()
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
        dtype = self.dataset[name].dtype
        ordered = np.memmap(self.scratch / name, dtype, "w+", shape=shape)
        for start in range(0, size, 4 * SAMPLES_PER_CHUNK):
            rows = slice(start, start + 4 * SAMPLES_PER_CHUNK)
            wanted = places[rows] >= 0
            ordered[:, places[rows][wanted]] = load("sample", rows)[:, wanted, 0]
        return lambda times: np.array(ordered[:, times.start * width : times.stop * width])

    def __call__(self, times: slice, batch: Batch) -> dict[str, Tensor]:
        values = {name: self._read(name, times, batch) for name in self.targets}
        if times.start == 0 and "level" in self.axes.by_position:
            self._check_way_up(values, batch)
        return values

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

    def _check_way_up(self, values: dict[str, Tensor], batch: Batch) -> None:
        """Refuse unlabelled levels that match the truth well upside down, and badly as they are."""
        matches = []
        for name in (name for name in values if self.store.task.variables[name].profile):
            guess = values[name].mean(0) if self.members else values[name]
            truth = batch.fields[name].double()
            pair = [
                torch.cosine_similarity(g.flatten(), truth.flatten(), 0, 1e-300)
                for g in (guess, guess.flip(-1))
            ]
            matches.append(torch.stack(pair))
        given, turned = torch.stack(matches).nanmean(0).tolist()
        if turned > max(0.3, given + 0.2):
            raise UserError(
                "The predictions have no pressures for their levels, and appear to be upside "
                "down: they match the truth far better with the levels reversed. Put the top "
                "level first, or add a coordinate `level` in hPa."
            )


@contextmanager
def open_aligned(
    source: PredictionSource, store: Store, split: Split, *, partial: bool
) -> Iterator[AlignedPredictions]:
    with open_predictions(source) as dataset, scratch_folder() as scratch:
        aligned = AlignedPredictions(dataset, store, split, scratch, partial=partial)
        with closing(aligned):
            yield aligned
