"""The U-Net's fastest faithful variant against eager fp32. Target: four times the rate."""

import pytest
import torch

import subgridbench as sb
from subgridbench.models.contract import bind
from subgridbench.speed.backends import Engine
from subgridbench.speed.devices import Cpu
from subgridbench.speed.report import BACKENDS
from subgridbench.speed.sample import Sample

BATCH, CALLS = 384, 3


@pytest.mark.xfail(reason="a target that is missed: see docs/speed.md", raises=AssertionError)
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
        assert 1 / ratio(fastest, eager, rounds=10, units=BATCH * CALLS) >= 4
