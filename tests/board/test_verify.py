import json
import multiprocessing
import shutil
from contextlib import closing
from pathlib import Path

import pytest
import torch

import subgridbench as sb
from entries import edit, put, scale_errors
from subgridbench.board.standings import load_board
from subgridbench.board.status import content_hash, record_file, verification_of
from subgridbench.board.submit import submit
from subgridbench.board.worker import Stopped, Worker
from subgridbench.locations import content
from subgridbench.models.loading.folder import ModelFolder, write_folder
from subgridbench.models.loading.hub import push_model
from synthetic import Function, relaxation

ENTRY = "results/toy/standard/net.json"
MODEL = "models/toy/standard/net"


@pytest.fixture(scope="module")
def original(toy, tmp_path_factory):
    """A board with one entry and its model."""
    home = tmp_path_factory.mktemp("verify")
    folder = sb.train("linear", toy, out=home / "linear")
    submit(sb.evaluate(folder, toy), name="net", model=folder, root=home / "board")
    return home / "board"


@pytest.fixture
def board(original, tmp_path):
    return shutil.copytree(original, tmp_path / "board")


@pytest.fixture
def verify(board, toy, cli):
    return lambda *flags: cli("board", "verify", "--board", board, "--data", toy.location, *flags)[
        :2
    ]


def status(board):
    return load_board(board).tables[0].rows[0].status


def assign(path, change):
    """An edit that applies `change` to the value at a dotted path."""

    def apply(data):
        *parents, last = path.split(".")
        for key in parents:
            data = data[key]
        data[last] = change(data[last])

    return apply


def test_a_status_is_earned_and_never_weakened(board, verify):
    assert (verify("--quick")[0], status(board)) == (0, "self-reported")
    assert (verify()[0], status(board)) == (0, "re-scored")
    assert verification_of(board / ENTRY).covers == ["offline", "stability"]
    assert (verify("--retrain")[0], status(board)) == (0, "retrained")
    record = record_file(board / ENTRY).read_bytes()
    assert verify()[0] == 0
    assert record_file(board / ENTRY).read_bytes() == record


def test_a_status_is_bound_to_the_entry_but_not_to_its_line_endings(board, verify):
    verify()
    file = board / ENTRY
    file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert status(board) == "re-scored"
    edit(file, assign("speed.calls", lambda calls: calls + 1))
    for _ in range(2):
        code, out = verify()
        assert (code, status(board)) == (1, "self-reported")
        assert "changed after it was verified" in out


@pytest.mark.parametrize(
    ("path", "change", "message"),
    [
        ("skill.value", lambda v: v + 1e-6, "skill.value is"),
        ("skill.value", lambda v: float("nan"), "finite number"),
        ("skill.low", lambda v: v + 0.001, "interval of the skill"),
        ("skill.groups", lambda v: {"Q1": ["Q1"]}, "skill.groups"),
        ("variables.Q1.r2", lambda v: v + 0.001, "Q1.r2 does not follow"),
        ("variables.Q1.rmse", lambda v: v * 0.999, "is not the dataset's"),
        ("variables.Q1.mae", lambda v: v * 9, "mae <= rmse"),
        ("variables.Q1.sign_accuracy", lambda v: v / 2, "outside those of regimes"),
        ("variables.Q1.non_finite", lambda v: 1, "non_finite"),
        ("variables", lambda v: {"Q1": v["Q1"]}, "does not hold the targets"),
        ("bootstrap.sums.Q1.error", lambda v: v[1:], "blocks"),
        ("regimes.rain.dry.samples", lambda v: v + 1, "do not add up"),
        ("regimes.rain.dry.variables.Q1.r2", lambda v: v + 0.001, "is not the dataset's"),
        ("regimes.rain.dry.variables.Q1.r2", lambda v: None, "undefined r2"),
        ("regimes", lambda v: {"rain": v["rain"]}, "regime families"),
        ("stability.verdict", lambda v: "stable", "its scores give"),
        ("stability.survival", lambda v: 0.5, "not those of stability.forced"),
        ("stability.forced.failures.count", lambda v: v + 1, "count of failures"),
        ("stability.forced.final_mad.model", lambda v: v / 100, "final_mad.model"),
        ("stability.forced.final_mad", lambda v: {}, "lacks a contender"),
        ("speed.columns_per_second", lambda v: v * 1e3, "outside its quartiles"),
        ("speed.device", lambda v: "cuda", "speed.device"),
        ("dataset.split", lambda v: "val", "ranked is True"),
        ("dataset.simulated", lambda v: True, "dataset.simulated"),
        ("dataset.track", lambda v: "other", "put it at"),
        ("dataset.track", lambda v: "other", "the task has no track"),
        ("dataset.name", lambda v: "aquaplanet-mini", "its fingerprint is"),
    ],
)
def test_an_edit_fails_without_running_the_model(board, verify, path, change, message):
    edit(board / ENTRY, assign(path, change))
    code, out = verify("--quick")
    assert code == 1
    assert message in out


def steadier(result):
    forced = result["stability"]["forced"]
    forced["final_mad"]["model"] *= 0.9
    for curve in forced["mad_by_lead"]["model"].values():
        curve[-1] *= 0.9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda result: scale_errors(result, 0.99), "skill.value"),
        (assign("regimes.rain.dry.variables.Q1.mae", lambda v: v * 0.995), "dry.variables.Q1.mae"),
        (assign("variables.Q1.by_level.r2", lambda v: [None, *v[1:]]), "by_level.r2"),
        (assign("model.parameters", lambda v: v - 1), "model.parameters"),
        (steadier, "stability.forced"),
    ],
)
def test_a_consistent_edit_fails_when_the_model_is_scored_again(board, verify, change, message):
    edit(board / ENTRY, change)
    assert verify("--quick")[0] == 0
    code, out = verify()
    assert (code, status(board)) == (1, "self-reported")
    assert message in out


def test_without_the_data_an_entry_is_held_to_the_others(board, toy, cli):
    def more_variance(result):
        for sums in result["bootstrap"]["sums"].values():
            sums["variance"] = [2 * value for value in sums["variance"]]
            sums["error"] = [2 * value for value in sums["error"]]

    result = sb.evaluate(Function(relaxation), toy, only="offline")
    put(board, result, "honest")
    edit(put(board, result, "edited"), more_variance)
    code, out, _ = cli("board", "verify", "--board", board)
    assert (code, out.count("FAILED"), out.count("dataset is not available")) == (1, 1, 2)
    assert "FAILED  toy/standard/edited" in out


def test_swapped_weights_fail_and_cost_the_status(board, toy, tmp_path, verify):
    verify()
    other = sb.train("linear", toy, out=tmp_path / "other")
    model = sb.load_model(other)
    with torch.no_grad():
        next(model.parameters()).mul_(1.001)
    write_folder(other, model, model.card)
    assert verify("--model", other)[0] == 2
    shutil.copy(other / "weights.safetensors", board / MODEL)
    code, out = verify()
    assert (code, status(board)) == (1, "self-reported")
    assert "the model's hash is" in out


def test_only_retraining_exposes_weights_that_the_recipe_does_not_give(
    board, toy, tmp_path, verify
):
    folder = sb.train("mlp", toy, out=tmp_path / "mlp", max_steps=40, options={"hidden": [16]})
    model = sb.load_model(folder)
    model.card.training.max_steps = 1
    write_folder(folder, model, model.card)
    submit(
        sb.evaluate(folder, toy, only="offline"),
        name="net",
        model=folder,
        root=board,
        overwrite=True,
    )
    assert (verify()[0], status(board)) == (0, "re-scored")
    code, out = verify("--retrain")
    assert (code, status(board)) == (1, "self-reported")
    assert "its recipe reaches a skill of" in out


def test_retraining_to_other_weights_vouches_for_the_skill_alone(board, verify):
    (board / MODEL / "weights.safetensors").unlink()
    edit(board / ENTRY, assign("model.sha256", lambda v: "0" * 64))
    assert "weights are not available" in verify()[1]
    assert (verify("--retrain")[0], status(board)) == (0, "retrained")
    assert verification_of(board / ENTRY).covers == ["skill"]


def test_a_submission_s_code_runs_only_when_trusted(board, toy, tmp_path, verify):
    own, mark = tmp_path / "own", tmp_path / "ran"
    shutil.copytree(content("baselines") / "linear", own, ignore=shutil.ignore_patterns("trained"))
    with ModelFolder.find(own).code.open("a") as code:
        code.write(f"\nopen({str(mark)!r}, 'w').close()\n")
    folder = sb.train(own, toy, out=tmp_path / "trained")
    submit(
        sb.evaluate(folder, toy, only="offline"),
        name="net",
        model=folder,
        root=board,
        overwrite=True,
    )
    mark.unlink()
    code, out = verify("--retrain")
    assert (code, status(board), mark.exists()) == (0, "self-reported", False)
    assert "--trust-remote-code" in out
    code, _ = verify("--trust-remote-code", "--timeout", 0)
    assert (code, status(board), mark.exists()) == (0, "re-scored", True)


def test_a_model_on_the_hub_is_fetched_only_on_request(board, hub, verify):
    url = push_model(board / MODEL, "hf://owner/net")
    shutil.rmtree(board / "models")
    data = json.loads((board / ENTRY).read_text())
    data["card"]["model_url"] = url
    (board / ENTRY).write_text(json.dumps(data))
    assert "add --download" in verify()[1]
    assert (verify("--download")[0], status(board)) == (0, "re-scored")


def test_unranked_results_pass_as_they_are(board, toy, verify):
    truth = sb.open_dataset(toy, "test")[["Q1", "Q2"]]
    spoiled = Function(lambda x: relaxation(x) | {"Q1": x["sL"] * torch.inf})
    results = {
        "perfect": sb.score(truth, toy),
        "partial": sb.score(0.5 * truth[["Q1"]], toy, partial=True),
        "val": sb.evaluate(Function(relaxation), toy, split="val", only="offline"),
        "rollout": sb.evaluate(Function(relaxation), toy, only="stability"),
        "spoiled": sb.evaluate(spoiled, toy, only="offline,stability"),
    }
    for name, result in results.items():
        submit(result, name=name, root=board)
    code, out = verify()
    assert code == 0, out
    assert "Checked: 6. Scored again: 1." in out


def test_an_ensemble_is_scored_again_with_the_draws_of_its_own_batch_size(
    board, toy, tmp_path, verify
):
    code = tmp_path / "noisy.py"
    code.write_text(
        "import torch\nfrom synthetic import Function, relaxation\n"
        "model = Function(lambda x: {n: v * (1 + torch.randn(3, *v.shape) / 9)"
        " for n, v in relaxation(x).items()})\nmodel.members = 3\n"
    )
    result = sb.evaluate(f"{code}:model", toy, only="offline,speed", batch_size=100)
    file = submit(result, name="noisy", root=board)
    assert verify(file, "--model", f"{code}:model")[0] == 0
    assert verification_of(file).covers == ["offline"]


def test_the_run_that_made_an_entry_is_no_status(board, verify):
    verify()
    file, note = record_file(board / ENTRY), "It was trained. The entry is that run, not a repeat."
    file.write_text(
        json.dumps(json.loads(file.read_text()) | {"status": "retrained", "note": note})
    )
    assert status(board) == "self-reported"
    assert (verify()[0], status(board)) == (0, "re-scored")


def own_model(board, toy, name, line):
    """Submit a model that runs `line` on each call, where the variable TROUBLE is set."""
    code = board.parent / name / "net.py"
    code.parent.mkdir()
    code.write_text(
        "import os, time\ndef model(x):\n"
        f"    if 'TROUBLE' in os.environ:\n        {line}\n"
        "    return {'Q1': 1e-9 * x['sL'], 'Q2': 0 * x['qT']}\n"
    )
    result = sb.evaluate(f"{code}:model", toy, only="offline")
    return submit(result, name=name, model=Path(f"{code}:model"), root=board)


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("import a_library_that_is_absent", 0, "a_library_that_is_absent"),
        ("raise MemoryError", 0, "not re-scored"),
        ("raise RuntimeError('no driver')", 1, "did not finish"),
    ],
)
def test_trouble_on_this_machine_costs_no_status(
    board, toy, verify, monkeypatch, line, code, words
):
    flags = own_model(board, toy, "own", line), "--trust-remote-code", "--timeout", 0
    verify(*flags)
    monkeypatch.setenv("TROUBLE", "1")
    ended, out = verify(*flags)
    assert (ended, words in out) == (code, True), out
    assert verification_of(flags[0]).status == "re-scored"


def test_a_task_that_this_machine_lacks_costs_no_status(board, verify):
    verify()
    file, record = board / ENTRY, verification_of(board / ENTRY)
    edit(file, assign("dataset.task", lambda v: "radiation"))
    record.entry_sha256 = content_hash(file)
    record_file(file).write_text(record.model_dump_json())
    assert "radiation" in verify()[1]
    assert verification_of(file) == record


def test_a_call_that_hangs_or_ends_python_stops_no_other():
    with closing(Worker(eval, 3)) as worker:
        with pytest.raises(Stopped, match="over 3 s"):
            worker("sum(range(10**15))")  # no signal's handler would get a turn
        with pytest.raises(Stopped, match="ended with the code"):
            worker("__import__('os')._exit(0)")
        assert worker("1 + 1") == 2
    assert not multiprocessing.active_children()


def test_trusted_code_runs_in_another_process(board, toy, verify, monkeypatch):
    own_model(board, toy, "zz", "os._exit(0)")
    monkeypatch.setenv("TROUBLE", "1")
    code, out = verify("--trust-remote-code")
    assert (code, "Checked: 2. Scored again: 1. Failed: 1." in out) == (1, True), out
    assert verification_of(board / ENTRY).status == "re-scored"
