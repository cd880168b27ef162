"""How far one run of the host is from another, and the figures that sum a run up."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.coupled.host import Host, Means
from subgridbench.physics.constants import DAY

PRECIPITATION = "cam_out_PRECC"
NEEDED_TARGETS = ("ptend_t", "ptend_q0001", PRECIPITATION)
MOVED = ("state_t", "state_q0001")
"""The variables that the targets act on."""


def layer_mass(host: Host, surface_pressure: NDArray[Any]) -> NDArray[np.float64]:
    """In kg m-2, as (column, level)."""
    fixed, varying = host.grid.layer_mass_terms
    return fixed + np.outer(surface_pressure, varying)


def rmse(
    host: Host, means: Means, reference: Means, name: str, zonal: bool = False, top: float = 0.0
) -> float:
    """sqrt(sum(w e^2) / sum(w)), w being the area, times the reference's layer mass if any.

    Levels above the nominal pressure `top` (Pa) have no weight.
    """
    error, area = np.asarray(means[name], np.float64) - reference[name], host.area
    mass = layer_mass(host, reference["state_ps"]) if error.ndim == 2 else np.ones_like(error)
    if error.ndim == 2:
        mass = mass * (host.grid.nominal_pressure > top)
    if zonal:
        error, mass = (host.on_grid(values).mean(-1).T for values in (error, mass))
        area = host.map_area.sum(-1)
    return float(np.sqrt(np.average(error.T**2, weights=mass.T * area)))


def drift(series: NDArray[Any], days: int) -> float:
    """The mean rate of change per second, over `days`, of a quantity recorded once a day."""
    return float(series[days] - series[0]) / (days * DAY)
