"""`board verify` on real runs of a protocol, in the toy host."""

import json

import pytest

import subgridbench as sb
from subgridbench.board.consistency import faults
from subgridbench.board.entry import Entry, write_entry
from subgridbench.board.site.build import build_site
from subgridbench.board.status import verification_of
from subgridbench.board.submit import submit
from subgridbench.coupled.scorecard import scorecard
from synthetic import Function
from toy_host import physics

CODE = """
from toy_host import physics

def model(inputs):
    outputs = physics(inputs)
    return outputs | {"ptend_t": outputs["ptend_t"] + 0.3 / 86400}
"""
_RESULTS = {}


@pytest.fixture
def entry(hosted, tmp_path):
    (code := tmp_path / "net.py").write_text(CODE)
    model = code.with_name("net.py:model")
    if not _RESULTS:
        _RESULTS["net"] = sb.couple(model, hosted, protocol="month")
    return submit(_RESULTS["net"], name="net", model=model, root=tmp_path / "board")


@pytest.fixture
def verify(hosted, tmp_path, cli):
    board = "--board", tmp_path / "board", "--data", hosted.location, "--timeout", 0
    return lambda *flags: cli("board", "verify", *board, "--trust-remote-code", *flags)[:2]


def forge(file, change):
    """Change the later runs, and everything that follows from them."""
    entry = Entry.load(file)
    for run in entry.result.online.runs[1:]:
        change(run)
    entry.result.online = scorecard(entry.result.online, entry.result.skill.value)
    write_entry(entry, file.parents[3], overwrite=True)


def test_the_status_says_how_much_of_the_runs_was_checked(entry, verify, tmp_path, cli):
    def shown():
        (row,) = json.loads(cli("board", "show", "--board", tmp_path / "board", "--json")[1])
        return row["online_rank"], row["status"], row["status_online"]

    assert (verify("--quick")[0], shown()) == (0, (1, "self-reported", "unchecked"))
    assert (verify()[0], shown()) == (0, (1, "re-scored", "replayed"))
    assert (verify("--online")[0], shown()) == (0, (1, "re-scored", "repeated"))
    assert (verify()[0], shown()) == (0, (1, "re-scored", "repeated"))
    assert verification_of(entry).covers == ["offline", "stability", "replay", "online"]
    assert build_site(tmp_path / "pages", tmp_path / "board").warnings == []
    page = tmp_path / "pages/data/entries/toy-planet/standard/net.js"
    assert "Errors of the mean climate" in page.read_text()


def test_a_skill_that_does_not_follow_fails_without_a_model(entry, verify):
    data = json.loads(entry.read_text())
    data["result"]["online"]["skill"]["value"] += 0.05
    entry.write_text(json.dumps(data))
    code, out = verify("--quick")
    assert (code, "online.skill does not follow" in out) == (1, True)


@pytest.mark.parametrize("easier", [{"limits": {"response": 500.0}}, {"own_physics": True}])
def test_an_entry_cannot_choose_its_own_checks(entry, verify, easier):
    own = Entry.load(entry)
    own.result.online = own.result.online.model_copy(update=easier)
    write_entry(own, entry.parents[3], overwrite=True)
    forge(entry, lambda run: None)
    code, out = verify("--quick")
    assert (code, "checks are not those of its task" in out) == (1, True)


def test_a_run_of_another_model_fails_the_replay(entry, verify):
    forge(entry, lambda run: run.replay.outputs.update(ptend_t=2 * run.replay.outputs["ptend_t"]))
    assert verify("--quick")[0] == 0
    code, out = verify()
    assert (code, "first steps are not those" in out, verification_of(entry)) == (1, True, None)


def test_a_made_up_climate_fails_only_when_the_protocol_is_repeated(entry, verify):
    def flatter(run):
        for error in run.sums.errors.values():
            error.squared, error.resampled = (
                [0.0] * len(error.squared),
                [0.0] * len(error.resampled),
            )

    forge(entry, flatter)
    assert verify()[0] == 0
    code, out = verify("--online")
    assert (code, "when run again" in out, verification_of(entry)) == (1, True, None)


@pytest.mark.parametrize("heating", [0, 1e-4, 1])
def test_a_single_run_is_consistent_however_soon_it_ends(hosted, heating):
    model = Function(lambda x: physics(x) | {"ptend_t": heating + 0 * x["state_t"]})
    assert faults(sb.couple(model, hosted, days=20)) == []


@pytest.mark.exhaustive
def test_a_set_of_seeds_is_repeated_as_a_set(hosted, verify, tmp_path):
    folder = sb.train("mlp", hosted, out=tmp_path / "set", seeds=3, max_steps=30)
    result = sb.couple(folder, hosted, protocol="month")
    file = submit(result, name="set", model=folder, root=tmp_path / "board")
    code, out = verify("--online")
    assert (code, verification_of(file).covers[-2:]) == (0, ["replay", "online"]), out
