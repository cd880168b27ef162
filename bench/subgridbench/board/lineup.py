"""Any number of models side by side, as `compare` shows them."""

from collections.abc import Sequence
from typing import Any

from subgridbench.board.coupled_columns import coupled_columns_of
from subgridbench.board.lookup import Found, labels_of
from subgridbench.coupled.scorecard import scorecard
from subgridbench.errors import UserError, listing
from subgridbench.report.journal import Models
from subgridbench.report.journal_online import experiment_of
from subgridbench.report.text import Table, one_seed_rule, with_interval
from subgridbench.results.result import Result
from subgridbench.scoring.compare import check_same_data, skill_difference
from subgridbench.scoring.skill import with_current_intervals

MOST_MODELS = 48
"""As many as have a style of their own in a figure."""

Record = dict[str, Any]


def lineup(found: Sequence[Found], labels: Sequence[str] = ()) -> Models:
    """By label, with the intervals and the scorecard worked out again as the board does."""
    if len(found) > MOST_MODELS:
        raise UserError(f"{len(found)} models are over the limit of {MOST_MODELS}. Give fewer.")
    if labels and len(labels) != len(found):
        raise UserError(
            f"There are {len(found)} models and {len(labels)} labels. Give --label once for each "
            "model, in their order."
        )
    labels = labels or labels_of(found)
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise UserError(
            f"Two models have the label {listing(repeated)}. Give each its own --label."
        )
    models = {}
    for label, each in zip(labels, found, strict=True):
        check_same_data(found[0].result, each.result)
        result = models[label] = with_current_intervals(each.result)
        if result.online:
            result.online = scorecard(result.online, result.skill.value, result.model.faults)
    return models


def records(models: Models) -> list[Record]:
    """One for each model. Differences are from the first model that has a skill."""
    scored = [label for label, result in models.items() if result.skill.value is not None]
    found = []
    for label, result in models.items():
        lead = None
        if label in scored[1:]:
            lead = skill_difference(result, models[scored[0]])
        online = result.online
        found.append(
            {
                "model": label,
                "dataset": result.dataset.name,
                **result.dataset.model_dump(include={"simulated", "track", "split"}),
                "seeds": len(result.seeds) or 1,
                "skill": result.skill.value,
                "skill_low": result.skill.low,
                "skill_high": result.skill.high,
                "difference_from": lead and scored[0],
                "difference": lead and lead.difference,
                "difference_low": lead and lead.low,
                "difference_high": lead and lead.high,
                "least_lead": lead and max(lead.least_lead),
                "offline_verdict": lead and {"a": "better", "b": "worse"}.get(lead.better or ""),
                **vars(coupled_columns_of(result, online)),
                "online_unranked": "; ".join(online.unranked_reasons) if online else None,
                "sha256": result.model.sha256,
            }
        )
    return found


def lineup_table(rows: Sequence[Record]) -> Table:
    def interval(row: Record, key: str) -> str:
        return with_interval(row[key], (row[f"{key}_low"], row[f"{key}_high"]))

    def outcome(row: Record) -> str:
        text = f"{row['coupled_outcome']} {row['coupled_brief']}"
        unranked = row["coupled_outcome"] == "survived" and row["online_unranked"]
        return text + "; unranked" * bool(unranked) if row["coupled_outcome"] else "-"

    first = next((row["difference_from"] for row in rows if row["difference_from"]), None)
    columns = {
        "model": [row["model"] for row in rows],
        "track": [row["track"] or "undeclared" for row in rows],
        "seeds": [str(row["seeds"]) for row in rows],
        "offline skill": [interval(row, "skill") for row in rows],
        f"minus {first}": [interval(row, "difference") for row in rows],
        "verdict": [row["offline_verdict"] or "-" for row in rows],
        "online skill": [interval(row, "online_skill") for row in rows],
        "coupled": [outcome(row) for row in rows],
    }
    shown = {n: own for n, own in columns.items() if set(own) != {"-"} or n == "model"}
    note = "Brackets hold 95 % intervals."
    if first:
        note += " Differences are of the offline skill, paired on the same blocks of time."
    if lead := max(row["least_lead"] or 0 for row in rows):
        note += f" {one_seed_rule(lead)}"
    data = rows[0]
    title = f"On {data['dataset']}{' (simulated)' * data['simulated']}, {data['split']} split"
    cells = list(zip(*shown.values(), strict=True))
    return Table(title, list(shown), cells, note, text_columns=2, ends_with_text="coupled" in shown)


def lineup_warnings(models: Models, found: Sequence[Found]) -> list[str]:
    results = list(models.values())
    shared = [text for text in results[0].warnings if all(text in r.warnings for r in results)]
    warnings = list(shared)
    for (label, result), each in zip(models.items(), found, strict=True):
        own = [*result.warnings, *result.model.faults, *_qualifiers(result, each)]
        warnings += [f"{label}: {text}" for text in dict.fromkeys(own) if text not in shared]
    if len(tracks := dict.fromkeys(each.entry.track for each in found)) > 1:
        warnings.append(f"The tracks are {listing(tracks)}: the models saw different inputs.")
    runs = [result.online for result in results if result.online]
    if len(tests := dict.fromkeys(map(experiment_of, runs))) > 1:
        warnings.append(
            f"The online skills are from different protocols or hosts ({listing(tests)}), so they "
            "cannot be compared. Each gets its own figures."
        )
    caveats = (coupled_columns_of(result, result.online).coupled_caveat for result in results)
    return warnings + list(dict.fromkeys(filter(None, caveats)))


def _qualifiers(result: Result, found: Found) -> list[str]:
    texts = [f"It may have seen the test set: {found.flag}."] * bool(found.flag)
    if result.skill.value is None:
        texts.append(f"It has no offline skill: {result.skill.reason}.")
    if (online := result.online) and not online.ranked and not online.crash:
        texts.append(f"It has no online rank: {'; '.join(online.unranked_reasons)}.")
    return texts
