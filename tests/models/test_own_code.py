"""Models as their authors write them: several files, data beside them, functions and noise."""

import pickle
import random
import shutil
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import subgridbench as sb
from entries import edit
from subgridbench.board.standings import load_board
from subgridbench.board.submit import submit
from subgridbench.models.loading.hub import push_model
from subgridbench.models.loading.load import load
from synthetic import Function, relaxation

PREDICT = "def model(x):\n    return {{'Q1': {0} * x['sL'], 'Q2': 0 * x['qT']}}\n"
LAYOUT = "task: aquaplanet\ninputs: [sL, qT, SHF, LHF, SOLIN]\noutputs: [Q1, Q2]\n"
ARCHITECTURE = """
    import torch
    {imports}

    class Net(torch.nn.Module):
        def __init__(self, spec):
            super().__init__()
            self.spec, self.layer = spec, torch.nn.Linear(spec.input_size, spec.output_size)
            self.gain = {gain}

        def forward(self, inputs):
            return self.spec.unflatten(self.gain * self.layer(self.spec.flatten(inputs)))

    build = Net
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(
        textwrap.dedent(content).encode() if isinstance(content, str) else content
    )


def gain_of(model):
    return float(model({"sL": torch.ones(1), "qT": torch.ones(1)})["Q1"])


def offline(model, toy, **options):
    return sb.evaluate(model, toy, only="offline", **options)


@pytest.fixture
def verify(cli, toy):
    def run(*flags):
        flags = "--data", toy.location, "--timeout", 0, *flags  # no process needs to start
        code, out, err = cli("board", "verify", "--board", "board", *flags)
        assert code == 0, out + err
        return {row.entry.name: row.status for row in load_board(Path("board")).tables[0].rows}

    return run


@pytest.mark.parametrize(
    ("imports", "gain", "file"),
    [
        ("import layers", "layers.GAIN", "layers.py"),
        ("from parts.layers import GAIN", "GAIN", "parts/layers.py"),
        ("", "__import__('layers').GAIN", "layers.py"),
        (
            "import importlib\nlayers = importlib.import_module('layers')",
            "layers.GAIN",
            "layers.py",
        ),
        (
            "import os, sys\nsys.path.insert(0, os.path.dirname(__file__) + '/src')\nimport layers",
            "layers.GAIN",
            "src/layers.py",
        ),
    ],
)
def test_each_model_imports_its_own_files(imports, gain, file):
    path = list(sys.path)
    for name in "12":
        write(f"{name}/wrapped.py", f"{imports}\n{PREDICT.format(gain)}")
        write(f"{name}/{file}", f"GAIN = {name}")
    models = [load(f"{name}/wrapped.py:model") for name in "12"]
    assert [gain_of(model.module) for model in models] == [1, 2]
    assert models[0].sha256 != models[1].sha256
    assert (sys.path, {"layers", "parts"} & set(sys.modules)) == (path, set())


def test_a_pickle_finds_the_class_of_its_own_model():
    for name in "12":
        write(f"{name}/layers.py", f"class Fit:\n    gain = {name}")
        write(f"{name}/fit.pkl", b"clayers\nFit\n)R.")
        setup = "import pickle, pathlib\nhere = pathlib.Path(__file__).parent\n"
        setup += "fit = pickle.loads((here / 'fit.pkl').read_bytes())\n"
        write(f"{name}/wrapped.py", setup + PREDICT.format("fit.gain"))
    assert [gain_of(sb.load_model(f"{name}/wrapped.py:model")) for name in "12"] == [1, 2]


@pytest.mark.parametrize(
    ("gain", "file"),
    [
        ("np.load(here / 'w.npy')", "w.npy"),
        ("np.load(here / ('w' + '.npy'))", "w.npy"),
        ("np.load(next(here.glob('data/*')))", "data/weights"),
        ("np.load(here.parent / 'outside' / (here.name + '.npy'))", "../outside/{}.npy"),
    ],
)
def test_the_hash_covers_the_data_that_a_file_reads(gain, file):
    setup = f"import numpy as np, pathlib\nhere = pathlib.Path(__file__).parent\ngain = {gain}\n"
    for name, value in {"a": 1.0, "b": 2.0, "c": 1.0}.items():
        write(f"{name}/wrapped.py", setup + PREDICT.format("gain"))
        write(Path(name, file.format(name)), b"")
        with Path(name, file.format(name)).open("wb") as opened:
            np.save(opened, value)
    a, b, c = (load(f"{name}/wrapped.py:model").sha256 for name in "abc")
    assert a == c != b


def test_the_hash_covers_the_environment_and_later_changes(monkeypatch):
    write("m.py", "import os\ngain = int(os.environ['GAIN'])\n" + PREDICT.format("gain"))
    hashes = set()
    for gain in "78":
        monkeypatch.setenv("GAIN", gain)
        hashes.add((model := load("m.py:model")).sha256)
    model.module.function.__globals__["gain"] = 9
    assert len(hashes | {load(model.module).sha256}) == 3


@pytest.mark.parametrize(
    "make",
    [
        lambda gain: lambda x: gain * x,
        lambda gain: Function(lambda x: gain * x),
        lambda gain: Function(np.full(3, gain).dot),
        lambda gain: Function([nn.ConstantPad1d(1, gain)].pop),
    ],
)
def test_the_hash_covers_what_an_object_in_memory_holds(make):
    assert load(make(1.0)).sha256 == load(make(1.0)).sha256 != load(make(2.0)).sha256


def test_a_wrapper_that_loads_only_a_state_dict_keeps_its_released_hash():
    torch.save({"weight": torch.ones(1, 2), "bias": torch.zeros(1)}, "w.pt")
    write(
        "m.py",
        "import torch\nmodel = torch.nn.Linear(2, 1)\nmodel.load_state_dict(torch.load('w.pt'))\n",
    )
    assert load("m.py:model").sha256[:16] == "8f5628df9b61b3dd"


def test_a_result_says_what_its_hash_leaves_out(toy, monkeypatch):
    write("library/far_away.py", "GAIN = 0.0")
    write("mine/m.py", "import far_away\n" + PREDICT.format("far_away.GAIN"))
    monkeypatch.syspath_prepend("library")
    result = offline("mine/m.py:model", toy)
    del sys.modules["far_away"]
    assert result.model.not_hashed == ["the module far_away"]
    assert any("hash does not cover the module far_away" in text for text in result.warnings)


def test_two_pickled_fits_are_both_verified(toy, verify):
    setup = "import pickle\ngain = pickle.load(open(__file__[:-4] + 'fit.pkl', 'rb'))\n"
    for name, gain in {"a": 1e-9, "b": 2e-9}.items():
        write(f"{name}/m.py", setup + PREDICT.format("gain"))
        write(f"{name}/fit.pkl", pickle.dumps(np.array(gain)))
        result = offline(f"{name}/m.py:model", toy)
        assert result.model.parameters is None
        submit(result, name=name, model=Path(f"{name}/m.py:model"), root=Path("board"))
    both = {"a": "re-scored", "b": "re-scored"}
    assert verify("--trust-remote-code") == both

    def as_released(result):
        result["model"] |= {"sha256": basic, "parameters": 0, "not_hashed": None}

    basic = load("a/m.py:model").identity.basic_sha256
    for folder in ("verified", "models"):
        shutil.rmtree(Path("board", folder))
    for file in Path("board").glob("results/*/*/*.json"):
        edit(file, as_released)
    assert verify("--model=a/m.py:model", "--model=b/m.py:model") == both
    assert verify("--model=a/m.py:model") == both


def test_an_architecture_takes_its_files_with_it(toy, verify, hub):
    write("source/model.yaml", "name: net\ntraining: {epochs: 1}")
    write("source/model.py", ARCHITECTURE.format(imports="from parts import GAIN", gain="GAIN"))
    write("source/parts/__init__.py", "from .read import GAIN")
    write("source/parts/read.py", "GAIN = float(open(__file__[:-7] + 'gain').read())")
    write("source/parts/gain", "0.5")
    write("source/notes.txt", "not the model's")
    folder = sb.train("source", toy, out="trained")
    shutil.rmtree("source")
    assert load(folder).card.files == ["parts/__init__.py", "parts/gain", "parts/read.py"]
    result = offline(folder, toy)
    submit(result, model=folder, root=Path("board"))
    url = push_model(folder, "hf://someone/net")
    shutil.rmtree(folder)
    assert verify("--trust-remote-code", "--retrain") == {"net": "retrained"}
    assert load(url, trust_remote_code=True).sha256 == result.model.sha256


def test_a_baselines_code_gets_no_files_from_beside_it(toy):
    folder = sb.train("linear", toy, out="linear")
    with (folder / "model.yaml").open("a") as card:
        card.write("files: [layers.py]\n")
    write("linear/layers.py", "raise SystemExit")
    companions = load(folder).module.companions
    assert (companions.package, companions.files) == (None, {})


def test_random_constants_that_would_not_be_saved_are_refused(toy):
    write("source/model.yaml", "name: net")
    write("source/model.py", ARCHITECTURE.format(imports="", gain="torch.rand(8)"))
    with pytest.raises(sb.UserError, match="register_buffer"):
        sb.train("source", toy, out="trained")


@pytest.mark.parametrize("how", ["folder", "file", "given"])
def test_a_file_with_a_layout_is_submitted_and_verified(toy, verify, cli, how):
    write("mine/order.yaml", LAYOUT)
    write("mine/model.yaml", "name: net\nfile: net.pt\nlayout: order.yaml")
    torch.jit.script(nn.Linear(11, 8)).save("mine/net.pt")
    flags = [
        "--model",
        *(["mine"] if how == "folder" else ["mine/net.pt", "--layout", "mine/order.yaml"]),
    ]
    offline("mine", toy).save("result.json")
    assert cli("submit", "result.json", "--board", "board", *flags * (how != "given"))[0] == 0
    assert verify("--trust-remote-code", *flags * (how == "given")) == {"net": "re-scored"}


class Wrapped(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, inputs):
        return {"Q1": 1e-8 * self.network(inputs["sL"]), "Q2": 0 * inputs["qT"]}


@pytest.mark.parametrize("freeze", [torch.jit.freeze, torch.jit.optimize_for_inference])
def test_frozen_torchscript_scores_and_exports_as_it_did_unfrozen(toy, freeze):
    scripts = [torch.jit.script(nn.Linear(4, 4).eval()) for _ in range(2)]
    for number, script in enumerate(scripts):
        freeze(script).save(f"{number}.pt")
    frozen, other = (Wrapped(torch.jit.load(f"{number}.pt")) for number in range(2))
    exported = sb.export(frozen, "out.pt", data=toy)
    plain, *results = (offline(model, toy) for model in (Wrapped(scripts[0]), frozen, exported))
    for result in results:
        assert result.skill.value == pytest.approx(plain.skill.value, rel=1e-5)
        assert (plain.model.parameters, result.model.parameters) == (20, None)
    assert load(Wrapped(torch.jit.load("0.pt"))).sha256 == load(frozen).sha256 != load(other).sha256


def test_a_network_with_noise_that_was_frozen_in_this_process_exports(toy):
    frozen = Wrapped(torch.jit.freeze(torch.jit.script(nn.Linear(4, 4).eval())))
    frozen.register_forward_hook(
        lambda _, given, out: out | {"Q2": 1e-8 * torch.randn_like(out["Q2"])}
    )
    model = nn.Sequential(frozen)
    own, exported = (offline(m, toy) for m in (model, sb.export(model, "out.pt", data=toy)))
    assert exported.ranked
    assert exported.skill.value == pytest.approx(own.skill.value, rel=1e-5)


def test_a_script_on_the_hub_needs_trust_whatever_its_attribute_is_called(hub):
    card = b"name: net\nfile: 'm.py:net.onnx'\nfiles: [m.py]"
    hub.commit("model", "someone/net", {"model.yaml": card, "m.py": b"raise SystemExit"})
    with pytest.raises(sb.UserError, match="--trust-remote-code"):
        load("hf://someone/net")


def test_a_torchscript_error_keeps_its_cause(toy):
    (fault,) = sb.check(Wrapped(torch.jit.script(nn.Linear(9, 4))), toy)
    assert "cannot be multiplied (64x4 and 9x4)" in fault


def numpy_relaxation(inputs):
    warm = inputs["sL"].astype("f8") - 300 - 5 * np.arange(4)[::-1]
    return {"Q1": -1e-5 * warm, "Q2": -1e-5 * (inputs["qT"] - 0.008)}


def test_a_function_on_arrays_or_tensors_is_a_model(toy):
    module, *functions = (
        sb.evaluate(model, toy, only="offline")
        for model in (Function(relaxation), numpy_relaxation, lambda inputs: relaxation(inputs))
    )
    for result in functions:
        assert result.skill.value == pytest.approx(module.skill.value, abs=1e-5)
        assert (result.ranked, result.model.parameters) == (True, None)
    assert [result.model.name for result in functions] == ["numpy_relaxation", "lambda"]
    assert "ZeroDivisionError" in sb.check(lambda inputs: 1 / 0, toy)[0]
    with pytest.raises(sb.UserError, match="gives a dict"):
        sb.evaluate({}, toy)


OWN = np.random.default_rng()
NOISES = {
    "torch": lambda count: torch.randn(count, 4) + torch.randn(count, 4),
    "numpy": lambda count: torch.tensor(np.random.randn(count, 4)),  # noqa: NPY002
    "python": lambda count: random.gauss(0, 1),
}


def noisy(noise, spoil=lambda values: values):
    def forward(inputs):
        outputs = relaxation(inputs)
        return outputs | {"Q1": spoil(outputs["Q1"] + 1e-7 * noise(len(inputs["sL"])))}

    return forward


@pytest.mark.parametrize("kind", NOISES)
def test_noise_is_no_fault_and_hides_none(toy, kind):
    assert sb.check(Function(noisy(NOISES[kind])), toy) == []
    for spoil in (lambda values: values - values.mean(0), lambda values: values * len(values)):
        assert "depends on the batch" in sb.check(Function(noisy(NOISES[kind], spoil)), toy)[0]


def test_noise_whose_draws_depend_on_the_inputs_is_no_fault(toy):
    def forward(inputs):
        counts = torch.poisson(inputs["LHF"])[:, None] + torch.randn_like(inputs["sL"])
        return relaxation(inputs) | {"Q1": 1e-7 * counts}

    assert sb.check(Function(forward), toy) == []


def test_a_score_repeats_whichever_generator_the_noise_is_from(toy):
    def model(inputs):
        return numpy_relaxation(inputs) | {"Q1": 1e-5 * OWN.normal(size=inputs["sL"].shape)}

    before = OWN.bit_generator.state
    first = offline(model, toy, batch_size=100)
    assert OWN.bit_generator.state == before
    OWN.normal()
    assert offline(model, toy, batch_size=100).variables == first.variables
    assert (first.ranked, first.model.noise_batch_size) == (True, 100)
