"""The shared loop: checkpoints, draws, state, neighbours and the hosts that packages add."""

import errno
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import subgridbench as sb
import toy_host
from subgridbench import cluster
from subgridbench.coupled.coupler import host_fields, model_inputs, model_physics
from subgridbench.coupled.process import tuned_process
from subgridbench.coupled.registry import find_host, set_up
from subgridbench.coupled.run import run
from subgridbench.coupled.world import World
from subgridbench.data.store import open_store
from subgridbench.harness import coupled_runs
from subgridbench.harness.checkpoints import checkpoints
from subgridbench.models.contract import bind
from subgridbench.models.spec import spec_of
from subgridbench.physics.constants import DAY
from subgridbench.tasks import get_task
from subgridbench.tasks.coupler import SPIN_UP_CALLS
from synthetic import Function
from toy_host import ToyHost, physics

CPU = torch.device("cpu")


class Other(ToyHost):
    name = "other"


class Unbounded(ToyHost):
    bounds = {"state_t": (200, 350)}


class Greedy(ToyHost):
    name = "greedy"

    @classmethod
    def serves(cls, data):
        return True


@pytest.fixture
def stepped(monkeypatch):
    """Counts the host's steps, and raises `error` in the step `at`."""
    watch, step = SimpleNamespace(count=0, at=None, error=None), ToyHost.step

    def counted(self, state, targets):
        watch.count += 1
        if watch.count == watch.at:
            raise watch.error
        return step(self, state, targets)

    monkeypatch.setattr(ToyHost, "step", counted)
    return watch


def noisy(inputs):
    outputs = {name: torch.stack([values] * 4) for name, values in physics(inputs).items()}
    return outputs | {"ptend_t": outputs["ptend_t"] + torch.randn_like(outputs["ptend_t"]) / DAY}


@pytest.mark.parametrize("error", [KeyboardInterrupt(), sb.UserError("out of memory")])
def test_a_protocol_goes_on_to_the_bit_after_any_error(hosted, stepped, planet_home, error):
    model = Function(noisy, members=4)
    whole = sb.couple(model, hosted, protocol="month").online
    stepped.count, stepped.at, stepped.error = 0, 300, error  # in the third run
    with pytest.raises(type(error)):
        sb.couple(model, hosted, protocol="month")
    stepped.count, stepped.at = 0, None
    resumed = sb.couple(model, hosted, protocol="month").online
    assert stepped.count < 120
    assert (resumed.rmse, resumed.checks) == (whole.rmse, whole.checks)
    assert not list((planet_home / "coupled").glob("*/*/day-*"))


@pytest.mark.parametrize("flag", ["--out", "--fields"])
def test_a_full_disk_at_the_end_loses_no_day(hosted, stepped, cli, tmp_path, monkeypatch, flag):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    model = sb.train("linear", hosted, out=tmp_path / "model")
    command = ("couple", model, "--data", hosted.location, "--days", 10, flag, tmp_path / "file")
    with monkeypatch.context() as patch:
        patch.setattr(sb.Result, "save", full)
        patch.setattr(coupled_runs, "write_fields", full)
        code, _, err = cli(*command)
    assert (code, "No space left" in err, "are kept" in err) == (2, True, True)
    stepped.count = 0
    assert (cli(*command)[0], (tmp_path / "file").exists()) == (0, True)
    assert stepped.count < 4


def test_an_interrupted_set_does_not_repeat_its_finished_seed(hosted, stepped, tmp_path):
    seeds = sb.train("mlp", hosted, out=tmp_path / "seeds", seeds=2, epochs=20)
    sb.couple(seeds / "seed-0", hosted, days=5)  # which makes the climatology run
    stepped.count, stepped.at, stepped.error = 0, 24, KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        sb.couple(seeds, hosted, days=5)
    stepped.count, stepped.at = 0, None
    assert [seed.coupled_days for seed in sb.couple(seeds, hosted, days=5).seeds] == [5, 5]
    assert 20 <= stepped.count < 25


def test_checkpoints_belong_to_one_model():
    def folder(identity, value):
        with checkpoints("call", identity, {"ptend_t": np.full(2, value)}) as found:
            return found

    assert folder("a", 0) == folder("a", 0)
    assert len({folder("a", 0), folder("a", 1), folder("b", 0)}) == 3


def test_a_stochastic_model_steps_one_draw_and_not_the_mean(hosted):
    world = set_up(hosted)
    start = world.host.first_state(world.host.starts()[0])
    true = physics({name: torch.from_numpy(x) for name, x in start.present.items()})["ptend_t"]
    with bind(Function(noisy, members=4), hosted, None, CPU) as model:
        first = model_physics(world, model).first_targets
        draws = [first(replace(start, steps=n))["ptend_t"] - true.numpy() for n in (1, 1, 2, 3)]
    assert DAY * np.std(draws[1:]) == pytest.approx(1, abs=0.2)  # the mean's would be 0.5
    assert (np.array_equal(*draws[:2]), np.array_equal(*draws[1:3])) == (True, False)


def test_a_state_is_spun_up_and_each_column_keeps_its_own(hosted, tmp_path):
    def forward(inputs):
        return physics(inputs) | {"total": inputs["total"] + inputs["pbuf_SOLIN"][:, None]}

    model, world = Function(forward), set_up(hosted)
    model.state, start = {"total": (1,)}, world.host.first_state(world.host.starts()[0])
    with bind(model, hosted, None, CPU, batch_size=5) as bound:
        ended = run(world, model_physics(world, bound), start, 1, tmp_path)
    expected = (SPIN_UP_CALLS + 4) * start.present["pbuf_SOLIN"]
    np.testing.assert_allclose(ended.memory["total"][:, 0], expected, rtol=1e-5)


def test_drift_is_no_weather(hosted, tmp_path):
    class Ramp(ToyHost):
        def step(self, state, targets):
            wave = 2 * np.cos(np.pi * (state.steps + 1) / 6)
            air = start.present["state_t"] + np.float32(0.02 * (state.steps - start.steps) + wave)
            return sb.HostState(state.steps + 1, state.present | {"state_t": air})

    world = set_up(hosted, host=Ramp)
    start = world.host.first_state(world.host.starts()[0])
    with bind(Function(physics), hosted, None, CPU) as model:
        ended = run(world, model_physics(world, model), start, 30, tmp_path)
    np.testing.assert_allclose(ended.variance("state_t", 30), 2, rtol=0.02)


def test_a_stencil_has_the_neighbours_and_the_mirror_that_the_store_gives():
    store = open_store("nonlocal-mini")
    spec, split = spec_of(store, "3x3"), store.split("test")
    now = sb.open_dataset(store, "test").isel(time=0).load()
    host = SimpleNamespace(
        bounds={store.task.surface_pressure: None},
        inputs=lambda _, names: {name: now[name].values for name in names},
        **{name: now[name].values for name in ("latitude", "longitude", "area")},
    )
    world = World(host, store.task, store.grid, spec.time_step, store.targets, store.coupler)
    given = model_inputs(world, host_fields(world, None, spec.inputs), spec)
    stored = split.read(slice(0, 1), spec.inputs, store.stencil("3x3"))
    assert (stored.columns.latitude < 0).any()
    for name, values in stored.inputs(list(spec.inputs)).items():
        torch.testing.assert_close(given[name][split.scored], values, msg=name)


class Gridded(sb.Host):
    """nonlocal-mini's own columns, which only the model moves."""

    name, version, harmonics = "gridded", 1, 0

    def __init__(self, data):
        super().__init__(data)
        self.record = data.snapshots(data.variables, data.steps("test")[:4].tolist())
        self.latitude, self.longitude, self.area = (
            self.record[name].values for name in ("latitude", "longitude", "area")
        )
        moved = [each.name for each in get_task(data.task).prognostics]
        self.bounds = {name: (-1e3, 1e3) for name in moved if name in data.variables}

    @classmethod
    def serves(cls, data):
        return data.name == "nonlocal-mini"

    def starts(self):
        return ["first"]

    def first_state(self, start):
        return sb.HostState(0, {name: self.record[name].values[0] for name in self.record})

    def step(self, state, targets):
        warmer = state.present["T"] + np.float32(100)
        return sb.HostState(state.steps + 1, state.present | {"T": warmer})

    def reference(self, names):
        return self.record[names]


@pytest.mark.exhaustive
def test_a_3x3_model_of_fluxes_is_coupled_and_examined(tmp_path, monkeypatch):
    toy_host.install(tmp_path, monkeypatch, f"{__name__}:Gridded")
    run = sb.couple("mlp", "nonlocal-mini", days=30).stability.coupled
    assert (run.failure.variable, run.post_mortem.variable) == ("T", "T")
    assert run.post_mortem.carried_by == "host"


def test_two_hosts_that_match_must_be_told_apart(planet, tmp_path, monkeypatch):
    toy_host.install(tmp_path, monkeypatch, "toy_host:ToyHost", f"{__name__}:Other")
    with pytest.raises(sb.UserError, match=r"toy, other all serve .* Choose one with --host"):
        find_host(planet)
    assert find_host(planet, "other") is Other


def test_an_installed_host_does_not_take_the_place_of_a_shipped_one(tmp_path, monkeypatch, capsys):
    toy_host.install(tmp_path, monkeypatch, f"{__name__}:Greedy")
    assert find_host(open_store("climsim-mini")).name == "speedy"
    assert "you can choose greedy" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("host", "cause"),
    [
        ("no_such_module:Host", "No module named"),
        ("toy_host:physics", "must be a subclass of subgridbench.Host"),
        ("subgridbench:Host", "does not define name, version, first_state"),
        (f"{__name__}:Unbounded", "must cover every variable"),
    ],
)
def test_a_broken_host_is_named_with_its_cause_and_stops_no_other(
    planet, tmp_path, monkeypatch, host, cause
):
    toy_host.install(tmp_path, monkeypatch, host)
    with pytest.raises(sb.UserError, match=cause):
        sb.couple(Function(physics), planet, days=1)
    assert find_host(open_store("climsim-mini")).name == "speedy"


def test_runs_on_a_cluster_are_those_of_one_process(hosted, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    model = sb.train("linear", hosted, out=tmp_path / "model")
    alone = sb.couple(model, hosted, protocol="month").online
    options = {"n_workers": 1, "processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(protocol="tcp", **options) as workers:
        far = sb.couple(model, hosted, protocol="month", scheduler=workers.scheduler_address).online
    assert (far.rmse, far.checks) == (alone.rmse, alone.checks)


@pytest.mark.exhaustive
def test_a_protocol_uses_a_process_for_each_run(hosted, tmp_path, monkeypatch):
    model = sb.train("linear", hosted, out=tmp_path / "model")
    alone = sb.couple(model, hosted, protocol="month").online
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(ToyHost, "step", None)  # so this process cannot have made them
    assert sb.couple(model, hosted, protocol="month").online.rmse == alone.rmse


def test_work_side_by_side_keeps_its_order_and_its_errors():
    def refuse():
        raise sb.UserError("no")

    outcomes = cluster.side_by_side([lambda: 1, refuse], cores=2)
    with pytest.raises(sb.UserError, match="no"):
        assert list(outcomes) == [1]


def test_subnormal_numbers_are_flushed_only_during_a_run():
    def product():
        return np.float32(1e-30) * np.float32(1e-10)

    with tuned_process():
        with tuned_process():
            assert product() == 0
        assert product() == 0
    assert product() > 0
