"""A small fixed network, timed beside each model so that two machines can be compared."""

from itertools import pairwise

import torch

from subgridbench.speed.devices import Device
from subgridbench.speed.timer import measure

# Recorded ratios depend on these two, so they must never change.
_WIDTHS, _COLUMNS = (128, 256, 256, 128), 512
_SECONDS = 0.1


@torch.no_grad()
def reference_rate(device: Device) -> float | None:
    """Its columns a second in eager float32, or None if its timing was disturbed."""
    weights = [torch.full(sizes, 1 / sizes[0]).to(device.place) for sizes in pairwise(_WIDTHS)]
    inputs = torch.ones(_COLUMNS, _WIDTHS[0]).to(device.place)

    def call() -> None:
        values = inputs
        for weight in weights:
            values = (values @ weight).relu()

    timing = measure(device, call, lambda: None, _SECONDS)
    return None if timing.disturbed else timing.rates(_COLUMNS)[1]
