"""A task in another package, made from the manual's example."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import subgridbench as sb
from subgridbench import tasks

PAGE = (Path(__file__).parents[2] / "docs/new-task.md").read_text(encoding="utf-8")
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL))


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder of installed packages, for this test alone."""
    (folder := tmp_path / "site").mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.chdir(tmp_path)
    tasks._installed.cache_clear()
    yield folder
    tasks._installed.cache_clear()
    sys.modules.pop("radiation_task", None)


def test_an_installed_task_is_imported_trained_on_and_evaluated(site, tmp_path, cli):
    (package := tmp_path / "package").mkdir()
    (package / "radiation_task.py").write_text(BLOCKS["python"])
    (package / "pyproject.toml").write_text(BLOCKS["toml"])
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", site, package]
    subprocess.run(install, check=True, capture_output=True)

    random, axes = np.random.default_rng(0), ("time", "ncol", "lev")
    warm, sun = random.normal(size=(120, 8, 3)), random.uniform(0, 1000, (120, 8))
    xr.Dataset(
        {
            "T": (axes, 270 + warm, {"units": "K"}),
            "SOLIN": (axes[:2], sun, {"units": "W/m2"}),
            "QRAD": (axes, sun[..., None] / 500 - 1 - warm, {"units": "K/day"}),
            "lat": ("ncol", np.linspace(-60, 60, 8), {"units": "degrees_north"}),
        },
        {
            "time": ("time", 3.0 * np.arange(120), {"units": "hours since 2000-01-01"}),
            "lev": ("lev", [200.0, 500.0, 850.0], {"units": "hPa"}),
        },
    ).to_netcdf("run.nc")
    Path("map.yaml").write_text(BLOCKS["yaml"])
    extras = ([], ["--epochs", "15"], ["--json", "--report", "report.html"])
    for line, extra in zip(BLOCKS["sh"].splitlines(), extras, strict=True):
        code, out, err = cli(*line.split()[1:], *extra)
        assert code == 0, err
    result = json.loads(out)
    assert result["dataset"]["task"] == "radiation"
    assert result["skill"]["value"] > 0.8
    assert result["stability"]["response"]["growth_rate"] < 0  # the heating damps T


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("import no_such_module", "No module named 'no_such_module'"),
        ("TASK = 3", "must be a subgridbench.Task"),
        (BLOCKS["python"].replace('"radiation"', '"climsim"'), "already named 'climsim'"),
        (BLOCKS["python"].replace('("T", "SOLIN")', '("T", "Q")'), "uses Q"),
    ],
    ids=["import", "type", "name", "variable"],
)
def test_a_broken_task_is_named_with_its_cause_and_stops_no_other(site, code, cause):
    (site / "radiation_task.py").write_text(code)
    (record := site / "radiation_task-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Name: radiation-task\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(f"[{tasks.GROUP}]\nradiation = radiation_task:TASK\n")
    with pytest.raises(sb.UserError, match=cause):
        tasks.get_task("radiation")
    assert tasks.all_tasks()["climsim"].paper.startswith("Hu")
