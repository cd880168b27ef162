"""Models as single files: written, and read back."""

import json
import subprocess
import sys

import pytest
import torch
from torch import nn

import raw_climsim
import subgridbench as sb
from cases import sampled
from subgridbench.data.metadata import Description
from subgridbench.data.write import write_store
from subgridbench.errors import UserError
from subgridbench.models.export.network import example_inputs
from subgridbench.models.export.onnx import to_onnx
from subgridbench.models.loading.folder import ModelFolder
from subgridbench.models.loading.onnx_call import OnnxCall
from subgridbench.physics.thermodynamics import relative_humidity
from subgridbench.sources.climsim.raw import Archive
from synthetic import ANY_TRACK

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")
SUFFIXES = ("pt", "pt2", "onnx")
RELOAD = """
import json, sys, subgridbench as sb
results = {p: sb.evaluate(p, sys.argv[1], only="offline", batch_size=7) for p in sys.argv[2:]}
print(json.dumps({path: result.to_dict() for path, result in results.items()}))
"""


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A climsim store, on which every constraint applies. Its test split has 36 samples."""
    folder = tmp_path_factory.mktemp("small")
    steps = {
        split: [f"0001-02-0{day}-{1200 * n:05d}" for n in range(6)]
        for day, split in enumerate(("train", "val", "test"), start=1)
    }
    raw_climsim.write_archive(folder, [stamp for stamps in steps.values() for stamp in stamps])
    description = Description(name="small", task="climsim", provenance="made up", time_step=1200)
    return write_store(Archive.find(folder).source(description, steps), folder / "small.zarr")


def train_briefly(name, data, out, track=None):
    card = ModelFolder.find(name).card
    sizes = (card.sizes or {}).values()
    least = {"widths": [8, 8], "layers": 1}
    options = {key: value for key, value in least.items() if any(key in s.options for s in sizes)}
    steps = min(1, card.training.rollout_steps)
    return sb.train(
        name, data, out=out, track=track, options=options, max_steps=3, rollout_steps=steps
    )


def reloaded(name, small, folder):
    """The results of a baseline's files, from a new process."""
    pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    # Export takes longer the more inputs there are, and only the cloud constraints need all.
    track = "standard" if "phase" in ModelFolder.find(name).card.constraints else "v1"
    model = train_briefly(name, small, folder / name, track)
    paths = [sb.export(model, folder / f"{name}.{suffix}") for suffix in SUFFIXES]
    command = [sys.executable, "-c", RELOAD, small.location, *map(str, paths)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


@pytest.mark.parametrize("name", sampled(ANY_TRACK, ["rnn", "stochastic"]))
def test_every_baseline_scores_the_same_from_each_file_in_a_new_process(small, tmp_path, name):
    results = reloaded(name, small, tmp_path)
    own = sb.evaluate(tmp_path / name, small, only="offline").to_dict()
    for suffix in SUFFIXES:
        other = results[str(tmp_path / f"{name}.{suffix}")]
        near = 0.02 if own["model"]["members"] else 1e-5  # each file draws its own noise
        assert other["skill"]["value"] == pytest.approx(own["skill"]["value"], rel=near, abs=near)
        for target, scores in own["variables"].items():
            assert other["variables"][target]["rmse"] == pytest.approx(
                scores["rmse"], rel=near, abs=0
            )
        unrepeatable = suffix == "onnx" and bool(own["model"]["members"])
        faults = other["model"]["faults"]
        assert ["ONNX file cannot" in fault for fault in faults] == [True] * unrepeatable
        assert other["ranked"] != unrepeatable
        apart = {"sha256": "", "recipe_sha256": None, "faults": [], "noise_batch_size": None}
        assert other["model"] | apart == own["model"] | apart


@pytest.fixture(scope="module")
def linear(toy, tmp_path_factory):
    return sb.train("linear", toy, out=tmp_path_factory.mktemp("linear") / "model")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_has_the_models_stability(toy, linear, tmp_path, suffix):
    pytest.importorskip("onnxruntime")
    own, other = (
        sb.evaluate(model, toy, only="stability").stability
        for model in (linear, sb.export(linear, tmp_path / f"model.{suffix}"))
    )
    assert other.response.growth_rate == pytest.approx(own.response.growth_rate, rel=0.02)
    assert other.forced.final_mad["model"] == pytest.approx(own.forced.final_mad["model"], rel=1e-3)


class Plain(nn.Module):
    """Someone else's network, of one tensor."""

    def forward(self, flat):
        return torch.cat([-1e-5 * (flat[:, :4] - 307), 1e-5 * (0.008 - flat[:, 4:8])], 1)


class Named(nn.Module):
    def forward(self, inputs: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        return {"Q1": -1e-5 * (inputs["sL"] - 307), "Q2": 1e-5 * (0.008 - inputs["qT"])}


def test_a_file_made_for_one_batch_size_scores_every_sample(toy, tmp_path):
    pytest.importorskip("onnxscript")
    layout = tmp_path / "layout.yaml"
    layout.write_text("task: aquaplanet\ninputs: [sL, qT]\noutputs: [Q1, Q2]\n")
    named = {"qT": torch.zeros(50, 4), "sL": torch.zeros(50, 4)}
    limited = ({0: torch.export.Dim("batch", min=3, max=100)},)
    programs = {
        "flat.pt2": torch.export.export(Plain(), (torch.zeros(50, 8),)),
        "named.pt2": torch.export.export(Named(), (named,)),
        "limited.pt2": torch.export.export(Plain(), (torch.zeros(50, 8),), dynamic_shapes=limited),
    }
    for name, program in programs.items():
        torch.export.save(program, tmp_path / name)
    torch.onnx.export(programs["flat.pt2"], f=tmp_path / "flat.onnx", verbose=False)
    torch.jit.script(Named()).save(tmp_path / "named.pt")
    expected = sb.evaluate(Named(), toy, only="offline").skill.value
    assert toy.split("test").samples % 50
    for name in (*programs, "flat.onnx", "named.pt"):
        model = sb.load_model(tmp_path / name, layout=None if "named" in name else layout)
        result = sb.evaluate(model, toy, only="offline")
        assert (result.skill.value, result.ranked) == (pytest.approx(expected), True), name


def test_humidity_keeps_its_precision_in_onnx():
    pytest.importorskip("onnxruntime")

    class Humidity(nn.Module):
        def forward(self, temperature):
            return relative_humidity(temperature, 1e-6 * temperature, 1e2 * temperature)

    cold = torch.linspace(170, 230, 30).reshape(5, 6)
    assert torch.allclose(OnnxCall(to_onnx(Humidity().eval(), cold))(cold), Humidity()(cold))


class Counting(Named):
    calls = 0

    def forward(self, inputs):
        self.calls += 1
        return {name: values * self.calls for name, values in super().forward(inputs).items()}


def test_a_file_that_would_differ_from_its_model_is_not_written(toy, tmp_path):
    with pytest.raises(UserError, match="would not give the model's own Q1, Q2"):
        sb.export(Counting(), tmp_path / "model.pt", data=toy)
    with pytest.raises(UserError, match="Give --data"):
        sb.export(Named(), tmp_path / "model.pt")
    assert not list(tmp_path.iterdir())


def test_e3sm_gets_one_tensor_in_physical_units_and_keeps_its_input(full_size, tmp_path, cli):
    model = train_briefly("mlp", full_size, tmp_path / "mlp")
    code, out, _ = cli("export", model, "--format", "e3sm", "--out", tmp_path / "e3sm.pt")
    assert (code, "(batch, 557) in and (batch, 368) out" in out) == (0, True)
    data = sb.open_dataset(full_size).isel(time=0).load()
    boundary = "SOLIN LHFLX SHFLX TAUX TAUY COSZRS"
    surface = "ALDIF ALDIR ASDIF ASDIR LWUP ICEFRAC LANDFRAC OCNFRAC SNOWHICE_raw SNOWHLAND"
    order = [f"state_{name}" for name in ("t", "rh", "q0002", "q0003", "u", "v")]
    order += ["pbuf_ozone", "pbuf_CH4", "pbuf_N2O", "state_ps"]
    order += [f"pbuf_{n}" for n in boundary.split()] + [f"cam_in_{n}" for n in surface.split()]
    flat = torch.column_stack([torch.tensor(data[name].values) for name in order])
    before, module = flat.clone(), sb.load_model(model)
    with torch.no_grad():
        outputs = torch.jit.load(tmp_path / "e3sm.pt")(flat)
        own = module({name: torch.tensor(data[name].values) for name in module.spec.inputs})
    fields = {name: torch.tensor(data[name].values) for name in order}
    own = full_size.coupler.apply(own, fields, fields["state_ps"], full_size.grid, 1200)
    expected = torch.column_stack([own[name] for name in full_size.targets])
    assert (outputs.dtype, torch.equal(flat, before)) == (torch.float32, True)
    assert ((outputs - expected).abs() <= 1e-4 * expected.abs().amax(0)).all()


def test_an_ensemble_keeps_its_members(toy, linear, tmp_path):
    class Pair(Named):
        members = 2

        def forward(self, inputs):
            return {n: torch.stack([v, 2 * v]) for n, v in super().forward(inputs).items()}

    path = sb.export(Pair(), tmp_path / "pair.pt", data=toy)
    scores = [sb.evaluate(m, toy, only="offline").variables["Q1"].crps for m in (Pair(), path)]
    assert scores[0] == scores[1] > 0
    assert sb.load_model(path)(example_inputs(sb.load_model(linear).spec, 3))["Q1"].shape == (
        2,
        3,
        4,
    )


def test_files_and_options_that_cannot_work_are_refused(
    toy, linear, tmp_path, refused, monkeypatch
):
    torch.save(nn.Linear(2, 2).state_dict(), tmp_path / "weights.pt")
    whole = sb.export(linear, tmp_path / "whole.pt").read_bytes()
    (tmp_path / "cut.pt").write_bytes(whole[:-200])
    (tmp_path / "text.onnx").write_text("no")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    for name, message in {
        "weights.pt": "file.py:attribute",
        "cut.pt": "not a whole",
        "text.onnx": "pip install 'subgridbench[onnx]'",
        "absent.pt2": "does not exist",
    }.items():
        assert message in refused("evaluate", tmp_path / name, "--data", toy.location)
    for options, message in {
        ("whole.pt",): "--overwrite",
        ("a.bin",): "names no format",
        ("a.pt", "--format", "onnx"): "End its name in .onnx",
        ("a.pt", "--format", "e3sm"): "climsim model on 60 levels",
        ("a.pt", "--layout", "climsim-v2"): "is for climsim",
    }.items():
        assert message in refused("export", linear, "--out", tmp_path / options[0], *options[1:])
    assert "not trained" in refused("export", "mlp", "--out", tmp_path / "a.pt")
