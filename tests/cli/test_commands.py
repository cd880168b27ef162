import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import subgridbench as sb


def test_train_evaluate_and_compare(cli, toy, tmp_path):
    for name in ("linear", "climatology"):
        assert cli("train", name, "--data", toy.location, "--out", tmp_path / name)[0] == 0
        arguments = ["--data", toy.location, "--out", tmp_path / f"{name}.json"]
        code, out, _ = cli("evaluate", tmp_path / name, *arguments)
        assert code == 0
        assert f"{sb.Result.load(tmp_path / f'{name}.json').skill.value:.3f} [" in out
    files = [tmp_path / "linear.json", tmp_path / "climatology.json"]
    assert json.loads(cli("compare", *files, "--json")[1])["skill"]["low"] > 0.6
    assert "A = linear, B = climatology" in cli("compare", *files)[1]


def test_data_commands(cli, toy):
    info = json.loads(cli("data", "info", toy.location, "--json")[1])
    assert info["fingerprint"] == toy.metadata.fingerprint
    assert info["targets"] == ["Q1", "Q2"]
    assert info["tracks"] == {"standard": ["sL", "qT", "SHF", "LHF", "SOLIN"]}
    shown = cli("data", "info", toy.location)[1]
    assert ("1,152" in shown, "upward surface latent heat flux" in shown) == (True, True)
    assert "is undamaged" in cli("data", "verify", toy.location)[1]
    listed = {entry["name"]: entry for entry in json.loads(cli("data", "list", "--json")[1])}
    assert not listed["climsim-lite"]["ready"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("data info climsim-light", "Did you mean 'climsim-lite'?"),
        ("data info climsim-lite", "Run: subgridbench data prepare climsim-lite"),
        ("data info {tmp}", "cannot be opened as a store"),
        ("data info {tmp}/absent.zarr", "does not exist"),
        ("data info {toy}/test", "not the root"),
        ("data prepare nothing", "Unknown dataset 'nothing'"),
        ("data prepare climsim-lite --source {tmp}/absent", "absent"),
        ("data import grib {tmp} --out {tmp}/a.zarr", "Unknown format 'grib'"),
        ("train mpl --data {toy} --out {tmp}/a", "Did you mean 'mlp'?"),
        ("train mlp --data {toy} --track v1 --out {tmp}/a", "Unknown track 'v1'"),
        ("train mlp --data {toy} --size huge --out {tmp}/a", "Choose from: quick, paper"),
        ("train mlp --data {toy} --epochs 0 --out {tmp}/a", "training.epochs"),
        ("train mlp --data {toy} --seed -1 --out {tmp}/a", "The seed is -1"),
        ("train mlp --data {toy} --out {toy}", "holds something else"),
        ("evaluate mlp --data {toy}", "subgridbench train mlp"),
        ("evaluate mlp --data {toy} --only fast", "Unknown part"),
        ("evaluate mlp --data {toy} --split dev", "has no 'dev' split"),
        ("evaluate mlp --data {toy} --device tpu", "Unknown device"),
        ("evaluate mlp --data {toy} --out {tmp}", "is a folder"),
        ("evaluate mlp --data {toy} --out {tmp}/a --report {tmp}/a", "name the same file"),
        ("score {tmp}/absent.nc --data {toy}", "does not exist"),
        ("compare mlp.json unet.json", "is not a result file"),
        ("compare {toy}/zarr.json {toy}/zarr.json", "harness_version"),
    ],
)
def test_a_mistake_exits_2_with_one_message(refused, toy, tmp_path, command, message):
    assert message in refused(*command.format(toy=toy.location, tmp=tmp_path).split())
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_name_stays_text_in_the_terminal(cli, toy, tmp_path):
    sb.open_dataset(toy)[toy.targets].to_netcdf(tmp_path / "a.nc")
    out = cli("score", tmp_path / "a.nc", "--data", toy.location, "--name", "[/bold]\x1b[2J")[1]
    assert out.startswith("[/bold]?[2J on toy")


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, subgridbench.cli.main; print({'torch', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_each_public_name_exists():
    assert all(callable(getattr(sb, name)) for name in sb.__all__)


def test_output_survives_an_ascii_terminal():
    result = Path(__file__).parents[1] / "formats" / "result-1.json"
    command = [sys.executable, "-m", "subgridbench", "compare", result, result]
    out = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b"R? Q1" in out


def test_a_model_that_is_fitted_directly_reports_no_steps(cli, toy, tmp_path):
    out = cli("train", "linear", "--data", toy.location, "--out", tmp_path / "linear")[1]
    assert "from a direct fit" in out
    assert "steps" not in out.partition("val loss")[2]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_signal_during_a_forward_pass_is_not_blamed_on_the_model(cli, toy, tmp_path):
    """A model's fault would also remove the checkpoint that a stopped job resumes from."""
    code = "import signal\ndef model(inputs):\n    signal.raise_signal(signal.SIGTERM)\n"
    (tmp_path / "stopped.py").write_text(code)
    model = f"{tmp_path / 'stopped.py'}:model"
    assert cli("evaluate", model, "--data", toy.location)[0] == 128 + signal.SIGTERM
