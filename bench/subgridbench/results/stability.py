"""The `stability` section of a result: the single-column tests and their verdict."""

from typing import Literal

from pydantic import Field

from subgridbench.documents import Document
from subgridbench.results.coupled import Coupled
from subgridbench.results.sections import Curve, Number

Cause = Literal["not finite", "too low", "too high"]
Test = Literal["forced", "held"]
Verdict = Literal["stable", "unstable", "inconclusive"]
Symptom = Literal["not finite", "twins diverge", "runs away", "lives on added water"]

RULE = 2
"""The present rule for the verdict. Rule 1 had no floor on water and judged by survival alone."""
_FALSE_ALARMS = "This test also fails some networks that survive a coupled run."
HOST_SPLIT = "host"
"""The `split` of a forced rollout whose columns the dataset's host made."""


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


class BlowUpPlace(Document):
    symptom: Symptom
    variable: str
    level: int = Field(description="Counted from 0 at the top.")
    pressure: float = Field(description="Of that level over a surface at 1000 hPa, in hPa.")
    columns: int
    first_day: float
    median_day: float


class BlowUp(Document):
    """The columns in which an error fed itself. Each counts once, by its first symptom."""

    test: Literal["forced", "held", "balanced"]
    days: float
    columns: int
    count: int
    share: float
    low: float = Field(description="With `high`, the 95 % Wilson interval of the share.")
    high: float
    where: list[BlowUpPlace] = Field([], description="The commonest first.")
    share_by_lead: list[float] = Field([], description="At the test's `lead_days`.")


class Drift(Document):
    """The error at the end of a rollout, beside that of the climatology baseline."""

    units: str = Field(description="K, g/kg or m/s.")
    model: float = Field(description="The mass-weighted mean absolute error.")
    climatology: float
    model_bias: float = Field(description="The same mean with its sign.")
    climatology_bias: float


class Water(Document):
    """What the floor on water added, in mm/day, while the model's columns survived."""

    added: float
    climatology: float = Field(description="What it added under the climatology baseline.")
    rain: Number = Field(description="The reference simulation's; null if the dataset has none.")


class Balanced(Document):
    """A perturbation's growth in columns whose forcing cancels the model's own tendencies."""

    blow_up: BlowUp
    lead_days: list[float]
    twin_distance: list[float] = Field(description="As in a rollout.")


class Waves(Document):
    """The model's response, coupled to linear gravity waves (Brenowitz et al. 2020)."""

    growth_rate: Number = Field(None, description="1/day: the largest among modes over 5 m/s.")
    phase_speed: Number = Field(None, description="Of that mode, in m/s.")
    wavelength: Number = Field(None, description="Of that mode, in km.")
    latitude: Number = Field(None, description="The base state is the mean equatorward of this.")
    modes: list[tuple[float, float]] = Field(
        [], description="Phase speed and growth rate of the fastest-growing mode at each speed."
    )
    reason: str | None = None


class Example(Document):
    """The column nearest the equator, as (lead, level); null once it has failed."""

    latitude: float
    lead_days: list[float]
    truth: dict[str, list[Curve]]
    model: dict[str, list[Curve]]


class Rollout(Document):
    """Curves are in SI units, by contender.

    `model`, `zero` (no physics) and `mean_tendency` (the baseline climatology) are stepped through
    the forcing. `persistence` is the first state, and `climatology` the training mean of the state.
    """

    split: str
    days: float
    steps: int
    columns: int
    survival: float = Field(description="The share of columns that stay in the physical range.")
    survival_interval: tuple[float, float] | None = Field(None, description="95 %, by Wilson.")
    blow_up: BlowUp | None = None
    twin_distance: list[float] | None = Field(
        None, description="The median column's greatest so far, as a share of the limit, up to 1."
    )
    drift: dict[str, Drift] = {}
    water: Water | None = None
    bounds: dict[str, tuple[float, float]]
    lead_days: list[float]
    survival_by_lead: dict[str, list[float]]
    mad_by_lead: dict[str, dict[str, list[float]]]
    final_mad: dict[str, float] = Field(
        description="In training standard deviations, averaged over the variables."
    )
    mad_64_steps: dict[str, float] | None = Field(
        description="Over the first 64 steps, as in Brenowitz and Bretherton (2018)."
    )
    final_bias: dict[str, list[float]] | None = Field(description="By level, over survivors.")
    failures: Failures
    example: Example
    reasons: dict[str, str] = {}


class Response(Document):
    method: Literal["autograd", "finite differences"]
    method_reason: str | None = Field(None, description="Why autograd was not used.")
    columns: int
    growth_rate: Number = Field(None, description="1/day: the median column's leading one.")
    growth_rate_max: Number = None
    growth_rate_of_mean: Number = Field(None, description="Of the mean Jacobian.")
    spectral_radius: Number = Field(None, description="Of one step, in the median column.")
    spectral_radius_max: Number = None
    spectrum: list[tuple[float, float]] = Field([], description="Of the mean Jacobian, in 1/day.")
    matrix_variables: list[str] = []
    matrix: list[list[float]] = Field(
        [],
        description="The mean Jacobian in 1/day, with each value in training standard deviations.",
    )
    reason: str | None = None


def decisive(forced: Rollout | None, held: Rollout) -> tuple[Test, Rollout]:
    """The main test and its rollout: the forced one, or on snapshots the held one."""
    return ("forced", forced) if forced else ("held", held)


class Stability(Document):
    rule: int = Field(1, description="The rule that made the verdict. The present one is 2.")
    masked: bool = Field(False, description="Whether the masks of a host's coupler were applied.")
    test: Test = Field(description="The rollout behind the survival, the drift and the water.")
    days: float
    survival: float
    verdict: Verdict
    ground: str = Field(description="What happened, where and when, in one sentence.")
    blow_up: BlowUp | None = Field(None, description="That of the test behind the verdict.")
    drift: dict[str, Drift] = {}
    water: Water | None = None
    forced: Rollout | None = None
    held: Rollout
    balanced: Balanced | None = None
    response: Response
    waves: Waves | None = None
    coupled: Coupled | None = None
    reasons: dict[str, str] = {}

    @property
    def reason(self) -> str:
        """The ground of the verdict, with what a reader must know of the rule that made it."""
        if self.rule < RULE:
            return f"under the earlier rule, {self.ground}"
        doubtful = self.verdict == "unstable" and self.blow_up and self.blow_up.test == "balanced"
        return f"{self.ground} {_FALSE_ALARMS}" if doubtful else self.ground

    @property
    def decisive(self) -> Rollout:
        """The rollout behind the survival, the drift and the water."""
        return decisive(self.forced, self.held)[1]
