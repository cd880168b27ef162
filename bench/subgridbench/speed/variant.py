"""Timing one back end, at one precision and one batch size."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from subgridbench.physics.constants import DAY
from subgridbench.speed import devices
from subgridbench.speed.backends import Engine, Forward, Tensors
from subgridbench.speed.cycle import measure_steps
from subgridbench.speed.fidelity import Fidelity
from subgridbench.speed.report import Rate, Steady, Variant
from subgridbench.speed.sample import Sample
from subgridbench.speed.timer import LEAST_CALLS, Timing

TRACKED_SPELLS, _MOST_SPELLS = 5, 10


@dataclass(frozen=True)
class Trial:
    """What all variants of a sweep share."""

    sample: Sample
    seconds: float
    """Of one spell of timing."""
    spells: int
    fidelity: Fidelity
    grid_columns: int
    in_doubt: Callable[[Variant], bool]
    """Whether to time a variant for longer."""

    def run(self, engine: Engine, size: int, export_seconds: float) -> Variant:
        device, host = engine.device, self.sample.inputs(size)
        resident = {name: values.to(device.place) for name, values in host.items()}
        inputs = {name: values.clone() for name, values in resident.items()}

        def load(source: Mapping[str, Tensor] = resident) -> None:
            """A model may edit its inputs, so they are filled afresh for each call."""
            for name, values in inputs.items():
                values.copy_(source[name])

        def predict(batch: Mapping[str, Tensor]) -> Tensors:
            load(batch)
            return run()

        measure = partial(measure_steps, self.sample.model, inputs)
        started, by_torch = time.perf_counter(), engine.backend != "onnx"
        run = engine.bound_to(inputs)
        peak = device.peak_bytes(run, by_torch=by_torch)
        compile_seconds = export_seconds + time.perf_counter() - started
        timing = measure(device, run, load, self.seconds)
        if not engine.keeps_memory:
            load()
            peak = device.peak_bytes(run, by_torch=by_torch)
        skill = self.sample.skill(predict, size)
        variant = Variant(
            backend=engine.backend,
            precision=engine.precision,
            batch_size=size,
            peak_memory_bytes=peak,
            compile_seconds=0.0 if engine.backend == "eager" else compile_seconds,
            skill=skill,
            faithful=self.fidelity.holds(skill),
            on_cpu=engine.left_on_cpu(),
            steady=_steady(timing),
        )
        for done in range(1, _MOST_SPELLS):
            if variant.steady is None or timing.disturbed:
                break
            if done >= self.spells and not self.in_doubt(variant):
                break
            timing += (more := measure(device, run, load, self.seconds))
            variant.steady += _steady(more)
        geometry = size, self.sample.model.spec.time_step, self.grid_columns
        variant.on_device, variant.disturbed = rate_of(timing, *geometry), timing.disturbed
        if device.kind != "cpu":
            moving = _with_transfer(run, host, inputs, pin=device.kind == "cuda")
            timing = measure(device, moving, load, self.seconds)
            variant.with_transfer = rate_of(timing, *geometry)
            variant.disturbed = variant.disturbed or timing.disturbed
        return variant


def rate_of(timing: Timing, size: int, time_step: float, grid_columns: int) -> Rate:
    slow, median, fast = timing.rates(size)
    steps_a_day = median * DAY / grid_columns
    return Rate(
        columns_per_second=median,
        quartiles=(slow, fast),
        median_seconds=size / median,
        p99_seconds=float(np.percentile(timing.elapsed, 99, method="inverted_cdf")),
        calls=len(timing.elapsed),
        simulated_years_per_day=steps_a_day * time_step / (365 * DAY),
    )


def _steady(timing: Timing) -> Steady:
    def fifths(values: list[float], share: float) -> list[float]:
        parts = np.array_split(values, LEAST_CALLS) if values else []
        return [float(np.quantile(part, share)) for part in parts]

    return Steady(
        seconds=fifths(timing.unshared, 0.5),
        yardstick=fifths(timing.yardstick, 0.5),
        quickest=fifths(timing.unshared, 0.05),
    )


def _with_transfer(run: Forward, host: Tensors, inputs: Tensors, *, pin: bool) -> Forward:
    """A call as a host model on the CPU would make it: inputs up, and outputs down."""
    kept = devices.pinned if pin else torch.clone
    sent = {name: kept(values) for name, values in host.items()}
    received = {name: kept(torch.empty(values.shape)) for name, values in run().items()}

    def call() -> Tensors:
        for name, values in inputs.items():
            values.copy_(sent[name], non_blocking=True)
        outputs = run()
        for name, values in outputs.items():
            received[name].copy_(values, non_blocking=True)
        return outputs

    return call
