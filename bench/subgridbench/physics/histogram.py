"""Fixed logarithmic bins, for percentiles of streams.

A magnitude's bin is the leading bits of its float32 form, so bins need no range or unit, and the
histograms of batches add exactly.
"""

import numpy as np
from numpy.typing import NDArray

_DROPPED_BITS = 15  # leaves 256 bins to a factor of two: at most 0.4 % wide
BINS = 1 << (31 - _DROPPED_BITS)


def magnitude_bins(values: NDArray[np.floating]) -> NDArray[np.int32]:
    return np.abs(values).astype(np.float32).view(np.int32) >> _DROPPED_BITS


def histogram(values: NDArray[np.floating]) -> NDArray[np.int64]:
    """Counts of |values| in each bin."""
    return np.bincount(magnitude_bins(values).ravel(), minlength=BINS)


def percentile(counts: NDArray[np.int64], share: float) -> float:
    """The magnitude under which `share` of the values lie, interpolated within its bin."""
    running = np.cumsum(counts)
    rank = share * running[-1]
    index = int(np.searchsorted(running, rank))
    if index == 0:
        return 0.0
    edges = (np.array([index, index + 1], np.int32) << _DROPPED_BITS).view(np.float32)
    low, high = edges.astype(float)
    return float(high - (high - low) * (running[index] - rank) / counts[index])
