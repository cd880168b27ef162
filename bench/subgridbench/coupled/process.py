"""Settings of the process that a coupled run is much faster with."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from threadpoolctl import threadpool_limits

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the numbers of glibc's settings


@cache
def _keep_freed_memory() -> None:
    """By default glibc returns each large array to the system, and the next step faults it in.

    It cannot be undone, and it costs at most 256 MB. A user's own settings are left alone.
    """
    chosen = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not chosen:
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_THRESHOLD, 32 << 20)
        library.mallopt(_TRIM_THRESHOLD, 256 << 20)


@contextmanager
def _without_subnormals() -> Iterator[None]:
    """Numbers under 1e-38 count as zero. Traces of cloud reach them, and slow an Intel CPU."""
    before = bool(np.float32(1e-30) * np.float32(1e-10) == 0)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(before)


@contextmanager
def tuned_process() -> Iterator[None]:
    """A host's matrices are small, so more threads for them would only get in torch's way."""
    _keep_freed_memory()
    with threadpool_limits(1, user_api="blas"), _without_subnormals():
        yield
