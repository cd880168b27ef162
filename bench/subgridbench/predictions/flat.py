"""Predictions as ClimSim's flat arrays or as a Kaggle submission, and Kaggle's figure."""

import hashlib
import os
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.data.calendars import to_seconds
from subgridbench.data.split import Split
from subgridbench.data.store import Store
from subgridbench.errors import UserError, describe, listing
from subgridbench.predictions.files import NAMELESS
from subgridbench.predictions.labels import holds, role_of
from subgridbench.sources import tables
from subgridbench.sources.climsim import rows
from subgridbench.sources.climsim.raw import TIME_STEP, step_time
from subgridbench.sources.decoding import decoded
from subgridbench.tasks.climsim import TASK
from subgridbench.tasks.climsim_flat import LAYOUTS
from subgridbench.tasks.step import Batch

_KAGGLE = LAYOUTS["climsim-kaggle"].outputs
_UNSCORED_LEVELS = 12  # of the water and wind tendencies, where the cloud model does not reach

_Read = Callable[[NDArray[np.int64]], NDArray[Any]]


def is_table(source: object) -> bool:
    suffixes = (*tables.SUFFIXES, ".csv.gz", ".csv.zip")
    return isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(suffixes)


def flat_array(dataset: xr.Dataset, store: Store) -> xr.Variable | None:
    """The array of rows, in predictions that name no target. ClimSim's baselines call it `pred`."""
    arrays = {str(name): x.variable for name, x in dataset.data_vars.items() if x.ndim > 1}
    if set(dataset.data_vars) & set(store.targets):
        return None
    widths = [sum(sizes.values()) for sizes in _layouts(store)] if store.task is TASK else []
    wide = [name for name, x in arrays.items() if name == NAMELESS or x.shape[-1] in widths]
    wide = [name for name in wide if re.search("pred|hat", name.lower())] or wide
    if len(wide) > 1:
        raise UserError(
            f"Any of {listing(wide)} could hold the predictions. Keep one, or name it `pred`."
        )
    for name, labels in dataset[wide[0]].coords.items() if wide else ():
        if _is_shuffled(name, labels, dataset[wide[0]]):
            raise UserError(
                f"Flat rows are read by position, and their {name} is out of order. Sort them, "
                "or give an xarray Dataset with one array for each target."
            )
    return arrays[wide[0]] if wide else None


def _is_shuffled(name: Hashable, labels: xr.DataArray, array: xr.DataArray) -> bool:
    ordering = name in array.dims[:-1] or role_of(name, labels.variable) == "time"
    numbers = labels.ndim == 1 and (labels.dtype.kind in "fiu" or holds(labels.variable) == "time")
    return ordering and numbers and not pd.Index(labels.values).is_monotonic_increasing


class FlatPredictions:
    """Gives the scorer each span's predictions, and keeps the sums of Kaggle's figure."""

    members = None
    levels_are_labelled = False

    def __init__(
        self, read: _Read, sizes: dict[str, int], store: Store, scale: Path | None, *, partial: bool
    ) -> None:
        """`read` takes the numbers of the split's samples, time by time."""
        self.read, self.sizes = read, sizes
        self.targets = [name for name in store.targets if name in sizes]
        if not partial and (missing := [name for name in store.targets if name not in sizes]):
            raise UserError(
                f"The predictions have {sum(sizes.values())} columns, without {listing(missing)}. "
                "Score the others with --partial."
            )
        self.scale = np.ones(sum(sizes.values())) if scale is None else _read_scale(scale, sizes)
        self.weighted = scale is not None and scale.suffix != ".nc"
        self.whole = self.targets == [entry.name for entry in _KAGGLE] and (
            store.grid.levels == rows.LEVELS
        )
        self.digest = hashlib.sha256()
        self.origin: NDArray[np.float64] | None = None
        self.count, self.sums = 0, np.zeros((3, len(self.scale)))

    def __call__(self, times: slice, batch: Batch) -> dict[str, Tensor]:
        columns = len(batch) // (times.stop - times.start)
        given = self.read(np.arange(times.start * columns, times.stop * columns))
        # A column of weight zero holds no prediction. Its tendency is taken as zero.
        values = given * np.divide(1, self.scale, np.zeros_like(self.scale), where=self.scale != 0)
        self.digest.update(np.ascontiguousarray(values).data)
        if self.whole:
            truth = np.column_stack([batch.fields[name].double() for name in self.sizes])
            self.origin = truth[0] if self.origin is None else self.origin
            shifted, self.count = truth - self.origin, self.count + len(truth)
            self.sums += [shifted.sum(0), (shifted**2).sum(0), ((values - truth) ** 2).sum(0)]
        fields = rows.by_variable(values, self.sizes)
        return {name: torch.from_numpy(np.ascontiguousarray(fields[name])) for name in self.targets}

    def figures(self) -> dict[str, Any]:
        """For the result's `paper` section."""
        if not self.whole:
            return {}
        first, second, error = self.sums
        variance = second - first**2 / self.count
        r2 = np.where(variance > 0, 1 - error / np.where(variance > 0, variance, 1), error == 0)
        free = self.scale == 0
        if not self.weighted:
            for name, part in rows.by_variable(free, self.sizes).items():
                if TASK.variables[name].profile and name != "ptend_t":
                    part[:_UNSCORED_LEVELS] = True
        which = "of weight zero" if self.weighted else "of water and wind in the top 12 levels"
        finite = bool(np.isfinite(error).all())
        return {
            "kaggle_r2": {
                "paper": "Kaggle's LEAP competition",
                "description": f"the plain mean of 368 columns' unweighted R2, with the "
                f"{free.sum()} columns {which} counted as 1. Not the skill; not checked against "
                "Kaggle's scorer, nor on its hidden test set",
                "values": {"all columns": float(np.where(free, 1, r2).mean()) if finite else None},
                "reason": None if finite else "some predictions are not finite",
            }
        }


def _read_scale(path: Path, sizes: dict[str, int]) -> NDArray[np.float64]:
    if path.suffix == ".nc":
        scale = rows.flat_statistic(path, sizes)
    else:
        blocks = tables.read_blocks(path, rows.column_names(sizes))
        _, values = next(blocks, ([], np.empty((0, 0))))
        if not len(values) or (values != values[0]).any():
            raise UserError(
                f"{path} does not repeat one row of weights. Give sample_submission.csv."
            )
        scale = values[0]
    if not (np.isfinite(scale) & (scale >= 0)).all() or not scale.any():
        raise UserError(f"{path} has negative or missing factors, or only zeros. Check the file.")
    return scale


@contextmanager
def open_flat(
    source: Path | xr.Variable, store: Store, split: Split, scale: Path | None, *, partial: bool
) -> Iterator[FlatPredictions]:
    """From a table's path, or from an array."""
    if store.task is not TASK:
        raise UserError(
            f"The predictions are in a flat form, which only {TASK.name} has, and {store.label} is "
            f"{store.task.name}. Give one array for each target, under its name: in an xarray "
            "Dataset, a dict, or a netCDF, Zarr or .npz file."
        )
    if isinstance(source, xr.Variable):
        sizes, read = _array_sizes(source, store, split), _rows_of(source)
        yield FlatPredictions(read, sizes, store, scale, partial=partial)
        return
    path = source
    sizes = rows.sizes_of(_KAGGLE, store.grid.levels)
    with tables.numbered_rows([path], rows.column_names(sizes)) as table:
        number = _numbering(path, table, split)
        yield FlatPredictions(
            lambda which: table.read(number(which)), sizes, store, scale, partial=partial
        )


def _layouts(store: Store) -> list[dict[str, int]]:
    return [rows.sizes_of(e, store.grid.levels) for e in (LAYOUTS["climsim-v1"].outputs, _KAGGLE)]


def _array_sizes(array: xr.Variable, store: Store, split: Split) -> dict[str, int]:
    samples = (split.samples,), (len(split.seconds), len(split.scored))
    if array.dtype.kind != "f":
        raise UserError(f"The predictions are of type {array.dtype}. Give a table of floats.")
    for sizes in _layouts(store):
        if array.shape[:-1] in samples and array.shape[-1] == sum(sizes.values()):
            return sizes
    small, large = (sum(sizes.values()) for sizes in _layouts(store))
    raise UserError(
        f"The array of predictions has the shape {array.shape}. The {split.name} split of "
        f"{store.label} needs {split.samples} rows (step * {len(split.scored)} + column) of "
        f"{small} (v1) or {large} (v2) values. Check --split and the layout."
    )


def _rows_of(array: xr.Variable) -> _Read:
    """For consecutive samples of whole times, from (sample, value) or (time, column, value)."""
    width = array.shape[1] if array.ndim == 3 else 1

    def read(which: NDArray[np.int64]) -> NDArray[Any]:
        try:
            part = decoded(array[int(which[0]) // width : int(which[-1]) // width + 1].compute())
        except Exception as error:  # each back end has errors of its own
            raise UserError(
                f"The predictions cannot be read ({describe(error)}). Write them again."
            ) from None
        return np.asarray(part.values).reshape(len(which), -1)

    return read


def _numbering(path: Path, table: tables.Rows, split: Split) -> _Read:
    """train_N is Kaggle's own row, if the split lies in Kaggle's table. Else N counts from 0."""
    columns, (first, stride) = len(split.scored), rows.OFFICIAL["train"]
    steps, rest = np.divmod(split.seconds - to_seconds([step_time(first)])[0], stride * TIME_STEP)
    own = (
        table.prefix == "train"
        and not rest.any()
        and 0 <= steps[0] <= steps[-1] < rows.TRAINING_STEPS
    )
    if not own:
        steps = np.arange(len(steps))
    for step in steps:
        numbers = step * columns + np.arange(columns)
        for absent in numbers[~table.has(numbers)][:1]:
            raise UserError(
                f"{path} lacks the row {table.label(absent)}. The {split.name} split needs "
                f"{split.samples:,} rows, from {table.label(steps[0] * columns)} on."
            )
    if not own and (count := int((table.position >= 0).sum())) != split.samples:
        raise UserError(
            f"{path} has {count:,} rows, and the {split.name} split {split.samples:,}, so they are "
            "not the same samples. The truth of Kaggle's own test set is not public."
        )
    return lambda which: steps[which // columns] * columns + which % columns
