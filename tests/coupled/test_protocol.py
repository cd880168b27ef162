"""The protocols and their checks, on controls whose right outcome is known."""

import json
import math
from contextlib import nullcontext
from dataclasses import replace

import jsonschema
import numpy as np
import pytest
import torch

import subgridbench as sb
import toy_host
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.impossible import impossible
from subgridbench.coupled.protocol import replay
from subgridbench.coupled.registry import set_up
from subgridbench.coupled.scorecard import scorecard
from subgridbench.harness.replay import replay_faults, rerun_faults
from subgridbench.models.contract import bind
from subgridbench.models.loading.load import load
from subgridbench.physics.constants import DAY
from subgridbench.results.result import schema_text
from subgridbench.speed.accelerate import PLAIN, Choice
from synthetic import Function
from toy_host import physics

_RESULTS = {}


def changed(**changes):
    """The true physics, with each named output replaced by a function of it and the inputs."""

    def forward(inputs):
        outputs = physics(inputs)
        return outputs | {name: change(outputs[name], inputs) for name, change in changes.items()}

    return Function(forward)


def pulled(store, days, network, names=("state_t", "state_q0001", "state_u")):
    """`network` plus a pull to the climate of the column's latitude, which the sun gives away."""
    train = sb.open_dataset(store, "train").mean("time")
    sun = torch.tensor(train["pbuf_SOLIN"].values)
    usual = {name: torch.tensor(train[name].values) for name in (*names, *store.targets)}

    def forward(inputs):
        place = (inputs["pbuf_SOLIN"][:, None] - sun).abs().argmin(1)
        outputs = network(inputs) if network else {n: usual[n][place] for n in store.targets}
        for name in names:
            tendency = name.replace("state", "ptend")
            outputs[tendency] = outputs[tendency] + (usual[name][place] - inputs[name]) / days / DAY
        return outputs

    return Function(forward)


def month(model, store, **options):
    return sb.couple(model, store, protocol="month", **options)


@pytest.fixture
def honest(hosted):
    """A model that is a little too warm."""
    model = changed(ptend_t=lambda heating, _: heating + 0.1 / DAY)
    if "honest" not in _RESULTS:
        _RESULTS["honest"] = month(model, hosted)
    return model, _RESULTS["honest"].model_copy(deep=True)


def failed(online):
    return {name for name, check in online.checks.items() if not check.passed}


def test_the_true_physics_is_ranked_and_no_model_is_clearly_ahead(hosted, honest):
    true, warm = month(Function(physics), hosted).online, honest[1].online
    assert (true.ranked, warm.ranked, true.unranked_reasons) == (True, True, [])
    assert true.skill.value > warm.skill.value > 0
    assert true.skill.high > warm.skill.high
    assert true.checks["weather"].value > 0.85
    assert true.checks["rain"].value < 1e-4
    assert true.checks["rain_pattern"].value == pytest.approx(1, abs=1e-4)
    # Radiation damps a warming in 40 days, and three of the four layers are warmed.
    damping = 1004.64 * float(toy_host.MASS[1:].sum()) / (40 * DAY)
    assert true.checks["response"].value == pytest.approx(damping, rel=0.01)


def test_the_skill_is_one_less_the_geometric_mean_of_the_groups_ratios(honest):
    online = honest[1].online
    assert list(online.groups) == ["temperature", "vapour", "zonal wind", "rain"]
    errors = [online.rmse[name] for (name,) in online.groups.values()]
    ratios = [max(e.model, e.noise_floor) / max(e.climatology, e.noise_floor) for e in errors]
    assert online.skill.value == pytest.approx(1 - math.prod(ratios) ** 0.25)
    assert online.skill.low < online.skill.value < online.skill.high < 1
    assert (online.host, online.host_version, online.split, online.days) == ("toy", 3, "test", 30)
    assert [run.days_survived for run in online.runs] == [30] * 3
    assert len({run.start for run in online.runs}) == 3


def test_the_climatology_baseline_has_no_skill_and_no_rank(hosted, tmp_path):
    online = month(sb.train("climatology", hosted, out=tmp_path / "model"), hosted).online
    assert online.skill.value == pytest.approx(0, abs=1e-3)
    assert not online.ranked


def test_a_model_of_zeros_has_a_skill_under_zero(hosted):
    online = month(Function(lambda x: {n: 0 * y for n, y in physics(x).items()}), hosted).online
    assert online.skill is None or online.skill.value < 0


def test_a_pull_to_the_climate_makes_a_good_mean_and_gets_no_rank(hosted, honest):
    online = month(pulled(hosted, 0.5, None), hosted).online
    assert online.rmse["state_t"].model < honest[1].online.rmse["state_t"].model
    assert {"weather", "response", "wind_response", "rain_pattern"} <= failed(online)
    assert not online.ranked
    assert any("pulls the state back" in reason for reason in online.unranked_reasons)


@pytest.mark.parametrize(
    ("days", "names", "check"),
    [(10, ["state_t"], "response"), (30, ["state_u"], "wind_response")],
)
def test_a_weak_pull_added_to_good_physics_gets_no_rank(hosted, days, names, check):
    online = month(pulled(hosted, days, physics, names), hosted).online
    assert (failed(online), online.ranked, online.skill.value > 0) == ({check}, False, True)


def test_doubled_rain_fails_the_check_of_rain_alone(hosted):
    result = month(changed(cam_out_PRECC=lambda rain, _: 2 * rain), hosted)
    assert failed(result.online) - {"offline_skill"} == {"rain"}
    assert result.online.checks["rain"].value == pytest.approx(1, abs=1e-3)


def test_raining_water_that_is_not_there_fails_the_check_of_added_water(hosted):
    top = torch.tensor([3e-3 / DAY, 0, 0, 0])
    greedy = changed(
        ptend_q0001=lambda drying, _: drying - top,
        cam_out_PRECC=lambda rain, _: rain + top @ toy_host.MASS / 1000,
    )
    online = month(greedy, hosted).online
    assert "added_water" in failed(online)
    assert "rain" not in failed(online)
    # The layer loses 3 g/kg a day, and the sea gives it 0.4. Its first water lasts two days.
    assert online.checks["added_water"].value == pytest.approx(
        2.6e-3 * float(toy_host.MASS[0]), rel=0.1
    )


def test_a_protocol_stops_at_its_first_crash_which_has_no_skill(hosted):
    result = month(changed(ptend_t=lambda heating, _: heating + 20 / DAY), hosted)
    online = result.online
    assert (online.skill, online.rmse, online.ranked, len(online.runs)) == (None, {}, False, 1)
    assert online.runs[0].failure == result.stability.coupled.failure
    assert "crashed after" in online.unranked_reasons[0]
    assert impossible(online, result) == []


def test_val_has_its_own_starts_and_is_the_same_without_a_test_split(hosted, honest):
    model, tested = honest
    update = {"splits": ["train", "val"], "fingerprint": "0" * 64}
    hidden = replace(hosted, metadata=hosted.metadata.model_copy(update=update))
    with pytest.raises(sb.UserError, match=r"no test split\. Add --split val"):
        month(model, hidden)
    whole, part = (month(model, store, split="val") for store in (hosted, hidden))
    assert (whole.dataset.split, whole.online.split, whole.warm) == ("val", "val", None)
    assert not {run.start for run in whole.online.runs} & {r.start for r in tested.online.runs}
    assert whole.online.unranked_reasons == ["the split is val, not test"]
    assert part.online.rmse == whole.online.rmse


def test_a_year_is_scored_by_month_against_the_climatology_runs_of_a_month(hosted, honest):
    model, monthly = honest
    result = sb.couple(model, hosted, protocol="year")
    online = result.online
    assert [(run.days_survived, len(run.sums.months["state_t"])) for run in online.runs] == [
        (365, 12)
    ]
    for name, error in online.rmse.items():
        assert error.climatology == pytest.approx(monthly.online.rmse[name].climatology)
    assert online.ranked
    assert online.skill.low < online.skill.value < online.skill.high
    assert impossible(online, result) == []
    assert len(result.plot("error_by_month").axes) >= 4


def test_each_seed_takes_one_start_and_the_command_shows_the_scorecard(hosted, cli, tmp_path):
    seeds = sb.train("mlp", hosted, out=tmp_path / "seeds", seeds=2, epochs=30)
    out, page = tmp_path / "result.json", tmp_path / "page.html"
    options = ("--protocol", "month", "--out", out, "--report", page)
    code, printed, _ = cli("couple", seeds, "--data", hosted.location, *options)
    jsonschema.validate(json.loads(out.read_text()), json.loads(schema_text()))
    result = sb.Result.load(out)
    assert (code, [run.seed for run in result.online.runs]) == (0, [0, 1, 0])
    assert [seed.coupled_days for seed in result.seeds] == [30, 30]
    assert impossible(result.online, result) == []
    for words in ("Online skill", "sampling error", "wind_response", "years per day", "Weather"):
        assert words in printed
        assert words in page.read_text()
    assert "Distribution of rain" in page.read_text()
    table = result.to_pandas("online")
    assert table.loc["state_t", "model"] == result.online.rmse["state_t"].model
    assert np.isnan(table.loc["state_u", "weather"])
    assert result.to_pandas("checks")["passed"].to_dict().keys() == result.online.checks.keys()
    assert result.to_pandas("runs")["days_survived"].tolist() == [30] * 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"protocol": "week"}, "Unknown protocol 'week'"),
        ({"protocol": "month", "days": 5}, "Leave out --days"),
        ({"split": "train"}, "Choose from: test, val"),
        ({"host": "speedy"}, "does not serve toy-planet"),
        ({"host": "toi"}, "Did you mean 'toy'"),
    ],
)
def test_bad_settings_are_refused(hosted, options, words):
    with pytest.raises(sb.UserError, match=words):
        sb.couple(Function(physics), hosted, **options)


def halve_errors(online):
    for error in online.runs[1].sums.errors.values():
        error.squared = [value / 4 for value in error.squared]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda online: setattr(online.skill, "value", 0.99), "online.skill does not follow"),
        (lambda online: setattr(online.rmse["state_t"], "model", 0.1), "online.rmse does not"),
        (lambda online: setattr(online.runs[1], "days_survived", 31), "do not fit together"),
        (lambda online: online.runs.pop(), "not those of the protocol"),
        (lambda online: setattr(online.runs[1], "start", online.runs[0].start), "the protocol"),
        (lambda online: setattr(online.runs[2], "sha256", "0"), "not those of its model"),
        (lambda online: online.groups.pop("temperature"), "the task's groups"),
        (lambda online: setattr(online.runs[0].sums.rain, "product", 1e4), "are impossible"),
        (halve_errors, "its run from|does not follow"),
    ],
)
def test_an_edited_section_is_impossible(honest, edit, words):
    result = honest[1]
    assert impossible(result.online, result) == []
    edit(result.online)
    with pytest.raises(AssertionError, match=words):
        assert not impossible(result.online, result)[0]


def test_a_replay_finds_another_models_runs_and_an_edited_response(hosted, honest):
    model, result = load(honest[0]), honest[1]
    assert replay_faults(result.online, [model], hosted, None) == []
    other = load(changed(ptend_t=lambda heating, _: heating + 0.5 / DAY))
    claimed = result.online.model_copy(deep=True)
    for run in claimed.runs:
        run.sha256 = other.sha256
    assert "first steps are not those" in replay_faults(claimed, [other], hosted, None)[0]
    result.online.runs[2].sums.response["4"] = 0.5
    result.online.runs[0].sums.weather["state_t"].reference /= 2
    weather, response = replay_faults(result.online, [model], hosted, None)
    assert ("weather" in weather, "response" in response) == (True, True)


def test_a_run_through_a_back_end_with_other_noise_can_be_replayed(hosted, monkeypatch):
    def noisy(draws):
        return changed(ptend_t=lambda x, _: x + torch.randn(draws, *x.shape)[-1] * 5 / DAY)

    def applied(choice, bound, *_):
        return nullcontext(bound if choice == PLAIN else replace(bound, module=noisy(2)))

    monkeypatch.setattr(Choice, "applied", applied)
    model = load(noisy(1))
    online = month(model, hosted, backend="torchscript").online
    assert "torchscript" in online.hardware
    assert online.runs[0].replay == replay_of(model, hosted, online.runs[0].start)


def replay_of(model, store, start):
    world = set_up(store)
    with bind(model, store, None, torch.device("cpu")) as bound:
        return replay(world, model_physics(world, bound), world.host.first_state(start))


def test_a_whole_rerun_finds_sums_that_were_made_up(honest):
    result = honest[1]
    made_up = result.online.model_copy(deep=True)
    for run in made_up.runs:
        for error in run.sums.errors.values():
            error.climatology *= 3
    made_up = scorecard(made_up, result.skill.value)
    assert rerun_faults(result.online, result.online) == []
    assert "when run again" in rerun_faults(made_up, result.online)[0]
    one = result.online.model_copy(deep=True)
    for error in one.runs[1].sums.errors.values():
        error.climatology *= 2
    assert "far larger" in rerun_faults(scorecard(one, result.skill.value), result.online)[-1]
