"""How far one run of the host is from another, and the figures that sum a run up."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.coupled.run import PRECIPITATION, STATE_BOUNDS
from subgridbench.coupled.speedy.host import Host
from subgridbench.physics.constants import DAY

Means = Mapping[str, NDArray[Any]]

SCORED = (*STATE_BOUNDS, PRECIPITATION)
MOVED = ("state_t", "state_q0001")
"""The variables that the targets act on."""


def rmse(host: Host, means: Means, reference: Means, name: str) -> float:
    """sqrt(sum(w e^2) / sum(w)), w being the area, times the reference's layer mass if any."""
    error = np.asarray(means[name], np.float64) - reference[name]
    weights = host.area
    if error.ndim == 2:
        weights = np.outer(host.area * reference["state_ps"], np.diff(host.sigma_interfaces))
    return float(np.sqrt(np.average(error**2, weights=weights)))


def on_grid(host: Host, values: NDArray[Any]) -> NDArray[Any]:
    """(column[, level]) as ([level,] latitude, longitude)."""
    return values.reshape(-1, len(np.unique(host.latitude)), *values.shape[1:]).T


def drift(series: NDArray[Any], days: int) -> float:
    """The mean rate of change per second, over `days`, of a quantity recorded once a day."""
    return float(series[days] - series[0]) / (days * DAY)
