"""Whether the memory that arrays have freed stays with the process, or goes back."""

import ctypes
import platform

import numpy as np

_BLOCK_BYTES = 31 << 20  # glibc learns from blocks of under 32 MB


def keep_freed_memory() -> None:
    """Freeing one large block tells glibc to keep up to twice as much for later.

    Otherwise it returns each batch's arrays to the system, and getting their pages back takes
    several times as long as the arithmetic on them. Other allocators take no notice.
    """
    np.empty(_BLOCK_BYTES, np.uint8)


def return_freed_memory() -> bool:
    """Left alone, glibc keeps every free page that lies below one in use. False without glibc."""
    if platform.libc_ver()[0] != "glibc":
        return False
    ctypes.CDLL(None).malloc_trim(0)
    return True
