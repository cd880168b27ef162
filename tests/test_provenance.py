"""A result names the commit that made it, and never another repository's."""

import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

import subgridbench as sb
from subgridbench.provenance import commit

ROOT = Path(__file__).parents[1]
PACKAGE = "bench/subgridbench"
found = commit.__wrapped__  # without the cache


def git(folder, *arguments):
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    command = ["git", *author, "-c", "commit.gpgsign=false", "-C", folder, *arguments]
    return subprocess.check_output(command, text=True).strip()


def source(folder):
    (folder / PACKAGE).mkdir(parents=True)
    own = [f"{PACKAGE}/{name}" for name in ("__init__.py", "provenance.py")]
    for name in (".gitattributes", "pyproject.toml", "hatch_build.py", "README.md", *own):
        shutil.copy(ROOT / name, folder / name)
    (folder / PACKAGE / "commit.txt").write_text("$Format:%H$\n")
    return folder / PACKAGE


def committed(folder):
    git(folder, "init", "-q")
    git(folder, "add", ".")
    git(folder, "commit", "-qm", "start")
    return git(folder, "rev-parse", "HEAD")


def installed(folder, target):
    (wheel,) = WheelBuilder(str(folder)).build(directory=str(target), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        assert archive.namelist().count("subgridbench/commit.txt") == 1
        archive.extractall(target)
    return target / "subgridbench"


def test_a_checkout_gives_its_commit_and_says_if_it_was_edited(tmp_path):
    package, head = source(tmp_path), committed(tmp_path)
    (tmp_path / "README.md").write_text("This changes no result.")
    assert found(package) == head
    (package / "__init__.py").write_text("")
    assert found(package) == f"{head}-modified"


@pytest.mark.parametrize("through", ["checkout", "sdist", "archive"])
def test_a_wheel_keeps_its_commit_inside_another_repository(tmp_path, through):
    folder, project = tmp_path / "source", tmp_path / "project"
    source(folder)
    head = committed(folder)
    if through == "sdist":
        shutil.unpack_archive(*SdistBuilder(str(folder)).build(directory=str(tmp_path)), project)
        (folder,) = project.iterdir()
    elif through == "archive":
        git(folder, "archive", "-o", tmp_path / "source.zip", "HEAD")
        shutil.unpack_archive(tmp_path / "source.zip", folder := project / "source")
    package = installed(folder, project / "bench")
    assert committed(project) != head
    assert found(package) == head


def test_a_copy_inside_another_repository_has_no_commit(tmp_path, monkeypatch):
    copy = source(tmp_path / "vendor")
    moved = shutil.copytree(copy, tmp_path / "src/subgridbench")
    wheel = installed(tmp_path / "vendor", tmp_path / "bench")
    committed(tmp_path)
    monkeypatch.setenv("GIT_DIR", str(tmp_path / ".git"))
    assert [found(package) for package in (copy, moved, wheel)] == [None] * 3


def test_a_result_and_the_command_line_give_the_version_and_the_commit(cli):
    result = sb.evaluate("linear", "aquaplanet-mini", only="offline")
    assert (result.harness_version, result.harness_commit) == (sb.__version__, commit())
    assert cli("--version")[1].replace(f" (commit {commit()})", "") == f"{sb.__version__}\n"
    assert (commit() or "") in cli("--version")[1]
