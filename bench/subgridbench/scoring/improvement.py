"""The improvement index of Wang, Yuval and O'Gorman 2022 (eq. 1), by latitude and level.

    index = mean((B - truth)^2 - (A - truth)^2) / variance of the truth at that latitude

The variance is over all samples and levels together, so the index is not a difference of R2 by
level. A result holds each cell's R2; the truth's sums, read from the dataset, turn it back into a
squared error.
"""

from dataclasses import dataclass

import numpy as np

from subgridbench.data.metadata import card_names
from subgridbench.data.store import Data, Store, open_store
from subgridbench.documents import Document
from subgridbench.errors import UserError
from subgridbench.results.result import Result
from subgridbench.results.sections import ByLatitude, Curve
from subgridbench.scoring.bootstrap import Array, ratio
from subgridbench.scoring.kernels import TRUTH, TRUTH2, WEIGHT
from subgridbench.scoring.moments import plain, variance_sum
from subgridbench.scoring.offline import Scorer, score_split

_READ_UNASKED = 1_000_000  # samples
# A variance under this share of the sum that it was taken from has too few digits to undo an R2.
_FEW_DIGITS = 1e-9
# A band under this share of the variable's mean variance, such as snow in the tropics, has none.
_CONSTANT_BAND = 1e-4
_KEPT = 4


class VariableImprovement(Document):
    """Positive where A's error is the smaller. Null where the truth is absent or constant."""

    by_latitude: Curve
    """The mass-weighted mean over the column."""
    by_latitude_and_level: list[Curve] | None
    """None for a scalar."""


class Improvement(Document):
    latitudes: list[float]
    levels: list[float]
    """In hPa, top first."""
    variables: dict[str, VariableImprovement]


@dataclass(frozen=True)
class _Truth:
    """One variable's sums, as (band, level)."""

    weight: Array
    squares: Array
    """About each cell's own mean."""
    rounding: Array
    """The least `squares` that can be trusted."""
    variance: Array
    """By band, over samples and levels; NaN where there is none."""

    @classmethod
    def of(cls, sums: Array, origin: Array) -> "_Truth":
        weight, squares = sums[:, WEIGHT], variance_sum(sums)
        means = origin + ratio(sums[:, TRUTH], weight)
        variance = ratio(squares, weight).mean(1) + means.var(1)
        typical = np.average(np.nan_to_num(variance), weights=weight.sum(1))
        variance = np.where(variance > _CONSTANT_BAND * typical, variance, np.nan)
        return cls(weight, squares, _FEW_DIGITS * sums[:, TRUTH2], variance)


_truths: dict[tuple[str, str], dict[str, _Truth]] = {}


def store_at_hand(result: Result) -> Store | None:
    """The result's dataset, if it is a named one, on this machine, and quick to read."""
    dataset = result.dataset
    if dataset.name not in card_names() or dataset.samples > _READ_UNASKED:
        return None
    try:
        store = open_store(dataset.name)
    except UserError:
        return None
    return store if store.metadata.fingerprint == dataset.fingerprint else None


def improvement(a: Result, b: Result, data: Data) -> Improvement:
    """The index of A over B, two results on one split of `data`."""
    store, dataset = open_store(data), a.dataset
    if store.metadata.fingerprint != dataset.fingerprint:
        raise UserError(
            f"The results are on {dataset.name} ({dataset.fingerprint[:12]}), not on {store.label} "
            f"({store.metadata.fingerprint[:12]}). Give the dataset that they were scored on."
        )
    truths = _read_truths(store, dataset.split)
    variables = {}
    for name in (name for names in a.skill.groups.values() for name in names):
        one, other = (_bands(result, name, truths[name]) for result in (a, b))
        variables[name] = _index(one, other, truths[name])
    return Improvement(latitudes=a.latitudes, levels=dataset.levels, variables=variables)


def _read_truths(store: Store, split: str) -> dict[str, _Truth]:
    key = store.metadata.fingerprint, split
    if key not in _truths:
        # The scorer's own sums, so that bands, weights and rounding are those behind each R2.
        scorer = Scorer(store, split, store.targets, skill_only=True)
        score_split(scorer, lambda times, batch: batch.fields)
        if len(_truths) >= _KEPT:
            _truths.clear()
        _truths[key] = {n: _Truth.of(m.by_band, m.origin) for n, m in scorer.moments.items()}
    return _truths[key]


def _bands(result: Result, name: str, truth: _Truth) -> ByLatitude:
    bands, levels = truth.weight.shape
    own = result.variables[name].by_latitude if name in result.variables else ByLatitude(r2=[])
    cells = own.r2_by_level or [[None]] * bands
    if len(own.r2) != bands or [len(row) for row in cells] != [levels] * bands:
        raise UserError(
            f"The result of {result.model.name} lacks part of {name}'s R² by latitude, so the file "
            "was changed. Evaluate the model again."
        )
    return own


def _index(a: ByLatitude, b: ByLatitude, truth: _Truth) -> VariableImprovement:
    def gain(r2_a: object, r2_b: object, squares: Array, rounding: Array, weight: Array) -> Array:
        """B's mean squared error less A's."""
        difference = np.array(r2_a, float) - np.array(r2_b, float)
        return np.where(squares > rounding, difference * ratio(squares, weight), np.nan)

    sums = truth.squares, truth.rounding, truth.weight
    column = gain(a.r2, b.r2, *(values.sum(1) for values in sums)) / truth.variance
    cells = None
    if a.r2_by_level:
        cells = plain(gain(a.r2_by_level, b.r2_by_level, *sums) / truth.variance[:, None], 6)
    return VariableImprovement(by_latitude=plain(column, 6), by_latitude_and_level=cells)
