"""Predictions in netCDF or Zarr, aligned with a split by their labels."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.data.calendars import to_seconds, to_text
from subgridbench.data.split import Split, mirror_sign
from subgridbench.data.store import Store
from subgridbench.data.units import convert
from subgridbench.errors import UserError, describe, listing
from subgridbench.sources.netcdf import check_whole
from subgridbench.tasks.step import Batch

PredictionSource = str | os.PathLike[str] | xr.Dataset

_ALIASES = {"ncol": "column", "lev": "level"}
_MEND = "Build the predictions on the coordinates of subgridbench.open_dataset(DATA, SPLIT)."


@contextmanager
def open_predictions(source: PredictionSource) -> Iterator[xr.Dataset]:
    if isinstance(source, xr.Dataset):
        yield source
        return
    path = Path(source).expanduser()
    if not path.is_dir():
        check_whole(path)
    try:
        options: dict[str, Any] = {"consolidated": False} if path.is_dir() else {}
        dataset = xr.open_dataset(
            path,
            engine="zarr" if path.is_dir() else "netcdf4",
            cache=False,
            decode_times=xr.coders.CFDatetimeCoder(use_cftime=True),
            decode_timedelta=False,
            **options,
        )
    except Exception as error:  # each back end has errors of its own
        raise UserError(
            f"{path} cannot be read as netCDF or Zarr ({describe(error)}). "
            "Write it with xarray's to_netcdf or to_zarr."
        ) from None
    with dataset:
        yield dataset


class AlignedPredictions:
    """Every sample of the split must be there. Other times and columns are passed over."""

    def __init__(self, dataset: xr.Dataset, store: Store, split: Split, *, partial: bool) -> None:
        renames = {a: b for a, b in _ALIASES.items() if a in dataset.dims and b not in dataset.dims}
        self.dataset, self.store = dataset.rename(renames), store
        self.targets = [name for name in store.targets if name in dataset.data_vars]
        missing = [name for name in store.targets if name not in self.targets]
        if missing and not (partial and self.targets):
            raise UserError(
                f"The predictions lack {listing(missing)}; they hold "
                f"{listing(dataset.data_vars) or 'no variable'}. Name each target as `data info` "
                "does, or score a part with --partial."
            )
        self.members = self.dataset.sizes.get("member")
        if self.members == 1:
            self.dataset, self.members = self.dataset.squeeze("member", drop=True), None
        for name in self.targets:
            if set(self.dataset[name].dims) != set(self._dims(name)):
                raise UserError(
                    f"{name} has the dimensions ({listing(self.dataset[name].dims)}), and needs "
                    f"({listing(self._dims(name))}). {_MEND}"
                )
        self.times = self._times(split)
        wanted = split.array("column")[:][split.scored]
        self.columns = _positions("column", self._labels("column"), wanted, str)
        self._check_places(split)
        profiles = any(store.task.variables[name].profile for name in self.targets)
        self.levels = self._levels() if profiles else None
        self.digest = hashlib.sha256()
        """Of the values read so far."""

    def _dims(self, name: str) -> list[str]:
        level = ["level"] if self.store.task.variables[name].profile else []
        return [*(["member"] if self.members else []), "time", "column", *level]

    def _labels(self, dim: str) -> NDArray[Any]:
        if dim not in self.dataset.coords:
            raise UserError(f"The predictions have no '{dim}' coordinate to align by. {_MEND}")
        return self.dataset[dim].values

    def _times(self, split: Split) -> NDArray[np.intp]:
        seconds, calendar = to_seconds(self._labels("time"))
        if calendar != self.store.metadata.calendar:
            raise UserError(
                f"The predictions use the calendar {calendar}, and the dataset "
                f"{self.store.metadata.calendar}. {_MEND}"
            )
        return _positions("time", seconds, split.seconds, lambda time: to_text(time, calendar))

    def _check_places(self, split: Split) -> None:
        """Catch columns that were reordered and then numbered afresh."""
        for name in ("latitude", "longitude"):
            if name in self.dataset.variables and self.dataset[name].dims == ("column",):
                own = split.place(name, slice(0, 1))[0, split.scored]
                apart = (self.dataset[name].values[self.columns] - own + 180) % 360 - 180
                if not (np.abs(apart) < 0.01).all():
                    raise UserError(
                        f"The predictions' {name} is not the dataset's for the same column "
                        f"numbers. {_MEND}"
                    )

    def _levels(self) -> NDArray[np.intp]:
        labels, wanted = self._labels("level"), self.store.grid.nominal_pressure / 100
        if labels.dtype.kind not in "fiu":
            raise UserError(f"The predictions' levels are not pressures in hPa. {_MEND}")
        given = convert(labels, self.dataset["level"].attrs.get("units", "hPa"), "hPa", "level")
        nearest = wanted[np.abs(given[:, None] - wanted).argmin(1)]
        snapped = np.where(np.isclose(given, nearest, rtol=1e-4, atol=0), nearest, given)
        return _positions("level", snapped, wanted, lambda level: f"{level:.6g} hPa")

    def __call__(self, times: slice, batch: Batch) -> dict[str, Tensor]:
        return {name: self._read(name, times, batch) for name in self.targets}

    def _read(self, name: str, times: slice, batch: Batch) -> Tensor:
        array, variable = self.dataset.variables[name], self.store.task.variables[name]
        try:
            values = array.isel(time=self.times[times]).load().transpose(*self._dims(name)).values
        except Exception as error:
            raise UserError(
                f"The predictions of {name} cannot be read ({describe(error)}). Write them again."
            ) from None
        if values.dtype.kind not in "fiu":
            raise UserError(f"The predictions of {name} are of type {values.dtype}. Give numbers.")
        axis = 1 if self.members else 0
        values = values.take(self.columns, axis + 1)
        if variable.profile and self.levels is not None:
            values = values.take(self.levels, -1)
        values = convert(values, array.attrs.get("units", variable.units), variable.units, name)
        values = np.ascontiguousarray(values, np.float64)
        self.digest.update(values.data)
        flat = torch.from_numpy(values).flatten(axis, axis + 1)
        if name not in self.store.task.mirrored:
            return flat
        return mirror_sign(flat.movedim(axis, 0), batch.columns.latitude).movedim(0, axis)


def _positions(dim: str, given: NDArray[Any], wanted: NDArray[Any], show: Any) -> NDArray[np.intp]:
    index = pd.Index(given)
    if not index.is_unique:
        raise UserError(
            f"The predictions repeat the {dim} {show(index[index.duplicated()][0])}. "
            "Give each once."
        )
    positions = index.get_indexer(pd.Index(wanted))
    if absent := wanted[positions < 0].tolist():
        raise UserError(
            f"The predictions lack {len(absent)} of the split's {len(wanted)} {dim}s: "
            f"{listing(map(show, absent), 3)}. {_MEND}"
        )
    return np.asarray(positions)
