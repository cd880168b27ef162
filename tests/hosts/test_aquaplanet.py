from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import subgridbench as sb
from subgridbench.coupled import checks
from subgridbench.coupled.coupler import Physics, host_fields, model_inputs, model_physics
from subgridbench.coupled.protocol import deviations
from subgridbench.coupled.registry import hosts_of, set_up
from subgridbench.coupled.run import run
from subgridbench.coupled.truth import truth_of
from subgridbench.data.store import open_store
from subgridbench.harness.coupled_runs import Fitted, Settings
from subgridbench.hosts.aquaplanet.reference import DAYS, read_lifting, read_start
from subgridbench.models.spec import spec_of
from subgridbench.physics.constants import DAY, LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT

jax = pytest.importorskip("jax")
pytest.importorskip("jcm")

DATASETS = ("aquaplanet-mini", "nonlocal-mini")
START = 10


def prepared(data):
    world = set_up(open_store(data), "val")
    return world, world.host.first_state(f"day-{START}")


def true_step(task):
    """The fine run's targets at that start, and the change of its state."""
    file = xr.load_dataset(Path(__file__).with_name("aquaplanet-step.nc"))
    return {name.partition(".")[2]: file[name].values for name in file if name.startswith(task)}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("data", DATASETS)
def test_the_fine_runs_targets_close_its_budgets(data):
    world, start = prepared(data)
    true, inside = true_step(world.task.name), world.host.model.share == 1

    def residuals(factor):
        """Of the mean profile over the columns where the targets act alone."""
        after = world.host.step(start, {name: factor * true[name] for name in world.targets})
        return {
            name: rms((after.present[name] - start.present[name] - true[name])[inside].mean(0))
            for name in world.thermodynamic
        }

    closed, without, doubled = map(residuals, (1, 0, 2))
    heat, vapour = world.thermodynamic
    assert closed[heat] * world.steps_per_day < 0.3  # K/day
    assert closed[vapour] * world.steps_per_day < 0.4e-3  # a day
    for name in closed:
        assert closed[name] < 0.5 * min(without[name], doubled[name])


def test_momentum_fluxes_move_the_wind_as_the_task_says():
    world, start = prepared("nonlocal-mini")
    targets = {name: true_step("nonlocal")[name] for name in world.targets}
    still = targets | {name: 0 * targets[name] for name in ("u_flux", "v_flux")}
    pushed, plain = (world.host.step(start, each).present for each in (targets, still))
    columns, inside = host_fields(world, start, ()).columns, world.host.model.share == 1
    rates = world.task.tendencies({n: torch.tensor(x) for n, x in targets.items()}, columns)
    for name in ("u", "v"):
        found, wanted = (pushed[name] - plain[name]) / world.time_step, rates[name].numpy()
        assert np.corrcoef(found[inside].ravel(), wanted[inside].ravel())[0, 1] > 0.5


def test_lifting_the_latent_heat_adds_no_energy():
    grid, lifting = open_store("nonlocal-mini").grid, read_lifting()
    assert abs(np.average(lifting, 1, grid.nominal_layer_mass)).max() < 1e-4 * abs(lifting).max()
    # Vapour that is taken from the lowest level heats that level less, and the upper ones more.
    assert lifting[-1, -1] < 0 < lifting[-1, :6].mean()


@pytest.mark.parametrize("data", DATASETS)
def test_the_baseline_host_physics_takes_the_planets_own_step(data):
    world, start = prepared(data)
    host, how = world.host, Settings(1)
    with Fitted.of("host-physics", open_store(data), type(host), None, how).bound(
        world, how
    ) as model:
        after = host.step(start, model_physics(world, model).first_targets(start)).present
    spectral, means = host.model.advance(read_start(START))
    own = host.model.fields(spectral)
    idle = host.step(start, dict.fromkeys(world.targets, 0 * own["qT"])).present
    for name in world.thermodynamic:
        assert rms(after[name] - own[name]) < 0.15 * rms(idle[name] - own[name])
    assert 1000 * after["rain"].mean() == pytest.approx(means["precipitation"].mean(), rel=0.05)


@pytest.mark.parametrize("data", DATASETS)
def test_the_inputs_of_every_track_are_like_the_datasets(data):
    world, start = prepared(data)
    store = open_store(data)
    stored = sb.open_dataset(data, "val")
    assert abs(world.map.latitudes - np.unique(stored.latitude.round(2))).max() < 0.6
    for name, values in world.host.inputs(start, set().union(*store.tracks.values())).items():
        true = stored[name].values.reshape(-1, *values.shape[1:])
        spread = rms(true.std(0))
        assert rms(values.mean(0) - true.mean(0)) < 0.5 * spread, name
        assert 0.5 < rms(values.std(0)) / spread < 1.5, name


def test_a_model_sees_live_neighbours_and_the_south_flipped():
    world, start = prepared("nonlocal-mini")
    spec = spec_of(open_store("nonlocal-mini"), "3x3")
    seen = model_inputs(world, host_fields(world, start, spec.inputs), spec)["v"].numpy()
    wind, columns = world.map.on_grid(start.present["v"]).transpose(1, 2, 0), world.map.columns
    assert np.array_equal(seen[columns[12, 5]], wind[11:14, 4:7])
    assert np.array_equal(seen[columns[3, 0]], -wind[[4, 3, 2]][:, [-1, 0, 1]])


def test_outputs_beyond_the_trained_rows_do_nothing_and_a_restart_is_exact(tmp_path):
    world, start = prepared("nonlocal-mini")
    host, targets = world.host, {name: true_step("nonlocal")[name] for name in world.targets}
    host.save(start, tmp_path / "restart.npz")
    rim = abs(host.latitude[:, None]) > 45
    wild = {name: np.where(rim, 100 * x, x) for name, x in targets.items()}
    one, other = host.step(start, targets), host.step(host.load(tmp_path / "restart.npz"), wild)
    assert all(np.array_equal(one.present[name], other.present[name]) for name in one.present)


def test_the_limiter_and_the_rain_follow_the_drying():
    world, start = prepared("aquaplanet-mini")
    nothing, inside = np.zeros_like(start.present["qT"]), world.host.model.share == 1
    plain, dried = (
        world.host.step(start, {"Q1": nothing, "Q2": nothing + np.float32(rate / DAY)})
        for rate in (0, -0.2)
    )
    assert plain.limited["drying"] < 0.05 < 0.5 < dried.limited["drying"]
    evaporation = start.present["LHF"] / LATENT_HEAT_VAPORISATION / 1000
    assert plain.present["rain"][inside] == pytest.approx(evaporation[inside], rel=1e-5, abs=0)
    assert not plain.present["heavy_rain"][inside].any()
    beyond = 1000 * DAY * (dried.present["rain"] - dried.present["heavy_rain"])
    assert beyond == pytest.approx(10, abs=0.01)
    assert world.groups["extremes"] == ["heavy_rain"]


def test_the_limit_on_the_response_is_about_twice_that_of_the_planets_own_physics():
    world, start = prepared("aquaplanet-mini")
    coarse = world.host.model
    model = coarse.planet.model
    form = jax.tree.structure(model.initial_state())
    grid = model.dycore.to_physics_state(jax.tree.unflatten(form, read_start(START)))
    lower = (np.asarray(model.coords.vertical.centers) > 0.15)[:, None, None]

    def gain(warming):
        warmer = grid.copy(
            temperature=grid.temperature + warming * lower,
            specific_humidity=grid.specific_humidity * np.exp(0.07 * warming * lower),
        )
        own = coarse.advance(jax.tree.leaves(model.initial_state(warmer)))[1]
        source = SPECIFIC_HEAT * own["Q1"] + LATENT_HEAT_VAPORISATION * own["Q2"]
        return world.share @ (world.layer_mass(start.present) * source).sum(1)

    assert 1.6 < world.task.check_limits["response"] / ((gain(-2) - gain(2)) / 4) < 2.4


@pytest.mark.parametrize("data", DATASETS)
def test_a_start_has_the_references_zonal_means_and_val_reads_no_test_day(data):
    world, start = prepared(data)
    truth = truth_of(world)
    errors, later = (world.errors(start.present, truth.mean(day, 1)) for day in (START, 35))
    for name in world.thermodynamic:
        assert errors[name] < 0.5 * later[name]
    test = np.array(DAYS["test"])
    hidden = {name: x.copy() for name, x in truth.daily.items()}
    for values in hidden.values():
        values[test] = np.nan
    assert all(np.isfinite(x).all() for x in replace(truth, daily=hidden).mean(10, 365).values())


def test_only_the_two_shipped_datasets_are_served(toy):
    assert hosts_of(toy)[0] == hosts_of(open_store("mesoscale-flux-mini"))[0] == []


def test_host_physics_says_how_to_use_it(refused, tmp_path):
    message = refused("train", "host-physics", "--data", DATASETS[0], "--out", tmp_path / "model")
    assert "couple host-physics" in message


@pytest.mark.exhaustive
@pytest.mark.parametrize("data", DATASETS)
def test_the_command_couples_a_shipped_network(data, cli, tmp_path):
    page, fields = tmp_path / "report.html", tmp_path / "fields.nc"
    options = ("--days", 2, "--split", "val", "--report", page, "--fields", fields)
    code, out, err = cli("couple", "mlp", "--data", data, *options)
    assert code == 0, err
    assert "survived" in out
    assert "rain" in xr.load_dataset(fields)


@pytest.mark.exhaustive
def test_a_pull_to_the_climate_has_too_little_weather(tmp_path):
    world, start = prepared("aquaplanet-mini")
    truth = truth_of(world)
    true = truth.mean(START, 30)

    def pull(state):
        rates = {name: (true[name] - state.present[name]) / DAY for name in ("sL", "qT")}
        return {"Q1": np.float32(rates["sL"]), "Q2": np.float32(rates["qT"])}

    ended = run(world, Physics.without_memory(pull), start, 30, tmp_path)
    ratios = [x / truth.deviations[name] for name, x in deviations(world, ended, true).items()]
    assert np.mean(ratios) < world.task.check_limits["weather"] < checks.LEAST_WEATHER
