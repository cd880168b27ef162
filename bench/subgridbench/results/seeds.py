"""The `seeds` section of a result: what each model of a set scored by itself."""

from pydantic import Field

from subgridbench.documents import Document
from subgridbench.results.sections import Number
from subgridbench.results.stability import Verdict


class Seed(Document):
    seed: int | None = Field(description="Null for a model that `train` did not make.")
    sha256: str
    skill: Number
    r2: dict[str, Number] = {}
    crps_skill: Number = None
    crps_skills: dict[str, float] = Field({}, description="By target.")
    over_persistence: Number = None
    verdict: Verdict | None = None
    blow_up_share: Number = Field(None, description="In the test behind the verdict.")
    coupled_days: Number = Field(None, description="Those survived.")
    coupled_rmse: dict[str, float] | None = None
