import codecs

import pytest
import torch

import subgridbench as sb
import synthetic
from subgridbench.documents import read_yaml
from subgridbench.models.card import ModelCard
from subgridbench.models.loading.folder import baseline_with, revisions
from subgridbench.models.loading.load import load


@pytest.fixture
def mine(cli, tmp_path):
    assert cli("new", tmp_path / "mine")[0] == 0
    return tmp_path / "mine"


def test_a_new_model_trains_as_it_stands(mine, cli, toy, tmp_path):
    assert cli("check", mine, "--data", toy.location)[0] == 0
    assert cli("train", mine, "--data", toy.location, "--out", tmp_path / "run")[0] == 0
    names = {path.name for path in (tmp_path / "run").iterdir()}
    assert names == {"model.py", "model.yaml", "weights.safetensors"}
    result = sb.evaluate(tmp_path / "run", toy, only="offline")
    assert (result.model.name, result.ranked) == ("mine", True)
    assert result.skill.value > 0.7


def test_new_keeps_an_existing_model(mine, refused):
    assert "already holds a model" in refused("new", mine)


def test_a_fault_in_the_code_is_shown_with_its_line(mine, refused, toy):
    code = (mine / "model.py").read_text().replace("spec.input_size", "spec.input_size + 1")
    (mine / "model.py").write_text(code)
    assert "model.py, line 23: RuntimeError" in refused("check", mine, "--data", toy.location)


CARD = "name: café\ntraining:\n  learning_rate: 1e-3\n  epochs: 7\noptions: {decay: 1e-2}\n"


@pytest.mark.parametrize(
    "raw",
    [
        CARD.encode(),
        codecs.BOM_UTF8 + CARD.encode(),
        CARD.encode("utf-16"),
        CARD.replace("\n", "  \r\n\r\n").encode(),
    ],
)
def test_a_card_reads_alike_however_it_was_saved(tmp_path, raw):
    (tmp_path / "model.yaml").write_bytes(raw)
    card = read_yaml(tmp_path / "model.yaml", ModelCard)
    assert (card.name, card.training.epochs, card.options) == ("café", 7, {"decay": 0.01})


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (CARD.encode("cp1252"), "line 1, is not UTF-8"),
        (b"name: a\ntraining: {epoch: 3}", "training.epoch: unknown key"),
        (b"name: a\nname: b", "line 2: 'name' is given twice"),
        (b"name: a\ntraining:\n\tepochs: 3", "line 3"),
        (b"name: a\nformat_version: 2", "Upgrade subgridbench"),
        (b"name: a\noptions: &loop {a: *loop}", "levels of nesting"),
        (b"name: " + b"[" * 600 + b"]" * 600, "levels of nesting"),
        (b"name: a\ntraining: {epochs: 2020-13-01}", "bad value .month"),
        (b"", "must hold keys"),
        (b"#" * (2 << 20), "over the limit of 1 MiB"),
    ],
    ids=range(10),
)
def test_a_bad_card_is_explained(tmp_path, raw, message):
    (tmp_path / "model.yaml").write_bytes(raw)
    with pytest.raises(sb.UserError, match=message):
        read_yaml(tmp_path / "model.yaml", ModelCard)


def test_a_null_setting_survives_training(mine, toy, tmp_path):
    (mine / "model.yaml").write_text("name: a\nnormalisation: {input_clip: null}")
    model = sb.load_model(sb.train(mine, toy, out=tmp_path / "run", epochs=1))
    assert model.card.normalisation.input_clip is None


def test_weights_that_are_damaged_or_do_not_fit_are_refused(mine, toy, tmp_path):
    run = sb.train(mine, toy, out=tmp_path / "run", epochs=1)
    other = synthetic.store(tmp_path / "other.zarr", synthetic.aquaplanet_splits(levels=3))
    with pytest.raises(sb.UserError, match="The model has 4 levels, and toy has 3"):
        sb.evaluate(run, other)
    card = run / "model.yaml"
    card.write_text(card.read_text().replace("width: 256", "width: 8"))
    with pytest.raises(sb.UserError, match="does not fit the network"):
        sb.load_model(run)
    (run / "weights.safetensors").write_bytes((run / "weights.safetensors").read_bytes()[:-4])
    with pytest.raises(sb.UserError, match="missing or damaged"):
        sb.load_model(run)


def test_weights_keep_the_revision_of_the_baseline_that_they_were_trained_with(toy, tmp_path):
    first, *_, latest = revisions("rnn")
    folder = sb.train("rnn", toy, out=tmp_path / "net", max_steps=1, options={"width": 8})
    assert baseline_with(folder / "model.py") == f"rnn@{len(revisions('rnn'))}"
    card, hashes = (folder / "model.yaml").read_text(), []
    for code in (first, latest):
        (folder / "model.yaml").write_text(card)
        (folder / "model.py").write_bytes(code.read_bytes())
        hashes.append(load(folder).sha256)
        (folder / "model.yaml").write_text(f"{card}architecture: {baseline_with(code)}\n")
        assert load(folder).sha256 == hashes[-1]
    assert (baseline_with(first), len(set(hashes))) == ("rnn", 2)
    (folder / "model.yaml").write_text(f"{card}architecture: rnn@99\n")
    with pytest.raises(sb.UserError, match="no revision 99 of rnn"):
        load(folder)


def test_a_users_module_is_left_as_it_is_and_known_again(tmp_path):
    (tmp_path / "m.py").write_text(
        "import torch\nmodel = torch.nn.Linear(2, 2).requires_grad_(False)"
        "\nmodel.weight.zero_(), model.bias.zero_()"
    )
    named = load(f"{tmp_path}/m.py:model")
    module = sb.load_model(f"{tmp_path}/m.py:model")
    assert vars(module).keys() == vars(torch.nn.Linear(2, 2)).keys()
    assert (load(module).card.name, load(module).sha256) == ("m:model", named.sha256)
    module.bias += 1
    assert load(module).sha256 != named.sha256
