"""What the rnn, transformer and stochastic baselines are each there to do."""

import numpy as np
import pytest
import torch

import subgridbench as sb
import synthetic
from subgridbench.data.store import open_store
from subgridbench.models.card import Override, Training
from subgridbench.models.check import fresh_model, probe
from subgridbench.models.loading.folder import ModelFolder, normalised, run_architecture
from subgridbench.models.spec import spec_of
from subgridbench.training.optimiser import Optimiser

BRIEF = {"max_steps": 150, "batch_size": 64, "learning_rate": 0.02}


@pytest.mark.parametrize("name", ["rnn", "transformer"])
def test_a_network_over_levels_learns_what_a_linear_map_cannot(toy, tmp_path, name):
    folder = sb.train(name, toy, out=tmp_path / name, options={"layers": 1}, **BRIEF)
    assert sb.evaluate(folder, toy, split="val", only="offline").skill.value > 0.9


@pytest.mark.parametrize(("name", "millions"), [("reslstm", 15.4), ("squeezeformer", 44.8)])
def test_a_contest_winner_has_its_published_size_and_learns(toy, tmp_path, name, millions):
    recipe, spec = ModelFolder.find(name), spec_of(open_store("climsim-mini"), "standard")
    options = recipe.card.resolve("climsim", "paper", Override()).options
    with torch.device("meta"):
        network = run_architecture(recipe.code).attribute("build")(spec, **options)
    assert sum(p.numel() for p in network.parameters()) / 1e6 == pytest.approx(millions, rel=0.05)
    folder = sb.train(name, toy, out=tmp_path / name, **BRIEF | {"max_steps": 60})
    assert sb.evaluate(folder, toy, split="val", only="offline").skill.value > 0.8


def test_plume_buoyancy_is_zero_in_saturated_air_and_negative_in_dry_air():
    code = ModelFolder.find("invariant").code
    buoyancy, saturation = (
        run_architecture(code).attribute(n) for n in ("plume_buoyancy", "saturation_humidity")
    )
    temperature, pressure = torch.tensor([[260.0, 300.0]]), torch.tensor([[5e4, 1e5]])
    saturated = saturation(temperature, pressure)
    assert saturated[0, 1] == pytest.approx(0.022, abs=5e-4)
    moist, dry = (buoyancy(temperature, share * saturated, pressure)[0] for share in (1, 0))
    assert moist[1] == pytest.approx(0, abs=1e-5)
    assert dry[0] < 0 < moist[0]  # at 500 hPa, a dry plume has 246 K and a saturated one 276 K


def test_the_stochastic_baseline_spreads_as_far_as_the_noise_in_each_target(tmp_path):
    random, splits = np.random.default_rng(1), synthetic.aquaplanet_splits(times=96, columns=24)
    size = float(splits["train"].Q1.std())
    for split in splits.values():
        split["Q1"] = split.Q1.copy(data=size * random.normal(size=split.Q1.shape))
    store = synthetic.store(tmp_path / "noisy.zarr", splits)
    options = {"hidden": [32], "noise": 16, "dropout": 0.0}
    folder = sb.train("stochastic", store, out=tmp_path / "model", options=options, **BRIEF)
    scores = sb.evaluate(folder, store, split="val", only="offline").variables
    assert scores["Q1"].crps == pytest.approx(size / np.sqrt(np.pi), rel=0.06)  # a Gaussian's own
    assert scores["Q1"].spread_error_ratio == pytest.approx(1, abs=0.15)
    assert scores["Q2"].r2 > 0.9


def best_rnn(track):
    store, folder = open_store("climsim-mini"), ModelFolder.find("rnn")
    card = folder.card.resolve("climsim", "best", Override())
    core = normalised(fresh_model(folder, card, store, track, seed=0))
    return core, probe(store, core.spec).inputs(list(core.spec.inputs))


def test_a_mirror_reverses_the_physical_wind_and_its_stress_alone():
    core, inputs = best_rnn("standard")
    network = core.network.networks[0]
    names = network.mirrors[0]
    signs = dict.fromkeys(names, -torch.ones(len(inputs["state_u"])))
    found = network._mirrored(core.normalise(inputs), signs)
    reversed_by_hand = inputs | {name: -inputs[name] for name in ("state_u", "pbuf_TAUX")}
    torch.testing.assert_close(found, core.normalise(reversed_by_hand), atol=1e-4, rtol=1e-4)


def test_a_track_without_the_wind_mirrors_nothing():
    assert best_rnn("v1")[0].network.networks[0].mirrors == []


def test_the_best_rnn_trains_its_networks_apart_and_predicts_their_mean():
    core, inputs = best_rnn("v1")
    seen, networks = core.normalise(inputs), core.network.networks
    mean = sum(network.eval()(seen)["ptend_t"] for network in networks) / len(networks)
    torch.testing.assert_close(core.network.eval()(seen)["ptend_t"], mean)
    core.network.train()(seen)["ptend_t"][0].sum().backward()
    assert [bool(network.free.weight.grad.any()) for network in networks] == [True, False, False]


@pytest.mark.parametrize(("name", "orthogonal"), [("muon", True), ("adamw", False)])
def test_muon_takes_a_step_of_like_size_in_every_direction(name, orthogonal):
    torch.manual_seed(0)
    layer = torch.nn.Linear(64, 16)
    before = layer.weight.detach().clone()
    layer(3 + torch.randn(32, 64)).square().mean().backward()
    Optimiser(layer, Training(optimiser=name, weight_decay=0)).step(0.01)
    singular = torch.linalg.svdvals(layer.weight.detach() - before)
    assert bool(singular.max() < 4 * singular.median()) == orthogonal
