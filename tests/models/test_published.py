"""Models whose weights live elsewhere, against a loopback server."""

import hashlib
import json
import re

import pytest
import torch

import subgridbench as sb
from subgridbench.board.entry import Entry
from subgridbench.board.status import verification_of
from subgridbench.board.submit import submit
from subgridbench.models.layouts import named_layouts
from subgridbench.models.loading import load as loading
from subgridbench.models.loading import pinned
from subgridbench.models.loading.hub import push_model
from subgridbench.models.loading.published import publications
from subgridbench.models.packing import Packing

TRUST = {"trust_remote_code": True}


@pytest.fixture(scope="module")
def seeds(toy, tmp_path_factory):
    out = tmp_path_factory.mktemp("published") / "set"
    return sb.train("mlp", toy, out=out, seeds=2, max_steps=1)


@pytest.fixture(scope="module")
def file(seeds):
    first = next(path for path in sorted(seeds.iterdir()) if path.is_dir())
    sb.export(first, path := seeds.with_name("net.pt"), format="torchscript")
    return path


@pytest.fixture
def address(file, hub):
    hub.web["/abc/net.pt"] = file.read_bytes()
    return f"{hub.url}/abc/net.pt#sha256={hashlib.sha256(file.read_bytes()).hexdigest()}"


def test_a_file_is_fetched_once_and_only_with_trust(address, file, hub):
    with pytest.raises(sb.UserError, match="--trust-remote-code"):
        sb.load_model(address)
    assert hub.served == []
    assert loading.load(address, **TRUST).sha256 == loading.load(file).sha256
    hub.served.clear()
    sb.load_model(address, **TRUST)
    assert hub.served == []
    with pytest.raises(sb.UserError, match="--trust-remote-code"):
        sb.load_model(address)
    pinned.PinnedFile.parse(address).cached.write_bytes(b"damaged")
    assert loading.load(address, **TRUST).sha256 == loading.load(file).sha256


def test_a_file_on_the_hub_is_checked_too(address, file, hub):
    commit = hub.commit("model", "me/net", {"a/net.pt": file.read_bytes()})
    url = f"hf://me/net@{commit}/a/net.pt#sha256="
    with pytest.raises(sb.UserError, match="not 000000000000, so it was not loaded"):
        sb.load_model(url + "0" * 64, **TRUST)
    assert loading.load(url + address[-64:], **TRUST).sha256 == loading.load(file).sha256


def test_a_wrong_file_is_neither_loaded_nor_kept(address, hub, home, monkeypatch):
    monkeypatch.setattr(loading, "read_file", lambda path: pytest.fail("it was loaded"))
    program = hub.web["/abc/net.onnx"] = hub.web["/abc/net.pt"]
    hub.web["/abc/net.pt"] = program + b" "
    for model, why in {
        address: "so it was not loaded",
        address.replace("abc/", "gone/"): "does not exist",
        address[:-1]: "64 digits",
        address.partition("#")[0]: "has no hash",
    }.items():
        with pytest.raises(sb.UserError, match=why):
            sb.load_model(model, **TRUST)
    assert not (home / "models").exists()
    with pytest.raises(sb.UserError, match="--trust-remote-code"):
        sb.load_model(address.replace("net.pt", "net.onnx"))
    monkeypatch.setattr(pinned, "MAX_BYTES", 10)
    with pytest.raises(sb.UserError, match="over the limit"):
        sb.load_model(address, **TRUST)


def test_a_local_copy_serves_if_it_has_the_hash(address, file, hub, toy, tmp_path, cli, refused):
    (copy := tmp_path / "clone/rnn/net.pt").parent.mkdir(parents=True)
    flags = "--data", toy.location, "--only", "offline", "--source", tmp_path / "clone"
    assert "has no net.pt" in refused("evaluate", address, *flags, "--trust-remote-code")
    copy.write_bytes(b"another")
    assert "not loaded" in refused("evaluate", address, *flags, "--trust-remote-code")
    assert "--source is for" in refused("evaluate", file, *flags)
    copy.write_bytes(file.read_bytes())
    assert (cli("evaluate", address, *flags, "--trust-remote-code")[0], hub.served) == (0, [])


def test_an_entry_is_verified_from_its_address_and_works_by_name(address, file, toy, home, cli):
    result, board = sb.evaluate(file, toy, only="offline"), home / "leaderboard"
    entry = submit(result, name="theirs", card={"model_url": address}, root=board)
    verify = "board", "verify", "--board", board, "--data", toy.location, "--timeout", 0
    assert "add --download" in cli(*verify)[1]
    assert "--trust-remote-code" in cli(*verify, "--download")[1]
    assert (cli(*verify, "--download", "--trust-remote-code")[0]) == 0
    assert verification_of(entry).status == "re-scored"
    flags = "--data", toy.location, "--only", "offline", "--trust-remote-code", "--json"
    model = json.loads(cli("evaluate", "theirs", *flags)[1])["model"]
    assert (model["name"], model["sha256"]) == ("theirs", result.model.sha256)
    bare = {"model_url": address.partition("#")[0]}
    entry = submit(result, name="copied", card=bare, model=file, root=board)
    assert Entry.load(entry).card.model_url == address


def test_a_set_of_seeds_is_pinned_and_fetched(seeds, address, toy, hub, tmp_path, cli):
    result, board = sb.evaluate(seeds, toy, only="offline"), tmp_path / "board"
    with pytest.raises(sb.UserError, match="2 seeds, and --model-url is one file"):
        submit(result, card={"model_url": address}, root=board)
    url = push_model(seeds, "hf://me/set")
    entry = submit(result, name="set", card={"model_url": "hf://me/set"}, root=board)
    assert Entry.load(entry).card.model_url == url
    hub.commit("model", "me/set", {"README.md": b"The models have gone."})
    assert cli("board", "verify", "--board", board, "--data", toy.location, "--download")[0] == 0
    assert verification_of(entry).status == "re-scored"


def test_each_record_is_pinned_and_asks_for_trust():
    networks = [pair for each in publications() for pair in each.networks.items()]
    assert len(dict(networks)) == len({own.sha256 for _, own in networks}) == len(networks)
    for name, network in networks:
        assert re.search(r"[/@][0-9a-f]{40}/", network.url)
        assert network.layout in named_layouts()
        with pytest.raises(sb.UserError, match=f"{re.escape(network.url)} is a program"):
            sb.load_model(name)


def test_the_wrapped_kaggle_layout_has_the_positions_of_its_coupler():
    layout = named_layouts()["climsim-v6-wrapped"]
    packing = Packing(layout, 60, {})
    assert (packing.sizes(layout.takes), packing.sizes(layout.gives)) == (
        [(None, 1519)],
        [(None, 368)],
    )
    fields = packing.unpack(layout.takes, [torch.arange(1.0, 1520)[None]])
    first = {
        "state_rh": 61, "tm_state_q0_dyn": 601, "state_q0003_prvphy": 901, "pbuf_ozone": 1321,
        "state_ps": 1501, "cam_in_SNOWHICE_raw": 1516, "clat": 1518, "slat": 1519,
    }  # fmt: skip
    assert {name: int(fields[name].flatten()[0]) for name in first} == first
