"""The fingerprint: a hash of a dataset's values and splits.

It covers the task, the time step, the calendar, the levels, and each split's times, places and
stored variables as float32. Chunking, compression, statistics, regime labels and inputs that are
derived on reading do not enter it.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.data.split import GRID_ARRAYS, PLACE_ARRAYS, Split


def _feed(digest: Any, name: str, values: NDArray[Any]) -> None:
    digest.update(f"{name}{values.shape}".encode())
    digest.update(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)


def time_digests(block: Mapping[str, NDArray[np.float32]]) -> bytes:
    """One digest for each time of a block, joined. Arrays on (column) alone are left out."""
    names = sorted(name for name, values in block.items() if values.ndim > 1)
    digests = []
    for row in range(len(block[names[0]])):
        digest = hashlib.sha256()
        for name in names:
            _feed(digest, name, block[name][row])
        digests.append(digest.digest())
    return b"".join(digests)


def split_digest(split: Split, blocks: Iterable[bytes]) -> str:
    """From the `time_digests` of the split's blocks, in order."""
    digest = hashlib.sha256()
    for name in GRID_ARRAYS:
        _feed(digest, name, split.array(name)[:].astype(np.float32))
    for name in ("time", "column", "neighbours", "scored", *PLACE_ARRAYS):
        if split.has(name) and (name not in PLACE_ARRAYS or split.array(name).ndim == 1):
            _feed(digest, name, split.array(name)[:])
    for block in blocks:
        digest.update(block)
    return digest.hexdigest()


def fingerprint(task: str, time_step: float, calendar: str, splits: Mapping[str, str]) -> str:
    """From the `split_digest` of each split."""
    parts = [task, repr(float(time_step)), calendar]
    parts += [f"{name}={digest}" for name, digest in sorted(splits.items())]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()
