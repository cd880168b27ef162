"""A split as an xarray dataset."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from subgridbench.data.store import Data, Store, open_store
from subgridbench.physics.constants import GRAVITY, REFERENCE_PRESSURE
from subgridbench.physics.vertical import Columns


def open_dataset(data: Data, split: str = "test") -> xr.Dataset:
    """Open one split of a dataset lazily, with its derived inputs and `layer_mass`.

    Values are as stored: in physical units, and not mirrored in the south. Unlike with
    `xarray.open_zarr`, a missing or damaged chunk is an error and never NaN.

    Args:
        data: The name of a dataset, or the path or URL of a store.
        split: "train", "val" or "test"; some datasets also have "rollout".

    Returns:
        Each variable on (time, column[, level]), with the top level first.

    Raises:
        UserError: If the dataset is unknown, is not prepared yet, or lacks that split.

    Examples:
        >>> train = sb.open_dataset("aquaplanet-mini", "train")
        >>> print(train.Q1.mean(("time", "column")).values)
    """
    store = open_store(data)
    store.split(split)
    dataset = xr.open_zarr(store.root.store, group=split, zarr_format=3)
    template = next(iter(dataset.data_vars.values())).isel(
        level=0, drop=True, missing_dims="ignore"
    )
    surface = dataset.get(store.task.surface_pressure)
    if surface is None:
        surface = xr.full_like(template, REFERENCE_PRESSURE, np.float32)
    for name in store.available:
        if name not in dataset:
            dataset[name] = _derive(store, dataset, surface, name)
    a, b = (
        xr.DataArray(np.diff(edges) / GRAVITY, dims="level")
        for edges in (store.grid.a_interface, store.grid.b_interface)
    )
    layer_mass = (surface * b + a).astype(np.float32).drop_attrs(deep=False)
    dataset.coords["layer_mass"] = layer_mass.assign_attrs(units="kg m-2", long_name="layer mass")
    keys = {"name", "task", "fingerprint", "licence", "provenance", "time_step"}
    # What users derive from this must save as netCDF, which has no booleans or Zarr codecs.
    simulated = int(store.metadata.simulated)
    return dataset.drop_encoding().assign_attrs(
        store.metadata.model_dump(include=keys), simulated=simulated
    )


def _derive(store: Store, dataset: xr.Dataset, surface: xr.DataArray, name: str) -> xr.DataArray:
    rule, variable = store.task.derived[name], store.task.variables[name]
    grid, time_step = store.grid, store.metadata.time_step

    def compute(*arrays: Any) -> Any:
        shape = arrays[0].shape
        pressure, latitude, *needs = (
            torch.tensor(np.broadcast_to(a, shape) if a.ndim <= 2 else a).flatten(0, 1)
            for a in arrays
        )
        columns = Columns(grid, time_step, pressure, latitude, torch.ones_like(latitude))
        values = rule.compute(dict(zip(rule.needs, needs, strict=True)), columns)
        return values.unflatten(0, shape).numpy()

    arrays = [surface, dataset["latitude"], *(dataset[need] for need in rule.needs)]
    derived: xr.DataArray = xr.apply_ufunc(
        compute,
        *arrays,
        input_core_dims=[["level"] if "level" in array.dims else [] for array in arrays],
        output_core_dims=[["level"] if variable.profile else []],
        dask="parallelized",
        output_dtypes=[np.float32],
    )
    derived.attrs = {"long_name": variable.long_name, "units": variable.units}
    return derived
