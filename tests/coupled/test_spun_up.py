"""An online rank for a model whose inputs the coupled dataset lacks."""

import json

import cftime
import numpy as np
import pytest

import subgridbench as sb
import synthetic
import toy_host
from subgridbench.board.entry import Entry, write_entry
from subgridbench.board.status import verification_of
from subgridbench.board.submit import submit
from subgridbench.coupled import impossible
from subgridbench.coupled.checks import offline_skill
from subgridbench.coupled.scorecard import scorecard
from subgridbench.data.metadata import stand_in_for
from subgridbench.harness import spun_up
from subgridbench.models.loading.load import load

CODE = """
import torch
from toy_host import physics

class Net(torch.nn.Module):
    state = {"age": (1,)}

    def forward(self, inputs):
        # Exact from its fourth step on.
        outputs, age = physics(inputs), inputs["age"]
        heating = outputs["ptend_t"] + (age < 3) * 2 / 86400
        return outputs | {"ptend_t": heating, "age": (age + 1).clamp(max=3)}

model = Net()
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "net.py").write_text(CODE)
    return tmp_path / "net.py:model"


@pytest.fixture
def consecutive(planet, tmp_path):
    """Five of the planet's snapshots, dated as consecutive steps."""
    steps = sb.open_dataset(planet, "train").isel(time=slice(5))
    fields = {name: steps[name].values for name in planet.metadata.variables}
    fields |= {"state_t_dyn": -fields["ptend_t"], "state_t_prvphy": fields["ptend_t"]}
    times = cftime.num2date(np.arange(5) * toy_host.STEP, "seconds since 0003-01-01", "noleap")
    parts = {"test": synthetic.dataset("climsim", times, **fields)}
    shape = {"task": "climsim", "grid": toy_host.GRID, "time_step": toy_host.STEP}
    return synthetic.store(tmp_path / "run.zarr", parts, name="toy-run", **shape)


def test_the_steps_of_the_spin_up_fill_the_memory_and_are_not_scored(consecutive, model):
    net = load(model)
    cold, early, late = (
        spun_up.StandIn(consecutive, n).score([net], "expanded") for n in (0, 2, 3)
    )
    usual = sb.evaluate(net, consecutive, track="expanded", only="offline").skill.value
    assert cold.value == pytest.approx(usual)
    assert cold.value < early.value < 0.99
    assert (late.value, late.scored_steps) == (pytest.approx(1), 2)
    assert late.samples == 2 * len(toy_host.LATITUDE)
    # It never takes the place of a skill on the coupled dataset.
    assert [offline_skill(own, late).check.passed for own in (None, -0.1)] == [True, False]


@pytest.mark.exhaustive
def test_it_is_ranked_online_and_the_skill_is_verified(
    planet, planet_home, consecutive, model, tmp_path, monkeypatch, cli
):
    monkeypatch.setenv("SUBGRIDBENCH_HOME", str(planet_home))
    toy_host.install(tmp_path / "site", monkeypatch, "toy_host:ForcedHost")
    own = {"name": "toy-run", "fingerprint": consecutive.metadata.fingerprint, "spin_up": 3}
    card = real = stand_in_for("climsim-lite")
    for module in (spun_up, impossible):
        monkeypatch.setattr(module, "stand_in_for", lambda name: card)
    options = ("--data", planet.location, "--track", "expanded", "--protocol", "month", "--json")
    code, out, err = cli("couple", model, *options)
    assert (code, f"data prepare {real.name}" in err) == (0, True)
    assert json.loads(out)["online"]["checks"]["offline_skill"]["passed"] is False
    card = real.model_copy(update=own | {"steps": {"test": list("12345")}})
    monkeypatch.setattr(spun_up, "open_store", lambda name: consecutive)
    result = sb.couple(model, planet, track="expanded", protocol="month")
    check = result.online.checks["offline_skill"]
    assert (check.value, result.skill.value) == (pytest.approx(1), None)
    assert "on 2 steps of toy-run after 3 of spin-up" in check.rule

    file = submit(
        result,
        name="net",
        model=model,
        card={"notes": "Not ours."},
        root=(board := tmp_path / "board"),
    )
    assert "net: Not ours." in cli("board", "show", "--board", board)[1]
    (row,) = json.loads(cli("board", "show", "--board", board, "--json")[1])
    assert (row["online_rank"], row["rank"]) == (1, None)
    verify = "board", "verify", "--board", board, "--data", planet.location, "--timeout", 0
    code, out, _ = cli(*verify, "--trust-remote-code")
    assert code == 0, out
    assert verification_of(file).covers == ["stability", "replay", "spun-up"]

    def forged(**change):
        entry = Entry.load(file)
        online = result.online.model_copy(deep=True)
        online.spun_up = online.spun_up.model_copy(update=change)
        entry.result.online = scorecard(online, None)
        write_entry(entry, board, overwrite=True)
        entry.file(board, "verified").unlink(missing_ok=True)
        return entry.result.online

    forged(spin_up_steps=4)
    assert "not of the steps and the spin-up" in cli(*verify, "--quick")[1]
    assert "is -0.500, not above 0" in forged(skills=[-0.5]).unranked_reasons[0]
    assert "is 1.0000, not -0.5000" in cli(*verify, "--trust-remote-code")[1]
