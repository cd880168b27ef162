"""The commands of the README and of the manual's first pages, run as they are printed."""

import re
import shlex
import shutil
import subprocess
import sys
import threading
from http.server import ThreadingHTTPServer
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

import fine_runs
import hub_stub
import subgridbench as sb
from subgridbench.sources.climsim.raw import REPOSITORY

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Run blocks of shell commands in an empty folder; give what each subcommand last showed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("subgridbench.board.standings.is_installed", lambda: True)
    shown = {}

    def serve_one_request(server):
        threading.Thread(target=server.handle_request).start()
        address = f"http://127.0.0.1:{server.server_port}/data/board.js"
        shown["site"] = build_opener(ProxyHandler({})).open(address).read().decode()

    def run(*texts):
        for line in "".join(texts).splitlines():
            program, *words = shlex.split(line, comments=True)
            if program == "make":  # CI itself runs install and test, and test_demo.py the demo
                subprocess.run(["make", "-n", *words], cwd=ROOT, check=True, capture_output=True)
            elif program != "source":
                assert program == "subgridbench"
                with monkeypatch.context() as patch:
                    if words == ["board", "serve"]:
                        patch.setattr(ThreadingHTTPServer, "serve_forever", serve_one_request)
                        words += ["--port", "0"]
                    code, out, err = cli(*words)
                assert code == 0, f"{line}\n{err}"
                shown[" ".join(words[:2]) if words[0] == "board" else words[0]] = out
        return shown

    return run


@pytest.mark.parametrize("page", ["README.md", "docs/submit.md"])
def test_a_new_architecture_reaches_the_board_beside_the_baselines(follow, page):
    shown = follow(*(block for block in blocks(page, "sh") if "climsim-lite" not in block))
    for name in ("mynet", "self-reported", "unet", "retrained"):
        assert name in shown["board show"]
        assert name in shown["site"]
    assert sb.Result.load("mynet.json").skill.value > 0.45  # the linear baseline's


def test_the_readme_scores_real_climsim_as_the_board_does(follow, hub, real_data):
    hub.commit("dataset", REPOSITORY, hub_stub.files_of(real_data / "ClimSim_low-res"))
    shown = follow(*(block for block in blocks("README.md", "sh") if "climsim-lite" in block))
    assert "0.369" in shown["evaluate"]
    assert re.search(r"linear .*0\.369", shown["board show"])


def test_the_start_page(follow):
    shown = follow(*blocks("docs/index.md", "sh"))
    assert "mlp" in shown["compare"]
    assert "(simulated)" in Path("mlp.html").read_text(encoding="utf-8")
    names = {}
    exec("".join(blocks("docs/index.md", "python")), names)
    assert names["result"].dataset.split == "val"


def test_the_page_on_bringing_data(follow):
    grid = fine_runs.axes(range(30, 42), range(12), times=160)
    fine_runs.weather(grid).to_netcdf("run.nc")
    assert "OMEGAT_Flux" in follow(*blocks("docs/data.md", "sh"))["evaluate"]


def test_the_page_on_saved_predictions(follow):
    exec("".join(blocks("docs/predictions.md", "python")), {})
    shown = follow(*blocks("docs/predictions.md", "sh"))["score"]
    for row in blocks("docs/predictions.md", "text")[0].splitlines()[2:]:
        assert row in shown


def test_the_manual_builds_with_no_broken_link_and_has_each_public_name(tmp_path):
    for folder in ("docs", "bench"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.pyc"))
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    build = [sys.executable, "-m", "zensical", "build", "--strict"]
    done = subprocess.run(build, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    page = (tmp_path / "site/manual/api.html").read_text(encoding="utf-8")
    assert [name for name in sb.__all__ if f'.{name}"' not in page] == []


def test_every_page_of_the_manual_is_in_its_menu():
    listed = re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in (ROOT / "docs").rglob("*.md")]
    assert sorted(listed) == sorted(pages)


def test_each_link_of_the_readme_and_contributing_leads_to_a_file():
    for page in ("README.md", "CONTRIBUTING.md"):
        links = re.findall(r"\]\(([^)#]+)", (ROOT / page).read_text(encoding="utf-8"))
        assert links
        assert [link for link in links if not (ROOT / link).exists()] == []


def test_the_citation_has_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == sb.__version__
