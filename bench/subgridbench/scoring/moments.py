"""R2, RMSE, MAE, bias and the ensemble scores of one variable, from additive float64 sums."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from subgridbench.results.probabilistic import CrpsSums
from subgridbench.results.sections import ByLatitude, Curve
from subgridbench.scoring.bootstrap import Array, drawn_ratio, interval, ratio
from subgridbench.scoring.groups import BANDS, Groups, Membership
from subgridbench.scoring.kernels import (
    ABSOLUTE,
    CLIMATOLOGY,
    CRPS,
    ERROR,
    ERROR2,
    SAMPLE_BINS,
    TRUTH,
    TRUTH2,
    VARIANCE,
    WEIGHT,
    Values,
    Weight,
    add_moments,
)

_FOR_R2 = 4
_NO_ENSEMBLE = np.empty((0, 0, 0))
# A variance under this share of the sum that it was taken from is float64's rounding.
_NO_VARIANCE = 1e-12


@dataclass(frozen=True)
class Figure:
    """A metric's value, its bootstrap draws, and why the value would be undefined."""

    value: float
    draws: Array | None
    undefined: str


def variance_sum(sums: Array) -> Array:
    """sum(w (y - mean)^2), from sums whose second-to-last axis is the statistic."""
    weight, truth, truth2 = (sums[..., index, :] for index in (WEIGHT, TRUTH, TRUTH2))
    total = truth2 - np.nan_to_num(ratio(truth**2, weight))
    return np.where(total > _NO_VARIANCE * truth2, total, 0.0)


def _squares_about(profile: Array, sums: Array) -> Array:
    """sum(w (y - profile)^2) by block and level, from sums on (block, statistic, level)."""
    about = sums[:, TRUTH2] - 2 * profile * sums[:, TRUTH] + profile**2 * sums[:, WEIGHT]
    return np.asarray(about.clip(min=0))


def plain(values: Any, digits: int | None = None) -> Any:
    """Numbers as JSON holds them: nested lists, with None for what is not finite."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind == "f" and digits is None and np.isfinite(values).all():
            return values.tolist()
        values = values.tolist()
    if isinstance(values, list | tuple):
        return [plain(value, digits) for value in values]
    if not math.isfinite(values):
        return None
    return float(values if digits is None else f"{values:.{digits}g}")


class Moments:
    """The truth enters less `origin`, one of its own samples, so that no large mean cancels.

    If `unbiased`, an ensemble's squared error is that of the mean of infinitely many members:
    (mean - truth)^2 - variance / members, as in WeatherBench-X. Chance can make a sum of these
    negative, and it then counts as zero.
    """

    def __init__(
        self,
        origin: Array,
        climatology: Array,
        groups: Groups,
        members: int | None,
        *,
        unbiased: bool = False,
    ) -> None:
        self.origin, self.climatology = origin.astype(float), climatology
        self.members, self.unbiased = members, unbiased
        statistics = VARIANCE + 1 if members else CRPS
        self.sums = np.zeros((groups.blocks, groups.count, statistics, len(origin)))
        self.by_band = np.zeros((BANDS, statistics if members else _FOR_R2, len(origin)))
        self.unweighted = np.zeros((_FOR_R2, len(origin)))
        self.by_size = np.zeros((SAMPLE_BINS, 2))

    def add(
        self, truth: Values, predicted: Values, weight: Weight, where: Membership, *ensemble: Array
    ) -> None:
        """Arrays are (sample, level). `ensemble` is each value's CRPS and variance."""
        add_moments(
            truth,
            predicted,
            weight,
            np.stack(ensemble) if ensemble else _NO_ENSEMBLE,
            self.origin,
            self.climatology,
            where.order,
            where.edges,
            where.rows,
            where.band,
            self.sums.reshape(-1, self.sums[0, 0].size),
            self.by_band.reshape(BANDS, -1),
            self.unweighted,
            self.by_size,
        )
        self.unweighted[WEIGHT] += len(truth)

    def _error2(self, sums: Array) -> Array:
        """By the first axis of `sums`, and by level."""
        if self.members and self.unbiased:
            return np.asarray(sums[:, ERROR2] - sums[:, VARIANCE] / self.members)
        return sums[:, ERROR2]

    def squares(self, group: int) -> tuple[Array, Array]:
        """By block and level: the squared error, and the truth's squares about its level mean."""
        sums = self.sums[:, group]
        total = sums.sum(0)
        about = _squares_about(np.nan_to_num(ratio(total[TRUTH], total[WEIGHT])), sums)
        error2 = self._error2(sums)
        if group == 0:  # a result keeps these blocks' sums, and none of them may be negative
            error2 = np.where(error2.sum(-1, keepdims=True) < 0, 0.0, error2)
        return error2, np.where(variance_sum(total) > 0, about, 0.0)

    def crps_sums(self) -> CrpsSums:
        sums = self.sums[:, 0].sum(-1)
        return CrpsSums(
            model=plain(sums[:, CRPS if self.members else ABSOLUTE].clip(min=0), 10),
            climatology=plain(sums[:, CLIMATOLOGY], 10),
            weight=plain(sums[:, WEIGHT].sum(), 10),
        )

    def one_draw_r2(self) -> float:
        """The mean R2 of an ensemble's single members."""
        sums, count = self.sums[:, 0].sum((0, -1)), self.members or 1
        error2 = sums[ERROR2] + sums[VARIANCE] * (count - 1) / count
        return float(1 - ratio(error2, self.squares(0)[1].sum()))

    def against(self, group: int) -> dict[str, Figure]:
        """The error of always predicting one profile, and the model's R2 against that."""
        sums = self.sums[:, group]
        error2, weight = self.squares(group)[0].sum(-1), sums[:, WEIGHT].sum()
        reference = _squares_about(self.climatology - self.origin, sums).sum(-1)
        return {
            "climatology_rmse": Figure(
                float(np.sqrt(ratio(reference.sum(), weight))), None, "the samples have no weight"
            ),
            "r2_vs_climatology": Figure(
                float(1 - ratio(error2.sum(), reference.sum()).clip(min=0)),
                1 - drawn_ratio(error2, reference, least=0).clip(min=0),
                "climatology has no error",
            ),
        }

    def half_error_samples(self) -> int | None:
        """How many of the worst samples make half of the squared error."""
        counts, errors = self.by_size[::-1].T
        if not 0 < (half := errors.sum() / 2) < np.inf:
            return None
        last = int(np.searchsorted(errors.cumsum(), half))
        part = (half - errors[:last].sum()) / errors[last]
        return int(counts[:last].sum() + np.ceil(part * counts[last]))

    def _ratios(self, group: int, *, by_level: bool) -> dict[str, tuple[Array, Array]]:
        """Each metric's value and draws."""
        error2, variance = self.squares(group)
        sums = dict(enumerate(self.sums[:, group].swapaxes(0, 1)))

        def both(numerator: Array, denominator: Array, least: float = 0) -> Array:
            if not by_level:
                numerator, denominator = numerator.sum(-1), denominator.sum(-1)
            value = ratio(numerator.sum(0), denominator.sum(0))
            draws = drawn_ratio(numerator, denominator, least)
            return np.asarray(np.concatenate([value[None], draws]).clip(min=least))

        metrics = {
            "r2": 1 - both(error2, variance),
            "rmse": np.sqrt(both(error2, sums[WEIGHT])),
            "mae": both(sums[ABSOLUTE], sums[WEIGHT]),
            "bias": both(sums[ERROR], sums[WEIGHT], least=-np.inf),
        }
        if self.members:
            # With this factor a calibrated ensemble of any size has a ratio of one.
            spread = sums[VARIANCE] * (self.members + 1) / self.members
            metrics["crps"] = both(sums[CRPS], sums[WEIGHT])
            metrics["spread_error_ratio"] = np.sqrt(both(spread, sums[ERROR2]))
            metrics["crps_skill"] = 1 - both(sums[CRPS], sums[CLIMATOLOGY])
            metrics["r2_sample_mean"] = 1 - both(sums[ERROR2], variance)
            metrics["rmse_sample_mean"] = np.sqrt(both(sums[ERROR2], sums[WEIGHT]))
        return {name: (values[0], values[1:]) for name, values in metrics.items()}

    def figures(self, group: int) -> dict[str, Figure]:
        reasons = dict.fromkeys(("r2", "r2_sample_mean"), "the truth has no variance") | {
            "spread_error_ratio": "the error is zero",
            "crps_skill": "climatology has no error",
        }
        return {
            name: Figure(float(value), draws, reasons.get(name, "the samples have no weight"))
            for name, (value, draws) in self._ratios(group, by_level=False).items()
        }

    def by_level(self) -> dict[str, Curve]:
        ratios = self._ratios(0, by_level=True)
        bounds = [interval(draws) or (np.nan, np.nan) for draws in ratios["r2"][1].T]
        low, high = plain(np.transpose(bounds), 6)
        return {name: plain(value) for name, (value, _) in ratios.items()} | {
            "r2_low": low,
            "r2_high": high,
        }

    def by_latitude(self, *, profile: bool) -> ByLatitude:
        error2, variance = self._error2(self.by_band), variance_sum(self.by_band)
        return ByLatitude(
            r2=plain(1 - ratio(error2.sum(-1).clip(min=0), variance.sum(-1))),
            r2_by_level=plain(1 - ratio(error2.clip(min=0), variance), 6) if profile else None,
        )
