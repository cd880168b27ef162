"""Layouts of several tensors, with levels and channels, and with state."""

import hashlib

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import Tensor, nn

import subgridbench as sb
from subgridbench.models.contract import bind
from subgridbench.models.layouts import find_layout, signature
from subgridbench.models.packing import Packing, misfit
from subgridbench.models.spec import spec_of
from subgridbench.tasks.flat import CHANNELS, Layout

CPU = torch.device("cpu")
PROFILES = "t rh q0002 q0003 u v t_dyn q0_dyn u_dyn"
OWN = """
task: aquaplanet
state: {memory: [levels, 2]}
arguments:
  - {variables: [sL, {name: qT, units: g/kg}], axes: [batch, level, channel]}
  - [LHF, SHF]
  - {variables: [memory], axes: [level, batch, channel]}
results:
  - {variables: [Q1, Q2], axes: [batch, channel, level]}
  - {variables: [memory], axes: [level, batch, channel]}
"""


class Own(nn.Module):
    def forward(self, profiles: Tensor, surface: Tensor, memory: Tensor):
        first = surface[:, :1].squeeze()[:, None]  # fails on one column, as published files do
        return (memory.permute(1, 2, 0) + first[:, None]), profiles.transpose(0, 1)


class Recorder(nn.Module):
    """Ukkonen's signature, with the memory after the 368 outputs."""

    state = {"memory": ("levels", 16)}

    def forward(self, x_main, x_sfc, memory):
        self.seen = x_main, x_sfc
        return torch.cat(
            [torch.zeros(len(x_sfc), 6 * x_main.shape[1] + 8), memory.flatten(1) + 1], 1
        )


def save(module, path):
    example = torch.ones(3, 4, 2), torch.ones(3, 2), torch.ones(4, 3, 2)
    if path.suffix == ".pt":
        torch.jit.save(torch.jit.script(module), path)
    else:
        batch = torch.export.Dim("batch")
        shapes = {0: batch}, {0: batch}, {1: batch}
        torch.export.save(torch.export.export(module, example, dynamic_shapes=shapes), path)
    return path


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["own.pt", "own.pt2"])
def test_a_file_of_several_tensors_gets_each_in_its_order_and_units(toy, tmp_path, name):
    (tmp_path / "own.yaml").write_text(OWN)
    model = sb.load_model(save(Own(), tmp_path / name), layout=tmp_path / "own.yaml")
    with bind(model, toy, None, CPU, batch_size=3) as bound:
        one, two = toy.split("test").even_sample(8, bound.spec.inputs).split(4)
        _, state = bound.advance(one.inputs(bound.spec.inputs), bound.first_state(4))
        outputs, _ = bound.advance(two.inputs(bound.spec.inputs), state)
    flux = two.fields["LHF"][:, None]
    torch.testing.assert_close(outputs["Q1"], one.fields["sL"] + flux)
    torch.testing.assert_close(outputs["Q2"], 1000 * one.fields["qT"] + flux)
    with pytest.raises(sb.UserError, match="takes 3 tensors, and does not say in what order"):
        sb.evaluate(tmp_path / name, toy)


def test_the_recurrent_layouts_have_the_published_shapes(full_size):
    spec = spec_of(full_size, "standard")
    assert [
        signature(find_layout(f"climsim-v4-{n}"), spec) for n in ("rnn", "rnn-memory", "physrnn")
    ] == [
        ([(None, 60, 15), (None, 19)], [(None, 368)]),
        ([(None, 60, 15), (None, 19), (None, 60, 16)], [(None, 1328)]),
        ([(None, 60, 20), (None, 19), (50, None, 16)], [(None, 60, 6), (None, 8), (50, None, 16)]),
    ]


def test_one_name_serves_the_wrapper_with_memory_and_no_input_is_made_up(full_size):
    network, store = Recorder(), full_size
    model = sb.load_model(network, layout="climsim-v4-rnn")
    with pytest.raises(sb.UserError, match=r"needs state_t_dyn.*climsim-lite-expanded"):
        sb.evaluate(model, store)
    names = [*store.task.tracks["expanded"].inputs]
    inputs = {
        name: torch.full((2, 60) if store.task.variables[name].profile else (2,), float(number))
        for number, name in enumerate(names, 1)
    }
    outputs = model(inputs | {"memory": torch.arange(1920.0).view(2, 60, 16)})
    assert outputs["memory"].flatten().tolist() == list(range(1, 1921))
    profiles, scalars = ([names[int(n) - 1] for n in x.flatten(0, -2)[0]] for x in network.seen)
    assert profiles == [
        *(f"state_{name}" for name in PROFILES.split()),
        *(f"tm_state_{name}" for name in PROFILES.split()[6:]),
        *("pbuf_ozone", "pbuf_CH4", "pbuf_N2O"),
    ]
    assert [scalars[i] for i in (0, 6, 15, 17, 18)] == [
        *("state_ps", "pbuf_COSZRS", "cam_in_SNOWHICE", "clat", "slat")
    ]
    with pytest.raises(sb.UserError, match="zeros at the first time step"):
        model(inputs)


@given(st.permutations(CHANNELS), st.sampled_from(["top-first", "bottom-first"]), st.integers(1, 5))
def test_unpacking_undoes_packing(axes, levels, count):
    parts = [{"variables": ["sL", "SHF", "qT"], "axes": axes}, ["LHF", "memory"]]
    keys = {"arguments": parts, "results": [["Q1", "memory"]], "state": {"memory": (2, "levels")}}
    layout = Layout.model_validate({"task": "aquaplanet", "levels": levels} | keys)
    assert Layout.model_validate_json(layout.model_dump_json()) == layout
    shapes = {"sL": (3, 3, 4), "SHF": (), "qT": (4,), "LHF": (), "memory": (2, 4)}
    fields = {name: torch.rand(count, *shape) for name, shape in shapes.items()}
    packing = Packing(layout, 4, {"sL": (3, 3, 4)})
    tensors = packing.pack(layout.takes, fields)
    assert not misfit(tensors, packing.sizes(layout.takes), count)
    assert tensors[0].shape[axes.index("channel")] == 11
    torch.testing.assert_close(packing.unpack(layout.takes, tensors), fields)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[batch, level, channel]", "[batch, level]", "axes must be batch and feature"),
        ("[level, batch, channel]", "[level, batch]", "batch and one for each size"),
        ("[LHF, SHF]", "[LHF, memory]", "must hold the state memory once"),
        ("[LHF, SHF]", "[LHF, sL]", "gives the input sL twice"),
        ("state: {memory: [levels, 2]}", "", "input in .* 'memory'"),
        ("results:", "outputs: [Q1]\nresults:", "give either outputs"),
    ],
)
def test_a_wrong_layout_file_is_refused(tmp_path, old, new, message):
    (tmp_path / "own.yaml").write_text(OWN.replace(old, new))
    with pytest.raises(sb.UserError, match=message):
        find_layout(tmp_path / "own.yaml")


def test_a_flat_layout_keeps_the_text_that_released_hashes_hold():
    text = find_layout("climsim-v2-rh").model_dump_json().encode()
    assert hashlib.sha256(text).hexdigest()[:16] == "fceef5c9079125df"


def test_e3sm_cannot_keep_a_state(full_size, tmp_path):
    model = nn.Identity()
    model.state = {"memory": (2,)}
    with pytest.raises(sb.UserError, match="does not keep the model's state"):
        sb.export(model, tmp_path / "m.pt", format="e3sm", data=full_size)
