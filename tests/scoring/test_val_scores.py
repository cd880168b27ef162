"""The baselines' stored scores on val. `python -m scripts.board.val_scores` writes them."""

import re

import pytest

import subgridbench as sb
from subgridbench.locations import content
from subgridbench.report.val_table import val_table
from subgridbench.scoring.val_scores import val_scores


def test_every_shipped_baseline_has_val_scores():
    shipped = [path.parts[-4:] for path in content("baselines").glob("*/trained/*/*")]
    places = {f"{data}/{track}/{name}" for name, _, data, track in shipped}
    assert places
    unscored = places - set(val_scores().baselines)
    assert {place.rpartition("/")[2] for place in unscored} == {"host-physics"}  # it needs a host


def test_a_result_on_val_is_shown_among_the_baselines(cli, tmp_path):
    options = "--data", "aquaplanet-mini", "--only", "offline", "--split", "val"
    _, out, _ = cli("evaluate", "linear", *options, "--out", tmp_path / "val.json")
    result = sb.Result.load(tmp_path / "val.json")
    stored = val_scores().baselines["aquaplanet-mini/standard/linear"]
    assert stored.sha256 == result.model.sha256
    expected = pytest.approx((result.skill.value, result.crps_skill.value), abs=1e-4)
    assert (stored.skill, stored.crps_skill) == expected
    assert re.search(r"baselines on val.*\nmlp .*\nthis model .*\nclimatology ", out, re.DOTALL)
    result.dataset.split = "test"
    assert val_table(result).rows == []
