"""The sections of a result file. A figure that is undefined is null, with a reason beside it."""

from typing import Literal

from pydantic import Field

from subgridbench.documents import Document
from subgridbench.models.trained import Trained
from subgridbench.results.probabilistic import CrpsSkill, Ensemble

Number = float | None
Curve = list[Number]
Method = Literal["weighted", "resampled"]
"""The bootstrap. Only results of version 1 are `resampled`."""


class ModelSection(Document):
    name: str
    sha256: str
    recipe_sha256: str | None = Field(
        None, description="Of the architecture and settings alone, which a set's seeds must share."
    )
    parameters: int | None = Field(
        description="Null for predictions alone, and where they lie outside torch."
    )
    kind: Literal["model", "predictions"] = "model"
    description: str = ""
    members: int | None = None
    state: dict[str, tuple[int, ...]] | None = Field(
        None, description="The shape of each declared state tensor, for one column."
    )
    cold_share: float | None = Field(
        None, description="The share of the scored times at which the state started from zero."
    )
    variant: str | None = Field(
        None, description="The back end and precision of the offline scores, if not eager fp32."
    )
    constraints: list[str] = Field([], description="Those that applied on this dataset.")
    trained: Trained | None = None
    faults: list[str] = Field([], description="Dependence on the batch or on earlier calls.")
    not_hashed: list[str] | None = Field(
        None, description="What may decide the outputs and is not in `sha256`. Null if not known."
    )
    noise_batch_size: int | None = Field(
        None, description="For a model that draws random numbers, which depend on the batch size."
    )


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


class Warm(Document):
    """The skill on a test set from a warmer climate."""

    dataset: str
    fingerprint: str
    value: Number
    low: Number
    high: Number
    reason: str | None = None
    r2: dict[str, Number]

    def share_of(self, usual: Skill) -> Number:
        """How much of its usual skill the model keeps, if it clearly has any."""
        if self.value is None or usual.value is None or (usual.low or 0) <= 0:
            return None
        return self.value / usual.value


class OverPersistence(Document):
    """1 - the model's squared error / that of copying the targets' earlier values."""

    value: float = Field(description="The mean over the groups of targets that can be copied.")
    low: Number
    high: Number
    variables: dict[str, float] = Field(description="The same for each of those targets.")
    r2: dict[str, float] = Field(description="The R2 that persistence itself has.")
    errors: dict[str, list[float]] = Field(description="Its weighted squared error in each block.")


class Scores(Document):
    """One variable's figures. A metric that does not apply to it is absent."""

    r2: Number
    rmse: Number
    mae: Number
    bias: Number
    climatology_rmse: Number = Field(None, description="Of predicting the training mean profile.")
    r2_vs_climatology: Number = Field(None, description="1 - (rmse / climatology_rmse) squared.")
    sign_accuracy: Number = None
    sign_reference: Number = None
    sign_accuracy_largest: Number = None
    sign_reference_largest: Number = None
    sign_accuracy_worst: Number = None
    sign_reference_worst: Number = None
    crps: Number = None
    crps_skill: Number = Field(None, description="Of an ensemble: 1 - crps / climatology's.")
    spread_error_ratio: Number = None
    r2_sample_mean: Number = Field(None, description="Of the mean of just an ensemble's members.")
    rmse_sample_mean: Number = None
    intervals: dict[str, tuple[float, float]] = Field({}, description="95 %, by metric.")
    reasons: dict[str, str] = {}


class ByLatitude(Document):
    """Null in a band that has no samples, no variance or a non-finite prediction."""

    r2: Curve
    r2_by_level: list[Curve] | None = None


class VariableScores(Scores):
    units: str
    non_finite: int
    half_error_share: Number = Field(
        None, description="The smallest share of the samples that makes half the squared error."
    )
    by_level: dict[str, Curve] | None = Field(None, description="By metric; null for a scalar.")
    by_latitude: ByLatitude


class PooledSigns(Document):
    """Sign accuracy among the largest 5 % of errors, over all signed targets."""

    sign_accuracy_worst: Number
    sign_reference_worst: Number
    reason: str | None = None


class RegimeSkill(Document):
    """The mean over the target groups of `r2_vs_climatology`."""

    value: Number = None
    low: Number = None
    high: Number = None
    reason: str | None = None


class Regime(PooledSigns):
    samples: int
    skill: RegimeSkill | None = Field(None, description="Null in a result of version 1.")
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
    method: Method = Field("resampled", description="How this result's intervals were made.")
    sums: dict[str, BlockSums]


class Offline(Document):
    """The sections that scoring makes. A result holds them under the same names."""

    skill: Skill
    crps_skill: CrpsSkill | None = None
    ensemble: Ensemble | None = None
    non_finite: int = 0
    variables: dict[str, VariableScores] = {}
    regimes: dict[str, dict[str, Regime]] = {}
    signs: PooledSigns | None = None
    physics: dict[str, PhysicsFigure] = {}
    paper: dict[str, PaperFigure] = {}
    climsim: dict[str, OfficialScores] | None = None
    latitudes: list[float] = []
    bootstrap: Bootstrap | None = None


class Speed(Document):
    hardware: str
    device: str
    columns_per_second: float
    quartiles: tuple[float, float]
    batch_size: int
    calls: int
    threads: int
    torch_version: str
    disturbed: str | None = Field(
        None, description="Why the timing cannot be trusted. The board then shows no speed."
    )
    reference_columns_per_second: float | None = Field(
        None, gt=0, description="Of a small fixed network, timed in the same run."
    )
