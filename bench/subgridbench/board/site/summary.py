"""What the site's tables show: a few figures for each entry."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from subgridbench.board.standings import Row, Standings
from subgridbench.data.metadata import card_names, read_card
from subgridbench.tasks import get_task


def entry_id(row: Row) -> str:
    """DATASET/TRACK/SLUG, in addresses and file names."""
    return row.entry.place.with_name(row.slug).as_posix()


def machine_label(device: str, hardware: str) -> str:
    """Speeds compare only where this is equal. The device decides, not the hardware's name."""
    kind = {"cpu": "CPU", "cuda": "GPU", "mps": "GPU"}.get(device.partition(":")[0], device)
    return f"{kind}: {hardware.replace('(CPU, ', '(') if kind == 'CPU' else hardware}"


def table_summary(table: Standings) -> dict[str, Any]:
    shared = Counter(row.rank for row in table.rows if row.rank)
    rows = [_row(row) | {"tied": shared[row.rank or 0] > 1} for row in table.rows]
    machines = Counter(row["machine"] for row in rows if row["machine"])
    front = {
        name
        for machine in machines
        for name in pareto_front([r for r in rows if r["machine"] == machine and r["rank"]])
    }
    ranked = [row.entry.result for row in table.rows if row.rank]
    results = ranked or [row.entry.result for row in table.rows]
    return {
        "dataset": table.dataset,
        "label": table.label,
        "simulated": table.simulated,
        "track": table.track,
        "task": table.task,
        "paper": get_task(table.task).paper,
        "fingerprint": table.fingerprint,
        "samples": ranked[0].dataset.samples if ranked else None,
        "card": _card(table.dataset),
        "warnings": [w for w in results[0].warnings if all(w in r.warnings for r in results)],
        "variables": list(dict.fromkeys(name for result in results for name in result.variables)),
        "machines": [machine for machine, _ in machines.most_common()],
        "rows": [row | {"front": row["id"] in front} for row in rows],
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
    entry, result = row.entry, row.entry.result
    speed = result.speed
    return asdict(row.columns) | {
        "id": entry_id(row),
        "name": entry.name,
        "authors": entry.card.authors,
        "baseline": entry.card.baseline,
        "notes": entry.card.notes,
        "sha256": result.model.sha256,
        "fingerprint": result.dataset.fingerprint,
        "split": result.dataset.split,
        "status": row.status,
        "flag": row.flag,
        "rank": row.rank,
        "unranked": row.unranked,
        "skill": result.skill.value,
        "skill_low": result.skill.low,
        "skill_high": result.skill.high,
        "r2": {name: scores.r2 for name, scores in result.variables.items()},
        "machine": machine_label(speed.device, speed.hardware) if speed else None,
        "batch_size": speed.batch_size if speed else None,
    }


def _card(dataset: str) -> dict[str, Any] | None:
    if dataset not in card_names():
        return None
    card = read_card(dataset)
    sentence = {"summary": f"{card.summary.removesuffix('.')}."}
    return card.model_dump(include={"provenance", "licence", "notes"}) | sentence
