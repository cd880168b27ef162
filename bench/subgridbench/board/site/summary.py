"""What the site's tables show: the description of each row, and what the rows share."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from subgridbench.board.description import describe_row
from subgridbench.board.outline import outline_of
from subgridbench.board.standings import OnlineStandings, Row, Standings
from subgridbench.data.metadata import card_names, read_card


def machine_label(device: str, hardware: str) -> str:
    """Speeds compare only where this is equal. The device decides, not the hardware's name."""
    kind = {"cpu": "CPU", "cuda": "GPU", "mps": "GPU"}.get(device.partition(":")[0], device)
    return f"{kind}: {hardware.replace('(CPU, ', '(') if kind == 'CPU' else hardware}"


def table_summary(table: Standings) -> dict[str, Any]:
    rows = [_row(row) for row in table.rows]
    machines = Counter(row["machine"] for row in rows if row["machine"])
    front = {
        name
        for machine in machines
        for name in pareto_front([r for r in rows if r["machine"] == machine and r["rank"]])
    }
    ranked = [row.summary for row in table.rows if row.rank]
    results = ranked or [row.summary for row in table.rows]
    return {
        "dataset": table.dataset,
        "label": table.label,
        "simulated": table.simulated,
        "track": table.track,
        "task": table.task,
        "paper": outline_of(table.task).paper,
        "fingerprint": table.fingerprint,
        "samples": ranked[0].dataset.samples if ranked else None,
        "card": _card(table.dataset),
        "warnings": [w for w in results[0].warnings if all(w in r.warnings for r in results)],
        "variables": list(dict.fromkeys(name for result in results for name in result.r2)),
        "machines": [machine for machine, _ in machines.most_common()],
        "rows": [row | {"front": row["id"] in front} for row in rows],
    }


def online_summary(table: OnlineStandings) -> dict[str, Any]:
    return {
        "dataset": table.dataset,
        "contest": "/".join(map(str, table.contest)),
        "title": str(table.contest),
        "ids": [row.id for row in table.rows],
    }


def pareto_front(rows: Sequence[dict[str, Any]]) -> list[str]:
    """The ids of the rows than which no other is as fast, as skilful, and better in one."""
    points = np.array([(row["columns_per_second"], row["skill"]) for row in rows])
    return [
        row["id"]
        for row, own in zip(rows, points, strict=True)
        if not ((points >= own).all(1) & (points > own).any(1)).any()
    ]


def _row(row: Row) -> dict[str, Any]:
    own = row.columns
    machine = machine_label(own.device, own.hardware) if own.device and own.hardware else None
    return describe_row(row) | {"machine": machine}


@cache
def _card(dataset: str) -> dict[str, Any] | None:
    if dataset not in card_names():
        return None
    card = read_card(dataset)
    sentence = {"summary": f"{card.summary.removesuffix('.')}."}
    return card.model_dump(include={"provenance", "licence", "notes"}) | sentence
