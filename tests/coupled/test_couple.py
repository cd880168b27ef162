"""The coupled run, on the shipped start and reference of climsim-mini."""

import json
import shutil
import sys
from dataclasses import replace
from functools import partial

import cftime
import jsonschema
import numpy as np
import pytest
import torch
import xarray as xr

import subgridbench as sb
from regression import assert_as_released
from subgridbench.coupled.coupler import Physics, host_fields, model_inputs, model_physics
from subgridbench.coupled.hindcasts import run_hindcasts, score_hindcasts
from subgridbench.coupled.protocol import deviations
from subgridbench.coupled.reference import Hindcast
from subgridbench.coupled.registry import set_up
from subgridbench.coupled.run import run
from subgridbench.coupled.scores import summarise
from subgridbench.coupled.truth import truth_of
from subgridbench.data.store import named_location, open_store
from subgridbench.hosts.speedy.control import control_physics
from subgridbench.hosts.speedy.host import reference_folder
from subgridbench.hosts.speedy.model import SpeedyModel
from subgridbench.hosts.speedy.reference import read_reference, read_start
from subgridbench.models.contract import bind
from subgridbench.models.spec import spec_of
from subgridbench.report.coupled_tables import coupled_tables
from subgridbench.report.page import write_report
from subgridbench.results.coupled import CoupledFailure
from subgridbench.results.result import schema_text
from subgridbench.tasks.coupler import Coupler

pytest.importorskip("jcm")

DATA = "climsim-mini"
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def store():
    return open_store(DATA)


@pytest.fixture(scope="module")
def world(store):
    return set_up(store)


@pytest.fixture(scope="module")
def host(world):
    return world.host


@pytest.fixture(scope="module")
def reference(host):
    return host.recorded(host.starts()[0], 1)


@pytest.fixture(scope="module")
def start(host):
    return host.first_state(host.starts()[0])


@pytest.fixture(scope="module")
def control(world, store, start, tmp_path_factory):
    """A day of the host's own physics, called as a model is."""
    physics = control_physics(world, spec_of(store, "standard"))
    return run(world, physics, start, 1, tmp_path_factory.mktemp("control"))


class Constant(torch.nn.Module):
    """The same heating everywhere, and no other physics."""

    def __init__(self, store, heating=0.0, members=None):
        super().__init__()
        self.shapes, self.heating = spec_of(store, "v1").targets, heating
        self.members = members

    def forward(self, inputs):
        count = [*([self.members] if self.members else []), len(inputs["state_t"])]
        outputs = {name: torch.zeros(*count, *shape) for name, shape in self.shapes.items()}
        outputs["ptend_t"] += self.heating
        if self.members:
            outputs["ptend_t"] += 1e-5 * torch.randn_like(outputs["ptend_t"])
        return outputs


def summary(world, ended, days, reference):
    return summarise(world, reference, ended, days, "test")


def inputs_of(world, state, spec):
    return model_inputs(world, host_fields(world, state, spec.inputs), spec)


@pytest.mark.parametrize("track", ["standard", "v1", "expanded"])
def test_on_the_reference_trajectory_a_model_gets_the_stores_inputs(
    world, host, store, start, track
):
    spec, split, state = spec_of(store, track), store.split("rollout"), start
    columns = split.array("column")[:]
    for step in range(4):
        stored, later = (split.read(slice(n, n + 1), spec.inputs).fields for n in (step, step + 1))
        given = inputs_of(world, state, spec)
        assert list(given) == store.tracks[track]
        for name, values in given.items():
            # The store's own machine gives every bit. Another rounds a few cells the other way, and
            # one such cell can switch convection, so cells are counted and their errors not summed.
            wrong, changed = (
                int(((other - stored[name]).abs() > 1e-5 * store.spread(name)).sum())
                for other in (values[columns], later[name])
            )
            assert wrong <= 0.2 * changed, (name, step)
        state = host.step(state, host.own_physics(state))


def test_the_hosts_own_physics_scores_far_below_the_floor_of_unrelated_weather(
    world, control, reference
):
    coupled = summary(world, control, 1, reference)
    assert (coupled.days_survived, coupled.failure, coupled.window_days) == (1, None, 1)
    for name, error in coupled.rmse.items():
        assert error.model < 0.05 * error.noise_floor, name
        assert error.climatology > 3 * error.model, name
    assert not coupled.same_weather
    assert coupled.rmse["state_t"].noise_floor > 1  # two days of unrelated weather, in K
    for limiter in coupled.limiters.values():
        assert limiter.model == pytest.approx(limiter.reference, rel=0.1)
    assert coupled.drift["water"].model == pytest.approx(coupled.drift["water"].reference, abs=0.01)


def test_the_hosts_own_physics_has_almost_no_hindcast_error(world, host, reference, tmp_path):
    starts, truths = reference.hindcast_starts(), reference.hindcasts
    assert len({start.steps // (30 * 72) % 12 for start in starts}) == len(truths) == 3
    assert all(start.memory["tm_state_t_prvphy"].any() for start in starts)
    runs = run_hindcasts(world, Physics.without_memory(host.own_physics), starts[:1], tmp_path)
    for name, error in score_hindcasts(world, runs, truths[:1]).errors.items():
        assert error.rmse < 0.05 * error.climatology, name

    end = runs[0].day(2)
    colder = [
        Hindcast(end | {"state_t": end["state_t"] - k}, truths[0].climatology) for k in (1, 7)
    ]
    error = score_hindcasts(world, runs * 2, colder).errors["state_t"]
    assert (error.rmse, error.largest) == pytest.approx((5, 7), rel=1e-4)


def test_the_command_gives_a_result_a_page_and_fields(cli, tmp_path, home, reference):
    model = sb.train("climatology", DATA, out=tmp_path / "model")
    page, fields = tmp_path / "page.html", tmp_path / "fields.nc"
    code, out, _ = cli(
        *("couple", model, "--data", DATA, "--days", 2, "--no-hindcasts"),
        *("--json", "--report", page, "--fields", fields),
    )
    result = json.loads(out)
    jsonschema.validate(result, json.loads(schema_text()))
    coupled = result["stability"]["coupled"]
    assert (code, coupled["days_survived"], coupled["window_days"]) == (0, 2, 2)
    assert (coupled["hindcasts"], coupled["reasons"]) == (None, {"hindcasts": "none were run"})
    assert "coupled" not in result["stability"]["reasons"]
    assert (coupled["host_version"], coupled["start"]) == (2, "2002-01-28")
    for name, error in coupled["rmse"].items():  # the shipped climatology run is this one
        assert error["model"] == pytest.approx(error["climatology"], rel=0.01), name
    for words in ("Zonal-mean bias", "Mean precipitation", "Error growth", "unrelated weather"):
        assert words in page.read_text()
    assert not list((home / "coupled").iterdir())

    with xr.open_dataset(fields) as daily:
        assert "simulated" in daily.attrs["title"]
        assert str(daily.time.values[0])[:13] == "2002-01-28T12"
        assert daily.state_ps.sel(latitude=33, longitude=88, method="nearest").max() < 7e4  # Tibet
        first = daily.state_t.mean("time").stack(column=("longitude", "latitude"))
        error = (first - reference.windows[2].means["state_t"].T).unstack()
        weights = daily.area * daily.layer_thickness * daily.state_ps.mean("time")
        by_xarray = float((error**2).weighted(weights).mean()) ** 0.5
        assert coupled["rmse"]["state_t"]["model"] == pytest.approx(by_xarray, rel=1e-3)
        bias = coupled["zonal_mean_bias"]["state_t"]
        np.testing.assert_allclose(bias, error.mean("longitude"), rtol=1e-3, atol=1e-4)


def test_a_blow_up_is_a_result_without_errors_of_the_mean(store, tmp_path):
    result = sb.couple(Constant(store, heating=0.02), DATA, track="v1", fields=tmp_path / "f.nc")
    coupled = result.stability.coupled
    # 24 K a step takes the warmest air, at about 305 K, past 400 K in the fourth or fifth.
    assert round(72 * coupled.days_survived) in (3, 4)
    failure = coupled.failure
    assert (failure.variable, failure.cause, failure.level) == ("state_t", "too high", 15)
    assert abs(failure.latitude) < 35
    assert coupled.rmse is coupled.drift is coupled.precipitation is coupled.window_days is None
    assert "failed" in coupled.reasons["rmse"]
    assert (coupled.hindcasts.failed, coupled.hindcasts.errors) == (3, None)
    assert set(coupled.error_growth.rmse["state_t"]["model"]) == {None}
    assert xr.load_dataset(tmp_path / "f.nc").sizes["time"] == 0
    write_report(result, tmp_path / "page.html")
    for words in ("state_t too high", "3 of 3 hindcasts failed"):
        assert words in (tmp_path / "page.html").read_text()
    assert not any("RMSE" in table.title for table in coupled_tables(result))


def test_a_late_failure_leaves_no_error_of_the_days_before(world, control, reference):
    failure = {"day": 1.5, "variable": "state_t", "cause": "too low", "level": 0}
    failed = replace(control, failure=CoupledFailure(**failure, latitude=0.0, longitude=0.0))
    coupled = summary(world, failed, 2, reference)
    assert coupled.rmse is None
    assert [x is None for x in coupled.error_growth.rmse["state_t"]["model"]] == [False, True]


@pytest.mark.parametrize(("name", "level"), [("ptend_q0001", 9), ("cam_out_PRECC", None)])
def test_an_output_that_is_not_finite_is_placed(
    world, host, start, reference, tmp_path, name, level
):
    def physics(state):
        targets = host.own_physics(state)
        targets[name][(700, level)[: targets[name].ndim]] = np.nan
        return targets

    ended = run(world, Physics.without_memory(physics), start, 1, tmp_path)
    coupled = summary(world, ended, 1, reference)
    assert (coupled.days_survived, coupled.days_per_second) == (0, None)
    assert coupled.failure.model_dump() == {
        "day": 1 / 72,
        "variable": name,
        "cause": "not finite",
        "level": level,
        "latitude": host.latitude[700],
        "longitude": host.longitude[700],
    }


def test_on_the_expanded_track_the_memory_is_the_models_own(world, host, store, start):
    with bind(Constant(store, heating=2.0**-16), store, "expanded", CPU) as model:
        after = host.step(start, model_physics(world, model).first_targets(start))
        assert (inputs_of(world, after, model.spec)["state_t_prvphy"] == 2.0**-16).all()


def test_errors_and_budgets_are_weighted_by_area_and_mass(world, host, start):
    rmse = partial(world.rmse, zonal=False, top=0)
    shape, north = start.present["state_t"].shape, host.latitude > 0
    true = {"state_t": np.zeros(shape), "state_ps": np.where(north, 3e4, 9e4)}
    wrong = {"state_t": np.zeros(shape), "state_ps": true["state_ps"] + 2 * north}
    wrong["state_t"][north, -1] = 2.0
    share = 0.25 * (1 - host.model.sigma_interfaces[-2])
    assert rmse(wrong, true, "state_t") == pytest.approx(2 * share**0.5)
    assert rmse(wrong, true, "state_ps") == pytest.approx(2**0.5)
    assert rmse(wrong, true, "state_t", zonal=True) == pytest.approx(2 * share**0.5)
    waves = {"state_ps": true["state_ps"] + np.cos(np.deg2rad(host.longitude))}
    assert rmse(waves, true, "state_ps") == pytest.approx(0.5**0.5)
    assert rmse(waves, true, "state_ps", zonal=True) == pytest.approx(0, abs=1e-9)
    assert (world.map.on_grid(host.latitude)[:, 0] == world.map.latitudes).all()

    values = {"t": 250, "q0001": 0.002, "u": 3, "v": 4}
    present = {f"state_{name}": np.full(shape, value) for name, value in values.items()}
    present["state_ps"] = np.full(shape[0], 98061.6)  # 10,000 kg m-2
    assert world.budgets(present) == pytest.approx(
        {"water": 20, "energy": 1e4 * (1004.64 * 250 + 5002 + 12.5)}
    )


def test_the_reference_is_small_and_follows_the_store_to_any_path(host):
    assert sum(path.stat().st_size for path in host.folder.iterdir()) < 5e6
    assert reference_folder(open_store(named_location(DATA)).metadata.fingerprint) == host.folder


def test_a_damaged_or_foreign_reference_is_refused(host, store, tmp_path):
    with pytest.raises(sb.UserError, match="another store"):
        read_reference(host.folder, "0" * 64)
    folder = shutil.copytree(host.folder, tmp_path / "copy")
    for path in folder.iterdir():
        damaged = bytearray(path.read_bytes())
        damaged[len(damaged) // 2 : len(damaged) // 2 + 64] = bytes(64)
        path.write_bytes(damaged)
    with pytest.raises(sb.UserError, match=r"reference\.nc cannot be read"):
        read_reference(folder, store.metadata.fingerprint)
    with pytest.raises(sb.UserError, match=r"start\.npz cannot be read"):
        read_start(folder, host.model)


def test_bad_input_is_refused_before_any_run(refused, toy, tmp_path, monkeypatch):
    assert "from 1 to" in refused("couple", "mlp", "--data", DATA, "--days", 0)
    assert DATA in refused("couple", "mlp", "--data", toy.location)
    assert "is a folder" in refused("couple", "mlp", "--data", DATA, "--fields", tmp_path)
    assert "back end" in refused("couple", "mlp", "--data", DATA, "--backend", "fast")
    twice = ("--out", tmp_path / "x", "--fields", tmp_path / "x")
    assert "same file" in refused("couple", "mlp", "--data", DATA, *twice)
    monkeypatch.setitem(sys.modules, "jcm.forcing", None)
    with pytest.raises(sb.UserError, match=r'pip install "\.\[simulate\]"'):
        SpeedyModel()


def test_without_the_couplers_clips_the_run_is_that_of_the_last_release(monkeypatch):
    monkeypatch.setattr(Coupler, "apply", lambda self, outputs, *_: dict(outputs))
    found = sb.couple("mlp", DATA, days=2, hindcasts=False).to_dict()
    assert_as_released(found, "couple-climsim-mini", rel=0.02)


@pytest.mark.parametrize("split", ["test", "val"])
def test_each_split_has_three_seasons_and_a_reference_that_fits_their_states(store, split):
    world = set_up(store, split)
    host, truth = world.host, truth_of(world)
    states = [host.first_state(name) for name in host.starts()]
    dates = cftime.num2date([state.steps / 72 for state in states], **world.clock)
    assert [date.isoformat()[:10] for date in dates] == host.starts()
    assert [date.month for date in dates] == [1, 5, 9]
    months = [truth.mean(state.steps / 72 - 5, 10) for state in states]
    errors = [[world.rmse(state.present, true, "state_t") for true in months] for state in states]
    assert np.argmin(errors, 1).tolist() == [0, 1, 2]
    others = truth.alternatives(states[1].steps / 72, 30)
    floor = [world.rmse(other, truth.mean(states[1].steps / 72, 30), "state_t") for other in others]
    assert 0.05 < np.mean(floor) < 0.6


def test_a_day_of_the_hosts_own_physics_rains_what_it_removes(world, control):
    reported, removed = (control.water[name].mean() for name in ("reported", "removed"))
    assert reported == pytest.approx(removed, rel=0.02)
    assert control.water["added_water"].mean() < 0.01 * reported
    truth = truth_of(world)
    np.testing.assert_allclose(control.rain_shares(), truth.rain_shares, atol=0.05)
    for name, value in deviations(world, control, control.mean(1)).items():
        assert 0.1 < value / truth.deviations[name] < 0.7, name  # a day has part of a month's


@pytest.mark.parametrize("split", ["val", "test"])
def test_every_start_has_a_stratosphere_like_that_of_the_training_data(split):
    """As simulated, the later starts are 4 to 30 standard deviations too moist up there."""
    store = open_store(DATA)
    host, known = set_up(store, split).host, store.metadata.statistics["state_q0001"]
    assert len(host.starts()) == 3
    for start in host.starts():
        usual = host.first_state(start).present["state_q0001"].mean(0)
        assert (abs(usual - known.mean) / known.std)[:4].max() < 3, start
