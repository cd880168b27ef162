"""The overview across tasks. Real and simulated data each have their own."""

from collections.abc import Sequence
from math import inf
from statistics import fmean
from typing import Any

from subgridbench.board.standings import Row, Standings


def overall(tables: Sequence[Standings]) -> list[dict[str, Any]]:
    groups = []
    for simulated in (False, True):
        if chosen := _one_for_each_task([t for t in tables if t.simulated == simulated]):
            places = [{"data": table.dataset, "track": table.track} for table in chosen]
            models = _models(chosen) if len(chosen) > 1 else []
            groups.append({"simulated": simulated, "tables": places, "models": models})
    return sorted(groups, key=lambda group: not group["models"])


def _one_for_each_task(tables: Sequence[Standings]) -> list[Standings]:
    """The first track of the task's dataset with the most ranked entries."""

    def ranked(table: Standings) -> int:
        return sum(row.rank is not None for row in table.rows)

    tasks: dict[str, dict[str, Standings]] = {}
    for table in filter(ranked, tables):
        tasks.setdefault(table.task, {}).setdefault(table.dataset, table)
    return [max(datasets.values(), key=ranked) for datasets in tasks.values()]


def _models(tables: Sequence[Standings]) -> list[dict[str, Any]]:
    """Entries are of one model if they have the same name and authors."""
    found: dict[tuple[str, frozenset[str]], list[Row | None]] = {}
    for index, table in enumerate(tables):
        for row in table.rows:
            key = row.summary.name, frozenset(row.summary.card.authors)
            own = found.setdefault(key, [None] * len(tables))
            own[index] = own[index] or row
    models = [_model(tables, rows) for rows in found.values()]
    means = [model["mean_rank"] for model in models if model["mean_rank"]]
    for model in models:
        mean = model["mean_rank"]
        model["rank"] = mean and 1 + sum(other < mean for other in means)
        model["tied"] = means.count(mean) > 1
    return sorted(models, key=lambda m: (m["rank"] or inf, m["entries"].count(None)))


def _model(tables: Sequence[Standings], rows: Sequence[Row | None]) -> dict[str, Any]:
    pairs = list(zip(tables, rows, strict=True))
    gaps = {
        "no entry": [table.task for table, row in pairs if row is None],
        "unranked": [table.task for table, row in pairs if row and not row.rank],
    }
    reasons = [
        f"{what} on the task{'s' * (len(tasks) > 1)} {', '.join(tasks)}"
        for what, tasks in gaps.items()
        if tasks
    ]
    ranks = [row.rank for row in rows if row and row.rank]
    return {
        "entries": [row and row.id for row in rows],
        "outside": reasons,
        "mean_rank": None if reasons else fmean(ranks),
    }
