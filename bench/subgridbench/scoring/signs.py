"""Sign accuracy: the unweighted share of values whose predicted sign is the true one.

A prediction of exactly zero has the wrong sign. Each accuracy has a reference: what guessing each
level's commoner training sign gets on the same values.
"""

from collections.abc import Collection

import numpy as np

from subgridbench.data.metadata import VariableStatistics
from subgridbench.errors import UserError
from subgridbench.scoring.bootstrap import Array, drawn_ratio, ratio
from subgridbench.scoring.groups import Groups, Membership
from subgridbench.scoring.kernels import (
    ERROR_BINS,
    GUESS_RIGHT,
    MODEL_RIGHT,
    NO_SIGN,
    Counts,
    Values,
    add_signs,
)
from subgridbench.scoring.moments import Figure

SIGNIFICANT = 0.1  # of a level's training deviation
WORST_SHARE = 0.05


def _rounded_down(thresholds: Array, kind: np.dtype[np.floating]) -> Values:
    """Values of that type pass these exactly where they pass `thresholds`."""
    near = thresholds.astype(kind)
    return np.where(near > thresholds, np.nextafter(near, -np.inf), near)


class Signs:
    def __init__(self, statistics: VariableStatistics, spread: float, groups: Groups) -> None:
        self.significant = SIGNIFICANT * np.array(statistics.std)
        self.largest = statistics.largest_threshold or 0.0
        self.commoner = np.array(statistics.positive_is_commoner, bool)
        self.spread = np.float32(spread) or np.float32(1)
        # For the significant and the largest values: how many, the model right, the guess right.
        self.counts = np.zeros((groups.blocks, groups.count, 2, 3), np.int64)
        self.level_counts = np.zeros((6, len(statistics.std)), np.int64)
        # Errors in training deviations, by combination of regimes, bin and outcome of their sign.
        self.combinations = groups.combinations
        self.errors = np.zeros((self.combinations.shape[1], ERROR_BINS, NO_SIGN + 1), np.int64)

    def add(self, truth: Values, predicted: Values, where: Membership) -> None:
        if not truth.shape[1:] == self.significant.shape == self.commoner.shape:
            raise UserError("The store's statistics are not on its own levels. Rebuild it.")
        add_signs(
            truth,
            predicted,
            _rounded_down(self.significant, truth.dtype),
            _rounded_down(np.array(self.largest), truth.dtype)[()],
            self.commoner,
            self.spread,
            where.order,
            where.edges,
            where.rows,
            where.combination,
            self.counts.reshape(-1, self.counts[0, 0].size),
            self.level_counts,
            self.errors.reshape(len(self.errors), -1),
        )

    def errors_in(self, group: int) -> Counts:
        """(bin, outcome)."""
        total = np.zeros_like(self.errors[0])
        for index in np.flatnonzero(self.combinations[group]):
            total += self.errors[index]
        return total

    def by_level(self) -> dict[str, Array]:
        total, right, guessed = self.level_counts[:3]
        return {"sign_accuracy": ratio(right, total), "sign_reference": ratio(guessed, total)}

    def figures(self, group: int, worst: Array | None) -> dict[str, Figure]:
        """`worst` is the share of each bin that lies among the largest errors, if that is known."""
        figures = {}
        none = "no true value passes the threshold"
        for kind, suffix in enumerate(("", "_largest")):
            total, right, guessed = self.counts[:, group, kind].T
            for name, hits in (("sign_accuracy", right), ("sign_reference", guessed)):
                value = float(ratio(hits.sum(), total.sum()))
                figures[name + suffix] = Figure(value, drawn_ratio(hits, total, 0, 1), none)
        shares = [np.nan, np.nan] if worst is None else _shares(worst @ self.errors_in(group))
        why = _NOT_FINITE if worst is None else "none of the largest errors is here"
        for name, share in zip(("sign_accuracy", "sign_reference"), shares, strict=True):
            figures[f"{name}_worst"] = Figure(share, None, why)
        return figures


_NOT_FINITE = "a non-finite prediction leaves the largest errors undefined"


def _shares(outcomes: Array) -> list[float]:
    """From counts of each outcome, the shares that the model and the guess got right."""
    signed = np.arange(NO_SIGN)
    return [
        float(ratio(outcomes[signed[signed & flag > 0]].sum(), outcomes[signed].sum()))
        for flag in (MODEL_RIGHT, GUESS_RIGHT)
    ]


def worst_bins(signs: Collection[Signs]) -> Array:
    """The share of each bin that is among the largest errors of all signed targets together."""
    counts = np.sum([variable.errors_in(0).sum(-1) for variable in signs], axis=0)
    above = counts[::-1].cumsum()[::-1] - counts
    return np.nan_to_num(ratio(WORST_SHARE * counts.sum() - above, counts)).clip(0, 1)


def pooled_worst(signs: Collection[Signs], group: int, worst: Array) -> list[float]:
    """The accuracy and its reference among the largest errors, over all signed targets."""
    return _shares(np.sum([worst @ variable.errors_in(group) for variable in signs], axis=0))
