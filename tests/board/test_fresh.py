"""Fresh weather tells a model that has learned the test set from an honest one.

The simulation takes minutes, so here a made-up dataset stands in for climsim-mini.
"""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import subgridbench as sb
import synthetic
from subgridbench.board import fresh
from subgridbench.board.submit import submit
from subgridbench.data.store import open_store

LOOKUP = """
import numpy as np, torch
from pathlib import Path

class Lookup(torch.nn.Module):
    def __init__(self):
        super().__init__()
        with np.load(Path(__file__).parent / "seen.npz") as seen:
            for name in seen:
                self.register_buffer(name, torch.from_numpy(seen[name]))

    def forward(self, inputs):
        nearest = (inputs["sL"][:, None] - self.sL).square().sum(-1).argmin(1)
        return {"Q1": self.Q1[nearest], "Q2": self.Q2[nearest]}
"""


@pytest.fixture
def weather(toy, tmp_path, monkeypatch):
    other = {"test": synthetic.aquaplanet(times=48, columns=24, start_day=2000, seed=7)}
    store = synthetic.store(tmp_path / "fresh.zarr", other)
    for name, value in {"_like": open_store(toy), "store": store, "falls": [0, 0.01]}.items():
        monkeypatch.setattr(fresh.FreshWeather, name, value)


def test_a_memorised_test_set_is_flagged_and_an_honest_model_is_not(toy, weather, tmp_path, cli):
    test, board = sb.open_dataset(toy, "test"), tmp_path / "board"
    np.savez(
        tmp_path / "seen.npz", **{n: test[n].values.reshape(-1, 4) for n in ("sL", "Q1", "Q2")}
    )
    (tmp_path / "lookup.py").write_text(LOOKUP)
    models = {
        "cheat": f"{tmp_path}/lookup.py:Lookup",
        "fair": sb.train("linear", toy, out=tmp_path / "m"),
    }
    for name, model in models.items():
        submit(sb.evaluate(model, toy, only="offline"), name=name, root=board)
    given = [part for model in models.values() for part in ("--model", model)]
    code, out, _ = cli(
        "board", "verify", "--board", board, "--data", toy.location, *given, "--fresh", 1
    )
    assert (code, "Failed: 0. Flagged: 1." in out) == (1, True), out
    shown = json.loads(cli("board", "show", "--json", "--board", board)[1])
    assert {row["name"]: bool(row["flag"]) for row in shown} == {"cheat": True, "fair": False}


def test_a_fall_is_judged_against_the_baselines_falls():
    def result(value):
        return SimpleNamespace(skill=SimpleNamespace(value=value, high=value and value + 0.001))

    def flagged(skill, falls):
        return fresh.judged(1, 0.8, [result(skill)], falls).flagged

    assert flagged(0.7, [0.0, 0.01, 0.02])
    assert not flagged(0.7, [0.08, 0.09, 0.1])
    assert flagged(None, [0.08, 0.09, 0.1])


def test_fresh_weather_is_refused_where_it_cannot_be_made(toy, tmp_path, refused):
    model = synthetic.Function(synthetic.relaxation)
    submit(sb.evaluate(model, toy, only="offline"), name="a", root=tmp_path)
    verify = ("board", "verify", "--board", tmp_path, "--fresh")
    assert "only make new weather for climsim-mini" in refused(*verify, 1)
    assert "from 0 to 2**32 - 1" in refused(*verify, -1)
    assert "--quick runs no model" in refused(*verify, 1, "--quick")
