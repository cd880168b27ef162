"""The tutorial notebooks, run cell by cell with less training."""

import json
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from subgridbench.data.store import named_location

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"


def cells(name):
    return json.loads((TUTORIALS / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Run a notebook with other parameters. Give its variables, with its last shell output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("subgridbench.board.standings.is_installed", lambda: True)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", plt.close)

    def notebook(name, **parameters):
        names = {"__name__": "notebook"}
        for cell in (cell for cell in cells(name) if cell["cell_type"] == "code"):
            source = "".join(cell["source"])
            if source.startswith(("!subgridbench ", "%%bash\nsubgridbench ")):
                code, names["printed"], err = cli(*shlex.split(source.splitlines()[-1])[1:])
                assert code == 0, f"{source}\n{err}"
            else:
                exec(compile(source, f"{name}: {cell['id']}", "exec"), names)
            if "parameters" in cell["metadata"].get("tags", []):
                assert set(parameters) <= set(names)
                names |= parameters
        return names

    return notebook


def test_a_first_model_reaches_the_board_beside_the_baselines(run):
    names = run("first-model", EPOCHS=1)
    assert names["final"].skill.value > 0.2
    assert all(word in names["printed"] for word in ("mynet", "self-reported", "unet"))


def test_a_network_from_a_plain_loop_is_scored(run):
    assert run("training-loop", EPOCHS=1)["result"].skill.value > 0.2


@pytest.mark.exhaustive
def test_the_skilful_network_crashes_and_one_trained_through_remedies_lasts(run, lite):
    shutil.copytree(lite.location, named_location("climsim-lite"))
    names = run("blow-up", DAYS=7)
    assert names["crash"].days_survived < names["run"].days_survived == 7
    assert names["error"].model < names["error"].climatology
    assert abs(names["result"].skill.value - names["plain"].skill.value) < 0.05


def test_the_made_up_run_has_an_upward_flux_that_a_network_learns(run):
    names = run("own-simulation", DAYS=20, EPOCHS=3)
    assert names["coarse"].OMEGAQ_Flux.mean() < 0
    assert names["result"].skill.value > 0.2


@pytest.mark.parametrize("name", sorted(path.stem for path in TUTORIALS.glob("*.ipynb")))
def test_the_manual_shows_the_notebook_as_it_is_now(name):
    page = (TUTORIALS / f"{name}.md").read_text(encoding="utf-8")
    lines = [line.strip() for cell in cells(name) for line in cell["source"]]
    assert [line for line in lines if line not in page] == [], "run `make examples`"
