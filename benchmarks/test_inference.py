"""The U-Net's fastest faithful variant against eager fp32. Target: three times the rate."""

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import subgridbench as sb
from subgridbench.heap import keep_freed_memory
from subgridbench.models.card import Override
from subgridbench.models.check import fresh_model
from subgridbench.models.contract import bind
from subgridbench.models.loading.folder import ModelFolder
from subgridbench.speed.backends import Engine
from subgridbench.speed.devices import Cpu
from subgridbench.speed.report import BACKENDS
from subgridbench.speed.sample import Sample

BATCH, CALLS = 384, 3


@pytest.mark.xfail(
    reason="missed: in fp32, its multiplications alone take a third of eager's time",
    raises=AssertionError,
)
def test_the_fastest_faithful_unet_against_eager_fp32(ratio, lite, tmp_path):
    module = sb.load_model(sb.train("unet", lite, out=tmp_path / "unet", max_steps=150))
    report = sb.measure_speed(module, lite, batch_sizes=[BATCH], backends=BACKENDS)
    assert report.skill > 0.2, "a model without skill would make every variant faithful"
    faithful = [variant for variant in report.variants if variant.faithful]
    best = min(faithful, key=lambda variant: min(variant.steady.seconds))
    print(f"\n{best.label}: skill {best.skill:.5f}, against {report.skill:.5f}")

    device = Cpu(torch.device("cpu"))
    with bind(module, lite, None, device.place) as model, torch.no_grad():
        sample = Sample.of(model, lite)

        def calls(backend, precision):
            engine = Engine(model, device, backend, precision, sample.inputs(5))
            run = engine.bound_to(sample.inputs(BATCH))
            return lambda: [run() for _ in range(CALLS)]

        fastest, eager = calls(best.backend, best.precision), calls("eager", "fp32")
        assert 1 / ratio(fastest, eager, rounds=10, units=BATCH * CALLS) >= 3


def test_eager_fp32_against_one_matrix_product_of_as_many_operations(ratio, lite):
    """No fp32 variant that does all the network's multiplications can gain more than this ratio."""
    folder = ModelFolder.find("unet")
    card = folder.card.resolve(lite.task.name, None, Override())
    module = fresh_model(folder, card, lite, lite.track(None), seed=0)
    with bind(module, lite, None, torch.device("cpu")) as model, torch.no_grad():
        inputs = Sample.of(model, lite).inputs(BATCH)
        with FlopCounterMode(display=False) as counter:
            model(inputs)
        square = np.ones((1024, 1024), np.float32)
        tall = np.ones((counter.get_total_flops() // (2 * square.size), 1024), np.float32)
        keep_freed_memory()
        assert ratio(lambda: model(inputs), lambda: tall @ square, rounds=10, units=BATCH) <= 4
