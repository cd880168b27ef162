import math
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import torch
import xarray as xr
from sklearn.linear_model import LinearRegression

import subgridbench as sb
import synthetic
from subgridbench.data.store import open_store
from subgridbench.models.card import Training
from subgridbench.models.contract import bind
from subgridbench.training.losses import Objective, balanced_l1
from subgridbench.training.optimiser import Optimiser
from subgridbench.training.stream import Stream

SMALL = {"options": {"hidden": [32], "dropout": 0.1}, "epochs": 4, "batch_size": 64}


def weights(folder):
    return (folder / "weights.safetensors").read_bytes()


def skill(folder, store):
    return sb.evaluate(folder, store, split="val", only="offline").skill.value


@pytest.fixture
def chunked(tmp_path, monkeypatch):
    """A store of several chunks, whose training times have one gap."""
    monkeypatch.setattr("subgridbench.data.split.SAMPLES_PER_CHUNK", 60)
    splits = synthetic.aquaplanet_splits()
    splits["train"] = splits["train"].drop_isel(time=11)
    return synthetic.store(tmp_path / "a.zarr", splits)


def test_the_baselines_learn_what_they_can(toy, tmp_path):
    skills = {
        name: skill(sb.train(name, toy, out=tmp_path / name, max_steps=150), toy)
        for name in ("climatology", "linear", "mlp", "unet")
    }
    assert skills["climatology"] == pytest.approx(0, abs=0.01)
    assert skills["linear"] == pytest.approx(1 / (2 - 2 / np.pi + 0.01), abs=0.03)
    assert min(skills["mlp"], skills["unet"]) > 0.9


def test_ridge_without_a_penalty_is_scikit_learns_regression(toy, tmp_path, monkeypatch):
    monkeypatch.setattr("subgridbench.training.ridge.PENALTIES", torch.tensor([1e-12]).double())
    model = sb.load_model(sb.train("linear", toy, out=tmp_path / "linear"))
    batch = toy.split("train").read(slice(None), [*model.spec.inputs, "Q1"])
    x = model.spec.flatten(batch.fields).double().numpy()
    x = x / x.std(0)
    fit = LinearRegression().fit(x, batch.fields["Q1"].numpy(), batch.columns.area.numpy())
    np.testing.assert_allclose(model(batch.fields)["Q1"].detach(), fit.predict(x), atol=2e-9)


def test_the_seed_alone_decides_the_weights(toy, tmp_path):
    runs = [sb.train("mlp", toy, out=tmp_path / str(i), seed=i // 2, **SMALL) for i in range(3)]
    assert weights(runs[0]) == weights(runs[1]) != weights(runs[2])


def test_training_never_reads_the_test_split(chunked, tmp_path):
    for chunk in list((tmp_path / "a.zarr" / "test").glob("*/c/*/*/*")):
        chunk.unlink()
    for name in ("linear", "mlp"):
        assert sb.train(name, open_store(chunked.location), out=tmp_path / name, epochs=1).is_dir()


@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"average": 0.9, "rollout_steps": 2, "rollout_noise": 0.1},
        {"optimiser": "muon", "options": {"hidden": [32, 32]}},
    ],
)
def test_an_interrupted_run_resumes_to_the_same_weights(toy, tmp_path, monkeypatch, capsys, extra):
    whole = sb.train("mlp", toy, out=tmp_path / "whole", **SMALL | extra)
    original, calls = Objective.__call__, []

    def interrupted(self, window, *, training, **more):
        calls.append(training)
        if sum(calls) == 30:
            raise KeyboardInterrupt
        return original(self, window, training=training, **more)

    with monkeypatch.context() as patch:
        patch.setattr(Objective, "__call__", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sb.train("mlp", toy, out=tmp_path / "parts", **SMALL | extra)
    assert not (tmp_path / "parts").exists()
    assert weights(sb.train("mlp", toy, out=tmp_path / "parts", **SMALL | extra)) == weights(whole)
    assert "Resuming from step 2" in capsys.readouterr().err


def test_training_stops_when_val_stops_improving_and_keeps_the_best(tmp_path):
    splits = synthetic.aquaplanet_splits()
    for name in ("Q1", "Q2"):  # whatever is learned makes val worse
        splits["val"][name].values *= -1
    store = synthetic.store(tmp_path / "a.zarr", splits)
    settings = SMALL | {"epochs": 40, "patience": 3, "learning_rate": 0.01}
    folder = sb.train("mlp", store, out=tmp_path / "mlp", **settings)
    first_only = sb.train("mlp", store, out=tmp_path / "first", **settings | {"patience": 1})
    assert sb.load_model(folder).card.trained.steps == 4 * 4
    assert weights(folder) == weights(first_only)


def test_a_diverging_run_is_an_error_and_leaves_nothing(toy, tmp_path):
    with pytest.raises(sb.UserError, match="not finite"):
        sb.train("mlp", toy, out=tmp_path / "out" / "mlp", learning_rate=1e30)
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize("length", [1, 4])
def test_an_epoch_holds_each_window_once_and_none_spans_a_gap(chunked, length):
    split = chunked.split("train")
    values = split.array("LHF")[:]
    starts = [t for t in range(24 - length) if not t <= 10 < t + length - 1]
    expected = sorted(tuple(values[t : t + length, c]) for t in starts for c in range(12))
    stream, seen = Stream(split, ["LHF"], [], length, buffer_bytes=1600), []
    for window in stream.shuffled(10, seed=0):
        seen += map(tuple, torch.stack([batch.fields["LHF"] for batch in window], 1).numpy())
        if len(seen) >= stream.windows:
            break
    assert seen != expected
    assert sorted(seen) == expected


def test_skipping_batches_does_not_change_the_order(chunked):
    stream = Stream(chunked.split("train"), ["LHF"], [], 1, buffer_bytes=1000)
    (plain,), (skipped,) = (
        next(islice(stream.shuffled(10, 3), 40, None)),
        next(stream.shuffled(10, 3, 40)),
    )
    assert torch.equal(plain.fields["LHF"], skipped.fields["LHF"])


def test_balanced_l1_has_the_published_gradient():
    errors = torch.tensor([0.0, 0.5, 1.0, 3.0], dtype=torch.float64, requires_grad=True)
    balanced_l1(errors[[0, 1, 3]]).sum().backward()
    assert errors.grad[[0, 1, 3]].tolist() == pytest.approx(
        [0, 0.5 * np.log1p(np.expm1(3) / 2), 1.5]
    )
    assert balanced_l1(errors)[0] == 0


def test_a_rollout_needs_consecutive_steps(tmp_path):
    store = synthetic.store(tmp_path / "a.zarr", synthetic.aquaplanet_splits(step=86400))
    with pytest.raises(sb.UserError, match="has no 4 consecutive steps"):
        sb.train("mlp", store, out=tmp_path / "mlp", rollout_steps=3)


def test_noise_that_fades_as_slowly_as_asked_costs_nothing(toy):
    batch = toy.split("train").even_sample(64, toy.step("standard").reads)
    batch = replace(batch, fields=batch.fields | {n: 0 * batch.fields[n] for n in ("Q1", "Q2")})
    rate = math.expm1(-synthetic.STEP / 86400 / 2) / synthetic.STEP
    pairs = {"Q1": "sL", "Q2": "qT"}
    damping = synthetic.Function(
        lambda x: {target: rate * (x[name] - batch.fields[name]) for target, name in pairs.items()}
    )

    def loss(days):
        settings = Training(
            rollout_steps=2, rollout_forcing="held", rollout_noise=0.5, rollout_decay_days=days
        )
        with bind(damping, toy, None, torch.device("cpu")) as model:
            return float(Objective.of(model, toy, settings)([batch], training=True))

    assert loss(2) < 0.01 * loss(None)


def test_a_held_rollout_trains_on_snapshots(tmp_path):
    splits = synthetic.aquaplanet_splits(step=86400)
    for name in ("Q1", "Q2"):  # the training mean is then a model with no physics
        splits["train"][name] -= splits["train"][name].mean(("time", "column"))
    store = synthetic.store(tmp_path / "a.zarr", splits)

    def loss(model, steps, **settings):
        out = tmp_path / f"{model}-{steps}"
        sb.train(model, store, out=out, rollout_steps=steps, rollout_forcing="held", **settings)
        return sb.load_model(out).card.trained.val_loss

    # With no physics the error after k steps is k times that after one, and the loss is their mean.
    assert loss("climatology", 3) == pytest.approx(2 * loss("climatology", 1), rel=1e-3)
    assert loss("mlp", 2, **SMALL | {"epochs": 20}) < 0.9 * loss("climatology", 2)


def test_muon_on_a_cpu_takes_torch_s_step_at_full_precision():
    torch.manual_seed(0)
    layer, gradient = torch.nn.Linear(48, 32), torch.randn(32, 48)
    ours, theirs = layer.weight, torch.nn.Parameter(torch.zeros(32, 48))
    torch.nn.init.zeros_(ours)
    ours.grad, theirs.grad = gradient.clone(), gradient.clone()
    Optimiser(layer, Training(optimiser="muon", weight_decay=0)).step(0.1)
    torch.optim.Muon([theirs], lr=0.1, weight_decay=0, adjust_lr_fn="match_rms_adamw").step()
    assert (ours - theirs).norm() < 0.05 * theirs.norm()
    # bfloat16 has 128 values to an octave, so 1,536 weights would share many.
    assert len(theirs.abs().unique()) < 1000 < 1500 < len(ours.abs().unique())


def test_level_weight_counts_each_level_alike_in_its_own_deviation(tmp_path):
    splits = synthetic.aquaplanet_splits()
    levels = splits["train"].sizes["level"]
    quiet = xr.DataArray(np.geomspace(1e-3, 1, levels), dims="level")
    for split in splits.values():
        split["Q1"] = split.Q1.copy(data=(split.Q1 * quiet).values)
    store = synthetic.store(tmp_path / "a.zarr", splits)
    mean = sb.load_model(sb.train("climatology", store, out=tmp_path / "mean"))
    with bind(mean, store, None, torch.device("cpu")) as model:
        batch = store.split("train").read(slice(None), store.step(model.spec.track).reads)
        without, with_it = (
            float(Objective.of(model, store, Training(level_weight=weight))([batch], training=True))
            for weight in (0, 3)
        )
    by_target = []
    for name in ("Q1", "Q2"):
        values = batch.fields[name].double().numpy()
        unit = np.maximum(values.std(0), 0.01 * store.spread(name))
        squares = (((values - values.mean(0)) / unit) ** 2).mean(1)
        by_target.append(np.average(squares, weights=batch.columns.area))
    assert by_target[0] < 0.9 < by_target[1]  # only Q1 has levels under the floor
    assert with_it - without == pytest.approx(3 * np.mean(by_target), rel=0.01)
