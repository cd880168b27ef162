"""The `stability.coupled` section of a result: a run inside a global host."""

from typing import Literal

from pydantic import Field

from subgridbench.documents import Document
from subgridbench.results.sections import Curve, Number


class CoupledFailure(Document):
    """The worst cell of the first field at fault. A field that is nowhere finite has no place."""

    day: float = Field(description="The end of the step that failed.")
    variable: str
    cause: Literal["not finite", "too low", "too high"]
    level: int | None = Field(description="Counted from 0 at the top; null for a scalar.")
    latitude: Number
    longitude: Number


class CoupledError(Document):
    """RMSE of a time mean, weighted by area and layer mass, in the variable's units."""

    model: float
    noise_floor: float = Field(description="The error that a perfect model would have by chance.")
    noise_floor_max: float
    climatology: Number = Field(description="Of the run driven by the climatology baseline.")


class Drift(Document):
    model: float
    reference: float


class Limiter(Document):
    """How much it did, on average. A share is that of the cells and steps on which it acted."""

    model: float = Field(description="Over limiter_days.")
    reference: Number = Field(description="Over limiter_days; null if the host has no own run.")
    whole_run: float
    description: str | None = None
    units: str = "share"


class OutOfRange(Document):
    """One input beside its least and greatest training value. Lists are by level."""

    share: list[float] = Field(description="Of the columns and steps, those outside the range.")
    furthest: Curve = Field(
        description="The greatest distance from the range, in widths of the range. Null where "
        "the training data has one value only."
    )


class ErrorGrowth(Document):
    lead_days: list[int]
    rmse: dict[str, dict[str, Curve]] = Field(
        description="Of that day's mean: by variable, then model, noise_floor and climatology. "
        "Null once a run has failed."
    )


class HindcastError(Document):
    """Of the mean over the last day, against the reference's from the same start."""

    rmse: float = Field(description="Over all starts, weighted by area and layer mass.")
    climatology: Number = Field(description="The rmse of the climatology baseline.")
    largest: float = Field(description="The largest error in any cell, from any start.")


class Hindcasts(Document):
    """Short runs from several states of the reference run."""

    days: int
    starts: int
    failed: int = Field(description="How many of the runs left the host's bounds.")
    errors: dict[str, HindcastError] | None = Field(None, description="Null if any run failed.")


Kind = Literal[
    "not finite",
    "overshoot",
    "runaway",
    "storm",
    "added water",
    "heat imbalance",
    "build-up",
    "drift",
]


class FirstOutside(Document):
    """The input that was first to leave its training range for good, in the column that failed."""

    variable: str
    level: int | None
    day: float


class ColumnHistory(Document):
    """The variable at fault in the column that failed, as (time, level), in SI units."""

    days: list[float]
    state: list[Curve] = Field(description="Its change since the start of the run.")
    network: list[Curve] = Field(description="The model's tendency of it.")
    host: list[Curve] = Field(description="The rest of its rate of change.")
    jacobians: dict[str, list[Curve]] = Field(
        description="At the start and the end: its tendency's response to itself, per day."
    )


class PostMortem(Document):
    """What began a crash, or else where a run that lasted drifted most."""

    summary: str
    kind: Kind
    variable: str = Field(description="The cause, which need not be the one that left its bounds.")
    level: int | None
    growth_rate: Number = Field(None, description="Per day, towards the end.")
    onset_day: Number = None
    carried_by: Literal["network", "host"] | None = None
    columns: int | None = Field(None, description="How many had at least half of the change.")
    first_outside: FirstOutside | None = None
    leading_growth: dict[str, float] = Field(
        {}, description="Of the column's Jacobian at the start and the end, per day."
    )
    remedy: str | None = None
    restart: str | None = Field(
        None, description="The crash's folder in the cache. `couple` takes this name as `restart`."
    )
    history: ColumnHistory | None = None


class Coupled(Document):
    """A run inside the dataset's host model. If it failed, no time mean is scored."""

    host: str = "speedy"
    host_version: int | None = Field(None, description="Null before hosts had versions.")
    start: str | None = Field(None, description="The host's name for the first state.")
    caveat: str | None = Field(None, description="To be shown beside every number of the run.")
    days: int = Field(description="As asked for.")
    days_survived: float
    failure: CoupledFailure | None
    window_days: int | None = Field(None, description="The first days, which every mean covers.")
    reference_runs: int
    reference_snapshots: int | None = Field(
        None,
        description="If the reference is an annual cycle fitted to so many snapshots. The noise "
        "floor of rmse is then that fit's sampling error.",
    )
    same_weather: bool = Field(
        True,
        description="Whether the noise floor is from reference runs that kept nearly the same "
        "weather, as in version 1. It is then far below what a good model can reach.",
    )
    zonal: bool = Field(False, description="Whether errors are those of zonal means.")
    top_pressure: float = Field(0.0, description="Errors leave out the levels above this, in Pa.")
    rmse: dict[str, CoupledError] | None = None
    drift: dict[str, Drift] | None = Field(None, description="water (mm/day) and energy (W m-2).")
    limiter_days: Number = Field(None, description="The first days, which both runs cover.")
    limiters: dict[str, Limiter] | None = None
    days_per_second: Number = Field(None, description="Simulated days; compiling is left out.")
    hardware: str
    latitudes: list[float]
    longitudes: list[float]
    zonal_mean_bias: dict[str, list[list[float]]] | None = Field(
        None, description="By variable, as (level, latitude)."
    )
    precipitation: dict[str, list[list[float]]] | None = Field(
        None, description="Of model and reference, as (latitude, longitude), in m s-1."
    )
    mean_precipitation: dict[str, float] | None = Field(
        None, description="The global mean of model and reference, in m s-1."
    )
    out_of_range: dict[str, OutOfRange] | None = Field(
        None, description="The inputs that left their training range at any step."
    )
    notes: list[str] = Field([], description="What the host did about this particular model.")
    error_growth: ErrorGrowth
    budgets: dict[str, dict[str, list[float]]] = Field(
        description="Global-mean water (kg m-2) and energy (J m-2) of model and reference, at the "
        "start and after each day."
    )
    hindcasts: Hindcasts | None = None
    post_mortem: PostMortem | None = None
    reasons: dict[str, str] = {}
