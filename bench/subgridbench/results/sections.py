"""The sections of a result file. A figure that is undefined is null, with a reason beside it."""

from typing import Literal

from pydantic import Field

from subgridbench.documents import Document
from subgridbench.models.card import Trained

Number = float | None
Curve = list[Number]


class ModelSection(Document):
    name: str
    sha256: str
    parameters: int | None = Field(description="Null for predictions alone.")
    kind: Literal["model", "predictions"] = "model"
    description: str = ""
    members: int | None = None
    constraints: list[str] = Field([], description="Those that applied on this dataset.")
    trained: Trained | None = None
    faults: list[str] = Field([], description="Dependence on the batch or on earlier calls.")


class DatasetSection(Document):
    name: str
    task: str
    fingerprint: str
    track: str | None = Field(description="Null for predictions that declare none.")
    split: str
    samples: int
    simulated: bool
    levels: list[float] = Field(description="Nominal pressure in hPa, top first.")


class Skill(Document):
    value: Number = None
    low: Number = None
    high: Number = None
    reason: str | None = None
    groups: dict[str, list[str]] = Field({}, description="The variables of each group.")
    left_out: list[str] = Field([], description="Targets whose truth has no variance.")


class Scores(Document):
    """One variable's figures. A metric that does not apply to it is absent."""

    r2: Number
    rmse: Number
    mae: Number
    bias: Number
    sign_accuracy: Number = None
    sign_reference: Number = None
    sign_accuracy_largest: Number = None
    sign_reference_largest: Number = None
    sign_accuracy_worst: Number = None
    sign_reference_worst: Number = None
    crps: Number = None
    spread_error_ratio: Number = None
    intervals: dict[str, tuple[float, float]] = Field({}, description="95 %, by metric.")
    reasons: dict[str, str] = {}


class ByLatitude(Document):
    """Null in a band that has no samples, no variance or a non-finite prediction."""

    r2: Curve
    r2_by_level: list[Curve] | None = None


class VariableScores(Scores):
    units: str
    non_finite: int
    by_level: dict[str, Curve] | None = Field(None, description="By metric; null for a scalar.")
    by_latitude: ByLatitude


class PooledSigns(Document):
    """Sign accuracy among the largest 5 % of errors, over all signed targets."""

    sign_accuracy_worst: Number
    sign_reference_worst: Number
    reason: str | None = None


class Regime(PooledSigns):
    samples: int
    variables: dict[str, Scores]


class PhysicsFigure(Document):
    description: str
    units: str
    model: Number
    truth: Number
    reason: str | None = None


class PaperFigure(Document):
    paper: str
    description: str
    values: dict[str, Number]
    reason: str | None = None


class OfficialScores(Document):
    """ClimSim's official protocol, in W m-2."""

    mae: Number
    rmse: Number
    r2: Number
    bias: Number
    crps: Number = None
    reasons: dict[str, str] = {}


class BlockSums(Document):
    error: Curve = Field(description="Weighted squared error in each block.")
    variance: list[float] = Field(description="The truth's weighted squares about its level means.")


class Bootstrap(Document):
    block_days: float
    blocks: int
    draws: int
    sums: dict[str, BlockSums]


class FailurePlace(Document):
    variable: str
    level: int = Field(description="Counted from 0 at the top.")
    cause: Literal["not finite", "too low", "too high"]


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
    noise_floor: float = Field(description="The mean over pairs of reference runs.")
    noise_floor_max: float
    climatology: Number = Field(description="Of the run driven by the climatology baseline.")


class Drift(Document):
    model: float
    reference: float


class Limiter(Document):
    """The share of cells and steps on which it acted."""

    model: float = Field(description="Over limiter_days.")
    reference: float = Field(description="Over limiter_days.")
    whole_run: float


class ErrorGrowth(Document):
    lead_days: list[int]
    rmse: dict[str, dict[str, Curve]] = Field(
        description="Of that day's mean: by variable, then model, noise_floor and climatology. "
        "Null once a run has failed."
    )


class Coupled(Document):
    """A run inside the dataset's host model. If it failed, all figures of the window are null."""

    days: int = Field(description="As asked for.")
    days_survived: float
    failure: CoupledFailure | None
    window_days: int | None = Field(None, description="The first days, which every mean covers.")
    reference_runs: int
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
    error_growth: ErrorGrowth
    budgets: dict[str, dict[str, list[float]]] = Field(
        description="Global-mean water (kg m-2) and energy (J m-2) of model and reference, at the "
        "start and after each day."
    )
    reasons: dict[str, str] = {}


class Stability(Document):
    test: Literal["forced", "held"] = Field(description="The rollout behind the verdict.")
    days: float
    survival: float
    verdict: Literal["stable", "unstable", "inconclusive"]
    ground: str
    forced: Rollout | None = None
    held: Rollout
    response: Response
    coupled: Coupled | None = None
    reasons: dict[str, str] = {}


class Speed(Document):
    hardware: str
    device: str
    columns_per_second: float
    quartiles: tuple[float, float]
    batch_size: int
    calls: int
    threads: int
    torch_version: str
