"""Sign accuracy: the unweighted share of values whose predicted sign is the true one.

A prediction of exactly zero has the wrong sign. Each accuracy has a reference: what guessing each
level's commoner training sign gets on the same values.
"""

from collections.abc import Collection

import numpy as np

from subgridbench.data.metadata import VariableStatistics
from subgridbench.physics.histogram import magnitude_bins
from subgridbench.scoring.bootstrap import Array, drawn_ratio, ratio
from subgridbench.scoring.groups import Groups, Membership
from subgridbench.scoring.moments import Figure

SIGNIFICANT = 0.1  # of a level's training deviation
WORST_SHARE = 0.05
# Errors from 2^-24 to 2^16 training deviations, in bins about 1 % wide.
_LOWEST, _HIGHEST = (int(bin_) >> 2 for bin_ in magnitude_bins(np.array([2.0**-24, 2.0**16])))
_BINS = _HIGHEST - _LOWEST + 1
_NO_SIGN, _MODEL_RIGHT, _GUESS_RIGHT = 4, 1, 2


class Signs:
    def __init__(self, statistics: VariableStatistics, spread: float, groups: Groups) -> None:
        self.thresholds = (
            SIGNIFICANT * np.array(statistics.std),
            statistics.largest_threshold or 0,
        )
        self.commoner = np.array(statistics.positive_is_commoner)
        self.spread = spread or 1.0
        # For the significant and the largest values: how many, the model right, the guess right.
        self.counts = np.zeros((groups.blocks, groups.count, 2, 3))
        self.level_counts = np.zeros((3, len(statistics.std)))
        self.errors = np.zeros((groups.count, _BINS, _NO_SIGN + 1), np.int64)

    def add(self, truth: Array, predicted: Array, error: Array, where: Membership) -> None:
        positive, size = truth > 0, np.abs(truth)
        right = np.where(positive, predicted > 0, predicted < 0)
        guessed = positive == self.commoner
        masks = []
        for threshold in self.thresholds:
            chosen = size > threshold
            masks += [chosen, chosen & right, chosen & guessed]
        per_sample = np.stack([np.count_nonzero(mask, axis=1) for mask in masks], axis=1)
        target = self.counts[where.blocks]
        target += (where.by_block_and_group @ per_sample).reshape(target.shape)
        self.level_counts += [np.count_nonzero(mask, axis=0) for mask in masks[:3]]

        outcome = np.where(size > 0, right * _MODEL_RIGHT + guessed * _GUESS_RIGHT, _NO_SIGN)
        bins = (magnitude_bins(error / self.spread) >> 2).clip(_LOWEST, _HIGHEST) - _LOWEST
        cells = bins * (_NO_SIGN + 1) + outcome
        for group in where.groups.T:
            np.add.at(
                self.errors.reshape(-1), (cells + self.errors[0].size * group[:, None]).ravel(), 1
            )

    def by_level(self) -> dict[str, Array]:
        total, right, guessed = self.level_counts
        return {"sign_accuracy": ratio(right, total), "sign_reference": ratio(guessed, total)}

    def figures(self, group: int, worst: Array | None) -> dict[str, Figure]:
        """`worst` is the share of each bin that lies among the largest errors, if that is known."""
        figures = {}
        none = "no true value passes the threshold"
        for kind, suffix in enumerate(("", "_largest")):
            total, right, guessed = self.counts[:, group, kind].T
            for name, hits in (("sign_accuracy", right), ("sign_reference", guessed)):
                value = float(ratio(hits.sum(), total.sum()))
                figures[name + suffix] = Figure(value, drawn_ratio(hits, total), none)
        shares = [np.nan, np.nan] if worst is None else _shares(worst @ self.errors[group])
        why = _NOT_FINITE if worst is None else "none of the largest errors is here"
        for name, share in zip(("sign_accuracy", "sign_reference"), shares, strict=True):
            figures[f"{name}_worst"] = Figure(share, None, why)
        return figures


_NOT_FINITE = "a non-finite prediction leaves the largest errors undefined"


def _shares(outcomes: Array) -> list[float]:
    """From counts of each outcome, the shares that the model and the guess got right."""
    signed = np.arange(_NO_SIGN)
    return [
        float(ratio(outcomes[signed[signed & flag > 0]].sum(), outcomes[signed].sum()))
        for flag in (_MODEL_RIGHT, _GUESS_RIGHT)
    ]


def worst_bins(signs: Collection[Signs]) -> Array:
    """The share of each bin that is among the largest errors of all signed targets together."""
    counts = np.sum([variable.errors[0].sum(-1) for variable in signs], axis=0)
    above = counts[::-1].cumsum()[::-1] - counts
    return np.nan_to_num(ratio(WORST_SHARE * counts.sum() - above, counts)).clip(0, 1)


def pooled_worst(signs: Collection[Signs], group: int, worst: Array) -> list[float]:
    """The accuracy and its reference among the largest errors, over all signed targets."""
    return _shares(np.sum([worst @ variable.errors[group] for variable in signs], axis=0))
