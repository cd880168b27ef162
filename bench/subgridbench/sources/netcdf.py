"""Opening netCDF files so that a cut-off file is an error.

The netCDF library reads the missing end of a classic (CDF-1, 2 or 5) file as zeros.
"""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.errors import UserError, describe
from subgridbench.sources.decoding import decoded

_CODES = ("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")
_TYPES = {number: np.dtype(code) for number, code in enumerate(_CODES, start=1)}
_LONGEST_NAME = 1 << 16

Named = tuple[tuple[str, ...], NDArray[np.float64]]
"""An array's dimensions and values."""


class _Plain(NamedTuple):
    """A variable that is one run of bytes, with no attribute that could scale or mask it."""

    dimensions: tuple[str, ...]
    shape: list[int]
    dtype: np.dtype[Any]
    start: int


@contextmanager
def _open_whole(path: Path) -> Iterator[netCDF4.Dataset]:
    check_whole(path)
    try:
        file = netCDF4.Dataset(path)
    except (OSError, RuntimeError) as error:
        raise UserError(
            f"{path} is not a whole netCDF file ({describe(error)}). Fetch or copy it again."
        ) from None
    with file:
        file.set_auto_maskandscale(False)
        yield file


def read_arrays(path: Path, names: Collection[str]) -> dict[str, Named]:
    """Those of the variables that the file has, with NaN for a fill value.

    The library takes longer to look at a small variable than to read it, so plain ones bypass it.
    """
    plain, arrays = check_whole(path), {}
    with path.open("rb") as raw:
        for name in (name for name in names if name in plain):
            dimensions, shape, dtype, start = plain[name]
            raw.seek(start)
            stored = np.frombuffer(raw.read(dtype.itemsize * math.prod(shape)), dtype)
            native = stored.astype(dtype.newbyteorder("=")).reshape(shape)
            arrays[name] = _named(xr.Variable(dimensions, native))
    if len(arrays) == len(names):
        return arrays
    with _open_whole(path) as file:
        for name in (name for name in names if name in file.variables and name not in arrays):
            try:
                values = file[name][...]
            except (OSError, RuntimeError) as error:
                raise UserError(f"{path} is damaged ({describe(error)}). Fetch it again.") from None
            arrays[name] = _named(xr.Variable(file[name].dimensions, values, vars(file[name])))
    return arrays


def _named(raw: xr.Variable) -> Named:
    return tuple(map(str, raw.dims)), np.asarray(decoded(raw).values, np.float64)


def check_whole(path: Path) -> dict[str, _Plain]:
    """Refuse a classic file that is shorter than its header says. HDF5 checks its own files.

    Gives the variables that can be read without the library.
    """
    if not path.is_file():
        raise UserError(f"{path} is not a file. Check the path.")
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return {}
        try:
            needed = (header := _Header(file, magic[3])).end_of_data()
        except (EOFError, KeyError, IndexError, OSError, OverflowError, ValueError):
            raise UserError(
                f"{path} has a cut or damaged header. Fetch or copy it again."
            ) from None
    if size < needed:
        raise UserError(
            f"{path} is truncated: it has {size:,} of {needed:,} bytes. Fetch or copy it again."
        )
    return header.plain


class _Header:
    """Walks the header of a classic file, as the netCDF format specification lays it out."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8
        self.plain: dict[str, _Plain] = {}

    def end_of_data(self) -> int:
        records = self._count()
        if records == 256**self.count_bytes - 1:  # still being streamed: the count is unknown
            records = 0
        dimensions = [(name, self._count()) for name in self._named_items()]
        self._skip_attributes()
        fixed, recorded = [0], []
        for name in self._named_items():
            axes = [dimensions[self._count()] for _ in range(self._count())]
            shape, attributes = [length for _, length in axes], self._skip_attributes()
            dtype = _TYPES[self._number(4)]
            size = dtype.itemsize * math.prod(length or 1 for length in shape)
            self._count()
            start = self._number(self.offset_bytes)
            if shape[:1] == [0]:
                recorded.append((start, size))
            else:
                fixed.append(start + size)
                if dtype.itemsize > 1 and attributes <= {"units", "long_name"}:
                    self.plain[name] = _Plain(tuple(axis for axis, _ in axes), shape, dtype, start)
        sizes = [size for _, size in recorded]
        stride = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)
        ends = [start + (records - 1) * stride + size for start, size in recorded if records]
        return max(fixed + ends)

    def _number(self, width: int) -> int:
        raw = self.file.read(width)
        if len(raw) < width:
            raise EOFError
        return int.from_bytes(raw, "big")

    def _count(self) -> int:
        return self._number(self.count_bytes)

    def _skip(self, size: int) -> None:
        self.file.seek(size + -size % 4, 1)

    def _named_items(self) -> Iterator[str]:
        self._number(4)
        for _ in range(self._count()):
            if (size := self._count()) > _LONGEST_NAME:
                raise ValueError
            yield self.file.read(size + -size % 4)[:size].decode(errors="replace")

    def _skip_attributes(self) -> set[str]:
        """Gives their names."""
        names = set()
        for name in self._named_items():
            self._skip(_TYPES[self._number(4)].itemsize * self._count())
            names.add(name)
        return names
