"""Models whose verdict is known, on every task, with a long record and on snapshots.

The controls that come nearest to a threshold always run, and the rest with --exhaustive.
"""

import runpy
from functools import cache
from pathlib import Path

import pytest

from cases import sampled

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts/studies/stability_controls.py"))
SLOWEST = [f"climatology + runaway in {what} at one level, 5 days" for what in ("heat", "vapour")]
MISSED = ("climsim-mini", "val", "network + runaway in vapour at one level, 5 days")
bench = cache(SCRIPT["Bench"])


def cases():
    for data in SCRIPT["DATASETS"]:
        every = [control.name for control in SCRIPT["controls"](1, data)]
        for split in ("test", "val"):
            names = [SLOWEST[1], "climatology - 1 K/day"]
            if data == "climsim-mini":  # nine times as many steps as the others
                names = SLOWEST[1:]
            elif (data, split) == ("aquaplanet-mini", "test"):
                names = [name for name in every if "runaway" not in name or name in SLOWEST]
            always = [(data, split, name) for name in names]
            yield from sampled(((data, split, name) for name in every), always)


@pytest.mark.parametrize(("data", "split", "name"), list(cases()))
def test_a_control_gets_its_verdict(data, split, name):
    own = bench(data, split)
    (control,) = (each for each in SCRIPT["controls"](own.time_step, data) if each.name == name)
    word, ground, _ = own.judge(control)
    if (data, split, name) == MISSED and word == "inconclusive":
        pytest.xfail("a known miss of the balanced test: see Controls in docs/stability.md")
    assert word in own.allowed(control), ground
