"""The CUDA path, on a stand-in whose true times are known."""

import itertools

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import subgridbench as sb
from stand_in_gpu import NAME
from subgridbench.speed import throughput
from subgridbench.speed.devices import Cuda
from subgridbench.speed.timer import measure

QUICK = {"batch_sizes": [50], "precisions": ["fp32"], "backends": ["eager"], "seconds": 0.02}


def test_a_call_gets_its_own_synchronised_time_after_slow_first_calls(gpu):
    costs = itertools.chain([30.0, 5.0, 1.0], itertools.repeat(0.004))
    device = Cuda(torch.device("cpu"))
    timing = measure(device, lambda: gpu.launch(next(costs)), lambda: gpu.launch(7.0), 0.039)
    assert timing.elapsed == pytest.approx([0.004] * 10)


def test_the_figures_follow_from_the_true_time(gpu, hooked, toy):
    class Transfers(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if (kwargs or {}).get("non_blocking"):
                gpu.launch(0.001)
            return function(*args, **kwargs or {})

    with Transfers():
        report = sb.measure_speed(hooked(lambda *_: gpu.launch(0.002, 777)), toy, **QUICK)
    (variant,) = report.variants
    assert (report.machine.device, report.machine.hardware) == ("cuda", NAME)
    assert {"cuda", "cudnn", "driver", "torch"} <= set(report.machine.versions)
    assert variant.on_device.columns_per_second == pytest.approx(25_000)
    assert variant.on_device.quartiles == pytest.approx((25_000, 25_000))
    # 100,000 steps of three hours a day.
    assert variant.on_device.simulated_years_per_day == pytest.approx(100_000 / 8 / 365)
    assert variant.with_transfer.median_seconds == pytest.approx(0.002 + 0.001 * (5 + 2))
    assert variant.peak_memory_bytes == 777


def test_rare_slow_calls_show_in_the_99th_percentile_alone(gpu, hooked, toy):
    costs = itertools.cycle([0.001] * 19 + [0.010])
    model = hooked(lambda *_: gpu.launch(next(costs)))
    rate = sb.measure_speed(model, toy, **QUICK | {"seconds": 0.3}).variants[0].on_device
    assert (rate.median_seconds, rate.p99_seconds) == pytest.approx((0.001, 0.010))


def test_the_figure_in_a_result_has_the_same_timer(gpu, hooked, toy, monkeypatch):
    monkeypatch.setattr(throughput, "device_at", Cuda)
    speed = sb.evaluate(hooked(lambda *_: gpu.launch(0.1)), toy, only="speed").speed
    assert (speed.hardware, speed.columns_per_second) == (NAME, pytest.approx(5120))


def test_fp32_forbids_tf32_and_the_settings_are_put_back(gpu, hooked, toy):
    switches = torch.backends.cuda.matmul, torch.backends.cudnn
    before = [switch.allow_tf32 for switch in switches]
    model = hooked(lambda *_: gpu.launch(0.004 / (1 + sum(s.allow_tf32 for s in switches))))
    report = sb.measure_speed(model, toy, **QUICK | {"precisions": ["fp32", "tf32"]})
    assert [v.on_device.median_seconds for v in report.variants] == pytest.approx([4e-3, 4e-3 / 3])
    assert [switch.allow_tf32 for switch in switches] == before
    gpu.capability = (7, 5)
    report = sb.measure_speed(model, toy, **QUICK | {"precisions": ["fp32", "tf32"]})
    assert "capability 8.0" in report.variants[1].reason


def test_a_graph_is_replayed_on_fresh_inputs_and_one_that_waits_is_not_captured(gpu, hooked, toy):
    both = QUICK | {"backends": ["eager", "cuda-graphs"]}
    eager, graph = sb.measure_speed(hooked(lambda *_: gpu.launch(0.004, 9)), toy, **both).variants
    assert graph.skill == pytest.approx(eager.skill)
    assert graph.skill > 0.5
    assert (graph.on_device.median_seconds, graph.peak_memory_bytes) == (pytest.approx(0.004), 9)
    waits = hooked(lambda *_: (gpu.launch(0.004), gpu.synchronize()))
    assert "synchronizing" in sb.measure_speed(waits, toy, **both).variants[1].reason
    assert gpu.sync_mode == 0


def test_running_out_of_memory_ends_that_sweep_and_keeps_the_rest(gpu, hooked, toy):
    seen = set()

    def hook(inputs, _):
        seen.add(count := len(inputs["SHF"]))
        if count >= 700 and not torch.is_autocast_enabled("cpu"):
            raise torch.OutOfMemoryError("Tried to allocate 2.00 GiB")
        gpu.launch(0.004)

    options = {"batch_sizes": [900, 50, 700], "precisions": ["fp32"]}
    report = sb.measure_speed(hooked(hook), toy, **QUICK | options)
    assert [v.reason for v in report.variants] == [None, "out of memory", "out of memory"]
    assert 900 not in seen
    report = sb.measure_speed(
        hooked(hook), toy, **QUICK | options | {"precisions": ["fp32", "bf16"]}
    )
    assert all(variant.on_device for variant in report.variants[3:])


def test_onnx_runtime_on_the_cpu_is_never_shown_as_a_gpu(gpu, linear, toy, tmp_path, monkeypatch):
    runtime = pytest.importorskip("onnxruntime")
    if "CUDAExecutionProvider" in runtime.get_available_providers():
        pytest.skip("needs ONNX Runtime's CPU build")
    # As when the GPU build finds no CUDA libraries: it offers the provider, and then drops it.
    monkeypatch.setattr(runtime, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    session = runtime.InferenceSession
    monkeypatch.setattr(
        runtime, "InferenceSession", lambda *given: session(*given[:2], ["CPUExecutionProvider"])
    )
    with pytest.raises(sb.UserError, match="cannot use the GPU"):
        sb.measure_speed(linear, toy, **QUICK | {"backends": ["onnx"]})
    file = sb.export(linear, tmp_path / "linear.onnx")
    with pytest.raises(sb.UserError, match="runs on the CPU"):
        sb.measure_speed(file, toy, **QUICK)


@pytest.fixture
def timed(gpu, hooked, toy, tmp_path):
    """Runs a model whose calls vary by 5 %, and whose runs by 2 %."""
    # Two generators, since the number of warm-up calls depends on the wall clock.
    random, jitter = np.random.default_rng(0), np.random.default_rng(1)

    def run(factor=1.0, **options):
        pace = 0.001 * factor * random.lognormal(0, 0.02)
        model = hooked(lambda *_: gpu.launch(pace * jitter.lognormal(0, 0.05)))
        model.code = options.pop("code", b"")
        options = (
            QUICK
            | {"batch_sizes": [600], "seconds": 0.005, "history": tmp_path / "history"}
            | options
        )
        return sb.measure_speed(model, toy, **options)

    return run


def test_a_check_passes_noise_and_catches_a_fifth(timed):
    timed(record=True)
    assert sum(timed(check=True).passed for _ in range(20)) >= 19
    slower = [timed(1.2, check=True) for _ in range(5)]
    assert not any(report.passed for report in slower)
    assert slower[0].check[0].slowdown == pytest.approx(0.2, abs=0.08)
    assert timed(0.5, check=True).passed


def test_a_failed_check_is_not_recorded_and_a_recorded_change_is_accepted(timed, tmp_path):
    assert "nothing was checked" in timed(record=True, check=True).warnings[-1]
    timed(record=True)
    assert not timed(1.5, record=True, check=True, code=b"new").passed
    assert len(list(tmp_path.rglob("history/stand-in-gpu/hooked/*.json"))) == 2
    timed(1.5, record=True, code=b"new")
    assert timed(1.5, check=True, code=b"new").check[0].records == 1
    assert timed(1.5, check=True, code=b"new").passed


def test_times_of_other_hardware_are_never_compared(timed, monkeypatch):
    timed(record=True)
    # The same folder's name, and another GPU.
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: NAME.upper())
    with pytest.raises(sb.UserError, match="Run with --record first"):
        timed(check=True)


def test_a_variant_that_no_longer_runs_fails_the_check(timed, gpu):
    timed(record=True, precisions=["tf32"])
    gpu.capability = (7, 0)
    (change,) = timed(check=True, precisions=["tf32"]).check
    assert (change.passed, change.slowdown) == (False, None)
