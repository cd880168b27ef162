"""A network's own loss, `members` declared once, and `train --set`."""

import numpy as np
import pytest
import yaml

import subgridbench as sb
import synthetic
from subgridbench.models.loading.folder import ModelFolder
from subgridbench.models.loading.identity import model_hash
from subgridbench.training.settings import parse_settings, with_settings

CODE = """
import torch
from torch import nn

class Network(nn.Module):
    def __init__(self, spec, members, noise=1.0):
        super().__init__()
        self.spec, self.members, self.noise = spec, members, noise
        self.mean = nn.Linear(spec.input_size, spec.output_size)

    def forward(self, inputs):
        assert set(inputs) == set(self.spec.inputs)
        mean = self.mean(self.spec.flatten(inputs)).expand(self.members, -1, -1)
        return self.spec.unflatten(mean + self.noise * torch.randn_like(mean))

    def loss(self, inputs, targets):
        assert self.training and set(targets) == set(self.spec.targets)
        errors = self.spec.unflatten(self.mean(self.spec.flatten(inputs)))["Q1"] - targets["Q1"]
        return RESULT

build = Network
"""
CARD = {"name": "own", "members": 3, "training": {"loss": "own", "max_steps": 4}}


def source(path, result="errors.square().mean()", **card):
    path.mkdir()
    (path / "model.py").write_text(CODE.replace("RESULT", result))
    (path / "model.yaml").write_text(yaml.safe_dump(CARD | card))
    return path


def test_a_model_with_its_own_loss_and_settings_is_retrained(toy, tmp_path, cli):
    run, file, board = (tmp_path / name for name in ("run", "own.json", "board"))
    data = "--data", toy.location
    changes = "--set", "options.noise=0.5", "--set", "members=4", "--set", "learning_rate=1e-2"
    assert cli("train", source(tmp_path / "own"), *data, "--out", run, *changes)[0] == 0
    model = sb.load_model(run)
    assert (model.network.noise, model.network.members) == (0.5, 4)
    assert model.card.training.learning_rate == 0.01
    sb.evaluate(run, toy, only="offline").save(file)
    assert cli("submit", file, "--model", run, "--board", board)[0] == 0
    code, out, err = cli(
        "board", "verify", "--board", board, *data, "--retrain", "--trust-remote-code"
    )
    assert (code, "retrained" in out) == (0, True), out + err


def test_members_are_declared_once_and_enter_the_hash(toy, tmp_path):
    run = sb.train(source(tmp_path / "own"), toy, out=tmp_path / "run")
    before, card = model_hash(sb.load_model(run)), run / "model.yaml"
    assert card.read_text().count("members") == 1
    card.write_text(card.read_text().replace("members: 3", "members: 5"))
    assert sb.load_model(run).network.members == 5
    assert model_hash(sb.load_model(run)) != before


@pytest.mark.parametrize(
    ("result", "card", "message"),
    [
        ("errors.square()", {}, r"returned the shape \(\d+, 4\)"),
        ("errors.square().mean().item()", {}, "returned float"),
        ("errors.detach().mean()", {}, "does not depend on its weights"),
        ("targets['Q3']", {}, "loss failed at .*line 19"),
        ("errors.mean()", {"training": {"loss": "own", "rollout_steps": 2}}, "of one step"),
        ("errors.mean()", {"options": {"members": 4}}, "Remove it from the options"),
    ],
)
def test_a_faulty_loss_or_card_is_named(toy, tmp_path, result, card, message):
    with pytest.raises(sb.UserError, match=message):
        sb.train(source(tmp_path / "own", result, **card), toy, out=tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["own"]


def test_a_loss_that_is_absent_unused_or_blind_to_spread_is_named(toy, tmp_path, capsys):
    with pytest.raises(sb.UserError, match="no such method"):
        sb.train("mlp", toy, out=tmp_path / "a", loss="own")
    sb.train(source(tmp_path / "own"), toy, out=tmp_path / "b", loss="mse")
    assert "set `loss: own`" in capsys.readouterr().err
    sb.train("stochastic", toy, out=tmp_path / "c", loss="mse", max_steps=1)
    assert "spread will collapse" in capsys.readouterr().err


def test_heteroscedastic_regression_learns_a_spread_that_follows_the_inputs(tmp_path):
    random, splits = np.random.default_rng(1), synthetic.aquaplanet_splits(times=96, columns=24)
    for split in splits.values():
        size = np.where(split.SOLIN > 500, 1e-5, 2e-6)[..., None]
        split["Q1"] = split.Q1.copy(data=size * random.normal(size=split.Q1.shape))
    store = synthetic.store(tmp_path / "noisy.zarr", splits)
    settings = {"hidden": [32], "dropout": 0, "max_steps": 250, "learning_rate": 0.02}
    folder = sb.train("heteroscedastic", store, out=tmp_path / "model", settings=settings)
    q1 = sb.evaluate(folder, store, split="val", only="offline").variables["Q1"]
    # The true distributions' CRPS. One spread for all columns would have 11 % more.
    assert q1.crps == pytest.approx(6e-6 / np.sqrt(np.pi), rel=0.06)


def changed(*texts, name="mlp"):
    recipe = ModelFolder.find(name).card
    card = recipe.resolve("aquaplanet", None, recipe.sizes["quick"])
    return with_settings(card, parse_settings(texts))


def test_set_reaches_every_part_of_a_recipe():
    card = changed(
        "hidden=[8, 4]", "training.loss = l1", "options.linear_skip=true", "input_clip=null",
        "normalisation.targets.Q1=std", "constraints=[water]", "epochs=3",
    )  # fmt: skip
    assert (card.options["hidden"], card.options["linear_skip"]) == ([8, 4], True)
    assert (card.training.loss, card.training.epochs, card.training.max_steps) == ("l1", 3, None)
    assert (card.normalisation.input_clip, card.normalisation.targets) == (None, {"Q1": "std"})
    assert card.constraints == ["water"]
    assert changed("max_steps=7", "epochs=3").training.max_steps == 7
    assert changed("members=4", name="stochastic").options["members"] == 4


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["dropout"], "not KEY=VALUE"),
        (["learning_rat=1"], "Did you mean 'learning_rate'"),
        (["training.rate=1"], "training.rate: unknown key"),
        (["epochs=0"], "training.epochs: "),
        (["epochs=2", "training.epochs=3"], "set twice"),
        (["hidden.first=2"], "has no parts"),
        (["hidden=[8,"], "--set hidden"),
    ],
)
def test_a_bad_setting_is_named(texts, message):
    with pytest.raises(sb.UserError, match=message):
        changed(*texts)
