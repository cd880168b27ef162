"""Whether an ensemble's spread is honest: could the truth pass for one more member?

Every statistic is built so that a calibrated ensemble meets its target with any number of members.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from subgridbench.data.metadata import VariableStatistics
from subgridbench.errors import listing
from subgridbench.physics.ensemble import fair_crps
from subgridbench.results.probabilistic import BySpread, Calibration, Coverage, Ensemble, Members
from subgridbench.results.sections import Skill
from subgridbench.scoring.bootstrap import Array, ratio
from subgridbench.scoring.crps import group_mean
from subgridbench.scoring.kernels import Weight
from subgridbench.scoring.moments import Moments, plain

Rule = Members | Literal["earlier"]
"""How an ensemble is scored. Results of versions 1 and 2 hold the scores of `earlier`: the fair
CRPS, and everything else from the members' mean."""

COLLAPSED = 0.3
"""A spread under this share of the error says next to nothing about the error."""
_INTERVALS = (0.5, 0.8, 0.9)
# Classes of spread are a factor of two wide, in units of the variable's standard deviation.
_NARROWEST, _CLASSES = -10, 15
_VALUES_IN_CACHE = 1 << 17


def ensemble_crps(errors: Tensor, rule: Rule) -> Tensor:
    """The fair CRPS, or for dependent members that of their own empirical distribution."""
    crps = fair_crps(errors)
    return crps + (errors.abs().mean(0) - crps) / len(errors) if rule == "dependent" else crps


class CalibrationSums:
    """Of one variable. Levels that were constant in training have no ranks and no spread."""

    def __init__(
        self, members: int, statistics: VariableStatistics, spread: float, rule: Rule
    ) -> None:
        self.independent, self.unit = rule == "independent", spread or 1.0
        self.climatology = torch.tensor(statistics.mean, dtype=torch.float64)
        self.varies = torch.tensor(statistics.std) > 0
        # The steps between one rank's weight and the next's, so that a tie is two additions.
        self.rank_steps = np.zeros(members + 2)
        self.by_spread = np.zeros((3, _CLASSES))
        self.variogram = np.zeros(3)

    def sums(self) -> list[Array]:
        return [self.rank_steps, self.by_spread, self.variogram]

    def add(self, truth: Tensor, members: Tensor, weight: Weight) -> None:
        """`truth` is (sample[, level]), and `members` has one more axis in front."""
        truth, members = truth.reshape(len(truth), -1), members.reshape(*members.shape[:2], -1)
        mass = weight.a + weight.b * weight.surface_pressure[:, None]
        weights = torch.from_numpy(weight.area[:, None] * mass)
        rows = max(1, _VALUES_IN_CACHE // members[:, 0].numel())
        for start in range(0, len(truth), rows):
            part = slice(start, start + rows)
            y, x, w = truth[part].double(), members[:, part].double(), weights[part]
            self._add_ranks(y, x, w * self.varies)
            self._add_by_spread(y, x, w * self.varies)
            self._add_variogram(y, x, w)

    def _add_ranks(self, truth: Tensor, members: Tensor, weights: Tensor) -> None:
        """A truth that equals some members is shared evenly among the ranks that it could have."""
        below, tied = (members < truth).sum(0), (members == truth).sum(0)
        share, size = weights / (tied + 1), len(self.rank_steps)
        self.rank_steps += _binned(below, share, size) - _binned(below + tied + 1, share, size)

    def _add_by_spread(self, truth: Tensor, members: Tensor, weights: Tensor) -> None:
        """The spread is how far one member lies from the mean of the rest, which set the class.

        Classes that were chosen by the very spread that they report would make a small calibrated
        ensemble look too narrow in the low classes and too wide in the high ones.
        """
        held_out, others = (members[0], members[1:]) if self.independent else (None, members)
        mean = others.mean(0)
        variance = (others - mean).square().mean(0)
        octave = (variance.sqrt() / self.unit).log2().nan_to_num().floor() - _NARROWEST
        classes = octave.clamp(0, _CLASSES - 1).long()
        spread = variance if held_out is None else (held_out - mean).square()
        own = len(others) / len(members)  # takes out the noise in the others' mean
        parts = weights, own * weights * spread, own * weights * (truth - mean).square()
        self.by_spread += [_binned(classes, part, _CLASSES) for part in parts]

    def _add_variogram(self, truth: Tensor, members: Tensor, weights: Tensor) -> None:
        """Scheuerer and Hamill 2015, of order 0.5, between levels that are 1, 2, 4, ... apart."""
        for lag in (2**power for power in range((truth.shape[1] - 1).bit_length())):
            true, drawn, usual = (
                (values[..., lag:] - values[..., :-lag]).abs_().sqrt_()
                for values in (truth, members, self.climatology)
            )
            expected = drawn.mean(0)
            score = (true - expected).square()
            if self.independent:  # less the sampling variance of `expected`
                score -= drawn.sub_(expected).square_().mean(0) / (len(members) - 1)
            pair = weights[:, lag:] + weights[:, :-lag]
            parts = (1.0, score, (true - usual).square())
            self.variogram += [float((pair * part).sum()) for part in parts]

    def finish(self) -> Calibration | None:
        """None if no level varies, or a prediction was not finite."""
        ranks, (weight, spread, error) = self.rank_steps.cumsum()[:-1].clip(min=0), self.by_spread
        if not weight.sum() > 0 or not all(np.isfinite(sums).all() for sums in self.sums()):
            return None
        ranks, count = ranks / ranks.sum(), len(ranks)
        outside = sorted({max(1, round(count * (1 - p) / 2)) for p in _INTERVALS}, reverse=True)
        pairs, score, reference = map(np.asarray, self.variogram)
        return Calibration(
            rank_histogram=plain(ranks, 6),
            coverage=Coverage(
                expected=[1 - 2 * k / count for k in outside],
                observed=[ranks[k:-k].sum() for k in outside],
            ),
            by_spread=BySpread(
                share=plain(weight / weight.sum(), 4),
                spread=plain(np.sqrt(ratio(spread, weight)), 4),
                error=plain(np.sqrt(ratio(error, weight)), 4),
            ),
            variogram_score=plain(ratio(score, pairs)),
            variogram_skill=plain(1 - ratio(score, reference)),
        )


def _binned(bins: Tensor, weights: Tensor, size: int) -> Array:
    return np.bincount(bins.numpy().ravel(), weights.numpy().ravel(), size).astype(float)


def ensemble_section(
    sums: Mapping[str, CalibrationSums], moments: Mapping[str, Moments], skill: Skill
) -> Ensemble | None:
    """None without `sums`, as for a model that gives a single prediction."""
    if not sums:
        return None
    variables = {name: own for name, each in sums.items() if (own := each.finish())}
    groups = {} if skill.value is None else skill.groups
    figures = {name: own.figures(0) for name, own in moments.items()}

    def overall(metric: str) -> float | None:
        return group_mean(groups, {name: own[metric].value for name, own in figures.items()})

    return Ensemble(
        members="independent" if all(each.independent for each in sums.values()) else "dependent",
        skill_sample_mean=overall("r2_sample_mean"),
        skill_one_draw=group_mean(groups, {n: own.one_draw_r2() for n, own in moments.items()}),
        spread_error_ratio=overall("spread_error_ratio"),
        variogram_skill=group_mean(groups, {n: v.variogram_skill for n, v in variables.items()}),
        variables=variables,
    )


def collapse_warnings(moments: Mapping[str, Moments]) -> list[str]:
    """Of the variables of an ensemble."""
    figures = {name: own.figures(0) for name, own in moments.items()}
    ratios = {n: f["spread_error_ratio"].value for n, f in figures.items() if f["r2"].value <= 1}
    narrow = [f"{name} ({value:.2f})" for name, value in ratios.items() if value < COLLAPSED]
    if not narrow:
        return []
    return [
        f"The ensemble's spread has collapsed: it is under {COLLAPSED} of the error for "
        f"{listing(narrow)}, where a calibrated one has 1. A squared or absolute error as the loss "
        "does this, since it rewards no spread. Train with `loss: crps`, or with a likelihood."
    ]
