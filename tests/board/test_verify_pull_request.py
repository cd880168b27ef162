"""The logic of the workflows, which cannot run here themselves."""

import runpy
import subprocess
from pathlib import Path

import pytest
import yaml

import subgridbench as sb
from entries import edit, put
from subgridbench.cli.main import main
from synthetic import Function, relaxation

GITHUB = Path(__file__).parents[2] / ".github"
SCRIPT = runpy.run_path(str(GITHUB / "check_submission.py"))
OLD, NEW = (f"leaderboard/results/d/t/{name}.json" for name in ("old", "new"))


def commit(repository, files):
    """None removes a file, and a path makes a link."""
    for name, text in files.items():
        path = repository / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        if isinstance(text, Path):
            path.symlink_to(text)
        elif text is not None:
            path.write_text(text)
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init", "-q"], ["add", "-A"], ["commit", "-qm", "test", "--no-gpg-sign"]):
        subprocess.run([*git, *command], check=True)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({NEW: "", "leaderboard/models/d/t/new/model.py": ""}, None),
        ({NEW: "", "leaderboard/models/d/t/new/seeds.yaml": ""}, None),
        ({NEW: "", "leaderboard/models/d/t/new/model-1/model.yaml": ""}, None),
        ({NEW: "", "leaderboard/models/d/t/new/model-1/weights.safetensors": ""}, "--model-url"),
        ({NEW: "", "leaderboard/models/d/t/new/net/__init__.py": ""}, None),
        ({NEW: "", "leaderboard/models/d/t/new/Mean profile.npz": ""}, None),
        ({NEW: "", "leaderboard/models/d/t/new/.gitattributes": ""}, "send it apart"),
        ({"README.md": ""}, None),
        ({NEW: "", "leaderboard/verified/d/t/new.json": ""}, "only a maintainer"),
        ({"Leaderboard/Verified/d/t/old.json": ""}, "only a maintainer"),
        ({"baselines/mlp/trained/d/t/weights.safetensors": ""}, "only a maintainer"),
        ({NEW: "", "bench/subgridbench/harness/verify.py": ""}, "send it apart"),
        ({OLD: "changed"}, "use a new name"),
        ({OLD: None, NEW: "old"}, "use a new name"),
        ({NEW: Path("old.json")}, "plain file"),
        ({"leaderboard/models/d/t/old/model.py": ""}, "not the recipe of"),
        ({"leaderboard/results/d/t/$(x)\n::error::.json": ""}, r"$(x)\n::error::"),
    ],
)
def test_a_submission_may_only_add_its_own_files(tmp_path, files, message):
    commit(tmp_path, {OLD: "old"})
    commit(tmp_path, files)
    refused = SCRIPT["refusals"](SCRIPT["changes"](tmp_path, "HEAD^1"))
    assert [message in line for line in refused] == ([True] if message else [])


def test_a_recipe_has_a_limit_of_size(tmp_path, capsys):
    commit(tmp_path, {OLD: "old"})
    commit(
        tmp_path, {NEW: "", **{f"leaderboard/models/d/t/new/{n}": "x" * 6_000_000 for n in "ab"}}
    )
    assert SCRIPT["main"](tmp_path, "HEAD^1") == 1
    assert "limit of 10 MiB" in capsys.readouterr().out


@pytest.mark.parametrize(("added", "code", "runs"), [(0, 0, 2), (0.01, 1, 1)])
def test_the_added_entries_are_verified(toy, tmp_path, monkeypatch, added, code, runs):
    commit(tmp_path, {"README.md": ""})
    result = sb.evaluate(Function(relaxation), toy, only="offline")
    file = put(tmp_path / "leaderboard", result, "new")
    edit(file, lambda r: r["skill"].update(value=r["skill"]["value"] + added))
    commit(tmp_path, {})
    run, commands = subprocess.run, []

    def in_this_process(command, **options):
        if "subgridbench" not in command:
            return run(command, **options)
        commands.append(command[command.index("subgridbench") + 1 :])
        with pytest.raises(SystemExit) as stop:
            main(commands[-1])
        return subprocess.CompletedProcess(command, stop.value.code)

    monkeypatch.setattr(subprocess, "run", in_this_process)
    assert (SCRIPT["main"](tmp_path, "HEAD^1"), len(commands)) == (code, runs)
    assert commands[0] == ["board", "verify", str(file), "--quick"]


@pytest.mark.parametrize("path", sorted(GITHUB.glob("workflows/*.yml")), ids=lambda path: path.name)
def test_no_workflow_gives_a_pull_request_secrets_or_write_access(path):
    text = path.read_text()
    workflow = yaml.load(text, yaml.BaseLoader)
    assert not {"pull_request_target", "workflow_run"} & set(workflow["on"])
    for job in workflow["jobs"].values():
        if "pull_request" in workflow["on"]:
            assert job.get("permissions", workflow["permissions"]) == {"contents": "read"}
            systems = job.get("strategy", {}).get("matrix", {}).get("os", [job["runs-on"]])
            assert set(systems) <= {"ubuntu-latest", "macos-latest", "windows-latest"}
            assert "secrets." not in text
        else:
            assert "--trust-remote-code" not in text
        for step in job["steps"]:
            assert "${{" not in step.get("run", "")
            if step.get("uses", "").startswith("actions/checkout"):
                assert step["with"]["persist-credentials"] == "false"
