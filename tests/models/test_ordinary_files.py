"""Networks as people save them get their true score, or a message that names the cause."""

import copy
import pickle
import re
import zipfile
from contextlib import nullcontext

import joblib
import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import subgridbench as sb
from subgridbench.models.device import default_dtype
from subgridbench.tasks.flat import Layout

INPUTS, WIDTH = ["sL", "qT", "SHF", "LHF", "SOLIN"], 11
LAYOUT = Layout(task="aquaplanet", inputs=INPUTS, outputs=["Q1", "Q2"])
pytestmark = pytest.mark.filterwarnings("ignore")


def linear():
    """`synthetic.relaxation`, as a network of one tensor."""
    network = nn.Linear(WIDTH, 8).requires_grad_(False)
    network.weight[:] = -1e-5 * torch.eye(8, WIDTH)
    network.bias[:] = 1e-5 * torch.tensor([315, 310, 305, 300, *[0.008] * 4])
    return network.eval()


def scored(model, toy, layout=LAYOUT):
    return sb.evaluate(sb.load_model(model, layout=layout), toy, only="offline")


@pytest.fixture(scope="module")
def scores_right(toy):
    skill = scored(linear(), toy).skill.value
    assert skill > 0.3

    def check(model, layout=LAYOUT):
        result = scored(model, toy, layout)
        assert (result.skill.value, result.ranked) == (pytest.approx(skill, abs=1e-4), True)
        assert not [text for text in result.warnings if "training mode" in text]

    return check


def saved(form, network, example, folder):
    if form == "pt2":
        torch.export.save(torch.export.export(network, example), folder / "net.pt2")
        return folder / "net.pt2"
    if form == "function":
        return lambda x: network(torch.as_tensor(x)).detach().numpy()
    if form == "module":
        return network
    traced = torch.jit.trace(network, example, check_trace=False)
    (torch.jit.freeze(traced) if form == "frozen" else traced).save(folder / "net.pt")
    return folder / "net.pt"


class Layer(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def test_a_mode_that_eval_reaches_is_no_fault(scores_right):
    scores_right(nn.Sequential(linear(), nn.Dropout(0.5)).train())


@pytest.mark.parametrize(
    ("form", "layer", "cause"),
    [
        ("traced", nn.Dropout(0.5), "dropout"),
        ("pt2", nn.Dropout(0.5), "dropout"),
        ("function", nn.AlphaDropout(0.1), "dropout"),
        pytest.param("traced", nn.RReLU(), "dropout", marks=pytest.mark.exhaustive),
        ("module", Layer(nn.functional.dropout), "dropout"),
        ("traced", nn.BatchNorm1d(8), "batch normalisation"),
    ],
)
def test_a_layer_left_in_training_mode_is_named(toy, tmp_path, form, layer, cause):
    model = saved(form, nn.Sequential(linear(), layer), (torch.ones(4, WIDTH),), tmp_path)
    (fault,) = sb.check(sb.load_model(model, layout=LAYOUT), toy)
    assert cause in fault
    assert ".eval()" in fault
    assert fault in scored(model, toy).warnings


def test_an_ensemble_may_leave_dropout_on(toy):
    network = nn.Sequential(linear(), Layer(lambda y: nn.functional.dropout(y.expand(3, -1, -1))))
    network.members = 3
    assert sb.check(sb.load_model(network, layout=LAYOUT), toy) == []


@pytest.mark.parametrize("form", ["traced", "frozen", "pt2", "module", "function"])
def test_a_float64_network_scores_as_in_float32(scores_right, tmp_path, form):
    """Its first layer edits its input, so a failed attempt in float32 must leave no trace."""
    shift, network = Layer(lambda x: x.sub_(1.0)), linear().double()
    network.bias += network.weight.sum(1)
    example = (torch.ones(4, WIDTH, dtype=torch.float64),)
    scores_right(saved(form, nn.Sequential(shift, network).eval(), example, tmp_path))


def test_a_float64_network_is_saved_from_a_loop(toy, tmp_path):
    train = sb.TorchDataset(toy, flat=True)
    single = nn.Linear(WIDTH, 8)
    skills = [
        sb.evaluate(sb.save_model(each, train, tmp_path / name), toy, only="offline").skill.value
        for name, each in (("single", single), ("double", copy.deepcopy(single).double()))
    ]
    assert skills[1] == pytest.approx(skills[0], abs=1e-5)


@pytest.mark.parametrize(
    ("rows", "function"),
    [
        (1, lambda x: x.view(len(x), -1)),
        (384, lambda x: x.view(len(x), -1)),
        (3, lambda x: x + torch.zeros(len(x), WIDTH)),
        (5, lambda x: torch.stack([x[row] for row in range(len(x))])),
    ],
)
def test_a_trace_of_one_batch_size_scores_every_sample(scores_right, tmp_path, rows, function):
    network = nn.Sequential(Layer(function), linear())
    scores_right(saved("traced", network, (torch.ones(rows, WIDTH),), tmp_path))


class Listed(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = linear()

    def forward(self, tensors: list[torch.Tensor]):
        return self.linear(torch.cat(tensors, 1))


@pytest.mark.parametrize(("form", "kind"), [("traced", list), ("traced", tuple), ("pt2", list)])
def test_a_file_may_take_its_tensors_in_a_list(scores_right, tmp_path, form, kind):
    layout = Layout(task="aquaplanet", arguments=[INPUTS[:2], INPUTS[2:]], outputs=["Q1", "Q2"])
    example = (kind([torch.ones(24, 8), torch.ones(24, 3)]),)
    scores_right(saved(form, Listed(), example, tmp_path), layout)


def onnx_file(path, text, **constants):
    onnx = pytest.importorskip("onnx")
    pytest.importorskip("onnxruntime")
    model = onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["" : 18]> {text}')
    constants |= {"w": linear().weight.T.numpy(), "b": linear().bias.numpy()}
    for name, values in constants.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(np.asarray(values), name))
    onnx.save(model, path)
    return path


@pytest.mark.parametrize(("shape", "declared"), [([-1, 1], "M, 1"), ([-1], "M")])
def test_onnx_outputs_may_come_in_one_column(scores_right, tmp_path, shape, declared):
    text = f"net (float[N, 11] X) => (float[{declared}] variable)"
    text += "{ y = Gemm(X, w, b) \n variable = Reshape(y, shape) }"
    scores_right(onnx_file(tmp_path / "net.onnx", text, shape=shape))


def test_onnx_scalars_may_be_columns(scores_right, tmp_path):
    inputs = "float[N,4] sL, float[N,4] qT, float[N,1] SHF, float[N,1] LHF, float[N,1] SOLIN"
    text = f"""net ({inputs}) => (float[N,4] Q1, float[N,4] Q2) {{
        x = Concat<axis = 1>({", ".join(INPUTS)})
        y = Gemm(x, w, b)
        Q1, Q2 = Split<axis = 1, num_outputs = 2>(y)
    }}"""
    scores_right(onnx_file(tmp_path / "net.onnx", text), None)


def test_an_onnx_scalar_target_may_be_a_column(tmp_path):
    text = "net (float[N,2] state_t, float[N,1] state_ps) => (float[N,1] cam_out_PRECC)"
    path = onnx_file(tmp_path / "net.onnx", text + "{ cam_out_PRECC = Neg(state_ps) }")
    outputs = sb.load_model(path)({"state_t": torch.ones(3, 2), "state_ps": torch.arange(3.0)})
    assert outputs["cam_out_PRECC"].tolist() == [0, -1, -2]


@pytest.mark.parametrize("training", [True, False])
def test_dropout_in_an_onnx_file_is_named_if_it_is_on(toy, tmp_path, training):
    text = "net (float[N,11] x) => (float[N,8] z) { y = Gemm(x, w, b) \n z = Dropout(y, p, on) }"
    path = onnx_file(tmp_path / "net.onnx", text, p=np.float32(0.5), on=training)
    assert any("dropout" in text for text in scored(path, toy).warnings) == training


def zipped(*names):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            for name in names:
                archive.writestr(name, "{}")

    return write


def holding(data):
    return lambda path: path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "write", "kind"),
    [
        ("net.h5", holding(b"\x89HDF\r\n\x1a\n" + bytes(99)), "Keras"),
        ("net.keras", zipped("config.json", "metadata.json", "model.weights.h5"), "Keras"),
        ("net.bin", lambda path: save_file(linear().state_dict(), path), "safetensors"),
        ("net.joblib.gz", lambda path: joblib.dump([1], path), "joblib"),
        ("net.onnx", holding(pickle.dumps([1])), "pickle"),
        ("net.txt", holding(b"3\r\ninput\t11\r\ndense\t8\r\nlinear\t0\r\n"), "FKB"),
        ("net.json", holding(b'{"learner":{}}'), "XGBoost"),
        ("net.npz", lambda path: np.savez(path, weight=[1.0]), "NumPy"),
        ("net.ckpt", lambda path: torch.save(linear().state_dict(), path), "torch.save"),
        ("net", lambda path: (path.mkdir(), (path / "saved_model.pb").touch()), "TensorFlow"),
    ],
)
def test_a_file_of_another_library_is_named_with_a_way_in(tmp_path, name, write, kind):
    write(tmp_path / name)
    with pytest.raises(sb.UserError, match=f"{name} is .*{kind}.*file.py:attribute") as error:
        sb.load_model(tmp_path / name)
    assert not re.search("damaged|not a whole|Copy it", str(error.value))


def test_a_file_that_is_cut_short_is_still_called_so(tmp_path):
    (tmp_path / "net.pt").write_bytes(torch.jit.script(linear()).save_to_buffer()[:999])
    with pytest.raises(sb.UserError, match="not a whole"):
        sb.load_model(tmp_path / "net.pt")


@pytest.mark.parametrize(
    "setting",
    [
        lambda: torch.autocast("cpu", torch.bfloat16),
        lambda: default_dtype(torch.float64),
        lambda: torch.device("meta"),
        torch.inference_mode,
    ],
    ids=["autocast", "float64", "device", "inference"],
)
def test_the_callers_settings_change_no_weight_or_score_and_are_kept(toy, tmp_path, setting):
    found = []
    for number, context in enumerate((nullcontext, setting)):
        with context():
            before = torch.ones(1, 1) @ torch.ones(1, 1)
            folder = sb.train(
                "mlp", toy, out=tmp_path / f"{number}", options={"hidden": [4]}, epochs=1
            )
            result = sb.evaluate(folder, toy, only="offline")
            after = torch.ones(1, 1) @ torch.ones(1, 1)
        found.append((result.model.sha256, result.skill))
        assert (after.dtype, after.device) == (before.dtype, before.device)
        assert after.is_inference() == before.is_inference()
    assert found[0] == found[1]


def test_a_network_made_under_a_default_of_float64_keeps_that_default(scores_right):
    turn = Layer(lambda x: x @ torch.eye(WIDTH))
    scores_right(nn.Sequential(turn, linear().double()))
