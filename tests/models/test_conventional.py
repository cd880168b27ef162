"""The baseline of conventional physics, on columns near the training mean of climsim-lite."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
import torch

import subgridbench as sb
from subgridbench.locations import content
from subgridbench.physics.constants import (
    LATENT_HEAT_FUSION,
    LATENT_HEAT_VAPORISATION,
    SPECIFIC_HEAT,
    WATER_DENSITY,
)
from subgridbench.physics.thermodynamics import relative_humidity
from subgridbench.scoring.val_scores import val_scores
from subgridbench.tasks.coupler import SPIN_UP_CALLS

SHIPPED = content("baselines") / "conventional/trained/climsim-lite/standard"
COUNT = 8

needs_extra = pytest.mark.skipif(
    not (find_spec("climt") and find_spec("jcm")), reason="needs the extra `conventional`"
)


@pytest.fixture(scope="module")
def model():
    return sb.load_model(SHIPPED)


def source_of(model):
    """The names in its model.py."""
    return type(model.network).__init__.__globals__


def columns(model, warming=0.0):
    """From cold and dry to warm and saturated, by night and by day, with a state of zeros."""
    spec, ramp = model.spec, torch.linspace(0, 1, COUNT)[:, None]
    inputs = {
        name: torch.tensor(spec.statistics[name].mean).expand(COUNT, *shape).clone()
        for name, shape in spec.inputs.items()
    }
    low = spec.pressure > 1.5e4
    inputs["state_t"] += low * (spec.pressure / 1e5 * (30 * ramp - 15) + warming)
    pressure = spec.grid.pressure(inputs["state_ps"])
    per_vapour = relative_humidity(inputs["state_t"], torch.ones_like(pressure), pressure)
    humidity = torch.tensor([1.0, 0.3, 0.95, 0.5, 0.6, 0.8, 0.85, 1.0])[:, None]
    inputs["state_q0001"] = torch.where(low, humidity / per_vapour, inputs["state_q0001"])
    inputs["state_rh"] = inputs["state_q0001"] * per_vapour
    inputs["pbuf_COSZRS"] = 0.7 * (torch.arange(COUNT) % 2)
    inputs["pbuf_SOLIN"] = 1360 * inputs["pbuf_COSZRS"]
    return inputs | {name: torch.zeros(COUNT, *shape) for name, shape in model.state.items()}


def state_in(outputs, model):
    return {name: outputs[name] for name in model.state}


@needs_extra
def test_water_and_energy_are_conserved_but_for_radiation(model):
    inputs = columns(model)
    found = {name: values.double() for name, values in model(inputs).items()}
    mass = model.spec.grid.layer_mass(inputs["state_ps"]).double()
    rain, snow = (WATER_DENSITY * found[name] for name in ("cam_out_PRECC", "cam_out_PRECSC"))
    assert rain[1] == 0 < snow[0] <= rain[0]
    assert rain[-1] * 86400 > 5
    water = found["ptend_q0001"] + found["ptend_q0002"] + found["ptend_q0003"]
    torch.testing.assert_close(-(mass * water).sum(1), rain, rtol=1e-3, atol=1e-8)
    heating = found["ptend_t"] - found["radiation"][:, : model.spec.levels]
    energy = SPECIFIC_HEAT * heating + LATENT_HEAT_VAPORISATION * found["ptend_q0001"]
    gain = (mass * (energy - LATENT_HEAT_FUSION * found["ptend_q0003"])).sum(1)
    torch.testing.assert_close(gain, LATENT_HEAT_FUSION * snow, rtol=0, atol=0.5)  # W m-2


@needs_extra
def test_radiation_cools_the_night_and_sunlight_reaches_the_ground_by_day(model):
    found, levels = model(columns(model)), model.spec.levels
    loss = -SPECIFIC_HEAT * (found["radiation"][:, :levels] @ model.spec.layer_mass)
    assert ((loss[2::2] > 50) & (loss[2::2] < 350)).all()
    arriving = sum(found[f"cam_out_{part}"] for part in ("SOLS", "SOLSD", "SOLL", "SOLLD"))
    assert (arriving[::2] == 0).all()
    assert (found["cam_out_NETSW"][1::2] < arriving[1::2]).all()
    assert ((arriving[1::2] > 300) & (arriving[1::2] < 0.7 * 1360)).all()


@needs_extra
def test_radiation_is_held_between_its_steps_and_is_fresh_after_the_spin_up(model):
    outputs, fresh = model(columns(model)), []
    for step in range(1, SPIN_UP_CALLS + 1):
        inputs, before = columns(model, warming=step / 4), outputs
        outputs = model(inputs | state_in(before, model))
        assert not torch.equal(outputs["ptend_q0001"], before["ptend_q0001"])
        fresh += [step] * (not torch.equal(outputs["cam_out_FLWDS"], before["cam_out_FLWDS"]))
    assert fresh == [5, 10]
    torch.testing.assert_close(outputs, model(inputs), rtol=0, atol=0)


@needs_extra
def test_a_column_is_the_same_alone_and_among_columns_whose_radiation_is_not_due(model):
    inputs = columns(model, warming=1) | state_in(model(columns(model)), model)
    inputs["steps_left"][::3] = 0
    together = model(inputs)
    assert together["steps_left"].flatten().tolist() == [4, 3, 3, 4, 3, 3, 4, 3]
    for column in range(COUNT):
        alone = model({name: values[[column] * COUNT] for name, values in inputs.items()})
        for name, values in together.items():
            assert torch.equal(alone[name][0], values[column]), name


@needs_extra
def test_the_fortran_never_sees_what_would_end_the_process(model, monkeypatch):
    def guarded(call):
        def checked(state):
            assert all(np.isfinite(v).all() for v in state.values() if v is not None)
            assert set(np.unique(state["cloud_area_fraction_in_atmosphere_layer"])) == {0, 1}
            assert 160 <= state["air_temperature"].min() <= state["air_temperature"].max() <= 340
            assert (np.diff(state["air_pressure_on_interface_levels"], axis=0) < 0).all()
            return call(state)

        return checked

    schemes = source_of(model)["schemes"]()
    for scheme in (schemes.longwave, schemes.shortwave):
        monkeypatch.setattr(scheme, "array_call", guarded(scheme.array_call))
    inputs = columns(model)
    sound = model(inputs)
    inputs["state_t"][0, 30], inputs["state_q0001"][1, 50] = torch.nan, torch.inf
    inputs["state_ps"][2], inputs["state_t"][3, ::2], inputs["state_t"][3, 1::2] = -5, 900, 90
    inputs["state_q0002"][4], inputs["state_q0003"][5], inputs["pbuf_COSZRS"][5] = -1, 1, 1.001
    found = model(inputs)
    assert found["ptend_t"][:3].isnan().all()
    assert found["radiation"][3:].isfinite().all()
    assert torch.equal(found["ptend_t"][6:], sound["ptend_t"][6:])


@needs_extra
@pytest.mark.exhaustive
def test_its_name_gives_the_stored_score_on_val_and_it_is_timed_beside_a_network(lite, tmp_path):
    result = sb.evaluate("conventional", lite, split="val", only="offline")
    stored = val_scores().baselines["climsim-lite/standard/conventional"]
    assert result.skill.value == pytest.approx(stored.skill, abs=1e-3)
    assert result.variables["cam_out_NETSW"].r2 > 0.95 < result.variables["cam_out_FLWDS"].r2
    assert (result.model.faults, result.model.parameters) == ([], 0)
    assert not any("started from zero" in warning for warning in result.warnings)
    mean = sb.train("climatology", lite, out=tmp_path / "mean")
    calls = sb.measure_speed(mean, lite, in_host=True, batch_sizes=[COUNT], seconds=1e-3).in_host
    assert [(call.model, call.form) for call in calls] == [
        ("climatology", "exported"),
        ("conventional", "python"),
    ]


def test_without_the_extra_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "climt", None)
    model = sb.load_model(SHIPPED)
    source_of(model)["schemes"].cache_clear()
    with pytest.raises(sb.UserError, match=r"Python 3.11 and 3.12.*subgridbench\[conventional\]"):
        model(columns(model))


@needs_extra
def test_gradients_and_export_are_refused(model, tmp_path):
    inputs = columns(model)
    inputs["state_t"].requires_grad_()
    with pytest.raises(sb.UserError, match="neither differentiate nor trace"):
        model(inputs)
    with pytest.raises(sb.UserError, match="neither differentiate nor trace"):
        sb.export(SHIPPED, tmp_path / "conventional.pt")


def test_a_simulated_dataset_is_refused_at_once(refused):
    assert "lacks state_q0002" in refused("evaluate", "conventional", "--data", "climsim-mini")


@pytest.mark.parametrize("option", [{"radiation_steps": 0.5}, {"cloud_humidity": 70}])
def test_a_constant_outside_its_range_is_refused(model, option):
    with pytest.raises(sb.UserError, match=f"The option {next(iter(option))} of conventional is"):
        source_of(model)["build"](model.spec, **model.card.options | option)
