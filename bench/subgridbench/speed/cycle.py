"""Timing a model that does its costly work only once in several steps, as with radiation."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from torch import Tensor

from subgridbench.models.contract import BoundModel
from subgridbench.speed.devices import Call, Device
from subgridbench.speed.timer import Timing, measure


def measure_steps(
    model: BoundModel,
    inputs: Mapping[str, Tensor],
    device: Device,
    call: Callable[[], Mapping[str, Tensor]],
    before: Call,
    seconds: float,
) -> Timing:
    """As `measure`, for a call that reads `inputs`. Each time is the mean step of a whole cycle."""
    if (steps := model.steps_per_cycle) == 1:
        return measure(device, call, before, seconds)

    def cycle() -> None:
        for _ in range(steps):
            outputs = call()
            for name in model.state:
                inputs[name].copy_(outputs[name])

    whole = measure(device, cycle, before, seconds)
    elapsed, unshared = ([t / steps for t in times] for times in (whole.elapsed, whole.unshared))
    return replace(whole, elapsed=elapsed, unshared=unshared)
