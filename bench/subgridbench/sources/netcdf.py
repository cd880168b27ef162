"""Opening netCDF files so that a cut-off file is an error.

The netCDF library reads the missing end of a classic (CDF-1, 2 or 5) file as zeros.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import netCDF4

from subgridbench.errors import UserError, describe

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


@contextmanager
def open_whole(path: Path) -> Iterator[netCDF4.Dataset]:
    check_whole(path)
    try:
        file = netCDF4.Dataset(path)
    except (OSError, RuntimeError) as error:
        raise UserError(
            f"{path} is not a whole netCDF file ({describe(error)}). Fetch or copy it again."
        ) from None
    with file:
        file.set_always_mask(False)
        yield file


def check_whole(path: Path) -> None:
    """Refuse a classic file that is shorter than its header says. HDF5 checks its own files."""
    if not path.is_file():
        raise UserError(f"{path} is not a file. Check the path.")
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        try:
            needed = _Header(file, magic[3]).end_of_data()
        except (EOFError, KeyError, IndexError, OSError, OverflowError, ValueError):
            raise UserError(
                f"{path} has a cut or damaged header. Fetch or copy it again."
            ) from None
    if size < needed:
        raise UserError(
            f"{path} is truncated: it has {size:,} of {needed:,} bytes. Fetch or copy it again."
        )


class _Header:
    """Walks the header of a classic file, as the netCDF format specification lays it out."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        if records == 256**self.count_bytes - 1:  # still being streamed: the count is unknown
            records = 0
        lengths = [self._count() for _ in self._named_items()]
        self._skip_attributes()
        fixed, recorded = [0], []
        for _ in self._named_items():
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(length or 1 for length in shape)
            self._count()
            start = self._number(self.offset_bytes)
            if shape[:1] == [0]:
                recorded.append((start, size))
            else:
                fixed.append(start + size)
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

    def _named_items(self) -> Iterator[None]:
        self._number(4)
        for _ in range(self._count()):
            self._skip(self._count())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            self._skip(_TYPE_BYTES[self._number(4)] * self._count())
