"""The caps and closed budgets, and adding constraints to a finished model."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import subgridbench as sb
from subgridbench.data.store import open_store
from subgridbench.models.constraints import CONSTRAINTS
from subgridbench.models.loading.load import load, load_for
from subgridbench.models.loading.seeds import seed_folders
from subgridbench.models.spec import spec_of
from subgridbench.physics.thermodynamics import relative_humidity
from synthetic import Function

DT, HOUR, CP, LV = 1200, 3600, 1004.64, 2.501e6
WATER = ("q0001", "q0002", "q0003")
MINI = "climsim-mini"


@pytest.fixture(scope="module")
def columns(full_size):
    """The store, its spec, and the inputs and layer masses of a few of its columns."""
    store = open_store(full_size)
    spec = spec_of(store, "standard")
    batch = store.split("train").even_sample(6, list(spec.inputs))
    return store, spec, batch.inputs(list(spec.inputs)), batch.columns


def wild(spec, seed, count=6):
    draw = torch.Generator().manual_seed(seed)
    sizes = {"ptend_t": 1e-4, "ptend_u": 1e-4, "ptend_v": 1e-4}
    return {
        name: sizes.get(name, 1e-7) * torch.randn(count, *shape, generator=draw)
        for name, shape in spec.targets.items()
    }


@pytest.fixture(scope="module")
def closed(columns):
    return sb.constrain(Function(None), columns[0], CONSTRAINTS)


@given(seed=st.integers(0, 1000))
def test_any_outputs_leave_the_budgets_closed_and_the_water_positive(columns, closed, seed):
    _, spec, inputs, place = columns
    closed.model.function = lambda _: wild(spec, seed)
    out = closed(inputs)
    lost = -place.integrate(sum(out[f"ptend_{of}"] for of in WATER))
    assert 1000 * out["cam_out_PRECC"] == pytest.approx(lost.relu(), abs=1e-9)
    assert (out["cam_out_PRECSC"] <= out["cam_out_PRECC"]).all()
    for wind in ("ptend_u", "ptend_v"):
        assert place.integrate(out[wind]) == pytest.approx([0] * 6, abs=1e-6)
    for of in WATER:
        assert (inputs[f"state_{of}"] + DT * out[f"ptend_{of}"]).min() > -1e-9
    gain = place.integrate(CP * out["ptend_t"] + LV * out["ptend_q0001"])
    closed.model.function = lambda _: wild(spec, seed + 1)
    other = closed(inputs)
    assert place.integrate(CP * other["ptend_t"] + LV * other["ptend_q0001"]) == pytest.approx(
        gain, abs=0.01
    )


def test_a_column_that_would_make_water_moistens_less_and_does_not_rain(columns):
    store, spec, inputs, place = columns
    outputs = {name: 0 * values for name, values in wild(spec, 0).items()}
    outputs["ptend_q0001"][:, 40] = 3e-4 / place.layer_mass[:, 40]
    outputs["ptend_q0001"][:, 50] = -1e-4 / place.layer_mass[:, 50]
    out = sb.constrain(Function(lambda _: outputs), store, ["water_budget"])(inputs)
    by_layer = out["ptend_q0001"] * place.layer_mass
    assert by_layer[0, [40, 50]] == pytest.approx([1e-4, -1e-4], rel=1e-4)
    assert not out["cam_out_PRECC"].any()


def hidden_from_the_model(columns, constraint, **changes):
    store, spec, inputs, _ = columns
    seen, still = {}, {name: 0 * values for name, values in wild(spec, 0).items()}
    model = sb.constrain(Function(lambda x: seen.update(x) or still), store, [constraint])
    return seen, model(inputs | changes)


def test_cloud_beyond_the_training_data_is_hidden_and_falls_out_in_an_hour(columns):
    most = torch.tensor(columns[1].statistics["state_q0003"].max).expand(6, -1)
    seen, out = hidden_from_the_model(columns, "cloud_cap", state_q0003=most + 3.6e-3)
    assert torch.equal(seen["state_q0003"], most)
    assert out["ptend_q0003"] == pytest.approx(torch.full_like(most, -1e-6), rel=1e-4)
    assert not out["ptend_q0002"].any()


def test_supersaturation_is_hidden_and_condenses_with_its_latent_heat(columns):
    _, _, inputs, place = columns
    saturated = 1 / relative_humidity(inputs["state_t"], torch.ones(6, 60), place.pressure)
    vapour = 0.5 * saturated
    vapour[:, 45] *= 4
    seen, out = hidden_from_the_model(columns, "saturation", state_q0001=vapour)
    assert seen["state_rh"][0, 44:47] == pytest.approx([0.5, 1.2, 0.5], rel=1e-5)
    drying = torch.zeros(6, 60)
    drying[:, 45] = 0.8 * saturated[:, 45] / HOUR
    assert out["ptend_q0001"] == pytest.approx(-drying, rel=1e-4)
    assert out["ptend_t"] == pytest.approx(LV / CP * drying, rel=1e-4)


def test_the_energy_budget_repairs_a_model_that_heats_too_much():
    plain = shipped_mlp()
    hot = Function(lambda x: (out := plain(x)) | {"ptend_t": out["ptend_t"] + 2e-5})
    store = open_store(MINI)
    names = list(spec_of(store, "standard").inputs)
    batch = store.split("val").even_sample(2000, [*names, "ptend_t", "ptend_q0001"])

    def gain(rates):
        return float(
            batch.columns.integrate(CP * rates["ptend_t"] + LV * rates["ptend_q0001"]).mean()
        )

    with torch.no_grad():
        assert gain(hot(batch.inputs(names))) > gain(batch.fields) + 150
        repaired = sb.constrain(hot, MINI, ["energy_budget"])(batch.inputs(names))
    assert gain(repaired) == pytest.approx(gain(batch.fields), abs=5)


def test_cloud_where_training_had_only_a_trace_does_not_upset_the_energy_budget(lite):
    store = open_store(lite)
    names = list(spec_of(store, "standard").inputs)
    inputs = store.split("val").even_sample(200, names).inputs(names)
    energy = sb.constrain(Function(None), store, ["energy_budget"]).energy
    smeared = inputs | {"state_q0002": inputs["state_q0002"] + 1e-8}
    assert (energy(smeared) - energy(inputs)).abs().max() < 1


def shipped_mlp():
    return load_for("mlp", open_store(MINI), None).module


def outputs_of(model):
    store = open_store(MINI)
    names = list(spec_of(store, "standard").inputs)
    with torch.no_grad():
        return sb.load_model(model)(store.split("val").even_sample(50, names).inputs(names))


def assert_same(first, second):
    for name, values in first.items():
        assert torch.allclose(second[name], values, rtol=1e-3, atol=1e-4 * values.abs().max())


def test_a_folder_its_export_and_a_constrained_file_all_give_the_wrapper_s_outputs(cli, tmp_path):
    folder = tmp_path / "fixed"
    code, out, _ = cli("constrain", "mlp", "--data", MINI, "--out", folder)
    assert code == 0
    assert "water, precipitation, saturation, water_budget, energy_budget." in out
    expected = outputs_of(sb.constrain(shipped_mlp(), MINI, CONSTRAINTS))
    assert_same(expected, outputs_of(folder))
    assert_same(expected, outputs_of(sb.export(folder, tmp_path / "fixed.pt")))
    plain = sb.export("mlp", tmp_path / "plain.pt", data=MINI)
    assert cli("constrain", plain, "--data", MINI, "--out", tmp_path / "traced")[0] == 0
    assert_same(expected, outputs_of(tmp_path / "traced"))
    assert load(tmp_path / "traced").constraints == load(folder).constraints


def test_a_set_is_trained_through_some_constraints_and_given_more(cli, refused, tmp_path):
    settings = {"constraints": ["energy_budget"], "training.max_steps": 2, "hidden": [8]}
    seeds = sb.train("mlp", MINI, out=tmp_path / "set", seeds=2, settings=settings)
    command = ("constrain", seeds, "--data", MINI, "--out", tmp_path / "more", "--add")
    assert "already has" in refused(*command, "energy_budget")
    assert "water_budget" in refused(*command, "water_bugdet")
    assert not (tmp_path / "more").exists()
    assert cli(*command, "water_budget")[0] == 0
    models = [load(folder) for folder in seed_folders(tmp_path / "more")]
    assert [each.constraints for each in models] == [["water_budget", "energy_budget"]] * 2
    assert models[0].sha256 != models[1].sha256
    assert load(seed_folders(seeds)[0]).module.energy.weights.any()


def test_naming_the_energy_budget_in_a_trained_folder_says_how_to_fit_it(tmp_path):
    folder = sb.train("linear", MINI, out=tmp_path / "linear")
    card = folder / "model.yaml"
    text = card.read_text()
    card.write_text(text.replace("constraints: []", "constraints: [water_budget]"))
    assert load(folder).constraints == ["water_budget"]
    card.write_text(text.replace("constraints: []", "constraints: [energy_budget]"))
    with pytest.raises(sb.UserError, match="subgridbench constrain"):
        load(folder)
