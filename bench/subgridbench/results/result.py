"""The result of one model on one dataset and track."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from pydantic import Field

from subgridbench.atomic import write_text
from subgridbench.documents import Document, read_json
from subgridbench.errors import UserError, unknown
from subgridbench.results import sections
from subgridbench.results.online import Online
from subgridbench.results.seeds import Seed
from subgridbench.results.stability import Stability

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEMA_VERSION = 3
_TABLES = ("variables", "levels", "regimes", "physics", "climsim")


class Result(Document):
    """One model scored on one dataset and track. `reasons` says why a section is null or empty."""

    schema_version: int = SCHEMA_VERSION
    harness_version: str
    created: str
    model: sections.ModelSection
    dataset: sections.DatasetSection
    ranked: bool
    unranked_reasons: list[str] = []
    warnings: list[str] = []
    skill: sections.Skill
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

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        return read_json(Path(path), cls)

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

    def to_pandas(self, table: str = "variables") -> pd.DataFrame:
        """One of the tables variables, levels, regimes, physics and climsim; null becomes NaN."""
        if table not in _TABLES:
            raise unknown("table", table, _TABLES)
        data = self.to_dict()
        index = ["diagnostic" if table == "physics" else "variable"]
        if table == "levels":
            index += ["level"]
            rows = {
                (name, level): {metric: curve[row] for metric, curve in scores.by_level.items()}
                for name, scores in self.variables.items()
                if scores.by_level
                for row, level in enumerate(self.dataset.levels)
            }
        elif table == "regimes":
            index = ["family", "regime", *index]
            rows = {
                (family, name, variable): {"samples": regime["samples"]} | _row(scores)
                for family, regimes in data["regimes"].items()
                for name, regime in regimes.items()
                for variable, scores in regime["variables"].items()
            }
        else:
            rows = {(name,): _row(scores) for name, scores in (data[table] or {}).items()}
        records = [dict(zip(index, key, strict=True)) | row for key, row in rows.items()]
        frame = pd.DataFrame(records, columns=None if records else index).set_index(index)
        empty = frame.columns[frame.isna().all()]
        return frame.astype(dict.fromkeys(empty, float))

    def plot(self, kind: str = "r2_by_level") -> "Figure":
        """Draw one of the report's plots.

        Args:
            kind: For the offline scores, "r2_by_level", "r2_by_latitude" or
                "scalar_r2_by_latitude". For the stability tests, "blow_up", "rollout",
                "time_height", "response" or "waves". For a coupled run, "zonal_mean_bias",
                "precipitation", "error_growth" or "budgets".

        Returns:
            A matplotlib figure, which a notebook shows. Its `caption` explains the plot.

        Raises:
            UserError: If the kind is unknown, or the result lacks the data for it.

        Examples:
            >>> sb.Result.load("mlp.json").plot("rollout").savefig("rollout.pdf")
        """
        from subgridbench.report.catalogue import plot

        return plot(self, kind)

    def _repr_html_(self) -> str:
        from subgridbench.report.page import summary_html

        return summary_html(self)

    def __repr__(self) -> str:
        skill = "undefined" if self.skill.value is None else f"{self.skill.value:.4f}"
        where = self.dataset.name + (" (simulated)" if self.dataset.simulated else "")
        return f"<Result of {self.model.name} on {where}: skill {skill}>"

    __str__ = __repr__


def _row(scores: dict[str, Any]) -> dict[str, Any]:
    row = {k: v for k, v in scores.items() if not isinstance(v, dict) and k != "by_level"}
    for metric, (low, high) in scores.get("intervals", {}).items():
        row |= {f"{metric}_low": low, f"{metric}_high": high}
    return row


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
