import numpy as np
import pytest
import torch
import xarray as xr
from torch import nn

import subgridbench as sb
import synthetic
from subgridbench.explain.cases import draw_cases
from subgridbench.models.loading.folder import normalised
from subgridbench.sources.stencil import rectangular_stencil
from synthetic import Function

POLEWARD_WEST = {"input": "u", "y": 1, "x": -1}
LRP, GRADIENTS, SHAPLEY = (
    "layer-wise relevance propagation",
    "integrated gradients",
    "Shapley value sampling",
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A grid across the equator, where u_flux follows u one column poleward and one to the west."""
    height, width, times = 6, 4, 40
    latitude = np.linspace(-50, 50, height)

    def split(day):
        u, v, other = np.random.default_rng(day).normal(size=(3, times, height, width, 2))
        west = np.roll(u, 1, axis=2)
        north = latitude[:, None, None] > 0
        flux = np.where(north, np.roll(west, -1, axis=1), np.roll(west, 1, axis=1))
        fields = {"u": u, "v": v, "T": 280 + other, "u_flux": flux, "energy_flux": other}
        flat = {name: values.reshape(times, -1, 2) for name, values in fields.items()}
        dry = np.zeros((times, height * width))
        return synthetic.dataset(
            "nonlocal", synthetic.dates(times, day), **flat, PS=1e5 + dry, precipitation=dry
        ).assign(
            **rectangular_stencil(height, width, periodic=True),
            latitude=("column", latitude.repeat(width)),
        )

    splits = {name: split(day) for name, day in (("train", 0), ("val", 100), ("test", 200))}
    return synthetic.store(tmp_path_factory.mktemp("grid") / "grid.zarr", splits, task="nonlocal")


@pytest.fixture(scope="module")
def folders(store, tmp_path_factory):
    home = tmp_path_factory.mktemp("models")
    options = {"hidden": [12, 12], "activation": "relu", "dropout": 0.0}
    return {
        "linear": sb.train("linear", store, out=home / "linear"),
        "relu": sb.train("mlp", store, out=home / "relu", options=options, max_steps=20),
    }


def fluxes(inputs):
    return {"u_flux": inputs["u"][:, 2, 0].tanh(), "energy_flux": inputs["T"][:, 1, 1] - 280}


def opaque(inputs):
    return fluxes({name: torch.from_numpy(values.numpy()) for name, values in inputs.items()})


def half_opaque(inputs):
    return fluxes(inputs | {"u": inputs["u"].detach()})


def noisy(inputs):
    return {name: v * (1 + torch.randn(3, *v.shape)) for name, v in fluxes(inputs).items()}


def test_propagation_finds_the_neighbour_that_a_trained_model_learned(store, folders):
    maps = sb.explain_model(folders["linear"], store, samples=32)
    assert (maps.algorithm, maps.y.long_name) == (LRP, "columns poleward")
    for shares in (maps.relevance, maps.relevance_w2):
        overall = shares.sel(regime="all")
        assert overall.sel(target="u_flux", **POLEWARD_WEST) > 0.99
        assert overall.sel(target="energy_flux", input="T", y=0, x=0) > 0.99
        assert overall.sum(["input", "y", "x"]).values == pytest.approx(1)
    assert maps.residual_max.max() < 1e-4


@pytest.mark.parametrize(
    ("model", "algorithm", "reason"),
    [
        (Function(fluxes), GRADIENTS, "only a model folder"),
        (Function(noisy, members=3), GRADIENTS, "only a model folder"),
        (Function(opaque), SHAPLEY, "no gradients"),
        (Function(half_opaque), SHAPLEY, "gradients miss part"),
    ],
)
def test_every_fallback_finds_the_neighbour_and_nothing_else(store, model, algorithm, reason):
    maps = sb.explain_model(model, store, samples=8, orders=2, targets="u_flux,energy_flux")
    assert maps.algorithm == algorithm
    assert reason in maps.algorithm_reason
    shares = maps.relevance.sel(regime="all", target="u_flux")
    assert (shares.sel(POLEWARD_WEST), np.count_nonzero(shares)) == (1, 1)
    assert maps.residual.max() < 1e-3


def test_propagation_through_relu_agrees_with_rules_worked_without_captum(store, folders):
    model = sb.load_model(folders["relu"])
    maps = sb.explain_model(model, store, samples=1, targets="u_flux").sel(regime="all")
    core, spec = normalised(model), model.spec
    flat = draw_cases(store, "test", spec, None, 1, seed=0).inputs[:1]
    start = ((flat - core.input_mean) * core.input_gain).requires_grad_()
    first = core.network.layers[0](start)
    moved = spec.unflatten(core.network.layers[1:](first) * core.output_scale)["u_flux"]
    change = (moved.abs() @ spec.layer_mass).sum()
    # Through ReLU, the basic rule gives each value times its gradient.
    at_start, at_first = torch.autograd.grad(change, [start, first])
    squares = core.network.layers[0].weight ** 2
    for name, values in {
        "relevance": start * at_start,
        "relevance_w2": (first * at_first) @ (squares / squares.sum(1, keepdim=True)),
    }.items():
        cells = values.detach().abs().reshape(3, 3, 3, 2).sum(-1)
        assert maps[name].values[0] == pytest.approx((cells / cells.sum()).numpy(), abs=1e-5)
    biases = 1 - (start * at_start).sum() / change
    assert maps.bias_share.item() == pytest.approx(biases.item(), abs=1e-4)
    assert maps.residual.item() < 1e-4


class Squashed(nn.Module):
    """Its sine is a function, which captum would not see."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, values):
        return self.layer(values).sin()


@pytest.mark.parametrize(
    ("change", "algorithm", "reason"),
    [
        (lambda layer: nn.Sequential(layer, nn.Tanh(), nn.BatchNorm1d(12)), LRP, "has a rule"),
        (lambda layer: nn.Sequential(layer, nn.GELU()), GRADIENTS, "no rule for GELU"),
        (Squashed, GRADIENTS, "more than its layers"),
    ],
)
def test_a_network_is_propagated_only_if_all_of_it_has_a_rule(
    store, folders, change, algorithm, reason
):
    model = sb.load_model(folders["relu"])
    layers = normalised(model).network.layers
    layers[0] = change(layers[0])
    maps = sb.explain_model(model, store, samples=8)
    assert (maps.algorithm, maps.attrs["warnings"]) == (algorithm, "")
    assert reason in maps.algorithm_reason
    assert 0 < maps.residual.max() < maps.residual.tolerance


def test_shap_takes_a_levels_nine_columns_together(store):
    maps = sb.explain_model(Function(fluxes), store, method="shap", samples=8).sel(regime="all")
    assert np.array_equal(maps.u_flux_magnitude.sel(profile="u") > 0, np.eye(2))
    assert np.count_nonzero(maps.u_flux_magnitude) == 2


def test_the_command_says_which_algorithm_ran(store, folders, cli, tmp_path):
    files = "--out", tmp_path / "maps.nc", "--plot", tmp_path / "stencil.svg"
    code, out, _ = cli("explain", folders["linear"], "--data", store.location, *files)
    assert code == 0
    assert f"By {LRP}" in out
    assert xr.load_dataset(tmp_path / "maps.nc").relevance.sel(POLEWARD_WEST).max() > 0.99
    assert "<svg" in (tmp_path / "stencil.svg").read_text()
