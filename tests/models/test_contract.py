import json
import re
import subprocess
import sys

import pytest
import torch
import yaml

import subgridbench as sb
from subgridbench.models.card import Normalisation, Training
from subgridbench.models.scaffold import new_model
from subgridbench.models.spec import spec_of
from synthetic import ANY_TRACK, Function, relaxation


def altered(change):
    return Function(lambda inputs: change(relaxation(inputs)))


def remembering():
    calls = []

    def forward(inputs):
        calls.append(1)
        return {name: values * len(calls) for name, values in relaxation(inputs).items()}

    return Function(forward)


def centred(outputs):
    return {name: values - values.mean(0) for name, values in outputs.items()}


def test_a_good_model_passes(toy):
    assert sb.check(Function(relaxation), toy) == []


@pytest.mark.parametrize("name", ANY_TRACK)
def test_each_baseline_passes_before_training(toy, name):
    assert sb.check(name, toy) == []


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (altered(lambda o: {"Q1": o["Q1"], "q2": o["Q2"]}), "lack Q2, and have q2"),
        (altered(lambda o: o["Q1"]), "returned a Tensor"),
        (altered(lambda o: o | {"Q1": o["Q1"].T}), "Q1 has the shape (4, 64)"),
        (altered(lambda o: o | {"Q1": o["Q1"].expand(3, -1, -1)}), "declare `members`"),
        (altered(lambda o: o | {"Q1": o["Q1"].long()}), "Return a float tensor"),
        (altered(lambda o: o | {"Q2": o["Q2"].log()}), "non-finite output"),
        (altered(centred), "depends on the batch"),
        (altered(lambda o: {n: v.roll(1, 0) for n, v in o.items()}), "depends on the batch"),
        (altered(lambda o: {n: v * len(v) for n, v in o.items()}), "depends on the batch"),
        (remembering(), "depends on earlier calls"),
        (Function(lambda inputs: inputs["Q1"]), "asked for the input 'Q1'"),
        (Function(lambda inputs: 1 / 0), "ZeroDivisionError"),
    ],
)
def test_check_names_the_fault(toy, model, message):
    (fault,) = sb.check(model, toy)
    assert message in fault


@pytest.mark.parametrize("model", [altered(centred), remembering()])
def test_a_model_that_mixes_or_remembers_is_unranked(toy, model):
    result = sb.evaluate(model, toy, only="offline")
    assert not result.ranked
    assert result.model.faults


def test_a_model_sees_its_tracks_inputs_and_nothing_else(toy):
    seen = set()
    sb.evaluate(Function(lambda inputs: seen.update(inputs) or relaxation(inputs)), toy)
    assert seen == {"sL", "qT", "SHF", "LHF", "SOLIN"}


def test_editing_inputs_or_reusing_outputs_harms_no_score(toy):
    buffers = {name: torch.empty(512, 4) for name in toy.targets}

    def careless(inputs):
        outputs = relaxation(inputs)
        for values in inputs.values():
            values.detach().zero_()
        return {name: buffers[name][: len(v)].copy_(v.detach()) for name, v in outputs.items()}

    parts = ["offline", "stability"]
    result, clean = (sb.evaluate(Function(f), toy, only=parts) for f in (careless, relaxation))
    assert result.ranked
    assert (result.variables, result.physics) == (clean.variables, clean.physics)
    assert result.stability.forced == clean.stability.forced


def test_evaluating_leaves_the_model_and_the_generator_as_they_were(toy):
    model, state = Function(relaxation).train(), torch.get_rng_state()
    sb.evaluate(model, toy, only="offline")
    assert model.training
    assert torch.equal(torch.get_rng_state(), state)


def test_scoring_forbids_tf32_and_allows_it_again(toy):
    allowed = set()

    def forward(inputs):
        allowed.add(torch.backends.cudnn.allow_tf32)
        return relaxation(inputs)

    sb.evaluate(Function(forward), toy, only="offline,stability")
    assert allowed == {False}
    assert torch.backends.cudnn.allow_tf32


def test_batch_norm_and_dropout_score_alike_in_a_new_process_at_any_batch(toy, tmp_path):
    options = {"hidden": [16], "batch_norm": True, "dropout": 0.3}
    folder = sb.train("mlp", toy, out=tmp_path / "mlp", options=options, epochs=3)
    here = sb.evaluate(folder, toy, only="offline", batch_size=1)
    command = [sys.executable, "-m", "subgridbench", "evaluate", folder, "--data", toy.location]
    there = json.loads(subprocess.check_output([*command, "--batch-size", "7", "--json"]))
    assert there["skill"]["value"] == pytest.approx(here.skill.value, abs=1e-6)
    assert there["model"]["sha256"] == here.model.sha256


def test_both_views_follow_the_order_of_the_spec(toy):
    spec = spec_of(toy, "standard")
    inputs = {
        n: torch.full((2, *shape), float(i)) for i, (n, shape) in enumerate(spec.inputs.items())
    }
    assert spec.flatten(inputs)[0].tolist() == [0] * 4 + [1] * 4 + [2, 3, 4]
    assert spec.to_channels(inputs)[0].tolist() == [[float(i)] * 4 for i in range(5)]
    outputs = torch.arange(8.0)[None]
    assert spec.unflatten(outputs)["Q2"].tolist() == [[4, 5, 6, 7]]
    assert spec.from_channels(outputs.reshape(1, 2, 4))["Q2"].tolist() == [[4, 5, 6, 7]]


def test_a_python_file_is_a_model_and_may_print(toy, tmp_path, cli):
    (tmp_path / "mine.py").write_text(
        "import torch\n"
        "class Zero(torch.nn.Module):\n"
        "    def forward(self, x):\n"
        "        print('hello')\n"
        "        return {'Q1': 0 * x['sL'], 'Q2': 0 * x['qT']}\n"
    )
    code, out, _ = cli("evaluate", f"{tmp_path}/mine.py:Zero", "--data", toy.location, "--json")
    assert (code, json.loads(out)["model"]["name"]) == (0, "mine:Zero")


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_cuda_without_a_gpu_is_an_error(toy):
    with pytest.raises(sb.UserError, match="sees 0 CUDA devices"):
        sb.evaluate(Function(relaxation), toy, device="cuda")


@pytest.mark.gpu
def test_training_and_scoring_on_cuda_agree_with_the_cpu(toy, tmp_path):
    folder = sb.train("mlp", toy, out=tmp_path / "mlp", device="cuda", epochs=2, rollout_steps=2)
    gpu, cpu = (sb.evaluate(folder, toy, device=device) for device in ("cuda", "cpu"))
    assert gpu.skill.value == pytest.approx(cpu.skill.value, abs=1e-3)
    assert (gpu.speed.device, cpu.speed.device) == ("cuda", "cpu")


def test_a_new_model_shows_every_setting_with_its_default(tmp_path):
    new_model(tmp_path / "net")
    text = (tmp_path / "net/model.yaml").read_text(encoding="utf-8")
    shown = yaml.safe_load(re.sub(r"# (?= *\w+:)", "", text))
    assert shown["training"] == Training(epochs=15).model_dump()
    assert shown["normalisation"] == Normalisation(targets="standard").model_dump()
