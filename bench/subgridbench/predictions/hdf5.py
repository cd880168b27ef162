"""Plain HDF5 files, as h5py writes them. The netCDF library crashes on some, such as float16."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from subgridbench.errors import UserError, describe


class _Array(BackendArray):
    def __init__(self, stored: h5py.Dataset) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape, stored.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self.stored.__getitem__
        )


@contextmanager
def open_plain_hdf5(path: Path) -> Iterator[xr.Dataset | None]:
    """Its arrays, in any group, by their last names. None for a netCDF file, which is HDF5 too."""
    found: list[h5py.Dataset] = []
    try:
        file = h5py.File(path, "r")
        file.visititems(lambda _, x: found.append(x) if isinstance(x, h5py.Dataset) else None)
    except (OSError, RuntimeError, KeyError) as error:
        raise UserError(f"{path} cannot be opened ({describe(error)}). Write it again.") from None
    with file:
        if "_NCProperties" not in file.attrs and not any(stored.is_scale for stored in found):
            yield _dataset(path, [stored for stored in found if stored.shape])
            return
    yield None


def _dataset(path: Path, arrays: list[h5py.Dataset]) -> xr.Dataset:
    variables, places = {}, dict[str, str]()
    for stored in arrays:
        name = stored.name.rpartition("/")[2]
        if places.setdefault(name, stored.name) != stored.name:
            raise UserError(
                f"{path} holds both {places[name]} and {stored.name}. Save the predictions of one "
                "split by themselves."
            )
        dims = [dim.label or f"{name} axis {axis}" for axis, dim in enumerate(stored.dims)]
        attrs = {
            key: value.decode(errors="replace") if isinstance(value, bytes | np.bytes_) else value
            for key, value in stored.attrs.items()
        }
        variables[name] = xr.Variable(dims, indexing.LazilyIndexedArray(_Array(stored)), attrs)
    return xr.Dataset(variables)
