"""ClimSim's official table.

Values are turned into W m-2 and multiplied by layer mass and relative area. Each metric is taken
over time for every column and level, and then averaged plainly over both.
"""

from typing import Any

import numpy as np

from subgridbench.scoring.bootstrap import Array
from subgridbench.scoring.moments import (
    ABSOLUTE,
    CRPS,
    ERROR,
    ERROR2,
    TRUTH,
    TRUTH2,
    WEIGHT,
    plain,
    variance_sum,
)


class Official:
    def __init__(self, factor: float, truth: Array, weight: Array) -> None:
        """`truth` and `weight` are (column, level) at the split's first time."""
        self.factor = factor
        self.origin = truth * (factor * weight)
        self.sums = np.zeros((len(truth), CRPS + 1, truth.shape[1]))
        self.ensemble = False

    def add(self, truth: Array, error: Array, weight: Array, *ensemble: Array) -> None:
        """Arrays are (sample, level), whole times at once. `weight` holds the relative area."""
        shape = (-1, *self.origin.shape)
        scale = (self.factor * weight).reshape(shape)
        shifted, scaled = truth.reshape(shape) * scale - self.origin, error.reshape(shape) * scale
        self.sums[:, WEIGHT] += len(scale)
        self.sums[:, TRUTH] += shifted.sum(0)
        self.sums[:, TRUTH2] += np.einsum("tcl,tcl->cl", shifted, shifted)
        self.sums[:, ERROR2] += np.einsum("tcl,tcl->cl", scaled, scaled)
        self.sums[:, ERROR] += scaled.sum(0)
        self.sums[:, ABSOLUTE] += np.abs(scaled).sum(0)
        if ensemble:
            self.ensemble = True
            self.sums[:, CRPS] += (ensemble[0].reshape(shape) * scale).sum(0)

    def finish(self) -> dict[str, Any]:
        means, variance = self.sums / self.sums[:, WEIGHT, None], variance_sum(self.sums)
        flat = int((variance == 0).sum())
        table = {
            "mae": means[:, ABSOLUTE].mean(),
            "rmse": np.sqrt(means[:, ERROR2]).mean(),
            "r2": np.nan if flat else (1 - self.sums[:, ERROR2] / variance).mean(),
            "bias": means[:, ERROR].mean(),
        } | ({"crps": means[:, CRPS].mean()} if self.ensemble else {})
        why = (
            f"the truth has no variance over time in {flat} of {variance.size} cells"
            if np.isfinite(table["mae"])
            else "some predictions are not finite"
        )
        reasons = {name: why for name, value in table.items() if not np.isfinite(value)}
        return {name: plain(value) for name, value in table.items()} | {"reasons": reasons}
