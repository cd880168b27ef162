"""The sections of a result that judge a model's distribution, and not only its mean."""

from typing import Literal

from pydantic import Field

from subgridbench.documents import Document

Number = float | None
Curve = list[Number]
Members = Literal["independent", "dependent"]


class CrpsSums(Document):
    model: Curve = Field(description="The weighted CRPS in each block of time.")
    climatology: list[float] = Field(description="The same for the training mean profile.")
    weight: float = Field(description="The sum of the weights, over all blocks.")


class CrpsSkill(Document):
    """The mean over the target groups of 1 - CRPS / climatology's.

    The CRPS of a single prediction is its absolute error.
    """

    value: float
    low: Number = None
    high: Number = None
    variables: dict[str, float] = Field(description="The same for each target.")
    sums: dict[str, CrpsSums] = {}


class Coverage(Document):
    """How often the truth lies between the k-th lowest and k-th highest member, for a few k."""

    expected: list[float] = Field(description="Of a calibrated ensemble with this many members.")
    observed: list[float]


class BySpread(Document):
    """Values in classes of spread, in which a calibrated ensemble's error equals its spread."""

    share: list[float]
    spread: Curve = Field(description="Null in an empty class.")
    error: Curve


class Calibration(Document):
    rank_histogram: list[float] = Field(
        description="The weighted share of true values that exceed 0, 1, ... of the members."
    )
    coverage: Coverage
    by_spread: BySpread
    variogram_score: Number = Field(None, description="Of order 0.5. Null for a scalar.")
    variogram_skill: Number = Field(None, description="1 - that score / climatology's.")


class Ensemble(Document):
    """Each single number is a mean over the target groups, like the skill."""

    members: Members = Field(
        description="Only independent members are scored as if there were infinitely many."
    )
    skill_sample_mean: Number = Field(None, description="Of the mean of just these members.")
    skill_one_draw: Number = Field(None, description="Of a single member, which a host gets.")
    spread_error_ratio: Number = None
    variogram_skill: Number = None
    variables: dict[str, Calibration] = {}
