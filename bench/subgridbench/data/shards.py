"""Packing a store's chunks into Zarr shards, so that a large store fits the hub's limits.

A pushed store is then ordinary sharded Zarr, which xarray can read. A chunk keeps its bytes, so
unpacking gives back the store that was pushed, and nothing on a local disk is ever sharded.
"""

import json
import math
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np

from subgridbench.atomic import atomic_file
from subgridbench.errors import UserError

WANTED_FILES = 4_000  # a free account may make 5,000 downloads in five minutes
MOST_FILES, MOST_IN_A_FOLDER = 100_000, 10_000  # the hub's limits
_MOST_SHARD_BYTES = 1 << 30  # reading one chunk downloads its whole shard
_CODEC = "sharding_indexed"
_INDEX_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_ABSENT = 2**64 - 1

Node = dict[str, Any]


def _arrays(metadata: Node, path: str = "") -> Iterator[tuple[str, Node]]:
    """The arrays that one zarr.json describes, by their path from it."""
    if metadata.get("node_type") == "array":
        yield path, metadata
    for name, member in (metadata.get("consolidated_metadata") or {}).get("metadata", {}).items():
        yield from _arrays(member, f"{path}/{name}".lstrip("/"))


def _grid(array: Node) -> Node:
    return dict(array["chunk_grid"]["configuration"])


def _chunk_count(array: Node) -> int:
    count: int = math.ceil(array["shape"][0] / _grid(array)["chunk_shape"][0])
    return count


def _rewritten(raw: bytes, change: Callable[[Node], None]) -> bytes:
    metadata = json.loads(raw)
    for _, array in _arrays(metadata):
        change(array)
    return raw if metadata == json.loads(raw) else json.dumps(metadata, indent=2).encode()


def shard_length(root: bytes) -> int:
    """How many chunks a shard should hold for the store with this root. 1 means no shards."""
    arrays = [array for _, array in _arrays(json.loads(root))]
    counts = [_chunk_count(array) for array in arrays]
    largest = 4 * max(math.prod(_grid(array)["chunk_shape"]) for array in arrays)
    wanted = min(math.ceil(sum(counts) / WANTED_FILES), _MOST_SHARD_BYTES // largest)
    room = MOST_FILES - 3 * len(arrays)  # each has its metadata, and a last shard that is not full
    if room < 1:
        raise UserError(f"The store has too many arrays ({len(arrays):,}) for the hub. Split it.")
    return max(wanted, math.ceil(sum(counts) / room), math.ceil(max(counts) / MOST_IN_A_FOLDER))


def sharded_metadata(raw: bytes, length: int) -> bytes:
    """A zarr.json in which each array of several chunks has `length` of them in a shard."""

    def change(array: Node) -> None:
        if length > 1 and _chunk_count(array) > 1:
            first, *rest = inner = _grid(array)["chunk_shape"]
            settings = {"chunk_shape": inner, "codecs": array["codecs"]}
            settings |= {"index_codecs": _INDEX_CODECS, "index_location": "end"}
            array["codecs"] = [{"name": _CODEC, "configuration": settings}]
            array["chunk_grid"]["configuration"]["chunk_shape"] = [first * length, *rest]

    return _rewritten(raw, change)


def plain_metadata(raw: bytes) -> bytes:
    """The zarr.json that `sharded_metadata` was given."""

    def change(array: Node) -> None:
        if array["codecs"][0]["name"] == _CODEC:
            settings = array["codecs"][0]["configuration"]
            array["codecs"] = settings["codecs"]
            array["chunk_grid"]["configuration"]["chunk_shape"] = settings["chunk_shape"]

    return _rewritten(raw, change) if _CODEC.encode() in raw else raw


def shard_lengths(root: bytes) -> dict[str, int]:
    """The chunks in a shard, for each sharded array of the store with this root."""
    return {
        path: _grid(array)["chunk_shape"][0] // codec["configuration"]["chunk_shape"][0]
        for path, array in (_arrays(json.loads(root)) if _CODEC.encode() in root else ())
        if (codec := array["codecs"][0])["name"] == _CODEC
    }


def _renumbered(key: str, numbers: Callable[[int], Iterable[int]]) -> list[str]:
    array, _, place = key.partition("/c/")
    number, *rest = place.split("/")
    return ["/".join([array, "c", str(each), *rest]) for each in numbers(int(number))]


def file_of(key: str, lengths: Mapping[str, int]) -> str:
    """The key of the shard that holds this chunk, or `key` itself if no shard does."""
    length = lengths.get(key.rpartition("/c/")[0])
    return _renumbered(key, lambda number: [number // length])[0] if length else key


def chunks_in(name: str, lengths: Mapping[str, int]) -> list[str]:
    """The keys of the chunks that this file has room for, if it is a shard."""
    length = lengths.get(name.rpartition("/c/")[0])
    return _renumbered(name, lambda n: range(n * length, (n + 1) * length)) if length else []


def _index_size(length: int) -> int:
    return 16 * length + 4


def packed_size(chunks: Sequence[Path]) -> int:
    return sum(path.stat().st_size for path in chunks if path.exists()) + _index_size(len(chunks))


def pack(chunks: Sequence[Path], target: Path) -> None:
    """Write one shard. The chunks past the end of the array do not exist, and are marked so."""
    index = np.full((len(chunks), 2), _ABSENT, "<u8")
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("wb") as shard:
        for row, path in enumerate(chunks):
            if path.exists():
                index[row] = shard.tell(), path.stat().st_size
                with path.open("rb") as chunk:
                    shutil.copyfileobj(chunk, shard)
        shard.write(index.tobytes() + google_crc32c.value(index.tobytes()).to_bytes(4, "little"))


def unpack(source: Path, chunks: Sequence[Path]) -> None:
    """Write the chunks of one shard, or none of them if its index is damaged."""
    end = source.stat().st_size - _index_size(len(chunks))
    with source.open("rb") as shard:
        shard.seek(max(end, 0))
        raw = shard.read()
        if end < 0 or google_crc32c.value(raw[:-4]) != int.from_bytes(raw[-4:], "little"):
            return
        index = np.frombuffer(raw[:-4], "<u8").reshape(-1, 2).tolist()
        for path, (start, size) in zip(chunks, index, strict=True):
            if start + size <= end:
                shard.seek(start)
                with atomic_file(path) as temporary:
                    temporary.write_bytes(shard.read(size))
