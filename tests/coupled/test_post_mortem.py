"""Faults that are planted at a known level and variable, which the post-mortem must name."""

import re

import numpy as np
import pytest
import torch
import xarray as xr

import made_up_planet
import subgridbench as sb
from subgridbench.physics.constants import DAY
from synthetic import Function
from toy_host import STEP, physics


def planted(target, level, term, sunniest=False):
    """The true physics, with `term` of the inputs added to one level, or there in one latitude."""

    def forward(inputs):
        outputs = {name: values.clone() for name, values in physics(inputs).items()}
        added = term({n: x[:, level] if x.ndim > 1 else x for n, x in inputs.items()})
        outputs[target][:, level] += torch.where(inputs["pbuf_SOLIN"] > 399 * sunniest, added, 0)
        return outputs

    return Function(forward)


HEATING = planted("ptend_t", 2, lambda x: (x["state_t"] - 260) / DAY, sunniest=True)
FAULTS = {
    "heating": (HEATING, "runaway", "state_t", 2),
    "moisture": (
        planted("ptend_q0001", 1, lambda x: 3 * x["state_q0001"] / DAY),
        *("runaway", "state_q0001", 1),
    ),
    "overshoot": (
        planted("ptend_t", 3, lambda x: -2.6 * (x["state_t"] - 270) / STEP),
        *("overshoot", "state_t", 3),
    ),
    "steady heating": (
        planted("ptend_t", 2, lambda x: torch.full_like(x["state_t"], 40 / DAY), sunniest=True),
        *("heat imbalance", "state_t", 2),
    ),
    "nan": (
        planted("ptend_q0001", 2, lambda x: torch.full_like(x["state_t"], torch.nan), True),
        *("not finite", "ptend_q0001", 2),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_named(hosted, fault):
    model, *expected = FAULTS[fault]
    found = sb.couple(model, hosted).stability.coupled.post_mortem
    assert [found.kind, found.variable, found.level] == expected
    assert found.variable in found.summary
    assert found.remedy


def test_the_variable_that_leaves_its_bounds_need_not_be_the_cause(hosted):
    def forward(inputs):  # vapour feeds itself, and its excess heats the layer above
        outputs = {name: values.clone() for name, values in physics(inputs).items()}
        outputs["ptend_q0001"][:, 3] = 0.3 * inputs["state_q0001"][:, 3] / DAY
        outputs["ptend_t"][:, 1] += 3e3 * (inputs["state_q0001"][:, 3] - 0.015).relu() / DAY
        return outputs

    run = sb.couple(Function(forward), hosted).stability.coupled
    assert run.failure.variable == "state_t"
    assert (run.post_mortem.variable, run.post_mortem.level) == ("state_q0001", 3)


def test_condensing_water_that_is_not_there_is_named(hosted):
    def forward(inputs):
        outputs = {name: values.clone() for name, values in physics(inputs).items()}
        outputs["ptend_q0001"][:, 2] -= 8e-3 / DAY
        outputs["ptend_t"][:, 2] += 20 / DAY
        return outputs

    found = sb.couple(Function(forward), hosted).stability.coupled.post_mortem
    assert (found.kind, found.variable, found.level) == ("added water", "state_q0001", 2)


def test_a_crash_leaves_its_column_and_a_restart_for_another_model(hosted, capsys, tmp_path):
    result = sb.couple(HEATING, hosted)
    run, found = result.stability.coupled, result.stability.coupled.post_mortem
    # The planted 1 a day, less the toy's own damping of 0.15, in steps of a quarter of a day.
    assert found.growth_rate == pytest.approx(4 * np.log(1 + 0.85 / 4), rel=0.25)
    assert (found.columns, found.carried_by) == (3, "network")
    assert (found.first_outside.variable, found.first_outside.level) == ("state_t", 2)
    assert found.leading_growth["end"] == pytest.approx(1 - 1 / 40, abs=0.01)
    assert "fastest mode" in result.plot("post_mortem").caption

    folder = re.search(r"before the crash are in (.*)", capsys.readouterr().err)[1]
    column = xr.load_dataset(f"{folder}/column.nc")
    assert float(column.latitude) == run.failure.latitude == 0
    assert 1 <= float(column.day[-1] - column.day[0]) < 2
    rate = (column.network_state_t + column.host_state_t).values[:-1]
    np.testing.assert_allclose(np.diff(column.state_t, axis=0), STEP * rate, atol=1e-4)

    again = sb.couple(HEATING, hosted, days=3, restart=folder).stability.coupled
    assert again.days_survived == run.days_survived - float(column.day[0])
    fixed = sb.couple(Function(physics), hosted, days=3, restart=found.restart).stability.coupled
    assert (fixed.failure, "of a run that crashed" in fixed.start) == (None, True)
    with pytest.raises(sb.UserError, match="not the folder of a crash"):
        sb.couple(HEATING, hosted, restart=tmp_path)
    with pytest.raises(sb.UserError, match="Leave out --restart"):
        sb.couple(HEATING, hosted, restart=folder, protocol="month")


def test_a_survivors_drift_is_placed_and_laid_to_the_model(hosted):
    model = planted("ptend_t", 1, lambda x: torch.full_like(x["state_t"], -3 / DAY))
    found = sb.couple(model, hosted, days=10).stability.coupled.post_mortem
    assert (found.kind, found.variable, found.level) == ("drift", "state_t", 1)
    assert (found.carried_by, found.remedy) == ("network", None)


def test_a_cloud_that_never_rains_out_is_named(tmp_path):
    pytest.importorskip("dinosaur")
    store = made_up_planet.store(tmp_path / "planet.zarr")

    def forward(inputs):
        outputs = {name: 0 * inputs["state_t"] for name in store.targets if "ptend" in name}
        outputs["ptend_q0003"][:, 7] = 0.1 / DAY
        return outputs | {"cam_out_PRECC": 0 * inputs["state_ps"]}

    found = sb.couple(Function(forward), store, days=1).stability.coupled.post_mortem
    assert (found.kind, found.variable, found.level) == ("build-up", "state_q0003", 7)
    assert found.carried_by == "network"
