"""What a file for a climate model holds, and models that a plain trace would get wrong."""

import json

import numpy as np
import pytest
import torch
from torch import nn

import made_up_planet as planet
import subgridbench as sb
import synthetic
from subgridbench.models.export.network import example_inputs
from subgridbench.models.export.pt2 import to_program
from subgridbench.models.spec import spec_of
from subgridbench.physics.vertical import VerticalGrid
from synthetic import Function, relaxation

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")
EXHAUSTIVE = pytest.mark.exhaustive
LAYOUT = "task: aquaplanet\ninputs: [sL, qT]\noutputs: [Q1, {name: Q2, units: g/kg/s}]\n"


@pytest.fixture(scope="module")
def cloudy(tmp_path_factory):
    """ClimSim's variables on 60 levels, of which 12 are above 20 hPa."""
    edges = np.concatenate([np.linspace(1e-4, 0.02, 13), np.linspace(0.02, 1, 49)[1:]])
    grid = VerticalGrid.of(np.zeros(60), (edges[1:] + edges[:-1]) / 2, 0 * edges, edges)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planet, "hybrid_grid", lambda: grid)
        days = {"train": 365, "val": 400, "test": 500}
        splits = {
            n: planet.split(day + np.arange(2), *planet.columns(8)) for n, day in days.items()
        }
    for split in splits.values():
        for name in ("NETSW", "FLWDS", "SOLS", "SOLL", "SOLSD", "SOLLD", "PRECSC"):
            like = split["cam_out_PRECC" if name == "PRECSC" else "pbuf_SOLIN"]
            split[f"cam_out_{name}"] = like
    path = tmp_path_factory.mktemp("cloudy") / "cloudy.zarr"
    return synthetic.store(path, splits, task="climsim", grid=grid, time_step=1200)


def unruly(store, members=None):
    """A model that breaks every rule. An ensemble's members differ by a factor."""

    def predict(inputs):
        profile, scalar = 1e-9 * inputs["state_t"], 700 - inputs["pbuf_SOLIN"]
        outputs = {n: profile if n.startswith("ptend") else scalar for n in store.targets}
        return {n: torch.stack([v, 2 * v]) for n, v in outputs.items()} if members else outputs

    return Function(predict, members)


def outputs_of(model, store, rules=None):
    batch = store.split("val").even_sample(16, store.tracks["standard"])
    with torch.no_grad():
        outputs = model(batch.inputs(store.tracks["standard"]))
    if rules:
        outputs = rules.apply(outputs, batch.fields, batch.fields["state_ps"], store.grid, 1200)
    return torch.column_stack([outputs[name] for name in store.targets])


@pytest.mark.parametrize(
    ("out", "options", "coupled"),
    [
        ("a.pt", {"format": "e3sm"}, True),
        ("a.pt", {"format": "e3sm", "track": "v1"}, True),
        ("a", {"format": "fortran"}, True),
        ("a.pt", {"layout": "climsim-v2", "coupler": True}, True),
        ("a.pt", {"layout": "climsim-v2"}, False),
        ("a", {"format": "fortran", "coupler": False}, False),
    ],
)
def test_a_file_gives_one_draw_and_holds_the_coupled_runs_rules_or_names_them(
    cloudy, tmp_path, capsys, out, options, coupled
):
    path = sb.export(unruly(cloudy, members=2), tmp_path / out, data=cloudy, **options)
    raw, used = (outputs_of(unruly(cloudy), cloudy, rules) for rules in (None, cloudy.coupler))
    assert (raw != used).double().mean() > 0.2
    found = outputs_of(sb.load_model(path), cloudy)
    assert torch.allclose(found, used if coupled else raw, rtol=1e-5, atol=0)
    assert ("to zero in the top 12 levels" in capsys.readouterr().err) != coupled


def test_a_rule_that_the_inputs_cannot_support_is_left_to_the_host(cloudy, tmp_path):
    folder = sb.export(unruly(cloudy), tmp_path, format="fortran", data=cloudy, track="v1")
    held, left = (folder / "README.md").read_text().split("What your host must do")
    assert ["tropopause" in held, "top 12 levels" in held] == [False, True]
    assert ["tropopause" in left, "top 12 levels" in left] == [True, False]


def test_e3sm_is_given_its_namelist(cloudy, tmp_path, cli):
    model = sb.train("linear", cloudy, out=tmp_path / "linear")
    _, out, _ = cli("export", model, "--format", "e3sm", "--out", tmp_path / "it's.pt")
    lines = out[out.index("&mmf_nn_emulator_nl\n") : out.index("\n/\n")].splitlines()[1:]
    assert dict(line.strip().split(" = ") for line in lines) == {
        "cb_torch_model": f"'{tmp_path}/it''s.pt'",
        "cb_nn_var_combo": "'v2'",
        "inputlength": "557",
        "outputlength": "368",
        "input_rh": ".true.",
        "cb_strato_water_constraint": ".true.",
        "cb_use_cuda": ".false.",
    }


def test_a_file_states_its_units_and_whether_fortran_can_call_it(toy, tmp_path, capsys):
    (tmp_path / "own.yaml").write_text(LAYOUT.replace("qT]", "qT, SHF, LHF, SOLIN]"))
    sb.export(Function(relaxation), tmp_path / "named.pt", data=toy)
    assert "--format fortran" in capsys.readouterr().err
    sb.export(Function(relaxation), tmp_path / "flat.pt", data=toy, layout=tmp_path / "own.yaml")
    assert "Fortran" not in capsys.readouterr().err
    torch.jit.load(tmp_path / "flat.pt", _extra_files=(extra := {"subgridbench.json": ""}))
    record = json.loads(extra["subgridbench.json"])
    assert (record["units"]["sL"], record["units"]["Q2"]) == ("K", "g/kg/s")
    assert "null" not in json.dumps(record["layout"])


class Plain(nn.Module):
    def forward(self, flat):
        flat = flat.view(flat.size(0) * 2, 4).view(flat.size(0), -1)
        return torch.cat([-1e-5 * (flat[:, :4] - 307), 1e-2 * (0.008 - flat[:, 4:8])], 1)


@pytest.mark.parametrize("out", ["out.pt", pytest.param("out.onnx", marks=EXHAUSTIVE), "folder"])
def test_a_network_of_plain_tensors_is_exported_with_its_layout(toy, tmp_path, out):
    pytest.importorskip("onnxscript")
    (layout := tmp_path / "own.yaml").write_text(LAYOUT)
    torch.jit.script(Plain()).save(tmp_path / "net.pt")
    source, kind = (Plain(), "fortran") if out == "folder" else (tmp_path / "net.pt", None)
    path = sb.export(source, tmp_path / out, format=kind, layout=layout, data=toy)
    own, other = (
        sb.evaluate(model, toy, only="offline").skill.value
        for model in (sb.load_model(Plain(), layout=layout), path)
    )
    assert other == pytest.approx(own, rel=1e-5)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 3, batch_first=True)

    def forward(self, x):
        x = self.lstm(x.reshape(x.shape[0] * 2, 2, 2))[0]
        for step in range(2):
            x = x + step
        return x.reshape(x.shape[0] // 2, -1)


@pytest.mark.parametrize("how", ["traced", "scripted", pytest.param("frozen", marks=EXHAUSTIVE)])
def test_torchscript_becomes_a_program_for_any_batch(how):
    model, example, other = Recurrent().eval(), torch.randn(5, 8), torch.randn(3, 8)
    script = torch.jit.trace(model, example) if how == "traced" else torch.jit.script(model)
    script = torch.jit.freeze(script) if how == "frozen" else script
    program = to_program(nn.Sequential(script), example).module()
    assert torch.allclose(program(other), model(other), atol=1e-6)


def guarded(decide):
    def predict(inputs):
        flux = inputs["LHF"].clamp(max=2000) if decide(inputs["LHF"]) else inputs["LHF"]
        return {name: v * flux[:, None] for name, v in relaxation(inputs).items()}

    return Function(predict)


@pytest.mark.parametrize(
    "decide",
    [
        lambda x: (x > 2000).any(),
        lambda x: x.max().item() > 2000,
        lambda x: max(x.tolist()) > 2000,
        lambda x: np.any(x.numpy() > 2000),
        lambda x: not torch.equal(x, x.clamp(max=2000)),
        lambda x: len(x[x > 2000]),
        lambda x: torch.nonzero(x > 2000).numel() > 0,
        lambda x: torch.where(x > 2000)[0].shape[0],
    ],
)
def test_a_guard_that_a_trace_would_lose_is_refused_by_its_line(toy, tmp_path, decide):
    with pytest.raises(sb.UserError, match=r"branch .* at test_export_for_hosts.py, line \d+"):
        sb.export(guarded(decide), tmp_path / "model.pt", data=toy)
    assert not (tmp_path / "model.pt").exists()


def test_branches_on_shapes_weights_and_errors_and_scripted_guards_are_exported(toy, tmp_path):
    @torch.jit.script
    def limited(flux):
        if (flux > 2000).any():
            return flux.clamp(max=2000)
        return flux

    class Careful(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("on", torch.ones(()))

        def forward(self, inputs):
            if not inputs["sL"].isfinite().all():
                raise ValueError("not finite")
            scale = float(self.on) if self.on and inputs["sL"].shape[1] == 4 else 0.0
            flux = scale * limited(inputs["LHF"])[:, None]
            return {name: v * flux for name, v in relaxation(inputs).items()}

    file = torch.jit.load(sb.export(Careful(), tmp_path / "model.pt", data=toy))
    extreme = example_inputs(spec_of(toy, "standard"), 3) | {"LHF": torch.full((3,), 6000.0)}
    assert torch.allclose(file(extreme)["Q1"], 2000 * relaxation(extreme)["Q1"], atol=0)
