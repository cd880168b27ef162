"""Reading and writing a local array's chunks as plain files.

Zarr sends each chunk through an event loop and a pool of threads, which costs more than
decompressing it. Whatever is unusual here (a URL, another layout, damage) is left to Zarr.
"""

import sys
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc, blosc
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec
from zarr.storage import LocalStore

from subgridbench.data.strict import StrictStore

_INTACT = 0x48674BC7  # the CRC-32C of any bytes that end in their own
_SHUFFLES = {"noshuffle": Blosc.NOSHUFFLE, "shuffle": Blosc.SHUFFLE, "bitshuffle": Blosc.BITSHUFFLE}


class Chunks:
    """An array that is chunked along its first axis."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.chunks = array, array.shape, array.chunks
        self.dtype, metadata = array.dtype, array.metadata
        store = array.store._store if isinstance(array.store, StrictStore) else array.store
        self.folder, self.suffix = None, "/0" * (array.ndim - 1)
        if (
            type(store) is LocalStore
            and [type(codec) for codec in metadata.codecs] == [BytesCodec, BloscCodec, Crc32cCodec]
            and _settings(metadata.codecs[0]).get("endian", sys.byteorder) == sys.byteorder
            and metadata.encode_chunk_key((0,) * array.ndim) == f"c/0{self.suffix}"
            and self.chunks[1:] == self.shape[1:]
        ):
            self.folder = Path(store.root, array.path, "c")

    def read(self, rows: slice) -> NDArray[Any]:
        (start, stop, stride), length = rows.indices(self.shape[0]), self.chunks[0]
        if self.folder is None or stride != 1 or stop <= start:
            return np.asarray(self.array[rows])
        numbers = range(start // length, (stop - 1) // length + 1)
        values = np.empty((len(numbers), *self.chunks), self.dtype)
        for number, out in zip(numbers, values, strict=True):
            if not _decode(self.folder / f"{number}{self.suffix}", out):
                return np.asarray(self.array[rows])
        wanted = values.reshape(-1, *self.shape[1:])[start % length :][: stop - start]
        # A small view would keep whole chunks alive.
        return wanted if wanted.size == values.size else wanted.copy()

    def write(self, rows: slice, values: NDArray[Any]) -> None:
        """A write that is cut off leaves a damaged chunk, so the caller must note its end."""
        (start, stop, _), length = rows.indices(self.shape[0]), self.chunks[0]
        if self.folder is None or start % length or stop != min(start + length, self.shape[0]):
            # A chunk of zeros is written too: to a reader, a missing chunk is damage.
            with zarr.config.set({"array.write_empty_chunks": True}):
                self.array[rows] = values
            return
        chunk = np.ascontiguousarray(values, self.dtype)
        if chunk.shape != self.chunks:  # the last chunk is stored at full length
            chunk = np.full(self.chunks, self.array.fill_value, self.dtype)
            chunk[: stop - start] = values
        codec = _settings(self.array.metadata.codecs[1])
        raw = Blosc(codec["cname"], codec["clevel"], _SHUFFLES[codec["shuffle"]]).encode(chunk)
        path = self.folder / f"{start // length}{self.suffix}"
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.write(raw)
            file.write(google_crc32c.value(raw).to_bytes(4, "little"))


def _settings(codec: Any) -> dict[str, Any]:
    """As the Zarr format states them. A codec's attributes change type between releases."""
    return dict(codec.to_dict().get("configuration", {}))


def _decode(file: Path, out: NDArray[Any]) -> bool:
    try:
        raw = file.read_bytes()
    except OSError:
        return False
    size = int.from_bytes(raw[4:8], "little")  # in Blosc's header
    if size != out.nbytes or google_crc32c.value(raw) != _INTACT:
        return False
    blosc.decompress(memoryview(raw)[:-4], out)
    return True
