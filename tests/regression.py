"""Scores that release ef55ef7 gave, which later code must still give.

`python tests/regression.py RESULT NAME` stores those of a result file under tests/formats/.
"""

import json
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "formats" / "scores-ef55ef7"
_KEPT = {
    "model": ("sha256", "parameters"),
    "dataset": ("fingerprint", "samples", "track"),
    "skill": ("value", "low", "high"),
    "stability": ("verdict", "test", "days"),
}
_COUPLED = ("days_survived", "rmse", "drift", "mean_precipitation", "budgets", "latitudes")


def scores(result):
    kept = {part: {key: result[part][key] for key in keys} for part, keys in _KEPT.items()}
    kept["r2"] = {name: own["r2"] for name, own in result["variables"].items()}
    kept["growth_rate"] = result["stability"]["response"]["growth_rate"]
    if coupled := result["stability"].get("coupled"):
        kept["coupled"] = {key: coupled[key] for key in _COUPLED}
    return dict(_flat(kept, ""))


def _flat(value, path):
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat(part, f"{path}.{key}".lstrip("."))
    else:
        yield path, value


def assert_as_released(result, name, rel):
    """`rel` allows for another processor's rounding."""
    released = json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))
    numbers = {k: pytest.approx(x, rel=rel, abs=0) for k, x in released.items() if type(x) is float}
    assert scores(result) == released | numbers


if __name__ == "__main__":
    found = scores(json.loads(Path(sys.argv[1]).read_text(encoding="utf-8")))
    (FOLDER / f"{sys.argv[2]}.json").write_text(json.dumps(found, indent=0) + "\n")
