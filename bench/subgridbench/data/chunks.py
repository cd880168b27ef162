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
from numcodecs import Blosc
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec
from zarr.storage import LocalStore

from subgridbench.data.strict import StrictStore

_INTACT = 0x48674BC7  # the CRC-32C of any bytes that end in their own
_SHUFFLES = {"noshuffle": Blosc.NOSHUFFLE, "shuffle": Blosc.SHUFFLE, "bitshuffle": Blosc.BITSHUFFLE}


def _is_plain(array: Any) -> bool:
    codecs = array.metadata.codecs
    return (
        [type(codec) for codec in codecs] == [BytesCodec, BloscCodec, Crc32cCodec]
        and (codecs[0].endian is None or codecs[0].endian.value == sys.byteorder)
        and array.chunks[1:] == array.shape[1:]
    )


def _file(array: Any, chunk: int) -> Path | None:
    """Where a chunk along the first axis is, if it is a plain file on this machine."""
    store = array.store._store if isinstance(array.store, StrictStore) else array.store
    if type(store) is not LocalStore or not _is_plain(array):
        return None
    key = array.metadata.encode_chunk_key((chunk,) + (0,) * (array.ndim - 1))
    return Path(store.root, array.path, key)


def read_rows(array: Any, rows: slice) -> NDArray[Any]:
    """`array[rows]`."""
    (start, stop, stride), length = rows.indices(array.shape[0]), array.chunks[0]
    if stride != 1 or stop <= start:
        return np.asarray(array[rows])
    chunks = range(start // length, (stop - 1) // length + 1)
    values = np.empty((len(chunks), *array.chunks), array.dtype)
    if not all(_decode(_file(array, n), out) for n, out in zip(chunks, values, strict=True)):
        return np.asarray(array[rows])
    wanted = values.reshape(-1, *array.shape[1:])[start % length :][: stop - start]
    # A small view would keep whole chunks alive.
    return wanted if wanted.size == values.size else wanted.copy()


def _decode(file: Path | None, out: NDArray[Any]) -> bool:
    try:
        raw = file.read_bytes() if file else b""
    except OSError:
        return False
    size = int.from_bytes(raw[4:8], "little")  # in Blosc's header
    if size != out.nbytes or google_crc32c.value(raw) != _INTACT:
        return False
    Blosc().decode(memoryview(raw)[:-4], out)
    return True


def write_rows(array: Any, rows: slice, values: NDArray[Any]) -> None:
    """`array[rows] = values`. A chunk of zeros is written too: to a reader, a lost one is damage.

    A cut-off write leaves a damaged chunk, so the caller must note which writes were finished.
    """
    (start, stop, _), length = rows.indices(array.shape[0]), array.chunks[0]
    one_chunk = start % length == 0 and stop == min(start + length, array.shape[0])
    if not (file := _file(array, start // length) if one_chunk else None):
        with zarr.config.set({"array.write_empty_chunks": True}):
            array[rows] = values
        return
    chunk = np.ascontiguousarray(values, array.dtype)
    if chunk.shape != array.chunks:  # the last chunk is stored at full length
        chunk = np.full(array.chunks, array.fill_value, array.dtype)
        chunk[: stop - start] = values
    codec = array.metadata.codecs[1]
    raw = Blosc(codec.cname.value, codec.clevel, _SHUFFLES[codec.shuffle.value]).encode(chunk)
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("wb") as stream:
        stream.write(raw)
        stream.write(google_crc32c.value(raw).to_bytes(4, "little"))
