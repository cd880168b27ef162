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
    OFFICIAL_CRPS,
    WEIGHT,
    Values,
    Weight,
    add_official,
)
from subgridbench.scoring.moments import plain, variance_sum


class Official:
    def __init__(self, factor: float, truth: Values, weight: Weight, members: int | None) -> None:
        """`truth` is (column, level) at the split's first time."""
        self.factor, self.members = factor, members
        mass = weight.a + weight.b * weight.surface_pressure[:, None]
        self.origin = (truth * (factor * (weight.area[:, None] * mass))).ravel()
        self.sums = np.zeros((OFFICIAL_CRPS + bool(members), truth.size))

    def add(self, truth: Values, predicted: Values, weight: Weight, *ensemble: Array) -> None:
        """Values are (sample, level), whole times at once. `weight` holds the relative area."""
        truth, predicted = (values.reshape(-1, self.origin.size) for values in (truth, predicted))
        stacked = np.reshape(ensemble[:1], (-1, *truth.shape))
        add_official(truth, predicted, weight, stacked, self.factor, self.origin, self.sums)

    def finish(self) -> OfficialScores:
        means, variance = self.sums / self.sums[WEIGHT], variance_sum(self.sums)
        flat = int((variance == 0).sum())
        table = {
            "mae": means[ABSOLUTE].mean(),
            "rmse": np.sqrt(means[ERROR2]).mean(),
            "r2": np.nan if flat else (1 - self.sums[ERROR2] / variance).mean(),
            "bias": means[ERROR].mean(),
        } | ({"crps": means[OFFICIAL_CRPS].mean()} if self.members else {})
        why = (
            f"the truth has no variance over time in {flat} of {variance.size} cells"
            if np.isfinite(table["mae"])
            else "some predictions are not finite"
        )
        reasons = {name: why for name, value in table.items() if not np.isfinite(value)}
        return OfficialScores(**{name: plain(v) for name, v in table.items()}, reasons=reasons)
