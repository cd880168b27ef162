"""The verdicts of docs/claims.md follow from the figures."""

import runpy
from pathlib import Path

import pytest

import subgridbench as sb
from scripts.manual import online_claims

Claim = runpy.run_path(str(Path(__file__).parents[2] / "scripts/manual/claims_page.py"))["Claim"]


@pytest.mark.parametrize(
    ("changes", "expected", "words"),
    [
        ((1.0, 1.1, 1.2), 1, "agrees"),
        ((-1.0, -1.1, -1.2), -1, "agrees"),
        ((1.0, 1.1, 1.2), -1, "**disagrees**"),
        ((1.0, 1.1, 1.2), 0, "**disagrees**"),
        ((0.0, 0.0, 0.0), 1, "**disagrees**"),
        ((-1.0, 0.5, 1.0), 0, "consistent"),
        ((-1.0, 0.5, 1.0), 1, "not shown"),
        ((0.1, 0.2, 5.0), 1, "not shown; every seed goes with it"),
        ((0.1, 0.2, 5.0), -1, "not shown; every seed goes against it"),
    ],
)
def test_a_verdict_follows_from_the_interval(changes, expected, words):
    result = sb.Result.load(Path(__file__).parents[1] / "formats/result-1.json")

    def with_skill(value):
        return result.model_copy(update={"skill": result.skill.model_copy(update={"value": value})})

    sides = [with_skill(2 + change) for change in changes], [with_skill(2.0)] * 3
    cells = Claim("", "", *sides, "figure", lambda r: r.skill.value, expected).cells()
    assert cells[-1] == words
    assert "(simulated)" in cells[2]


def test_a_measure_with_its_own_interval_is_judged_on_the_far_ends():
    own = {"model": (0.9, 0.8, 0.95), "reference": (0.0, -0.2, 0.1)}
    gain = Claim("", "", ["model"], ["reference"], "R²", own.get).gain
    assert (gain.gain, gain.low, gain.high) == pytest.approx((0.9, 0.7, 1.15))


def test_the_pages_online_claims_are_those_of_the_board():
    assert online_claims.PAGE.read_text("utf-8").endswith(online_claims.online_section())
