"""The physical bounds that a column must keep to survive. They are the same for every model."""

import torch
from torch import Tensor

from subgridbench.tasks.definition import Prognostic

# Water has a floor, so only a rollout under the earlier rule can reach its lower bound.
WATER_TOLERANCE = 1e-3

BOUNDS = {
    "temperature": (100.0, 400.0),
    "static_energy": (100.0, 1000.0),
    "vapour": (-WATER_TOLERANCE, 0.06),
    "liquid": (-WATER_TOLERANCE, 0.02),
    "ice": (-WATER_TOLERANCE, 0.02),
    "wind": (-300.0, 300.0),
}
_MARGINS = {"temperature": 10.0, "static_energy": 10.0, "wind": 10.0}


def limits(prognostic: Prognostic, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds, widened where the record itself comes near them, so that the truth survives."""
    low, high = BOUNDS[prognostic.role]
    margin = _MARGINS.get(prognostic.role, WATER_TOLERANCE)
    return torch.clamp(truth - margin, max=low), torch.clamp(truth + margin, min=high)
