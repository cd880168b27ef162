"""Settings of the process that a coupled run is much faster with."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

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
def tuned_process() -> Iterator[None]:
    """A host's matrices are small, so more threads for them would only get in torch's way."""
    _keep_freed_memory()
    with threadpool_limits(1, user_api="blas"):
        yield
