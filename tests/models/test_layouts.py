"""Networks of one tensor, in ClimSim's orders or in a user's own."""

import numpy as np
import pytest
import torch
from torch import nn

import raw_climsim
import subgridbench as sb
from subgridbench.data.metadata import Description
from subgridbench.data.write import write_store
from subgridbench.errors import UserError
from subgridbench.models.contract import bind
from subgridbench.models.layouts import ToFlat, find_layout
from subgridbench.models.packing import Packing
from subgridbench.sources.climsim.raw import Archive

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "pressure"),
    [
        ("v1", 124, 128, 120),
        ("v2", 557, 368, 360),
        ("kaggle", 556, 368, 360),
        ("v2_rh", 557, 368, 540),
        ("v2-rh-mc", 557, 308, 540),
        ("v4", 1525, 368, 1500),
        ("v5", 1405, 308, 1380),
        ("v6", 1399, 308, 1380),
    ],
)
def test_named_layouts_have_climsims_widths(name, inputs, outputs, pressure):
    layout = find_layout(f"climsim-{name}")
    slots_in, slots_out = (
        [n for n, shape in Packing(layout, 60, {}).shapes(side).items() for _ in np.ndindex(shape)]
        for side in (layout.inputs, layout.outputs)
    )
    assert (len(slots_in), len(slots_out), slots_in.index("state_ps")) == (
        inputs,
        outputs,
        pressure,
    )


class Spy(nn.Module):
    def __init__(self, outputs):
        super().__init__()
        self.outputs = outputs

    def forward(self, flat):
        self.seen = flat
        return self.outputs.expand(len(flat), -1)


def first_step(network, layout, store):
    with bind(sb.load_model(network, layout=layout), store, None, torch.device("cpu")) as bound:
        batch = store.split("test").read(slice(0, 1), store.available)
        return bound, batch.fields, bound.predict(batch)


def test_a_published_network_sees_climsims_own_fill_of_snow_depth(full_size):
    spy = Spy(torch.zeros(368))
    bound, fields, _ = first_step(spy, "climsim-v2", full_size)
    assert torch.equal(spy.seen[:, 375], fields["cam_in_SNOWHICE_raw"])
    assert spy.seen[:, 375].max() == 1e30
    assert "cam_in_SNOWHICE_raw" not in bound.spec.inputs


def test_v5_gets_its_history_and_its_total_cloud_is_split_by_the_new_temperature(tmp_path):
    stamps = [f"0001-02-01-{1200 * n:05d}" for n in range(4)]
    raw_climsim.write_archive(tmp_path, stamps)
    description = Description(name="small", task="climsim", provenance="made up", time_step=1200)
    source = Archive.find(tmp_path).source(description, {"test": stamps[2:]}, history=True)
    spy = Spy(torch.tensor([0.005] * 5 + [0] * 5 + [1e-9] * 5 + [0] * 18))
    bound, f, outputs = first_step(spy, "climsim-v5", write_store(source, tmp_path / "a.zarr"))
    assert (bound.spec.track, len(bound.warnings)) == ("expanded", 1)
    assert torch.equal(spy.seen[:, 70:75], f["state_q0002_prvphy"] + f["state_q0003_prvphy"])
    assert torch.equal(spy.seen[:, -8:] != 0, torch.tensor([[0, 0, 0, 0, 0, 1, 1, 0]] * 6).bool())
    liquid, ice = (f[f"state_q000{n}"] + 1200 * outputs[f"ptend_q000{n}"] for n in (2, 3))
    assert torch.allclose(liquid + ice, f["state_q0002"] + f["state_q0003"] + 1.2e-6, atol=1e-10)
    share = ((f["state_t"] + 6 - 253.16) / 20).clamp(0, 1)
    assert torch.allclose(liquid / (liquid + ice), share, atol=1e-4)


@pytest.fixture(scope="module")
def published(full_size, tmp_path_factory):
    """A TorchScript file in the order v2-rh that says nothing of itself, and its skill."""
    folder = tmp_path_factory.mktemp("published")
    model = sb.load_model(sb.train("linear", full_size, out=folder / "linear"))
    flat = ToFlat(model, model.spec, find_layout("climsim-v2-rh"))
    torch.jit.trace(flat, torch.ones(3, 557), check_trace=False).save(folder / "net.pt")
    return folder / "net.pt", sb.evaluate(model, full_size, only="offline").skill.value


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_a_wrong_width_or_order_is_refused_with_the_likely_one(full_size, published, refused):
    path, skill = published
    command = ("evaluate", path, "--data", full_size.location, "--only", "offline")
    for options, cause in {
        (): "does not say in what order",
        ("--layout", "climsim-v1"): "has 124 inputs and 128 outputs",
        ("--layout", "climsim-v2-rh-mc"): "returns the shape (2, 368)",
        ("--layout", "climsim-v4"): "has 1525 inputs",
        ("--layout", "climsim-v2"): "probably not this model's",
    }.items():
        message = refused(*command, *options)
        assert cause in message
        assert "--layout climsim-v2-rh" in message
    (path.parent / "model.yaml").write_text("name: theirs\nfile: net.pt\nlayout: climsim-v2-rh\n")
    for model in (sb.load_model(path, layout="climsim-v2-rh"), path.parent):
        assert sb.evaluate(model, full_size, only="offline").skill.value == pytest.approx(
            skill, abs=1e-5
        )


def test_a_network_on_normalised_values_gets_a_warning(full_size):
    model = sb.load_model(Spy(torch.full((128,), 0.5)), layout="climsim-v1")
    result = sb.evaluate(model, full_size, only="offline", partial=True)
    assert result.dataset.track == "v1"
    assert "normalisation and the units" in result.warnings[0]


@pytest.mark.parametrize(
    ("factor", "warned"), [(86400, True), (1000, True), (1, False), (0, False)]
)
def test_only_outputs_of_an_implausible_size_get_the_warning(toy, factor, warned):
    class Scaled(nn.Module):
        def forward(self, inputs):
            return {"Q1": factor * 1e-5 * (307 - inputs["sL"]) / 5, "Q2": 0 * inputs["qT"]}

    warnings = sb.evaluate(Scaled(), toy, only="offline").warnings
    assert any("implausible size" in text and "Q1" in text for text in warnings) == warned


LAYOUT = """\
task: aquaplanet
levels: bottom-first
inputs:
  - {name: qT, units: g/kg}
  - {name: sL, units: degC}
  - LHF
outputs:
  - {name: Q2, units: g/kg/day}
  - {name: Q1, units: K/day}
"""


def test_a_yaml_layout_gives_order_units_and_direction(toy, tmp_path):
    (tmp_path / "layout.yaml").write_bytes(LAYOUT.replace("\n", "\r\n").encode("utf-8-sig"))
    spy = Spy(86.4 * torch.arange(8.0))
    _, fields, outputs = first_step(spy, tmp_path / "layout.yaml", toy)
    given = [1000 * fields["qT"].flip(1), fields["sL"].flip(1) - 273.15, fields["LHF"]]
    assert torch.allclose(spy.seen, torch.column_stack(given), atol=1e-4)
    unbound = sb.load_model(spy, layout=tmp_path / "layout.yaml")(fields)
    assert torch.equal(unbound["Q1"], outputs["Q1"])
    assert outputs["Q2"][0].tolist() == pytest.approx([3e-6, 2e-6, 1e-6, 0])
    assert outputs["Q1"][0].tolist() == pytest.approx([7e-3, 6e-3, 5e-3, 4e-3])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LHF", "Q1", "Unknown input"),
        ("LHF", "sL_forcing", "Unknown input"),
        ("LHF", "sL", "twice"),
        ("K/day", "K", "cannot be converted"),
        ("bottom-first", "up", "levels"),
    ],
)
def test_a_layout_cannot_name_a_target_as_an_input_or_be_unclear(tmp_path, old, new, message):
    (tmp_path / "layout.yaml").write_text(LAYOUT.replace(old, new))
    with pytest.raises(UserError, match=message):
        find_layout(tmp_path / "layout.yaml")
