"""The CUDA path on a real GPU."""

import time

import pytest
import torch

import subgridbench as sb
from subgridbench.speed.devices import Cuda
from subgridbench.speed.timer import measure

pytestmark = pytest.mark.gpu


def test_events_agree_with_the_wall_clock_over_a_long_synchronised_run():
    device, square = Cuda(torch.device("cuda")), torch.randn(4096, 4096, device="cuda")
    timing = measure(device, lambda: square @ square, lambda: None, 0.5)
    start = time.perf_counter()
    for _ in timing.elapsed:
        square @ square
    torch.cuda.synchronize()
    assert sum(timing.elapsed) == pytest.approx(time.perf_counter() - start, rel=0.3)


@pytest.mark.parametrize("backend", ["eager", "torchscript", "compile", "onnx", "cuda-graphs"])
def test_each_back_end_has_the_skill_of_the_cpu(linear, toy, backend):
    precisions = ["fp32", "fp16"]
    if backend == "onnx":
        precisions = ["fp32"]
        if (
            "CUDAExecutionProvider"
            not in pytest.importorskip("onnxruntime").get_available_providers()
        ):
            pytest.skip("needs onnxruntime-gpu")
    report = sb.measure_speed(
        linear, toy, device="cuda", batch_sizes=[384, 21_600], precisions=precisions,
        backends=[backend], seconds=0.1,
    )  # fmt: skip
    assert report.machine.hardware == torch.cuda.get_device_name()
    own = sb.evaluate(linear, toy, only="offline", split="val").skill.value
    assert report.skill == pytest.approx(own, 1e-4)
    for variant in report.variants:
        assert variant.faithful, variant.reason
        assert variant.with_transfer.calls > 0


def test_a_real_lack_of_memory_ends_the_sweep_and_frees_the_gpu(hooked, toy):
    whole = torch.cuda.get_device_properties(0).total_memory

    def hook(inputs, _):
        torch.empty(2 * whole * (len(inputs["SHF"]) > 1000), dtype=torch.uint8, device="cuda")

    report = sb.measure_speed(
        hooked(hook), toy, device="cuda", batch_sizes=[384, 4096], precisions=["fp32", "fp16"],
        backends=["eager"], seconds=0.1,
    )  # fmt: skip
    assert [variant.reason for variant in report.variants] == [None, "out of memory"] * 2
