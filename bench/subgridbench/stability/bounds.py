"""The physical range that a column must keep to survive. It is the same for every model."""

import torch
from torch import Tensor

from subgridbench.tasks.definition import Prognostic

BOUNDS = {
    "temperature": (100.0, 400.0),
    "static_energy": (100.0, 1000.0),
    "vapour": (0.0, 0.06),
    "liquid": (0.0, 0.02),
    "ice": (0.0, 0.02),
    "wind": (-300.0, 300.0),
}
_MARGINS = {"temperature": 10.0, "static_energy": 10.0, "wind": 10.0}
_WATER_MARGIN = 1e-3


def limits(prognostic: Prognostic, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds, widened where the record itself comes near them, so that the truth survives."""
    low, high = BOUNDS[prognostic.role]
    margin = _MARGINS.get(prognostic.role, _WATER_MARGIN)
    return torch.clamp(truth - margin, max=low), torch.clamp(truth + margin, min=high)
