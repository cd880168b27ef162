"""The loops that add a batch to the sums, compiled so that each value is read from memory once.

Values are (sample, level), in float32 or float64. All arithmetic is in float64 and follows IEEE, so
a NaN spoils just the sums that it belongs to. Samples are visited in runs that share all their
groups (see `Membership`): a run is summed once, and its total is added to each group. Nothing here
checks an index; the callers do.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Values = NDArray[np.floating]
Index = NDArray[np.intp]
Counts = NDArray[np.int64]

# Numba's cache notices edits to this file alone, so the constants that it compiles in are here.
# Weighted sums of: one, the truth and its square, and the error's square, value and magnitude.
WEIGHT, TRUTH, TRUTH2, ERROR2, ERROR, ABSOLUTE, CRPS, VARIANCE = range(8)
# The outcome of a sign is a sum of the first two, or else the third.
MODEL_RIGHT, GUESS_RIGHT, NO_SIGN = 1, 2, 4
# An error's bin is the leading bits of its float32 form: about 1 % wide, from 2^-24 to 2^16.
_DROPPED_BITS = 17
_LOWEST, _HIGHEST = (
    int(bits) >> _DROPPED_BITS for bits in np.array([2.0**-24, 2.0**16], np.float32).view(np.int32)
)
ERROR_BINS = _HIGHEST - _LOWEST + 1
# A run's totals are rows of one flat array. The compiler vectorises a loop that writes to many
# rows only if it knows how far apart they are.
MOST_LEVELS = _ROW = 1032
_PLAIN = VARIANCE + 1  # the first row of the unweighted sums


def _compiled(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # there is no writable folder for the cache
        return numba.njit(function, nogil=True, error_model="numpy")


@_compiled
def add_moments(
    truth: Values,
    predicted: Values,
    weight: Array,
    ensemble: Array,
    origin: Array,
    order: Index,
    edges: Index,
    rows: Index,
    band: Index,
    sums: Array,
    by_band: Array,
    unweighted: Array,
) -> None:
    """`sums` and `by_band` are (row, statistic x level). `ensemble` stacks further statistics."""
    levels = truth.shape[1]
    totals, packed = np.zeros((_PLAIN + ERROR2 + 1) * _ROW), np.empty(sums.shape[1])
    for run in range(len(rows)):
        for i in order[edges[run] : edges[run + 1]]:
            for k in range(levels):
                y, w = np.float64(truth[i, k]), weight[i, k]
                shifted, error = y - origin[k], predicted[i, k] - y
                totals[WEIGHT * _ROW + k] += w
                totals[TRUTH * _ROW + k] += w * shifted
                totals[TRUTH2 * _ROW + k] += w * shifted * shifted
                totals[ERROR2 * _ROW + k] += w * error * error
                totals[ERROR * _ROW + k] += w * error
                totals[ABSOLUTE * _ROW + k] += abs(w * error)
                totals[(_PLAIN + TRUTH) * _ROW + k] += shifted
                totals[(_PLAIN + TRUTH2) * _ROW + k] += shifted * shifted
                totals[(_PLAIN + ERROR2) * _ROW + k] += error * error
            for extra in range(len(ensemble)):
                for k in range(levels):
                    totals[(CRPS + extra) * _ROW + k] += weight[i, k] * ensemble[extra, i, k]
        for statistic in range(CRPS + len(ensemble)):
            for k in range(levels):
                packed[statistic * levels + k] = totals[statistic * _ROW + k]
                totals[statistic * _ROW + k] = 0
        for row in rows[run]:
            for j in range(sums.shape[1]):
                sums[row, j] += packed[j]
        row = band[run]
        for j in range(by_band.shape[1]):
            by_band[row, j] += packed[j]
    for statistic in (TRUTH, TRUTH2, ERROR2):
        for k in range(levels):
            unweighted[statistic, k] += totals[(_PLAIN + statistic) * _ROW + k]


@_compiled
def add_official(
    truth: Values, predicted: Values, weight: Array, factor: float, origin: Array, sums: Array
) -> None:
    """Values are (time, column x level), and `sums` is (statistic, column x level)."""
    times, cells = truth.shape
    for start in range(0, cells, 512):  # the sums of so many cells stay in the first cache
        part = slice(start, start + 512)
        level, first, second = origin[part], sums[TRUTH, part], sums[TRUTH2, part]
        square, signed, absolute = sums[ERROR2, part], sums[ERROR, part], sums[ABSOLUTE, part]
        for time in range(times):
            y, p, w = truth[time, part], predicted[time, part], weight[time, part]
            for j in range(len(y)):
                shifted = y[j] * (factor * w[j]) - level[j]
                first[j] += shifted
                second[j] += shifted * shifted
            for j in range(len(y)):
                error = (np.float64(p[j]) - y[j]) * (factor * w[j])
                square[j] += error * error
                signed[j] += error
                absolute[j] += abs(error)


@_compiled
def add_signs(
    truth: Values,
    predicted: Values,
    significant: Array,
    largest: float,
    commoner: NDArray[np.bool_],
    spread: float,
    order: Index,
    edges: Index,
    rows: Index,
    groups: Index,
    counts: Counts,
    level_counts: Counts,
    errors: Counts,
) -> None:
    """`counts` is (row, tally) and `errors` is (group, bin x outcome).

    For each of two thresholds the tallies are: the values that pass it, and of those how many the
    model and the guess get right.
    """
    levels = truth.shape[1]
    totals, cells = np.zeros(6 * _ROW, np.int32), np.empty(truth.size, np.uint16)
    for run in range(len(rows)):
        filled = 0
        for i in order[edges[run] : edges[run + 1]]:
            cell = cells[filled : filled + levels]
            filled += levels
            for k in range(levels):
                y, p = np.float64(truth[i, k]), np.float64(predicted[i, k])
                right, guessed = ((y > 0) & (p > 0)) | ((y < 0) & (p < 0)), (y > 0) == commoner[k]
                passes, is_large = abs(y) > significant[k], abs(y) > largest
                totals[k] += passes
                totals[1 * _ROW + k] += passes & right
                totals[2 * _ROW + k] += passes & guessed
                totals[3 * _ROW + k] += is_large
                totals[4 * _ROW + k] += is_large & right
                totals[5 * _ROW + k] += is_large & guessed
                bits: Any = np.float32(abs((p - y) / spread)).view(np.int32) >> _DROPPED_BITS
                outcome = right * MODEL_RIGHT + guessed * GUESS_RIGHT if y != 0 else NO_SIGN
                cell[k] = (min(max(bits, _LOWEST), _HIGHEST) - _LOWEST) * (NO_SIGN + 1) + outcome
        for tally in range(6):
            by_level, total = totals[tally * _ROW : tally * _ROW + levels], 0
            for k in range(levels):
                total += by_level[k]
                level_counts[tally, k] += by_level[k]
                by_level[k] = 0
            for row in rows[run]:
                counts[row, tally] += total
        for group in groups[run]:
            histogram = errors[group]
            for j in range(filled):
                histogram[cells[j]] += 1
