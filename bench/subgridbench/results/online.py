"""The `online` section of a result: the runs of a protocol, and the climate that they made.

`runs` holds what was measured. Everything else follows from it and from the offline skill, by
`subgridbench.coupled.scorecard.scorecard`. Errors are in each variable's own units.
"""

from typing import Literal

from pydantic import Field

from subgridbench.documents import Document
from subgridbench.results.coupled import CoupledFailure
from subgridbench.results.sections import Number

ProtocolName = Literal["month", "year"]


class ErrorSums(Document):
    """The error of one variable's zonal and time mean, over one period."""

    squared: list[float] = Field(
        description="Each latitude's part in the mean squared error. Their sum is the whole."
    )
    climatology: float = Field(description="The RMSE of the climatology run.")
    noise_floor: float = Field(description="The RMSE that a perfect model would have by chance.")
    resampled: list[float] = Field(
        [], description="The RMSE against each of several references that are just as likely."
    )


class Pair(Document):
    model: float
    reference: float


class RainSums(Document):
    """Means over area and time, in mm/day, of the rain that is reported and the water removed."""

    reported: float
    removed: float
    reported_squared: float
    removed_squared: float
    product: float


class RunSums(Document):
    """What a run that lasted adds to the scores."""

    errors: dict[str, ErrorSums]
    months: dict[str, list[float]] = Field(
        {}, description="In a year, the RMSE of each month's mean, by variable."
    )
    weather: dict[str, Pair] = Field(description="The standard deviation in time, by variable.")
    rain: RainSums | None = Field(description="Null if the model reports no rain.")
    mean_rain: Pair | None = Field(description="The global mean, in mm/day.")
    rain_shares: dict[str, list[float]] = Field(
        description="Of model and reference: the share of area and time in each of `rain_edges`."
    )
    added_water: float = Field(description="By the floor on water, in mm/day.")
    response: dict[str, float] = Field(
        description="For each warming of the column (K), its loss of moist enthalpy in W m-2 K-1."
    )
    drag: Number = Field(
        None, description="The share of a uniform change of wind that the model removes in a day."
    )


class Replay(Document):
    """The first steps of a run, which `board verify` repeats."""

    steps: int
    change: dict[str, list[float]] = Field(
        description="By variable and latitude, the RMS change of the state over those steps."
    )
    outputs: dict[str, float] = Field(description="The RMS of each output over those steps.")


class OnlineRun(Document):
    start: str = Field(description="The host's name for the first state.")
    seed: int | None = Field(description="That of the model; null if `train` did not make it.")
    sha256: str = Field(description="The hash of the model that made this run.")
    days_survived: float
    failure: CoupledFailure | None
    cause: str | None = Field(None, description="The summary of a crash's post-mortem.")
    seconds: float = Field(description="The time that the steps took.")
    replay: Replay | None = Field(description="Null if the first step failed.")
    sums: RunSums | None = Field(description="Null if the run failed.")


class OnlineSkill(Document):
    """1 less the geometric mean of the groups' errors over those of the climatology run."""

    value: float
    low: float
    high: float


class OnlineError(Document):
    """The RMSE of the zonal and time mean, as the root mean square over the runs."""

    model: float
    climatology: float
    noise_floor: float


class Check(Document):
    passed: bool
    value: Number = Field(description="Null if it could not be measured, which is a failure.")
    limit: float
    rule: str = Field(description="What is measured and what it must be, in a few words.")


class SpunUp(Document):
    """The offline skill on consecutive steps, after the first have filled the model's memory."""

    dataset: str
    fingerprint: str
    spin_up_steps: int = Field(ge=0)
    scored_steps: int = Field(ge=1)
    samples: int = Field(ge=1)
    batch_size: int = Field(ge=1, description="A random model's draws depend on it.")
    skills: list[Number] = Field(
        min_length=1,
        description="Of the model, or of each seed. Null if its predictions are not finite or "
        "depend on the batch.",
    )

    @property
    def value(self) -> float | None:
        known = [skill for skill in self.skills if skill is not None]
        return sum(known) / len(known) if len(known) == len(self.skills) else None

    def __str__(self) -> str:
        steps = f"{self.scored_steps} step{'s' * (self.scored_steps > 1)}"
        return f"on {steps} of {self.dataset} after {self.spin_up_steps} of spin-up"


class Online(Document):
    """The runs stop at the first crash. There is then no skill, and there are no errors."""

    protocol: ProtocolName
    host: str
    host_version: int
    split: str
    days: int = Field(description="The length of each run.")
    starts: int = Field(description="How many runs the protocol has.")
    groups: dict[str, list[str]] = Field(
        description="The variables that count as one in the skill."
    )
    latitudes: list[float]
    rain_edges: list[float] = Field(description="Between the classes of rain, in mm/day.")
    limits: dict[str, float] = Field({}, description="The task's own, by the name of the check.")
    own_physics: bool = Field(
        False, description="Whether the model only passes on the host's own physics."
    )
    hardware: str
    caveat: str | None = None
    notes: list[str] = []
    runs: list[OnlineRun]
    spun_up: SpunUp | None = Field(
        None, description="For the check of offline skill, if the dataset lacks the model's inputs."
    )
    skill: OnlineSkill | None = None
    rmse: dict[str, OnlineError] = {}
    checks: dict[str, Check] = {}
    ranked: bool = False
    unranked_reasons: list[str] = []
    years_per_day: Number = Field(None, description="Simulated years in a day of one process.")

    @property
    def crash(self) -> OnlineRun | None:
        return next((run for run in self.runs if run.failure), None)

    @property
    def days_survived(self) -> float:
        """Over all of the runs."""
        return sum(run.days_survived for run in self.runs)
