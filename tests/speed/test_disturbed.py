"""A timing on a busy machine is made again, then marked, and then kept out of every comparison."""

import itertools
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import subgridbench as sb
from subgridbench.board.columns import columns_of
from subgridbench.speed import devices, timer
from subgridbench.speed.history import read_history
from subgridbench.speed.timer import disturbance, measure

QUICK = {"batch_sizes": [50], "precisions": ["fp32"], "backends": ["eager"], "seconds": 0.01}
CPU = torch.device("cpu")


@pytest.fixture
def watched(monkeypatch):
    """Undoes the fixture `idle_machine`."""
    monkeypatch.setattr(timer, "disturbance", disturbance)


@pytest.mark.skipif(sys.platform != "linux", reason="pins two processes to one core")
@pytest.mark.parametrize("scheduler_tells", [True, False])
def test_a_load_on_the_same_core_marks_the_timing(watched, monkeypatch, tmp_path, scheduler_tells):
    if not scheduler_tells:
        monkeypatch.setattr(timer, "_SCHEDULER", tmp_path / "absent")
    cores, square = os.sched_getaffinity(0), torch.ones(600, 600)
    os.sched_setaffinity(0, {min(cores)})
    command = [sys.executable, "-c", "print(flush=True)\nwhile True: pass"]
    try:
        with subprocess.Popen(command, stdout=subprocess.PIPE) as load:
            try:
                load.stdout.readline()
                timing = measure(devices.Cpu(CPU), lambda: square @ square, lambda: None, 0.1)
            finally:
                load.kill()
    finally:
        os.sched_setaffinity(0, cores)
    assert "other processes held the CPU" in timing.disturbed


@pytest.mark.parametrize(("uneven", "marked"), [(0, False), (8, False), (1000, True)])
def test_a_wide_spread_is_tried_again_before_it_is_marked(watched, gpu, uneven, marked):
    first = itertools.islice(itertools.cycle([0.001, 0.004]), uneven)
    costs = itertools.chain(first, itertools.repeat(0.001))
    timing = measure(devices.Cuda(CPU), lambda: gpu.launch(next(costs)), lambda: None, 1e-9)
    assert ("factor of 4.0" in (timing.disturbed or "")) == marked
    assert marked or timing.elapsed == pytest.approx([0.001] * 5)


@pytest.mark.parametrize(
    ("users", "shared"), [([], False), (["GPU-a", "GPU-b", "GPU-b"], False), (["GPU-a"] * 2, True)]
)
def test_only_another_user_of_the_same_gpu_disturbs(watched, gpu, monkeypatch, users, shared):
    monkeypatch.setattr(devices, "_nvidia_smi", lambda _: users)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(uuid="a"))
    timing = measure(devices.Cuda(CPU), lambda: gpu.launch(0.001), lambda: None, 0.001)
    assert (timing.disturbed == "another process was using the GPU") == shared


def test_a_marked_timing_enters_neither_the_board_nor_a_check(linear, toy, tmp_path, monkeypatch):
    options = QUICK | {"history": tmp_path}
    good = sb.measure_speed(linear, toy, **options, record=True)
    assert good.reference_columns_per_second > 0
    monkeypatch.setattr(timer, "disturbance", lambda *_: "it was busy")
    monkeypatch.setattr("subgridbench.speed.throughput._SECONDS", 0.01)
    result = sb.evaluate(linear, toy, only="offline,speed")
    assert (result.speed.disturbed, "it was busy" in result.warnings[-1]) == ("it was busy", True)
    assert columns_of(result).columns_per_second is None
    with pytest.raises(sb.UserError, match="could not be checked, because it was busy"):
        sb.measure_speed(linear, toy, **options, check=True)
    marked = sb.measure_speed(linear, toy, **options, record=True)
    assert "Nothing was recorded" in marked.warnings[-1]
    (tmp_path / "copied.json").write_text(marked.model_dump_json())
    assert [len(record.variants) for record in read_history(tmp_path)] == [1, 0]
