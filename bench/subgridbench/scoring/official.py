"""ClimSim's official table.

Values are turned into W m-2 and multiplied by layer mass and relative area. Each metric is taken
over time for every column and level, and then averaged plainly over both.
"""

import numpy as np

from subgridbench.results.sections import OfficialScores
from subgridbench.scoring.bootstrap import Array
from subgridbench.scoring.kernels import (
    ABSOLUTE,
    ERROR,
    ERROR2,
    WEIGHT,
    Values,
    Weight,
    add_official,
)
from subgridbench.scoring.moments import plain, variance_sum

_CRPS = ABSOLUTE + 1  # this table has no row for climatology


class Official:
    def __init__(self, factor: float, truth: Values, weight: Weight, members: int | None) -> None:
        """`truth` is (column, level) at the split's first time."""
        self.factor, self.members = factor, members
        self.origin = self._scaled(truth, weight).ravel()
        self.sums = np.zeros((_CRPS + bool(members), truth.size))

    def _scaled(self, values: Values, weight: Weight) -> Array:
        mass = weight.a + weight.b * weight.surface_pressure[:, None]
        return values * (self.factor * (weight.area[:, None] * mass))

    def add(self, truth: Values, predicted: Values, weight: Weight, *ensemble: Array) -> None:
        """Values are (sample, level), whole times at once. `weight` holds the relative area."""
        times, shape = len(truth.reshape(-1, self.origin.size)), (len(truth), len(weight.a))
        truth, predicted = truth.reshape(shape), predicted.reshape(shape)
        add_official(truth, predicted, weight, self.factor, self.origin, self.sums)
        self.sums[WEIGHT] += times
        if ensemble:
            self.sums[_CRPS] += self._scaled(ensemble[0], weight).reshape(times, -1).sum(0)

    def finish(self) -> OfficialScores:
        means, variance = self.sums / self.sums[WEIGHT], variance_sum(self.sums)
        flat = int((variance == 0).sum())
        table = {
            "mae": means[ABSOLUTE].mean(),
            "rmse": np.sqrt(means[ERROR2]).mean(),
            "r2": np.nan if flat else (1 - self.sums[ERROR2] / variance).mean(),
            "bias": means[ERROR].mean(),
        } | ({"crps": means[_CRPS].mean()} if self.members else {})
        why = (
            f"the truth has no variance over time in {flat} of {variance.size} cells"
            if np.isfinite(table["mae"])
            else "some predictions are not finite"
        )
        reasons = {name: why for name, value in table.items() if not np.isfinite(value)}
        return OfficialScores(**{name: plain(v) for name, v in table.items()}, reasons=reasons)
