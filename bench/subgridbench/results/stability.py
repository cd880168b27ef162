"""The `stability` section of a result: the single-column tests and their verdict."""

from typing import Literal

from pydantic import Field

from subgridbench.documents import Document
from subgridbench.results.coupled import Coupled
from subgridbench.results.sections import Curve, Number

Cause = Literal["not finite", "too low", "too high"]
Test = Literal["forced", "held"]
Verdict = Literal["stable", "unstable", "inconclusive"]


class FailurePlace(Document):
    variable: str
    level: int = Field(description="Counted from 0 at the top.")
    cause: Cause


class FirstFailure(FailurePlace):
    day: float


class FailureCount(FailurePlace):
    columns: int


class Failures(Document):
    count: int
    first: FirstFailure | None = None
    median_day: Number = None
    where: list[FailureCount] = []
    by_regime: dict[str, dict[str, int]] = {}


class Example(Document):
    """The column nearest the equator, as (lead, level); null once it has failed."""

    latitude: float
    lead_days: list[float]
    truth: dict[str, list[Curve]]
    model: dict[str, list[Curve]]


class Rollout(Document):
    """Curves are by contender: model, zero, mean_tendency, persistence and climatology."""

    split: str
    days: float
    steps: int
    columns: int
    survival: float
    bounds: dict[str, tuple[float, float]]
    lead_days: list[float]
    survival_by_lead: dict[str, list[float]]
    mad_by_lead: dict[str, dict[str, list[float]]]
    final_mad: dict[str, float] = Field(description="In training deviations, over all variables.")
    mad_64_steps: dict[str, float] | None
    final_bias: dict[str, list[float]] | None = Field(description="By level, over survivors.")
    failures: Failures
    example: Example
    reasons: dict[str, str] = {}


class Response(Document):
    method: Literal["autograd", "finite differences"]
    columns: int
    growth_rate: Number = Field(None, description="1/day: the median column's leading one.")
    growth_rate_max: Number = None
    growth_rate_of_mean: Number = Field(None, description="Of the mean Jacobian.")
    spectral_radius: Number = Field(None, description="Of one step, in the median column.")
    spectral_radius_max: Number = None
    spectrum: list[tuple[float, float]] = Field([], description="Of the mean Jacobian, in 1/day.")
    matrix_variables: list[str] = []
    matrix: list[list[float]] = Field(
        [], description="The mean Jacobian in 1/day, with each value in its training deviations."
    )
    reason: str | None = None


def decisive(forced: Rollout | None, held: Rollout) -> tuple[Test, Rollout]:
    """The test behind the verdict, and its rollout: the forced one, or on snapshots the held."""
    return ("forced", forced) if forced else ("held", held)


class Stability(Document):
    test: Test = Field(description="The rollout behind the verdict.")
    days: float
    survival: float
    verdict: Verdict
    ground: str
    forced: Rollout | None = None
    held: Rollout
    response: Response
    coupled: Coupled | None = None
    reasons: dict[str, str] = {}

    @property
    def decisive(self) -> Rollout:
        """The rollout behind the verdict."""
        return decisive(self.forced, self.held)[1]
