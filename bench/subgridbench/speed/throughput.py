"""The speed figure in every result: eager float32 forward passes on real inputs."""

import torch

from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.results.sections import Speed
from subgridbench.speed.backends import is_onnx_file
from subgridbench.speed.cycle import measure_steps
from subgridbench.speed.devices import device_at
from subgridbench.speed.reference import reference_rate

_SECONDS = 0.5


@torch.no_grad()
def throughput(model: BoundModel, store: Store, split: str) -> Speed:
    """Columns a second from the median call, with the inputs already on the device."""
    names, size = list(model.spec.inputs), model.batch_size
    device = device_at(torch.device("cpu") if is_onnx_file(model.module) else model.device)
    batch = store.split(split).even_sample(size, names, store.stencil(model.spec.track))
    batch = batch.rows(torch.arange(size) % len(batch)).map(lambda values: values.to(model.device))
    state = {n: v.to(model.device) for n, v in model.settle(batch.inputs(names)).items()}
    inputs: dict[str, torch.Tensor] = {}
    with device.current():
        timing = measure_steps(
            model,
            inputs,
            device,
            lambda: model.module(inputs),
            lambda: inputs.update(batch.inputs(names), **{n: v.clone() for n, v in state.items()}),
            _SECONDS,
        )
        reference = None if timing.disturbed else reference_rate(device)
    slow, median, fast = timing.rates(size)
    return Speed(
        hardware=device.name(),
        device=device.kind,
        columns_per_second=median,
        quartiles=(slow, fast),
        batch_size=size,
        calls=len(timing.elapsed),
        threads=torch.get_num_threads(),
        torch_version=str(torch.__version__),
        disturbed=timing.disturbed,
        reference_columns_per_second=reference,
    )
