"""What the choice of a training seed adds to the uncertainty of a score."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from subgridbench.data.pins import pins
from subgridbench.documents import Document, read_json
from subgridbench.locations import content
from subgridbench.results.result import Result
from subgridbench.scoring.bootstrap import Array

FORMAT_VERSION = 1
SPREAD_FILE = "seeds.json"

Bounds = tuple[float, float]

# Enough for two sets of five seeds. Importing SciPy would add a third to the time of `board show`.
_STUDENT = (
    12.706204736174694, 4.302652729749462, 3.1824463052837078, 2.7764451051977934,
    2.5705818356363146, 2.4469118511449786, 2.364624251592784, 2.306004135204166,
)  # fmt: skip


@dataclass(frozen=True)
class Scatter:
    """How uncertain a mean over seeds is. Both fields may be arrays, of several scores."""

    variance: Array | float = 0.0
    """Of the mean. One seed shows none."""
    count: Array | int = 1

    @classmethod
    def of(cls, values: Sequence[float | None]) -> "Scatter":
        if len(values) < 2 or None in values:
            return cls()
        return cls(float(np.var(np.array(values), ddof=1)) / len(values), len(values))

    def reach(self, other: "Scatter | None" = None) -> Array:
        """Half of the 95 % interval of the mean (Student's), or of a difference (Welch's)."""
        both = (self, other or Scatter())
        total = np.asarray(both[0].variance + both[1].variance)
        shares = sum(
            (each.variance / np.where(total > 0, total, 1)) ** 2 / np.maximum(each.count - 1, 1)
            for each in both
        )
        freedom = np.floor(0.5 + 1 / np.where(total > 0, shares, 1))
        return np.asarray(student(freedom) * np.sqrt(total))


def student(freedom: Array) -> Array:
    """The 97.5th percentile of Student's t."""
    if np.isin(freedom, range(1, len(_STUDENT) + 1)).all():
        return np.asarray(np.take(_STUDENT, np.asarray(freedom, int) - 1))
    from scipy.special import stdtrit

    return np.asarray(stdtrit(freedom, 0.975))


def skill_scatter(result: Result) -> Scatter:
    return Scatter.of([seed.skill for seed in result.seeds])


def r2_scatter(result: Result, name: str) -> Scatter:
    return Scatter.of([seed.r2.get(name) for seed in result.seeds])


def widened(
    value: float, bounds: Bounds | None, reach: Array, limits: Bounds = (-np.inf, 1.0)
) -> Bounds | None:
    """An interval over test times, with the seeds' `reach` added to each side in quadrature.

    A side goes at most half of the way to a limit, so one wild seed cannot lift it to a perfect
    score.
    """
    if bounds is None or not reach:
        return bounds
    below, above = np.hypot(np.subtract(bounds, value), reach)
    least, most = np.add(bounds, limits) / 2
    return float(max(value - below, least)), float(min(value + above, most))


class DatasetSeeds(Document):
    fingerprint: str
    skills: dict[str, list[float]]
    """On test, of each baseline's seeds."""


class BaselineSeeds(Document):
    """leaderboard/seeds.json, which the rebuild of the shipped board writes."""

    format_version: int = FORMAT_VERSION
    datasets: dict[str, DatasetSeeds] = {}

    def to_json(self) -> str:
        return json.dumps(self.model_dump(), indent=1) + "\n"


@cache
def baseline_seeds() -> BaselineSeeds:
    return read_json(content("leaderboard") / SPREAD_FILE, BaselineSeeds)


def seed_spread(fingerprint: str, results: Iterable[Result] = ()) -> float | None:
    """The widest range of skill over one baseline's seeds, which one seed must lead by to win.

    On a dataset without shipped baselines, the sets of seeds among `results` stand in for them.
    A named dataset that has neither takes the smallest spread of the others.
    """
    same = (result for result in results if result.dataset.fingerprint == fingerprint)
    return spread_among(fingerprint, ([seed.skill for seed in each.seeds] for each in same))


def spread_among(fingerprint: str, seeds: Iterable[Sequence[float | None]]) -> float | None:
    """The same, from the skills of each result's seeds."""
    known = (d for d in baseline_seeds().datasets.values() if d.fingerprint == fingerprint)
    sets = [skills for dataset in known for skills in dataset.skills.values()] or [
        [skill for skill in skills if skill is not None] for skills in seeds
    ]
    if (own := _widest(sets)) is not None:
        return own
    if all(pin.fingerprint != fingerprint for pin in pins().values()):
        return None
    others = (_widest(each.skills.values()) for each in baseline_seeds().datasets.values())
    return min(filter(None, others), default=None)


def _widest(sets: Iterable[Sequence[float]]) -> float | None:
    return max((max(skills) - min(skills) for skills in sets if len(skills) > 1), default=None)
