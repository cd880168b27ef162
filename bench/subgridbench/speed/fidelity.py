"""Whether a faster way of running a model keeps its skill."""

import statistics
from dataclasses import dataclass
from typing import Self

import torch

from subgridbench.speed.report import SKILL_TOLERANCE
from subgridbench.speed.sample import Sample

_SEEDS = 8
_DEVIATIONS = 5  # of a spread that is itself estimated from so few seeds


@dataclass(frozen=True)
class Fidelity:
    """The model's own skill, and how far from it a variant's may be.

    Another batch size or back end gives a random model other noise, so its skill is a mean over
    seeds and the tolerance allows for their spread.
    """

    skill: float | None
    tolerance: float = SKILL_TOLERANCE

    @classmethod
    def of(cls, sample: Sample, size: int) -> Self:
        model = sample.model
        one, other = (model(sample.inputs(size)) for _ in range(2))
        is_random = not all(torch.equal(one[name], other[name]) for name in one)
        found = [sample.skill(model, size, seed) for seed in range(_SEEDS if is_random else 1)]
        skills = [skill for skill in found if skill is not None]
        if len(skills) < len(found):
            return cls(None)
        spread = statistics.stdev(skills) if is_random else 0.0
        return cls(statistics.fmean(skills), SKILL_TOLERANCE + _DEVIATIONS * spread)

    def holds(self, skill: float | None) -> bool | None:
        """None if the model's own skill is undefined."""
        if self.skill is None:
            return None
        return skill is not None and abs(skill - self.skill) <= self.tolerance
