"""Two ways to make a tensor that suit every device."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

WITHOUT_FLOAT64 = {"mps"}


def constant(values: tuple[float, ...], like: Tensor) -> Tensor:
    """`values` with the device and type of `like`. It may be shared, so do not edit it.

    A GPU gets them only once, because a copy from the host in each call makes it wait, and cannot
    be captured in a CUDA graph.
    """
    if like.is_cpu or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return like.new_tensor(values)
    return _copied(values, like.dtype, like.device, getattr(like, "fake_mode", None))


@lru_cache(maxsize=256)
def _copied(values: tuple[float, ...], dtype: torch.dtype, device: torch.device, _: Any) -> Tensor:
    """The last argument keeps fake tensors, which have no values, apart from real ones."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype).to(device)


def precise(values: Tensor) -> Tensor:
    """`values` in float64, which for an Apple GPU means on the CPU."""
    return (values.cpu() if values.device.type in WITHOUT_FLOAT64 else values).double()
