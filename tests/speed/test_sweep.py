import json
import shutil
import sys

import pytest
import torch

import subgridbench as sb
import synthetic
from subgridbench.models.contract import bind
from subgridbench.speed import devices, sweep, timer
from subgridbench.speed.backends import Engine, operators_on_cpu
from subgridbench.speed.history import read_history
from subgridbench.speed.sample import Sample
from subgridbench.speed.timer import disturbance

QUICK = {"batch_sizes": [50], "precisions": ["fp32"], "backends": ["eager"], "seconds": 0.01}
FLAGS = ["--batch-size", "50", "--precision", "fp32", "--backend", "eager", "--seconds", "0.01"]


@pytest.mark.parametrize("backend", ["eager", "torchscript", "onnx", "compile"])
def test_each_back_end_has_the_skill_that_evaluate_gives(linear, toy, backend):
    if backend == "onnx":
        pytest.importorskip("onnxruntime")
    if backend == "compile" and not shutil.which("g++"):
        pytest.skip("needs a C++ compiler")
    # One size leaves a ragged last batch, and the other is larger than the split.
    sizes = [50] if backend == "compile" else [50, 2000]
    report = sb.measure_speed(linear, toy, **QUICK | {"backends": [backend], "batch_sizes": sizes})
    skill = sb.evaluate(linear, toy, only="offline", split="val").skill.value
    assert [v.skill for v in report.variants] == pytest.approx([skill] * len(sizes), abs=1e-6)
    assert report.model.flops_per_column == 2 * 11 * 8
    for variant in report.variants:
        assert variant.faithful
        assert variant.with_transfer is None
        assert (variant.compile_seconds > 0) == (backend != "eager")


@pytest.mark.parametrize("backend", ["eager", "torchscript"])
def test_bf16_really_rounds(linear, toy, backend, monkeypatch):
    monkeypatch.setattr(devices.Cpu, "lacks", lambda *_: None)
    report = sb.measure_speed(
        linear, toy, **QUICK | {"backends": [backend], "precisions": ["bf16"]}
    )
    assert 1e-6 < abs(report.variants[0].skill - report.skill) < 0.002


@pytest.mark.parametrize("factor", [0.8, float("nan")])
def test_a_wrong_variant_is_marked_and_never_called_the_fastest(hooked, toy, factor):
    from subgridbench.report.speed_tables import headlines, speed_tables

    def hook(inputs, outputs):
        if len(inputs["SHF"]) == 3000:
            outputs["Q1"] = outputs["Q1"] * factor

    report = sb.measure_speed(hooked(hook), toy, **QUICK | {"batch_sizes": [20, 3000]})
    assert [variant.faithful for variant in report.variants] == [True, False]
    assert "batch 20:" in headlines(report)["Fastest"]
    assert speed_tables(report)[0].rows[1][-1].endswith("!")


def test_a_model_that_edits_its_inputs_is_always_timed_on_real_ones(hooked, toy):
    least = []
    model = hooked(lambda inputs, _: (least.append(inputs["sL"].min()), inputs["sL"].zero_()))
    assert sb.measure_speed(model, toy, **QUICK).variants[0].faithful
    assert min(least) > 250


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_peak_memory_is_that_of_a_call_and_a_batch_that_cannot_fit_is_not_tried(
    hooked, toy, monkeypatch
):
    monkeypatch.setattr(devices.Cpu, "free_bytes", lambda _: 10**8)
    model = hooked(lambda inputs, _: torch.ones(len(inputs["SHF"]), 20_000))
    fits, large = sb.measure_speed(model, toy, **QUICK | {"batch_sizes": [500, 5000]}).variants
    assert fits.peak_memory_bytes == pytest.approx(500 * 20_000 * 4, rel=0.1)
    assert large.reason == "out of memory"


def test_waiting_for_a_cpu_is_reported_and_left_out_of_the_check(hooked, toy, monkeypatch):
    monkeypatch.setattr(timer, "disturbance", disturbance)
    monkeypatch.setattr(sweep, "reference_rate", lambda device: None)
    clock = {"now": 0.0, "waited": 0.0}

    def read():
        clock["now"] += 1e-7
        return clock["now"]

    def hook(*_):
        clock.update(now=clock["now"] + 0.004, waited=clock["waited"] + 0.003)

    monkeypatch.setattr(timer.time, "perf_counter", read)
    monkeypatch.setattr(timer, "_waited", lambda: clock["waited"])
    report = sb.measure_speed(hooked(hook), toy, **QUICK)
    assert report.variants[0].on_device.median_seconds == pytest.approx(0.004, rel=1e-3)
    assert report.variants[0].steady.seconds == pytest.approx([0.001] * 5, rel=1e-3)
    assert "75%" in report.warnings[0]


def test_the_command_records_and_fails_a_check(cli, linear, toy, home):
    command = ["speed", linear, "--data", toy.location, *FLAGS]
    code, out, _ = cli(*command, "--record", "--json")
    (path,) = (home / "speed").rglob("*.json")
    record = json.loads(path.read_text())
    assert (code, json.loads(out), record["format_version"]) == (0, record, 1)
    record["variants"][0]["steady"] = {"seconds": [1e-9], "yardstick": [1.0]}
    path.write_text(json.dumps(record))
    code, out, _ = cli(*command, "--check")
    assert code == 1
    assert "SLOWER" in out
    path.write_text(json.dumps(record | {"format_version": 2}))
    with pytest.raises(sb.UserError, match="Upgrade"):
        read_history(home / "speed")


def test_a_name_cannot_lead_out_of_the_history(linear, toy, tmp_path):
    model = sb.load_model(linear)
    model.card.name = "../../<b>=x"
    sb.measure_speed(model, toy, **QUICK, record=True, history=tmp_path / "history")
    (path,) = tmp_path.rglob("*.json")
    assert path.parent.name == "b-x"
    assert read_history(tmp_path / "history")[0].model.name == "../../<b>=x"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--device", "cuda:99"], "is not there"),
        (["--batch-size", "many"], "whole numbers"),
        (["--batch-size", "0"], "positive"),
        (["--seconds", "nan"], "positive"),
        (["--backend", "onxx"], "Did you mean 'onnx'"),
        (["--precision", "tf32"], "NVIDIA"),
        (["--backend", "cuda-graphs"], "need an NVIDIA GPU"),
        (["--check"], "--record first"),
    ],
)
def test_bad_input_is_one_message(cli, linear, toy, home, flags, words):
    code, out, err = cli("speed", linear, "--data", toy.location, *FLAGS, *flags)
    assert (code, out) == (2, "")
    assert words in err
    assert not (home / "speed").exists()


def test_a_model_whose_dataset_is_not_a_named_one_asks_for_it(cli, linear):
    assert "Give --data" in cli("speed", linear)[2]


def test_a_random_model_is_faithful_to_itself_and_a_wrong_variant_of_it_is_not(hooked, toy):
    def hook(inputs, outputs):
        wrong = 0.3 if len(inputs["SHF"]) == 3000 else 1
        outputs["Q1"] = wrong * outputs["Q1"] + 5e-6 * torch.randn_like(outputs["Q1"])

    report = sb.measure_speed(hooked(hook), toy, **QUICK | {"batch_sizes": [50, 70, 90, 3000]})
    assert max(abs(v.skill - report.skill) for v in report.variants[:3]) > 0.002
    assert [variant.faithful for variant in report.variants] == [True, True, True, False]


def test_a_dataset_with_only_a_test_split_shows_no_skill(tmp_path):
    splits = synthetic.aquaplanet_splits()
    store = synthetic.store(tmp_path / "only.zarr", {"test": splits["test"]})
    report = sb.measure_speed(synthetic.Function(synthetic.relaxation), store, **QUICK)
    (variant,) = report.variants
    assert (report.skill, variant.skill, variant.faithful) == (None, None, True)


def test_a_check_finds_a_version_of_another_size_and_says_why_it_finds_none(linear, toy):
    model = sb.load_model(linear)
    sb.measure_speed(model, toy, **QUICK, record=True)
    model.card.trained.size = "large"
    report = sb.measure_speed(model, toy, **QUICK, check=True)
    assert (len(report.check), "at the size large" in report.warnings[-1]) == (1, True)
    with pytest.raises(sb.UserError, match="The nearest has eager fp32 at batch 50"):
        sb.measure_speed(model, toy, **QUICK | {"batch_sizes": [60]}, check=True)
    torch.set_num_threads(2)
    try:
        with pytest.raises(sb.UserError, match=r"has the hardware .*1 thread.* has .*2 threads"):
            sb.measure_speed(model, toy, **QUICK, check=True)
    finally:
        torch.set_num_threads(1)


@pytest.mark.exhaustive
def test_the_operators_that_onnx_runtime_runs_on_the_cpu_are_named(toy):
    pytest.importorskip("onnxruntime")
    model = synthetic.Function(lambda x: dict.fromkeys(["Q1"], x["sL"].asinh()) | {"Q2": -x["qT"]})
    with bind(model, toy, None, torch.device("cpu")) as bound:
        example = Sample.of(bound, toy).inputs(5)
        engine = Engine(bound, devices.Cpu(bound.device), "onnx", "fp32", example)
        assert ({"Asinh", "Neg"} <= set(operators_on_cpu(engine)), engine.left_on_cpu()) == (
            True,
            [],
        )
