"""Entries for the tests of the board."""

import json
from pathlib import Path

import numpy as np

import subgridbench as sb
from subgridbench.board.entry import Entry, write_entry
from subgridbench.scoring.bootstrap import interval
from subgridbench.scoring.skill import r2_and_draws, skill_of


def put(root, result, name, **card):
    return write_entry(Entry(name=name, card=card, result=result), root)


def edit(file, change):
    """Apply `change` to the result within an entry's file."""
    data = json.loads(Path(file).read_text())
    change(data["result"])
    Path(file).write_text(json.dumps(data))


def scale_errors(result, factors):
    """Scale the squared errors of each block, and all that follows from them, in place."""
    r2, ratios = {}, {}
    for name, sums in result["bootstrap"]["sums"].items():
        before, scores = sum(sums["error"]), result["variables"][name]
        sums["error"] = (np.array(sums["error"]) * factors).tolist()
        r2[name] = r2_and_draws(**sums, method=result["bootstrap"].get("method", "resampled"))
        ratios[name] = sum(sums["error"]) / before
        scores["intervals"]["r2"] = interval(r2[name][1:])
    regimes = [regime for family in result["regimes"].values() for regime in family.values()]
    for table in (result["variables"], *(r["variables"] for r in regimes if r["samples"])):
        for name, scores in table.items():
            scores["r2"] = 1 - (1 - scores["r2"]) * ratios[name]
            if scores.get("r2_vs_climatology") is not None:
                scores["r2_vs_climatology"] = 1 - (1 - scores["r2_vs_climatology"]) * ratios[name]
            for metric in ("rmse", "mae", "bias"):
                scores[metric] *= ratios[name] ** 0.5
    for regime in regimes:
        if (regime.get("skill") or {}).get("value") is not None:
            own = {
                name: scores["r2_vs_climatology"] for name, scores in regime["variables"].items()
            }
            regime["skill"] = {"value": float(skill_of(result["skill"]["groups"], own))}
    skill = skill_of(result["skill"]["groups"], r2)
    low, high = interval(skill[1:])
    result["skill"] |= {"value": skill[0], "low": low, "high": high}


def with_errors(result, factors):
    data = result.to_dict()
    scale_errors(data, factors)
    return sb.Result.model_validate(data)
