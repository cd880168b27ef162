"""The loops that add a batch to the sums, compiled so that each value is read from memory once.

Values are (sample, level) in float64. Nothing here checks an index: `Groups.membership` and
`Scorer.add` do. Arithmetic is IEEE, so a NaN spoils exactly the sums that it belongs to.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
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


def _compiled(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # there is no writable folder for the cache
        return numba.njit(function, nogil=True, error_model="numpy")


@_compiled
def add_moments(
    truth: Array,
    predicted: Array,
    weight: Array,
    ensemble: Array,
    origin: Array,
    rows: Index,
    band: Index,
    sums: Array,
    by_band: Array,
    unweighted: Array,
) -> None:
    """`sums` and `by_band` are (row, statistic x level). `ensemble` stacks further statistics."""
    samples, levels = truth.shape
    terms = np.empty((CRPS + len(ensemble), levels))
    flat = terms.reshape(-1)
    shifted, error = np.empty(levels), np.empty(levels)
    for i in range(samples):
        for k in range(levels):
            shifted[k] = truth[i, k] - origin[k]
            error[k] = predicted[i, k] - truth[i, k]
        # Loops that write to few arrays are the ones that the compiler vectorises.
        for k in range(levels):
            terms[WEIGHT, k] = weight[i, k]
            terms[TRUTH, k] = weight[i, k] * shifted[k]
            terms[TRUTH2, k] = weight[i, k] * shifted[k] * shifted[k]
        for k in range(levels):
            terms[ERROR2, k] = weight[i, k] * error[k] * error[k]
            terms[ERROR, k] = weight[i, k] * error[k]
            terms[ABSOLUTE, k] = abs(weight[i, k] * error[k])
        for extra in range(len(ensemble)):
            for k in range(levels):
                terms[CRPS + extra, k] = weight[i, k] * ensemble[extra, i, k]
        for k in range(levels):
            unweighted[TRUTH, k] += shifted[k]
            unweighted[TRUTH2, k] += shifted[k] * shifted[k]
            unweighted[ERROR2, k] += error[k] * error[k]
        for family in range(rows.shape[1]):
            row = rows[i, family]
            for j in range(sums.shape[1]):
                sums[row, j] += flat[j]
        row = band[i]
        for j in range(by_band.shape[1]):
            by_band[row, j] += flat[j]


@_compiled
def add_official(
    truth: Array, predicted: Array, weight: Array, factor: float, origin: Array, sums: Array
) -> None:
    """Values are (time, cell), a cell being one level of one column. `sums` is (statistic, cell)."""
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
    truth: Array,
    predicted: Array,
    significant: Array,
    largest: float,
    commoner: NDArray[np.bool_],
    spread: float,
    rows: Index,
    groups: Index,
    counts: Counts,
    level_counts: Counts,
    errors: Counts,
) -> None:
    """`counts` is (row, threshold x tally) and `errors` is (group, bin x outcome).

    The tallies are: how many values pass the threshold, and of those the model's and the guess's.
    """
    samples, levels = truth.shape
    outcome, cell = np.empty(levels, np.int64), np.empty(levels, np.uint32)
    scaled = np.empty(levels, np.float32)
    bits = scaled.view(np.uint32)
    for i in range(samples):
        for k in range(levels):
            y, p = truth[i, k], predicted[i, k]
            right = ((y > 0) & (p > 0)) | ((y < 0) & (p < 0))
            guessed = (y > 0) == commoner[k]
            outcome[k] = right * MODEL_RIGHT + guessed * GUESS_RIGHT if y != 0 else NO_SIGN
            scaled[k] = abs((p - y) / spread)
        chosen = chosen_right = chosen_guessed = large = large_right = large_guessed = 0
        for k in range(levels):
            model, guess = outcome[k] & MODEL_RIGHT > 0, outcome[k] & GUESS_RIGHT > 0
            passes, is_large = abs(truth[i, k]) > significant[k], abs(truth[i, k]) > largest
            level_counts[0, k] += passes
            level_counts[1, k] += passes & model
            level_counts[2, k] += passes & guess
            chosen += passes
            chosen_right += passes & model
            chosen_guessed += passes & guess
            large += is_large
            large_right += is_large & model
            large_guessed += is_large & guess
        for k in range(levels):
            bin_ = min(max(np.int64(bits[k]) >> _DROPPED_BITS, _LOWEST), _HIGHEST) - _LOWEST
            cell[k] = bin_ * (NO_SIGN + 1) + outcome[k]
        tallies = (chosen, chosen_right, chosen_guessed, large, large_right, large_guessed)
        for family in range(rows.shape[1]):
            row, group = rows[i, family], groups[i, family]
            for j in range(len(tallies)):
                counts[row, j] += tallies[j]
            for k in range(levels):
                errors[group, cell[k]] += 1
