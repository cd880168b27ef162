"""A first throughput figure: eager float32 forward passes on real inputs."""

import time
from typing import Any

import numpy as np
import torch

from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.models.device import hardware_name

_WARM_UP_CALLS, _LEAST_CALLS, _LEAST_SECONDS = 3, 5, 0.5


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


@torch.no_grad()
def throughput(model: BoundModel, store: Store, split: str) -> dict[str, Any]:
    """Columns a second from the median call, with the inputs already on the device."""
    names, size = list(model.spec.inputs), model.batch_size
    batch = store.split(split).even_sample(size, names, store.stencil(model.spec.track))
    batch = batch.rows(torch.arange(size) % len(batch)).map(lambda values: values.to(model.device))
    seconds: list[float] = []
    while len(timed := seconds[_WARM_UP_CALLS:]) < _LEAST_CALLS or sum(timed) < _LEAST_SECONDS:
        inputs = batch.inputs(names)
        _synchronise(model.device)
        start = time.perf_counter()
        model.module(inputs)
        _synchronise(model.device)
        seconds.append(time.perf_counter() - start)
    slow, median, fast = size / np.percentile(timed, [75, 50, 25])
    return {
        "hardware": hardware_name(model.device),
        "device": model.device.type,
        "columns_per_second": float(median),
        "quartiles": (float(slow), float(fast)),
        "batch_size": size,
        "calls": len(timed),
        "threads": torch.get_num_threads(),
        "torch_version": str(torch.__version__),
    }
