"""A .npy file as an array that is read only when indexed."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing


class _Npy(BackendArray):
    """Maps the file for each read alone, since Windows cannot delete a file that is mapped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        mapped = self._mapped()
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def _mapped(self) -> NDArray[Any]:
        mapped: NDArray[Any] = np.load(self.path, mmap_mode="r", allow_pickle=False)
        return mapped

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        outer = indexing.OuterIndexer(key)
        return np.array(indexing.NumpyIndexingAdapter(self._mapped()).oindex[outer])


def lazy_array(path: Path) -> Any:
    """The data of an xarray variable. It raises what `numpy.load` does."""
    return indexing.LazilyIndexedArray(_Npy(path))
