"""The ClimSim host, on a small made-up planet."""

import json
from dataclasses import replace
from types import SimpleNamespace

import jsonschema
import numpy as np
import pytest
import torch
import xarray as xr

import made_up_planet as planet
import subgridbench as sb
from subgridbench.board.coupled_columns import coupled_columns_of
from subgridbench.coupled import climatology
from subgridbench.coupled.coupler import constant_physics
from subgridbench.coupled.data import HostData
from subgridbench.coupled.ranges import Ranges
from subgridbench.coupled.reference import reference_of
from subgridbench.coupled.registry import set_up
from subgridbench.coupled.run import run
from subgridbench.data.metadata import VariableStatistics
from subgridbench.hosts.climsim.dynamics import WATER
from subgridbench.hosts.climsim.mixing import mixed
from subgridbench.hosts.climsim.sun import sunlight
from subgridbench.physics.constants import LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT
from subgridbench.results.result import schema_text
from subgridbench.tasks.coupler import SPIN_UP_CALLS
from synthetic import Function

pytest.importorskip("dinosaur")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return planet.store(tmp_path_factory.mktemp("planet") / "planet.zarr")


@pytest.fixture(scope="module")
def shared_home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture
def experiment(store, shared_home, monkeypatch):
    """The tests share one cache, and so one climatology run."""
    monkeypatch.setenv("SUBGRIDBENCH_HOME", str(shared_home))
    world = set_up(store)
    host, first = world.host, world.host.starts()[0]
    reference = reference_of(world, store, first, 1)
    return SimpleNamespace(
        world=world, host=host, start=host.first_state(first), reference=reference
    )


def layer_mass(host, surface_pressure):
    return host.grid.layer_mass(torch.from_numpy(surface_pressure)).numpy()


def global_mean(host, state, values):
    mass = layer_mass(host, state.present["state_ps"].astype(float))
    return np.average((mass * values).sum(1), weights=host.area)


def water(state):
    return sum(state.present[name].astype(float) for name in WATER)


def test_dry_mass_is_kept_and_water_changes_only_by_its_sources(experiment):
    host, start = experiment.host, experiment.start
    state, gained = start, 0.0
    drying = np.where(host.grid.nominal_pressure > 4500, -2e-8, 0) * np.ones((len(host.area), 1))
    for _ in range(24):
        gained += 1200 * global_mean(host, state, drying)
        state = host.step(state, {"ptend_q0001": drying})
        evaporation = np.average(state.hidden["pbuf_LHFLX"], weights=host.area)
        gained += 1200 * evaporation / LATENT_HEAT_VAPORISATION + state.limited["water_floor"] / 72
    assert state.limited["water_floor"] > 0.1  # the upper levels have run dry
    assert min(state.present[name].min() for name in WATER) >= 0
    before, after = (global_mean(host, each, water(each)) for each in (start, state))
    assert after - before == pytest.approx(gained, abs=1e-5 * before)
    dry = [global_mean(host, each, 1 - water(each)) for each in (start, state)]
    assert dry[1] == pytest.approx(dry[0], rel=1e-6)


def test_the_forcing_and_the_models_tendency_add_up_to_the_step(experiment):
    host, start = experiment.host, experiment.start
    after = host.step(start, {"ptend_t": np.full_like(start.present["state_t"], 1e-4)})
    given = host.inputs(after, host.steady_inputs)
    np.testing.assert_allclose(given["state_t_prvphy"], 1e-4, rtol=1e-5)
    change = after.present["state_t"] - start.present["state_t"]
    np.testing.assert_allclose(1200 * (given["state_t_dyn"] + 1e-4), change, atol=1e-4)
    np.testing.assert_allclose(1200 * given["state_q0_dyn"], water(after) - water(start), atol=1e-8)
    np.testing.assert_equal(given["tm_state_u_dyn"], start.hidden["state_u_dyn"])


def test_the_stratosphere_takes_only_heating_and_loses_its_cloud(experiment):
    world, start = experiment.world, experiment.start
    ones = np.ones(world.grid.levels, np.float32)
    pushed = {f"ptend_{name}": 1e-9 * ones for name in ("t", "q0001", "q0003", "u")}
    used = constant_physics(world, pushed).first_targets(start)
    # The levels lie at 1, 6, 30, 85, 170 and 280 hPa, and the air is isothermal above 215 hPa.
    assert (used["ptend_t"] > 0).all()
    assert (used["ptend_u"][0] > 0).tolist() == [False] * 2 + [True] * 10
    assert (used["ptend_q0001"][0] > 0).tolist() == [False] * 5 + [True] * 7
    for name in ("q0002", "q0003"):
        emptied = -start.present[f"state_{name}"][:, 2:5] / 1200
        np.testing.assert_allclose(used[f"ptend_{name}"][:, 2:5], emptied, rtol=1e-6)
        assert not used[f"ptend_{name}"][:, :2].any()


def test_the_starts_lie_in_three_seasons_and_val_never_reads_the_test(store, experiment):
    assert experiment.host.starts() == ["0002-02-15", "0002-06-15", "0002-10-13"]
    assert HostData(store, "val").splits == ("train", "val")
    with pytest.raises(sb.UserError, match="may read only train, val"):
        HostData(store, "val").steps("test")


def test_the_surface_gives_the_fluxes_of_a_time_that_it_was_not_fitted_on(experiment):
    host = experiment.host
    true = planet.split(np.array([100.25]), host.latitude, host.longitude).isel(time=0)
    fluxes, _ = host.surface.exchange(100.25, {name: true[name].values for name in true})
    boundary = host.surface.boundary(100.25)
    for name, values in (fluxes | boundary).items():
        slack = 1.0 if name == "pbuf_SHFLX" else 1e-9
        np.testing.assert_allclose(values, true[name], rtol=0.04, atol=slack, err_msg=name)
    assert (boundary["pbuf_CH4"] == np.float32(planet.METHANE)).all()


def test_the_boundary_layer_spreads_exactly_the_surface_fluxes_upwards(experiment):
    host = experiment.host
    air = {name: values.astype(float) for name, values in experiment.start.present.items()}
    one = np.ones(len(host.area))
    fluxes = {"pbuf_SHFLX": 400 * one, "pbuf_LHFLX": 100 * one, "pbuf_TAUX": one, "pbuf_TAUY": one}
    after, mass = mixed(air, fluxes, 0 * one, host.grid, 1200), layer_mass(host, air["state_ps"])
    gain = {
        name: mass * (after[name] - air[name]) / 1200 for name in ("state_t", *WATER, "state_u")
    }
    np.testing.assert_allclose(SPECIFIC_HEAT * gain["state_t"].sum(1), 400)
    np.testing.assert_allclose(LATENT_HEAT_VAPORISATION * gain["state_q0001"].sum(1), 100)
    np.testing.assert_allclose(gain["state_u"].sum(1), 0, atol=1e-12)
    assert gain["state_q0001"][:, :-1].sum() > 0.2 * gain["state_q0001"].sum()


def test_the_sun_stands_over_the_tropic_at_noon_of_the_solstice():
    cosine, insolation = sunlight(171.5, np.array([23.44, 23.44, -70]), np.array([0, 180, 0]))
    np.testing.assert_allclose(cosine, [1, 0, 0], atol=1e-4)
    assert insolation[0] == pytest.approx(1360.4 / 1.0163**2, abs=1)


def test_the_reference_is_the_season_of_the_run_within_its_sampling_error(experiment):
    climate = experiment.reference.windows[1]
    day = experiment.start.steps / 72 + 0.5
    assert day == pytest.approx(365 + 45 + 21 / 24 + 1 / 72 + 0.5)
    expected = planet.NOISE * np.sqrt(5 / 24)  # five coefficients from 24 independent snapshots
    floor = np.sqrt(np.mean(np.square(climate.noise_floor["state_t"])))
    assert floor == pytest.approx(expected, rel=0.5)
    assert climate.means["state_t"][0, 0] == pytest.approx(
        215 + planet.warming(day), abs=3 * expected
    )


def test_the_climatology_run_is_made_once_and_again_if_its_file_is_damaged(
    store, experiment, shared_home, monkeypatch
):
    runs = []
    monkeypatch.setattr(climatology, "run", lambda *given: runs.append(1) or run(*given))

    def again():
        start = experiment.host.starts()[0]
        return reference_of(experiment.world, store, start, 1).windows[1].climatology

    first = experiment.reference.windows[1].climatology
    assert (again(), runs) == (first, [])
    (cached,) = (shared_home / "climatology-runs").glob("*.json")
    cached.write_text(cached.read_text()[:40])
    assert (again(), runs) == (first, [1])


def test_a_run_resumes_to_the_bit(experiment, tmp_path):
    host = experiment.host
    state = host.step(experiment.start, {})
    host.save(state, tmp_path / "restart.npz")
    whole, resumed = (host.step(each, {}) for each in (state, host.load(tmp_path / "restart.npz")))
    np.testing.assert_equal(vars(resumed), vars(whole))


def test_the_command_scores_the_climatology_baseline_as_the_climatology_run(
    store, experiment, cli, tmp_path
):
    model = sb.train("climatology", store, out=tmp_path / "model")
    page, fields = tmp_path / "page.html", tmp_path / "fields.nc"
    options = ("--days", 1, "--json", "--report", page, "--fields", fields)
    code, out, _ = cli("couple", model, "--data", store.location, *options)
    result = json.loads(out)
    jsonschema.validate(result, json.loads(schema_text()))
    coupled = result["stability"]["coupled"]
    assert (code, coupled["host"], coupled["days_survived"]) == (0, "climsim-60", 1)
    for name, error in coupled["rmse"].items():
        assert error["model"] == pytest.approx(error["climatology"], rel=0.01), name
    assert coupled["mean_precipitation"]["reference"] == pytest.approx(planet.RAIN, rel=0.1)
    assert {"state_q0002", "state_u"} <= set(coupled["zonal_mean_bias"])
    assert set(coupled["limiters"]) == set(experiment.host.limiters)
    assert "pbuf_CH4" not in coupled["out_of_range"]
    assert "sampling error" in page.read_text()
    assert page.read_text().count("not E3SM") == 1

    with xr.open_dataset(fields) as daily:
        assert "not E3SM" in daily.attrs["comment"]
        assert str(daily.time.values[0])[:10] == "0002-02-16"
        assert float(daily.area.sum()) == pytest.approx(4 * np.pi)
        true = experiment.world.map.on_grid(experiment.reference.windows[1].means["state_t"])
        error = (daily.state_t.isel(time=0) - true).mean("longitude")
        weights = daily.area.sum("longitude") * daily.layer_thickness * (daily.level > 0.1)
        by_xarray = float((error**2).weighted(weights).mean()) ** 0.5
        assert coupled["rmse"]["state_t"]["model"] == pytest.approx(by_xarray, rel=1e-3)


def test_a_model_may_need_forcing_keep_a_state_and_lack_cloud_and_wind(store, experiment):
    def forward(inputs):
        heating = 2e-2 * (inputs["count"] >= SPIN_UP_CALLS + 3) + 0 * inputs["tm_state_t_dyn"]
        return {
            "ptend_t": heating,
            "ptend_q0001": 0 * heating,
            "cam_out_PRECC": 0 * inputs["state_ps"],
            "count": inputs["count"] + 1,
        }

    model = Function(forward)
    model.state = {"count": (1,)}
    result = sb.couple(model, store, days=1, track="expanded")
    coupled = result.stability.coupled
    # From the fourth step on, 24 K a step takes the air at 290 K past 400 K in five more.
    assert round(72 * coupled.days_survived) == 7
    assert (coupled.failure.variable, coupled.failure.cause) == ("state_t", "too high")
    assert coupled.out_of_range["state_t"].share[-1] == pytest.approx(3 / 7, abs=0.01)
    assert "does not predict ptend_q0002, ptend_q0003, ptend_u, ptend_v" in coupled.notes[0]
    assert "state_t_dyn" in coupled.notes[-1]
    assert (result.skill.value, result.ranked) == (None, False)
    assert "does not hold the inputs" in result.skill.reason
    shown = coupled_columns_of(result, None)
    assert (shown.coupled_days, "not E3SM" in shown.coupled_caveat) == (coupled.days_survived, True)
    assert any("not real ones" in warning for warning in result.warnings)


def test_an_exported_folder_has_the_first_day_of_its_model(experiment, store, tmp_path):
    """The model is random, has state, and breaks the coupler's rules."""

    def forward(inputs):
        memory = 0.5 * inputs["memory"] + inputs["state_rh"]
        noise = torch.randn_like(torch.stack([memory, memory]))
        outputs = {f"ptend_{of}": 1e-11 * noise for of in ("q0001", "q0002", "q0003")}
        outputs |= {f"ptend_{of}": 1e-5 * memory * noise for of in "tuv"}
        return outputs | {"cam_out_PRECC": 1e-8 * noise[..., 0], "memory": memory}

    model = Function(forward, members=2)
    model.state = {"memory": ("levels",)}
    folder = sb.export(model, tmp_path / "net", format="fortran", data=store)
    for name, each in {"own": model, "exported": folder}.items():
        result = sb.couple(each, store, days=1, fields=tmp_path / f"{name}.nc")
        assert result.stability.coupled.days_survived == 1
    own, exported = (xr.load_dataset(tmp_path / f"{name}.nc") for name in ("own", "exported"))
    xr.testing.assert_equal(own, exported)


def test_a_model_without_moistening_is_refused(store):
    model = Function(lambda inputs: {"ptend_t": 0 * inputs["state_t"]})
    with pytest.raises(sb.UserError, match="lack ptend_q0001, cam_out_PRECC"):
        sb.couple(model, store)


def test_inputs_outside_their_range_are_counted_by_level():
    known = VariableStatistics(mean=[0] * 3, std=[0] * 3, min=[0, 0, 5], max=[2, 2, 5])
    ranges = Ranges({"x": known, "y": known}, cloud=["y"])
    tally = ranges.first_tally()
    for x in ([[1.0, 8, 5], [2, 1, 5]], [[0.0, -1, 6], [1, 1, 5]]):
        tally = ranges.tally(tally, {"x": torch.tensor(x), "y": torch.tensor([[-1e-11, 1, 5]])})
    found = {name: each.model_dump() for name, each in ranges.left(tally).items()}
    assert found == {"x": {"share": [0, 0.5, 0.25], "furthest": [0, 3, None]}}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"every": 1}, "with a gap of 341 days"),
        ({"places": tuple(axis[54:] for axis in planet.columns(108))}, "over the whole globe"),
    ],
)
def test_a_dataset_without_all_seasons_or_places_is_refused(tmp_path, options, words):
    with pytest.raises(sb.UserError, match=words):
        set_up(planet.store(tmp_path / "part.zarr", **options))


def test_another_time_step_is_refused(store):
    metadata = store.metadata.model_copy(update={"time_step": 600.0, "fingerprint": "other"})
    with pytest.raises(sb.UserError, match="a time step of 1200 s, and toy has 600 s"):
        set_up(replace(store, metadata=metadata))
