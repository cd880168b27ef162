"""A host in another package, made from the manual's example."""

import json
import re
import subprocess
import sys
from pathlib import Path

from subgridbench.coupled import registry

PAGE = (Path(__file__).parents[2] / "docs/new-host.md").read_text(encoding="utf-8")
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL))


def test_an_installed_host_of_another_task_gets_a_whole_scorecard(tmp_path, monkeypatch, cli):
    assert len(BLOCKS["python"].splitlines()) < 100
    (package := tmp_path / "package").mkdir()
    (package / "column_host.py").write_text(BLOCKS["python"])
    (package / "pyproject.toml").write_text(BLOCKS["toml"])
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", tmp_path / "site"]
    subprocess.run([*install, package], check=True, capture_output=True)
    monkeypatch.syspath_prepend(tmp_path / "site")
    monkeypatch.setattr(registry, "_installed", registry.cache(registry._installed.__wrapped__))
    monkeypatch.chdir(tmp_path)

    code, out, err = cli(*BLOCKS["sh"].split()[1:], "--json", "--fields", "fields.nc")
    assert code == 0, err
    online = json.loads(out)["online"]
    assert (online["host"], list(online["groups"])) == ("forced-columns", ["temperature", "vapour"])
    assert [run["days_survived"] for run in online["runs"]] == [30] * 3
    assert 0 < online["skill"]["low"] < online["skill"]["value"] < 1
    assert set(online["checks"]) == {"weather", "response", "offline_skill"}
    assert "Errors of the mean climate" in Path("report.html").read_text(encoding="utf-8")
