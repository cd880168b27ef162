"""The arithmetic that a model does for one column."""

from contextlib import suppress

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.models.check import probe
from subgridbench.models.contract import bind
from subgridbench.models.device import setting
from subgridbench.models.loading.load import LoadedModel
from subgridbench.speed.backends import is_onnx_file


def flops_per_column(model: LoadedModel, store: Store, track: str | None) -> float | None:
    """Of matrix products and convolutions, or None if torch can see none.

    Torch cannot count inside a fused recurrent or attention kernel. So the count is always made on
    the CPU with those kernels off, and is the same whichever device is timed.
    """
    if is_onnx_file(model.module):
        return None
    fused = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with (
            bind(model, store, track, torch.device("cpu")) as bound,
            setting(torch.backends.mkldnn, "enabled", False),
            sdpa_kernel(SDPBackend.MATH),
            suppress(UserError),
            FlopCounterMode(display=False) as counter,
        ):
            bound.predict(batch := probe(store, bound.spec))
            return counter.get_total_flops() / len(batch) or None
    finally:
        torch.backends.mha.set_fastpath_enabled(fused)
    return None
