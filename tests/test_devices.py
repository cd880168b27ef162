"""Every verb on a second device, where a tensor that is left behind is an error."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import subgridbench as sb
import synthetic
from cases import sampled
from fake_gpu import DEVICE, fake_gpu
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.world import World
from subgridbench.data.store import open_store
from subgridbench.harness.selftest import _agreement
from subgridbench.models.check import probe
from subgridbench.models.contract import bind
from subgridbench.models.device import resolve_device, tensor_float
from subgridbench.models.loading.load import load
from subgridbench.speed.flops import flops_per_column
from subgridbench.speed.history import read_history

BASELINES = synthetic.IN_TORCH
SMALL_BEST = {"size": "best", "options": {"networks": 2, "width": 8, "layers": 1}}
SUFFIXES = (".pt", ".pt2", ".onnx")
ONE_VARIANT = {"batch_sizes": [4], "precisions": ["fp32"], "backends": ["eager"], "seconds": 1e-3}


@pytest.fixture
def gpu(monkeypatch):
    return lambda: fake_gpu(monkeypatch)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A few columns of climsim-mini, whose task has every kind of constraint."""
    whole = open_store("climsim-mini")
    names = list(whole.metadata.variables)
    splits = {
        name: sb.open_dataset(whole, split=part)[names].isel(time=slice(6), column=slice(0, 9, 3))
        for name, part in {"train": "train", "val": "val", "test": "rollout"}.items()
    }
    path = tmp_path_factory.mktemp("devices") / "few.zarr"
    options = {"task": "climsim", "grid": whole.grid, "time_step": whole.metadata.time_step}
    return synthetic.store(path, {name: split.load() for name, split in splits.items()}, **options)


@pytest.fixture(scope="module")
def trained(store, tmp_path_factory):
    """Gives a baseline's folder, trained on the second device."""
    folder = tmp_path_factory.mktemp("trained")

    def get(name):
        if not (folder / name).exists():
            brief = {"max_steps": 1, "batch_size": 4}
            brief |= {"rollout_steps": 2} if name in ("mlp-multistep", "rnn-memory") else {}
            brief |= {"track": "expanded"} if name == "persistence" else {}
            brief |= SMALL_BEST if name == "rnn-best" else {}
            with pytest.MonkeyPatch.context() as patch, fake_gpu(patch) as counts:
                sb.train(
                    name.removesuffix("-best"), store, out=folder / name, device=DEVICE, **brief
                )
            assert counts.operations
        return folder / name

    return get


def outputs_on(device, model, store):
    with bind(model, store, None, torch.device(device)) as bound:
        return bound.predict(probe(store, bound.spec))


def scripted_on_gpu(path):
    """What `.to` does to TorchScript on a real GPU, and refuses to do for `meta`."""
    module = torch.jit.load(path)
    for part in module.modules():
        for name, values in (
            *part.named_parameters(recurse=False),
            *part.named_buffers(recurse=False),
        ):
            part._c.setattr(name, values.detach().to(DEVICE))
    return module


def assert_alike(found, expected):
    for name, values in expected.items():
        atol = 1e-4 * float(values.abs().max())
        torch.testing.assert_close(found[name], values, rtol=1e-3, atol=atol)


def test_the_stand_in_refuses_what_a_gpu_refuses(gpu):
    with gpu():
        values = torch.ones(3, device=DEVICE)
        with pytest.raises(RuntimeError, match="same device"):
            values + torch.ones(3)
        with pytest.raises(TypeError, match="float64"):
            values.double()
        outputs, _ = nn.LSTM(3, 2).eval().to(DEVICE)(values[None])
        with pytest.raises(RuntimeError, match="training mode"):
            outputs.sum().backward()


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_trains_scores_and_is_timed_as_on_the_cpu(gpu, store, trained, name):
    model = sb.load_model(trained(name))
    expected = sb.evaluate(model, store, only="offline")
    with gpu():
        found = sb.evaluate(model, store, only="offline", device=DEVICE)
        report = sb.measure_speed(model, store, device=DEVICE, **ONE_VARIANT)
    assert found.model.faults == []
    assert found.skill.value == pytest.approx(expected.skill.value, rel=1e-3)
    assert report.machine.device == "mps"
    assert report.variants[0].with_transfer.calls


@pytest.mark.parametrize("name", [*BASELINES, "rnn-best"])
def test_a_baseline_copies_nothing_from_the_host_after_its_first_call(gpu, store, trained, name):
    model = load(trained(name))
    with gpu() as counts, bind(model, store, None, torch.device(DEVICE)) as bound, torch.no_grad():
        batch = probe(store, bound.spec)
        inputs = batch.inputs(list(bound.spec.inputs)) | bound.first_state(len(batch))
        inputs = {name: values.to(DEVICE) for name, values in inputs.items()}
        bound.module(dict(inputs))
        before = counts.uploads, counts.downloads
        bound.module(dict(inputs))
        # The device stands for an Apple GPU, whose lack of float64 sends humidity to the CPU.
        humidities = 2 * ("saturation" in model.constraints)
        assert counts.uploads - before[0] == humidities
        assert counts.downloads - before[1] == 2 * humidities


@pytest.fixture
def short_column_tests(monkeypatch):
    """With a few steps counting as a day, the store's six times give a forced rollout too."""
    monkeypatch.setattr("subgridbench.stability.balanced.BALANCED_DAYS", 0.05)
    monkeypatch.setattr("subgridbench.stability.forcing.HELD_DAYS", 0.03)


def assert_same_column_tests(gpu, model, store):
    expected = sb.evaluate(model, store, only="stability").stability
    with gpu():
        found = sb.evaluate(model, store, only="stability", device=DEVICE).stability
    assert found.verdict == expected.verdict
    assert found.held.final_mad == pytest.approx(expected.held.final_mad, rel=1e-2)
    assert found.forced.final_mad == pytest.approx(expected.forced.final_mad, rel=1e-2)
    assert found.balanced.twin_distance == pytest.approx(expected.balanced.twin_distance, rel=1e-2)
    assert found.response.method == expected.response.method
    for test in ("response", "waves"):
        rates = (getattr(each, test).growth_rate for each in (found, expected))
        assert next(rates) == pytest.approx(next(rates), rel=0.05, abs=1e-3)


@pytest.mark.parametrize("name", sampled(BASELINES, ["rnn"]))
def test_the_column_tests_give_the_cpus_findings(gpu, store, trained, short_column_tests, name):
    assert_same_column_tests(gpu, sb.load_model(trained(name)), store)


@pytest.mark.parametrize("suffix", sampled(SUFFIXES, []))
def test_a_file_gets_the_cpus_column_tests(
    gpu, store, trained, short_column_tests, tmp_path, suffix
):
    path = sb.export(trained("rnn"), tmp_path / f"model{suffix}")
    assert_same_column_tests(gpu, sb.load_model(path), store)


@pytest.mark.parametrize(
    ("name", "suffix"),
    sampled(
        product(BASELINES, SUFFIXES),
        [("rnn", ".pt2"), ("unet-constrained", ".pt"), ("stochastic", ".pt"), ("linear", ".onnx")],
    ),
)
def test_an_exported_file_runs_on_another_device(gpu, store, trained, tmp_path, name, suffix):
    path = sb.export(trained(name), tmp_path / f"model{suffix}")
    model = load(path)
    expected = outputs_on("cpu", model, store)
    with gpu():
        found = outputs_on(DEVICE, model, store)
        if (name, suffix) == ("stochastic", ".onnx"):  # the runtime draws its own noise
            assert all(found[n].shape == values.shape for n, values in expected.items())
        else:
            assert_alike(found, expected)
        if suffix == ".onnx":
            return
        # Torch alone, as a climate model would load it.
        bare = scripted_on_gpu(path) if suffix == ".pt" else torch.export.load(path).module()
        with bind(model, store, None, torch.device("cpu")) as bound:
            batch = probe(store, bound.spec)
            inputs = batch.inputs(list(bound.spec.inputs)) | bound.first_state(len(batch))
        found = bare.to(DEVICE)({name: values.to(DEVICE) for name, values in inputs.items()})
    assert all(values.is_meta for values in found.values())


class _Baked(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.scale = nn.Linear(4, 4), torch.arange(4.0)

    def forward(self, inputs: dict[str, torch.Tensor]):
        start = torch.ones(inputs["sL"].shape[0], 4, device="cpu")
        q1 = 1e-8 * self.layer(inputs["sL"] * self.scale + start + torch.arange(4))
        return {"Q1": q1, "Q2": 1e-3 * q1}


class _Wrapper(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, inputs):
        return self.network(dict(inputs))


@pytest.mark.parametrize("kind", ["traced", "frozen in a wrapper", "program"])
def test_a_strangers_graph_with_the_cpu_written_into_it_moves_too(gpu, toy, tmp_path, kind):
    example, path = {"sL": torch.ones(3, 4)}, tmp_path / "model.pt"
    model = traced = torch.jit.trace(_Baked().eval(), (example,), strict=False)
    if kind == "program":
        free = ({"sL": {0: torch.export.Dim.DYNAMIC}},)
        program = torch.export.export(_Baked(), (example,), dynamic_shapes=free)
        torch.export.save(program, model := path.with_suffix(".pt2"))
    elif kind == "traced":
        traced.save(model := path)
    else:
        model = _Wrapper(frozen := torch.jit.freeze(traced))
    expected = outputs_on("cpu", model := load(model), toy)
    with gpu():
        assert_alike(outputs_on(DEVICE, model, toy), expected)
    assert kind != "frozen in a wrapper" or model.module.network is frozen


class _OverLevels(nn.Module):
    def __init__(self, targets):
        super().__init__()
        self.lstm, self.targets = nn.LSTM(1, 1, batch_first=True), targets

    def forward(self, inputs):
        stencil = next(values for values in inputs.values() if values.ndim == 4)
        hidden, _ = self.lstm(1e-3 * stencil.mean((1, 2))[..., None])
        return dict.fromkeys(self.targets, hidden[..., 0])


@pytest.mark.parametrize("method", ["relevance", "shap"])
def test_a_network_is_explained_as_on_the_cpu(gpu, store, trained, method):
    pytest.importorskip("captum")
    if method == "shap":
        model, options = trained("linear"), {"data": store}
    else:
        data = open_store("nonlocal-mini")
        track = next(name for name in data.tracks if data.stencil(name))
        model = _OverLevels(data.targets)
        options = {"data": data, "track": track, "targets": data.targets[0]}
    options |= {"method": method, "samples": 2, "orders": 2}
    expected = sb.explain_model(model, **options)
    with gpu():
        found = sb.explain_model(model, device=DEVICE, **options)
    assert method == "shap" or found.algorithm == "integrated gradients"
    for name in {"relevance", "shap"} & set(expected.data_vars) or list(expected.data_vars)[:1]:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", sampled(BASELINES, ["mlp"]))
def test_a_baseline_is_explained_as_on_the_cpu(gpu, store, trained, name):
    pytest.importorskip("captum")
    options = {"data": store, "targets": "cam_out_NETSW", "samples": 2}
    expected = sb.explain_model(trained(name), **options)
    with gpu():
        found = sb.explain_model(trained(name), device=DEVICE, **options)
    assert found.algorithm == expected.algorithm
    for part, values in expected.data_vars.items():
        rounding = 1e-6 if part.startswith("residual") else 0
        near = 1e-2 * float(abs(values).max()) + rounding
        np.testing.assert_allclose(found[part], values, rtol=1e-2, atol=near)


@pytest.mark.parametrize("name", BASELINES)
def test_a_host_gets_the_same_tendencies_from_either_device(gpu, store, trained, name):
    model = load(trained(name))
    batch = probe(store, model.spec)
    host = SimpleNamespace(
        latitude=batch.columns.latitude.numpy(),
        area=batch.columns.area.numpy(),
        bounds={},
        inputs=lambda _, names: {name: batch.fields[name].numpy().copy() for name in names},
    )
    step, coupler = store.metadata.time_step, store.coupler.given(batch.fields)
    world = World(host, store.task, store.grid, step, store.targets, coupler)

    def tendencies(device):
        with bind(model, store, None, torch.device(device)) as bound:
            found = model_physics(world, bound).first_targets(SimpleNamespace(steps=7))
        return {name: torch.from_numpy(values) for name, values in found.items()}

    expected = tendencies("cpu")
    with gpu():
        assert_alike(tendencies(DEVICE), expected)


def test_the_selftest_passes_a_sound_device_and_writes_a_record(gpu, cli, tmp_path):
    flags = ["--backend", "eager", "--precision", "fp32", "--batch-size", 4096, "--seconds", 1e-3]
    with gpu():
        printed = cli(
            "speed",
            "linear",
            "--data",
            "climsim-mini",
            "--selftest",
            "--device",
            DEVICE,
            *flags,
            "--history",
            tmp_path,
        )
    assert printed[0] == 0, printed
    (report,) = read_history(tmp_path)
    assert report.model.name == "linear"
    assert len(report.selftest) == 8
    assert report.agrees


def test_the_selftest_fails_a_device_that_computes_wrongly_or_not_at_all():
    def compute(device):
        if device.type == "mps":
            raise NotImplementedError("no such kernel")
        return {"Q1": torch.ones(3) * (1.01 if device.type == "cuda" else 1)}

    wrong, broken = (_agreement("", compute, torch.device(n), 1e-3) for n in ("cuda", "mps"))
    assert wrong.difference == pytest.approx(0.01, rel=1e-3)
    assert "no such kernel" in broken.reason
    assert not wrong.passed
    assert not broken.passed


def test_flops_count_the_products_inside_fused_kernels(toy):
    class Fused(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm = nn.LSTM(1, 8, batch_first=True)
            self.attention = nn.MultiheadAttention(8, 2, batch_first=True)

        def forward(self, inputs):
            hidden, _ = self.lstm(inputs["sL"][..., None])
            mixed, _ = self.attention(hidden, hidden, hidden, need_weights=False)
            return {"Q1": mixed[..., 0], "Q2": mixed[..., 1]}

    levels = 4
    gates, projections = levels * 4 * 8 * (1 + 8), levels * 4 * 8 * 8
    attention = 2 * levels * levels * 8
    assert flops_per_column(load(Fused()), toy, None) == 2 * (gates + projections + attention)


@pytest.mark.parametrize("switch", ["torch", "cudnn", "matmul"])
def test_fp32_means_fp32_whichever_switch_a_model_has_set(toy, tmp_path, monkeypatch, switch):
    backends = torch.backends
    owner = {"torch": backends, "cudnn": backends.cudnn, "matmul": backends.cuda.matmul}[switch]
    kernels = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn
    with tensor_float(False):  # it puts everything back for the other tests
        owner.fp32_precision = "tf32"
        before = [kernel.fp32_precision for kernel in kernels]
        with tensor_float(False):
            assert [kernel.fp32_precision for kernel in kernels] == ["ieee"] * 3
        assert [kernel.fp32_precision for kernel in kernels] == before
        assert owner.fp32_precision == "tf32"
        assert sb.export(_Baked(), tmp_path / "model.pt2", data=toy).exists()


def test_an_apple_gpu_is_taken_only_where_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(sb.UserError, match="no such Apple GPU"):
        resolve_device("mps")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert resolve_device("mps") == torch.device("mps")
