"""The public `Result`: a result's data, with its tables and plots."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from subgridbench.errors import unknown
from subgridbench.report.online_tables import online_rows
from subgridbench.results import result as stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = ("variables", "levels", "regimes", "physics", "climsim", "online", "checks", "runs")


class Result(stored.Result):
    """One model scored on one dataset and track. `reasons` says why a section is null or empty."""

    def to_pandas(self, table: str = "variables") -> pd.DataFrame:
        """One of the result's tables, in which null becomes NaN.

        Args:
            table: For the offline scores, "variables", "levels", "regimes", "physics" or "climsim".
                For a protocol's scorecard, "online" (the errors and the weather of each variable),
                "checks" or "runs".
        """
        if table not in _TABLES:
            raise unknown("table", table, _TABLES)
        data = self.to_dict()
        index = [
            {"physics": "diagnostic", "checks": "check", "runs": "start"}.get(table, "variable")
        ]
        rows: dict[tuple[Any, ...], dict[str, Any]]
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
        elif table in ("online", "checks", "runs"):
            rows = {(name,): row for name, row in online_rows(self, table).items()}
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
                "scalar_r2_by_latitude". For an ensemble, "rank_histogram", "spread_error" or
                "crps_by_level". For the stability tests, "blow_up", "rollout",
                "time_height", "response" or "waves". For a coupled run, "zonal_mean_bias",
                "precipitation", "error_growth", "budgets" or "post_mortem". For a protocol,
                "rain_distribution" or "error_by_month".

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


def _row(scores: dict[str, Any]) -> dict[str, Any]:
    row = {k: v for k, v in scores.items() if not isinstance(v, dict) and k != "by_level"}
    for metric, (low, high) in scores.get("intervals", {}).items():
        row |= {f"{metric}_low": low, f"{metric}_high": high}
    return row
