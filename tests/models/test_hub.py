"""Models on the hub: the real client against a loopback server."""

import shutil

import pytest

import subgridbench as sb
from hub_stub import files_of
from subgridbench.errors import UserError
from subgridbench.models.loading.hub import push_model

URL = "hf://me/net"


@pytest.fixture(scope="module")
def linear(toy, tmp_path_factory):
    return sb.train("linear", toy, out=tmp_path_factory.mktemp("linear") / "model")


def described(model, data):
    result = sb.evaluate(model, data, only="offline")
    return result.skill.value, result.model


def test_a_baseline_is_pushed_with_a_card_and_loads_as_pure_data(hub, toy, linear, tmp_path, cli):
    code, out, _ = cli("push", linear, URL)
    files = hub.files("model", "me/net")
    assert (code, hub.private) == (0, {"me/net"})
    assert set(files) == {".gitattributes", "README.md", "model.yaml", "weights.safetensors"}
    for text in (
        toy.metadata.fingerprint,
        f"evaluate {URL} --data toy\n",
        "| `Q1` | output | (4,)",
    ):
        assert text in files["README.md"].decode()
    other = sb.train("climatology", toy, out=tmp_path / "other")
    with pytest.raises(UserError, match="--overwrite"):
        push_model(other, URL)
    push_model(other, URL, overwrite=True)
    hub.faults = {"/revision/main": [429, 500], "weights.safetensors": [500, 429, "cut"]}
    hub.pages = 0
    assert described(URL, toy) == described(other, toy)
    assert hub.pages == 2
    assert described(out.split()[-1], toy) == described(linear, toy)


def test_code_from_the_hub_runs_only_when_it_is_trusted(hub, toy, linear, tmp_path, refused, cli):
    folder, ran = shutil.copytree(linear, tmp_path / "own"), tmp_path / "ran"
    with (folder / "model.py").open("a") as code:
        code.write(f"\nopen({str(ran)!r}, 'w').close()\n")
    commit = hub.commit("model", "me/net", files_of(folder))
    for command in ("evaluate", "check"):
        message = refused(command, URL, "--data", toy.location)
        assert "--trust-remote-code" in message
        assert commit in message
    assert not ran.exists()
    assert "weights.safetensors" not in hub.served
    assert cli("check", URL, "--data", toy.location, "--trust-remote-code")[0] == 0
    assert ran.exists()
    with pytest.raises(UserError, match="--trust-remote-code"):
        sb.load_model(URL)  # being in the cache is not trust


def test_torchscript_is_code_under_any_name_and_onnx_is_not(hub, toy, linear, tmp_path):
    pytest.importorskip("onnxscript")
    script = sb.export(linear, tmp_path / "net.pt")
    hub.commit("model", "me/odd", {"a/net.pt": script, "net.onnx": script})
    push_model(script, URL)
    for url in (URL, "hf://me/odd/a", "hf://me/odd@main/a/net.pt", "hf://me/odd/net.onnx"):
        with pytest.raises(UserError, match="--trust-remote-code"):
            sb.load_model(url)
    skill = pytest.approx(described(linear, toy)[0], abs=1e-5)
    assert described(sb.load_model(URL, trust_remote_code=True), toy)[0] == skill
    push_model(sb.export(linear, tmp_path / "net.onnx"), "hf://me/data")
    assert described("hf://me/data", toy)[0] == skill


def test_a_bad_address_or_repository_is_named(hub):
    hub.commit("model", "me/net", {"a.pt": b"", "b.onnx": b""})
    hub.commit("model", "me/out", {"model.yaml": b"name: x\nfile: ../../x.onnx\n"})
    for url, message in {
        "hf://me/none": "no model me/none",
        f"{URL}@v2": "no revision 'v2'",
        URL: "2 model files",
        f"{URL}/c.onnx": "does not exist",
        "hf://me/out": "outside it",
        "s3://bucket/net.pt": "download the file",
    }.items():
        with pytest.raises(UserError, match=message):
            sb.load_model(url)
