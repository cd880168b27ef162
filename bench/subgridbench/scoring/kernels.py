"""The loops that add a batch to the sums, compiled so that each value is read from memory once.

Values are (sample, level), in float32 or float64. All arithmetic is in float64 and follows IEEE, so
a NaN spoils just the sums that it belongs to. Samples are visited in runs that share all their
groups (see `Membership`): a run is summed once, and its total is added to each group. Nothing here
checks an index; the callers do.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from subgridbench.compiled import kernel

Array = NDArray[np.float64]
Values = NDArray[np.floating]
Index = NDArray[np.intp]
Counts = NDArray[np.int64]

# Numba's cache notices edits to this file alone, so the constants that it compiles in are here.
# Weighted sums of: one, the truth and its square, the error's square, value and magnitude, the
# magnitude of climatology's error, and an ensemble's CRPS and variance.
WEIGHT, TRUTH, TRUTH2, ERROR2, ERROR, ABSOLUTE, CLIMATOLOGY, CRPS, VARIANCE = range(9)
OFFICIAL_CRPS = ABSOLUTE + 1  # the official table has no row for climatology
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
_SAMPLE = _PLAIN + ERROR2 + 1  # the row of one sample's squared errors
# A sample's squared error is binned by the leading bits of its float64 form: two bins an octave.
_SAMPLE_SHIFT = 51
SAMPLE_BINS = 1 << 12


class Weight(NamedTuple):
    """area[sample] x (a[level] + b[level] x surface_pressure[sample]), which is never stored."""

    area: Array
    surface_pressure: Array
    a: Array
    b: Array


@numba.njit(fastmath={"reassoc"})
def _total(values: Array, start: int, count: int) -> float:
    """Added in any order, so that the loop is vectorised."""
    total, part = 0.0, values[start : start + count]
    for k in range(count):
        total += part[k]
    return total


@kernel
def add_moments(
    truth: Values,
    predicted: Values,
    weight: Weight,
    ensemble: Array,
    origin: Array,
    climatology: Array,
    order: Index,
    edges: Index,
    rows: Index,
    band: Index,
    sums: Array,
    by_band: Array,
    unweighted: Array,
    by_size: Array,
) -> None:
    """`sums` and `by_band` are (row, statistic x level). `ensemble` stacks further statistics.

    `by_size` is (bin, 2): the count of samples whose squared error is in the bin, and its sum.
    """
    levels, (area, pressure, a, b) = truth.shape[1], weight
    totals, packed = np.zeros((_SAMPLE + 1) * _ROW), np.empty(sums.shape[1])
    for run in range(len(rows)):
        for i in order[edges[run] : edges[run + 1]]:
            for k in range(levels):
                y, w = np.float64(truth[i, k]), area[i] * (a[k] + b[k] * pressure[i])
                shifted, error = y - origin[k], predicted[i, k] - y
                totals[WEIGHT * _ROW + k] += w
                totals[TRUTH * _ROW + k] += w * shifted
                totals[TRUTH2 * _ROW + k] += w * shifted * shifted
                totals[ERROR2 * _ROW + k] += w * error * error
                totals[ERROR * _ROW + k] += w * error
                totals[ABSOLUTE * _ROW + k] += abs(w * error)
                totals[CLIMATOLOGY * _ROW + k] += abs(w * (y - climatology[k]))
                totals[(_PLAIN + TRUTH) * _ROW + k] += shifted
                totals[(_PLAIN + TRUTH2) * _ROW + k] += shifted * shifted
                totals[(_PLAIN + ERROR2) * _ROW + k] += error * error
                totals[_SAMPLE * _ROW + k] = w * error * error
            own = _total(totals, _SAMPLE * _ROW, levels)
            size = (np.float64(own).view(np.int64) >> _SAMPLE_SHIFT) & (SAMPLE_BINS - 1)
            by_size[size, 0] += 1
            by_size[size, 1] += own
            for extra in range(len(ensemble)):
                for k in range(levels):
                    w = area[i] * (a[k] + b[k] * pressure[i])
                    totals[(CRPS + extra) * _ROW + k] += w * ensemble[extra, i, k]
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


@kernel
def add_official(
    truth: Values,
    predicted: Values,
    weight: Weight,
    ensemble: Array,
    factor: float,
    origin: Array,
    sums: Array,
) -> None:
    """Values are (time, cell) and `sums` is (statistic, cell), a cell being a column's level."""
    area, pressure, a, b = weight
    (times, cells), levels = truth.shape, len(a)
    totals, scales, tile = np.zeros((CRPS + 1) * _ROW), np.empty(_ROW), _ROW // levels * levels
    for start in range(0, cells, tile):  # whole columns, whose totals stay in the first cache
        part = slice(start, min(start + tile, cells))
        centre, size = origin[part], part.stop - start
        for time in range(times):
            first = (time * cells + start) // levels
            for column in range(size // levels):
                i, scale = first + column, scales[column * levels : (column + 1) * levels]
                for k in range(levels):
                    scale[k] = factor * (area[i] * (a[k] + b[k] * pressure[i]))
            y, p = truth[time, part], predicted[time, part]
            for j in range(size):
                shifted, error = y[j] * scales[j] - centre[j], (np.float64(p[j]) - y[j]) * scales[j]
                totals[TRUTH * _ROW + j] += shifted
                totals[TRUTH2 * _ROW + j] += shifted * shifted
                totals[ERROR2 * _ROW + j] += error * error
                totals[ERROR * _ROW + j] += error
                totals[ABSOLUTE * _ROW + j] += abs(error)
            for j in range(size if len(ensemble) else 0):
                totals[OFFICIAL_CRPS * _ROW + j] += ensemble[0, time, start + j] * scales[j]
        totals[WEIGHT * _ROW : WEIGHT * _ROW + size] = times
        for statistic in range(len(sums)):
            kept, total = sums[statistic, part], totals[statistic * _ROW :]
            for j in range(size):
                kept[j] += total[j]
                total[j] = 0


@kernel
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
    combination: Index,
    counts: Counts,
    level_counts: Counts,
    errors: Counts,
) -> None:
    """`counts` is (row, tally) and `errors` is (combination of regimes, bin x outcome).

    For each of two thresholds the tallies are: the values that pass it, and of those how many the
    model and the guess get right.
    """
    levels = truth.shape[1]
    totals, cell = np.zeros(6 * _ROW, np.int32), np.empty(levels, np.uint16)
    for run in range(len(rows)):
        histogram = errors[combination[run]]
        for i in order[edges[run] : edges[run + 1]]:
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
            for k in range(levels):
                histogram[cell[k]] += 1
        for tally in range(6):
            by_level, total = totals[tally * _ROW : tally * _ROW + levels], 0
            for k in range(levels):
                total += by_level[k]
                level_counts[tally, k] += by_level[k]
                by_level[k] = 0
            for row in rows[run]:
                counts[row, tally] += total
