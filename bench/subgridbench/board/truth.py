"""What a result says about the dataset alone, and so must share with every other result on it."""

from typing import Any

import numpy as np

from subgridbench.board.agreement import OFFLINE_TOLERANCE, Key, flatten
from subgridbench.results.result import Result
from subgridbench.results.sections import Scores
from subgridbench.scoring.skill import is_resampled

Truth = dict[Key, Any]


def _variance(scores: Scores) -> float | None:
    """The truth's, from 1 - R2 = RMSE^2 / variance. None where rounding would decide it."""
    if scores.r2 is None or scores.rmse is None or scores.r2 > 1 - 1e-8:
        return None
    return scores.rmse * scores.rmse / (1 - scores.r2)


def truth_of(result: Result) -> Truth:
    """A figure that this result cannot give is left out."""

    def of(table: dict[str, Any]) -> dict[str, Any]:
        return {
            name: {"rmse^2 / (1 - r2)": _variance(scores)}
            | scores.model_dump(include={"sign_reference", "climatology_rmse"})
            for name, scores in table.items()
        }

    data: dict[str, Any] = {
        "dataset": result.dataset.model_dump(include={"task", "samples", "simulated", "levels"})
    }
    if result.bootstrap:
        sums = {name: {"variance": own.variance} for name, own in result.bootstrap.sums.items()}
        data["bootstrap"] = {"block_days": result.bootstrap.block_days, "sums": sums}
        data["variables"] = of(result.variables)
        data["regime names"] = {family: sorted(each) for family, each in result.regimes.items()}
        if not is_resampled(result):  # some families came after the first release
            data["regime families"] = sorted(result.regimes)
        data["regimes"] = {
            family: {n: {"samples": r.samples} | of(r.variables) for n, r in regimes.items()}
            for family, regimes in result.regimes.items()
        }
    if result.crps_skill:
        sums = {n: own.model_dump(exclude={"model"}) for n, own in result.crps_skill.sums.items()}
        data["crps_skill"] = {"sums": sums}
    if result.over_persistence:
        data["over_persistence"] = {"errors": result.over_persistence.errors}
    if result.skill.value is not None:
        data["targets"] = sorted(result.variables)
        data["undefined r2"] = {
            family: sorted(
                f"{name}.{variable}"
                for name, regime in regimes.items()
                for variable, scores in regime.variables.items()
                if scores.r2 is None
            )
            for family, regimes in result.regimes.items()
        }
    return {key: value for key, value in flatten(data) if value is not None}


def disagreements(own: Truth, other: Truth) -> list[str]:
    """The names of the figures that both give, and that differ."""
    return [".".join(key) for key in own if key in other and not _close(own[key], other[key])]


def _close(a: Any, b: Any) -> bool:
    if a == b:
        return True
    first, second = np.asarray(a), np.asarray(b)
    numbers = first.dtype.kind == second.dtype.kind == "f" and first.shape == second.shape
    return numbers and np.allclose(first, second, rtol=OFFLINE_TOLERANCE, atol=0)
