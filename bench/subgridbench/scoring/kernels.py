"""The loops that add a batch to the sums, compiled so that each value is read from memory once.

Values are (sample, level), in float32 or float64. Every sum is in float64 and follows IEEE, so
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
_SCALARS_AT_ONCE = 384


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


@numba.njit(inline="always")
def _add_value(
    totals: Array, k: int, y: float, p: float, w: float, origin: float, usual: float
) -> float:
    """Gives the weighted squared error."""
    shifted, error = y - origin, p - y
    totals[WEIGHT * _ROW + k] += w
    totals[TRUTH * _ROW + k] += w * shifted
    totals[TRUTH2 * _ROW + k] += w * shifted * shifted
    totals[ERROR2 * _ROW + k] += w * error * error
    totals[ERROR * _ROW + k] += w * error
    totals[ABSOLUTE * _ROW + k] += abs(w * error)
    totals[CLIMATOLOGY * _ROW + k] += abs(w * (y - usual))
    totals[(_PLAIN + TRUTH) * _ROW + k] += shifted
    totals[(_PLAIN + TRUTH2) * _ROW + k] += shifted * shifted
    totals[(_PLAIN + ERROR2) * _ROW + k] += error * error
    return w * error * error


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
            own, surface = area[i], pressure[i]
            if levels == 1:  # a loop's set-up would cost as much as its one value
                y, w = np.float64(truth[i, 0]), own * (a[0] + b[0] * surface)
                error2 = _add_value(totals, 0, y, predicted[i, 0], w, origin[0], climatology[0])
            else:
                for k in range(levels):
                    y, w = np.float64(truth[i, k]), own * (a[k] + b[k] * surface)
                    error2 = _add_value(totals, k, y, predicted[i, k], w, origin[k], climatology[k])
                    totals[_SAMPLE * _ROW + k] = error2
                error2 = _total(totals, _SAMPLE * _ROW, levels)
            size = (np.float64(error2).view(np.int64) >> _SAMPLE_SHIFT) & (SAMPLE_BINS - 1)
            by_size[size, 0] += 1
            by_size[size, 1] += error2
            for extra in range(len(ensemble)):
                for k in range(levels):
                    w = own * (a[k] + b[k] * surface)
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


@numba.njit(inline="always")
def _add_cell(totals: Array, cell: int, y: float, p: float, scale: float, centre: float) -> None:
    shifted, error = y * scale - centre, (np.float64(p) - y) * scale
    totals[TRUTH * _ROW + cell] += shifted
    totals[TRUTH2 * _ROW + cell] += shifted * shifted
    totals[ERROR2 * _ROW + cell] += error * error
    totals[ERROR * _ROW + cell] += error
    totals[ABSOLUTE * _ROW + cell] += abs(error)


@kernel
def add_official(
    truth: Values,
    predicted: Values,
    weight: Weight,
    factor: float,
    origin: Array,
    sums: Array,
) -> None:
    """Values are whole times, and `sums` is (statistic, cell), a cell being a column's level.

    A few cells go through all the times while their totals are in the first cache: the levels of
    one column, or else a scalar's values in many columns.
    """
    (area, pressure, a, b), levels = weight, truth.shape[1]
    columns, cells = len(origin) // levels, len(origin)
    totals, tile = np.zeros((ABSOLUTE + 1) * _ROW), levels if levels > 1 else _SCALARS_AT_ONCE
    for start in range(0, cells, tile):
        size, centre = min(tile, cells - start), origin[start:]
        for i in range(start // levels, len(truth), columns):
            if levels > 1:
                own, surface = area[i], pressure[i]
                for k in range(size):
                    scale = factor * (own * (a[k] + b[k] * surface))
                    _add_cell(totals, k, truth[i, k], predicted[i, k], scale, centre[k])
            else:
                y, p, areas, surfaces = truth[i:], predicted[i:], area[i:], pressure[i:]
                for j in range(size):
                    scale = factor * (areas[j] * (a[0] + b[0] * surfaces[j]))
                    _add_cell(totals, j, y[j, 0], p[j, 0], scale, centre[j])
        for statistic in range(TRUTH, ABSOLUTE + 1):
            kept, total = sums[statistic, start:], totals[statistic * _ROW :]
            for j in range(size):
                kept[j] += total[j]
                total[j] = 0


@numba.njit(fastmath={"reassoc"})
def _integral(values: Array, a: Array, b: Array, pressure: float) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k] * (a[k] + b[k] * pressure)
    return total


@kernel
def integrals(values: Array, pressure: Array, a: Array, b: Array) -> Array:
    """Of each sample over its levels, whose mass is a + b x the surface pressure."""
    totals = np.empty(len(values))
    for i in range(len(values)):
        totals[i] = _integral(values[i], a, b, pressure[i])
    return totals


@kernel
def add_signs(
    truth: Values,
    predicted: Values,
    significant: Values,
    largest: np.floating,
    commoner: NDArray[np.bool_],
    spread: np.float32,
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
    model and the guess get right. The thresholds have the type of `truth`, and the casts keep
    numbers to 32 bits, so that a vector holds twice as many.
    """
    levels, zero = truth.shape[1], np.float32(0)
    lowest, highest = np.int32(_LOWEST), np.int32(_HIGHEST)
    totals, cell = np.zeros(6 * _ROW, np.int32), np.empty(levels, np.uint32)
    for run in range(len(rows)):
        histogram = errors[combination[run]]
        for i in order[edges[run] : edges[run + 1]]:
            for k in range(levels):
                y, p = truth[i, k], predicted[i, k]
                right = ((y > zero) & (p > zero)) | ((y < zero) & (p < zero))
                guessed = (y > zero) == commoner[k]
                passes, is_large = abs(y) > significant[k], abs(y) > largest
                totals[k] += passes
                totals[1 * _ROW + k] += passes & right
                totals[2 * _ROW + k] += passes & guessed
                totals[3 * _ROW + k] += is_large
                totals[4 * _ROW + k] += is_large & right
                totals[5 * _ROW + k] += is_large & guessed
                error = np.float32(abs(np.float32(p - y) / spread))
                bits: Any = np.int32(error.view(np.int32) >> _DROPPED_BITS)
                outcome = right * MODEL_RIGHT + guessed * GUESS_RIGHT if y != zero else NO_SIGN
                cell[k] = (min(max(bits, lowest), highest) - _LOWEST) * (NO_SIGN + 1) + outcome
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
