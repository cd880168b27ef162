"""The one description of a row. The terminal, `--json`, the site and its downloads all show this,
so that none of them can lose what qualifies a number."""

from typing import Any

from subgridbench.board.standings import Row
from subgridbench.board.status import ONLINE_CHECKS

Description = dict[str, Any]


def describe_row(row: Row) -> Description:
    """Flat, apart from `r2` and the lists of words."""
    own, online = row.summary, row.online
    stability, detail = _stability(row)
    return {
        "id": row.id,
        "dataset": own.dataset.name,
        "simulated": own.dataset.simulated,
        "track": own.track,
        "name": own.name,
        "authors": own.card.authors,
        "status": row.status,
        "status_covers": row.verification.covers if row.verification else [],
        "status_online": _checked(row) if own.coupled.online_protocol else None,
        "flag": row.flag,
        "online_rank": online.rank,
        "online_tied": online.tied,
        "online_standing": online.standing,
        "online_unranked": list(online.unranked),
        "rank": row.rank,
        "tied": row.tied,
        "unranked": row.unranked,
        "skill": own.skill.value,
        "skill_low": own.skill.low,
        "skill_high": own.skill.high,
        "r2": own.r2,
        "stability": stability,
        "stability_brief": detail,
        **vars(own.coupled),
        **vars(own.columns),
        "created": own.created,
        "baseline": own.card.baseline,
        "notes": own.card.notes,
        "sha256": own.model_sha256,
        "fingerprint": own.dataset.fingerprint,
        "split": own.dataset.split,
    }


def _checked(row: Row) -> str:
    covers = row.verification.covers if row.verification else []
    return next((text for part, text in ONLINE_CHECKS.items() if part in covers), "unchecked")


def _stability(row: Row) -> tuple[str | None, str | None]:
    """A word and what it rests on. A coupled run outranks the column tests."""
    coupled, columns = row.summary.coupled, row.columns
    if coupled.coupled_outcome:
        return coupled.coupled_outcome, coupled.coupled_brief
    if columns.verdict is None:
        return None, None
    seeds = f"; {columns.seeds_with_verdict} of {columns.seeds} seeds" * (columns.seeds > 1)
    return columns.verdict, f"{columns.verdict_brief}{seeds}"
