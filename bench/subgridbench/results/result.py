"""What a result holds, and its file. Users get the subclass in `report/result.py`."""

import json
import os
from pathlib import Path
from typing import Any, Self

from pydantic import Field

from subgridbench.atomic import write_text
from subgridbench.documents import MAX_JSON_BYTES, Document, parse_json, read_text, validate
from subgridbench.errors import UserError
from subgridbench.results import sections
from subgridbench.results.online import Online
from subgridbench.results.probabilistic import CrpsSkill, Ensemble
from subgridbench.results.seeds import Seed
from subgridbench.results.stability import Stability

SCHEMA_VERSION = 3


class Result(Document):
    """One model scored on one dataset and track. `reasons` says why a section is null or empty."""

    schema_version: int = SCHEMA_VERSION
    harness_version: str
    harness_commit: str | None = Field(
        None, description="If it was known. It ends in -modified if the source had been edited."
    )
    created: str
    model: sections.ModelSection
    dataset: sections.DatasetSection
    ranked: bool
    unranked_reasons: list[str] = []
    warnings: list[str] = []
    skill: sections.Skill
    crps_skill: CrpsSkill | None = Field(None, description="If there is a skill; from version 3.")
    ensemble: Ensemble | None = Field(None, description="If there are members; from version 3.")
    minus_forcing: sections.Skill | None = Field(
        None, description="On a test-only dataset, the skill of predicting minus its forcing."
    )
    over_persistence: sections.OverPersistence | None = Field(
        None, description="On a track whose inputs hold earlier values of the targets."
    )
    non_finite: int = Field(0, description="Predicted values that are NaN or infinite.")
    variables: dict[str, sections.VariableScores] = {}
    regimes: dict[str, dict[str, sections.Regime]] = {}
    signs: sections.PooledSigns | None = None
    physics: dict[str, sections.PhysicsFigure] = {}
    paper: dict[str, sections.PaperFigure] = {}
    climsim: dict[str, sections.OfficialScores] | None = None
    latitudes: list[float] = Field([], description="The centres of the bands of by_latitude.")
    bootstrap: sections.Bootstrap | None = None
    stability: Stability | None = None
    online: Online | None = Field(None, description="If it was coupled under a protocol.")
    speed: sections.Speed | None = None
    warm: sections.Warm | None = Field(None, description="If the dataset has a warmer twin.")
    seeds: list[Seed] = Field([], description="Each model of a set. Empty for a single model.")
    reasons: dict[str, str] = {}

    @property
    def column_tests(self) -> Stability | None:
        """`stability`, or None on the track whose inputs only a host can give.

        The column tests get the true targets in place of those inputs, so they mean nothing there.
        """
        return None if self.dataset.track == "host-physics" else self.stability

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a result file, or the result within an entry of the leaderboard."""
        data = parse_json(read_text(Path(path), MAX_JSON_BYTES), Path(path))
        is_entry = isinstance(data, dict) and {"name", "result"} <= data.keys()
        return validate(data["result"] if is_entry else data, cls, Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        write_text(Path(path), self.to_json() + "\n")

    def to_dict(self) -> dict[str, Any]:
        """What the result file holds. A result of an earlier version gains no later key."""
        data = self.model_dump(mode="json", exclude_unset=self.schema_version < SCHEMA_VERSION)
        regimes = [regime for family in data["regimes"].values() for regime in family.values()]
        for table in (data["variables"], data["climsim"] or {}, *(r["variables"] for r in regimes)):
            for scores in table.values():  # a null without a reason is a metric that does not apply
                for key in [k for k, value in scores.items() if value is None and k != "by_level"]:
                    if key not in scores["reasons"]:
                        del scores[key]
        return data

    def to_json(self) -> str:
        """Strict JSON."""
        return json_text(self.to_dict())

    def __repr__(self) -> str:
        skill = "undefined" if self.skill.value is None else f"{self.skill.value:.4f}"
        where = self.dataset.name + (" (simulated)" if self.dataset.simulated else "")
        return f"<Result of {self.model.name} on {where}: skill {skill}>"

    __str__ = __repr__


def json_text(data: Any, levels: int = 4, depth: int = 0) -> str:
    """JSON with a line for each key of the outer levels, and long lists kept on one line."""
    if not isinstance(data, dict) or not data or depth >= levels:
        return json.dumps(data, allow_nan=False, separators=(",", ":"))
    pad = " " * (depth + 1)
    lines = [f"{pad}{json.dumps(k)}: {json_text(v, levels, depth + 1)}" for k, v in data.items()]
    return "{\n" + ",\n".join(lines) + "\n" + pad[1:] + "}"


def schema_text() -> str:
    """The published JSON Schema."""
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(schema | Result.model_json_schema(), indent=1) + "\n"


ResultSource = Result | str | os.PathLike[str]


def as_result(source: ResultSource) -> Result:
    if isinstance(source, Result):
        return source
    if not Path(source).is_file():
        raise UserError(
            f"{os.fspath(source)} is not a result file. Make one with "
            "`subgridbench evaluate MODEL --data DATA --out FILE`."
        )
    return Result.load(source)
