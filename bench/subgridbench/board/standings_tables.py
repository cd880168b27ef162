"""A board's standings as tables of text."""

import re
from collections.abc import Sequence
from dataclasses import replace

from subgridbench.board.description import Description, describe_row
from subgridbench.board.standings import OnlineStandings, Standings
from subgridbench.report.text import Table, number, one_seed_rule, with_interval

_MEANINGS = {
    "rank": "Rank is 1 plus the number of models that are better by more than chance, so ranks "
    "can be shared and skipped.",
    "track": "Track is the set of inputs that a model sees, so one name can be on several.",
    "online skill [95 %]": "Online skill scores the climate that a model makes inside a global "
    "model: 0 is no better than fixed mean tendencies, and 1 is perfect.",
    "T error (K)": "T error is the RMSE of that climate's zonal-mean temperature.",
    "offline": "Offline is the skill on the test samples, with the rank on the model's own track. "
    "Add --offline for that ranking.",
    "status": "Status says how far an entry was checked: self-reported (not at all), re-scored "
    "or retrained. Coupled runs were replayed (first steps), repeated (in full) or unchecked.",
    "stability": "Stability is the outcome of the coupled runs (survived or crashed). Without one, "
    "it says whether single columns blow up when the model steps them forward.",
    "seeds": "Seeds is the number of trainings that the scores are the mean of.",
    "skill [95 %]": "Skill is the mean R² of the targets, with its 95 % interval: 1 is perfect.",
    "CRPS skill": "CRPS skill also judges an ensemble's spread: 0 is as good as the training mean, "
    "and 1 is perfect. --sort crps orders the rows by it, and shows its interval.",
    "members (spread)": "Spread is the members' spread over their error: 1 if calibrated.",
    "error": "Error is the final error of the single-column rollout, divided by the error of "
    "guessing the mean state: under 1 is better.",
    "over persistence": "Over persistence is 0 for copying the earlier tendencies, and 1 for a "
    "perfect model.",
    "worst regime": "The worst regime is the one, defined by inputs or place, in which the model "
    "gains least over the training mean.",
    "sign (guess)": "Sign is how often the prediction has the right sign, beside always guessing "
    "the more common one.",
    "warm (kept)": "Warm is the skill over a sea 4 K warmer, and the share of the usual skill that "
    "is kept.",
}


def legend(tables: Sequence[Table]) -> str:
    """What the columns of these tables mean."""
    shown = {name for table in tables for name in table.header}
    lines = [text for name, text in _MEANINGS.items() if name in shown]
    cells = {cell for table in tables for row in table.rows for cell in row}
    if any("earlier rule" in cell for cell in cells):
        lines.append(
            "A verdict under the earlier rule also counted water below zero as a failure, so it "
            "cannot be compared with the others."
        )
    if any(re.search(r"(stable|inconclusive)\b.* seeds", cell) for cell in cells):
        lines.append("For several seeds, the worst verdict is shown, with how many got it.")
    if cells & {"survived", "crashed", "survived (no protocol)", "crashed (no protocol)"}:
        lines.append("Add --wide to see how long each coupled run lasted, and with which seeds.")
    if "-" in cells:
        lines.append(
            "A dash means that there is no comparable value, such as the error of a model that "
            "blows up."
        )
    return "\n".join(lines)


def _stability(row: Description, *, wide: bool) -> str:
    if (word := row["stability"]) is None:
        return "-"
    if wide:
        return f"{word}{':' * (not row['coupled_outcome'])} {row['stability_brief']}"
    if row["coupled_outcome"]:
        return f"{word}{' (no protocol)' * (row['online_protocol'] is None)}"
    seeds = f" in {row['seeds_with_verdict']} of {row['seeds']} seeds" * (row["seeds"] > 1)
    return f"{word}{seeds}{' (earlier rule)' * (row['blow_up_share'] is None)}"


def _scored(row: Description, key: str) -> str:
    return with_interval(row[key], (row[f"{key}_low"], row[f"{key}_high"]))


def _beside(value: float | None, form: str, remark: str) -> str:
    return "-" if value is None else f"{number(value, form)} ({remark})"


def _status(row: Description) -> str:
    runs = row["status_online"] if row["status"] != "self-reported" else None
    words = row["status"], runs and f"runs {runs}", row["flag"] and "flagged"
    return ", ".join(filter(None, words))


def _remarks(rows: Sequence[Description]) -> list[str]:
    """What must stand under any table of these rows."""
    # A host's present words stand for its earlier ones.
    newest_last = sorted(rows, key=lambda row: (row["online_host_version"] or 0, row["created"]))
    caveats = {r["coupled_host"]: r["coupled_caveat"] for r in newest_last if r["coupled_caveat"]}
    noted: dict[str, list[str]] = {}
    for row in (row for row in rows if row["notes"] and not row["baseline"]):
        noted.setdefault(row["notes"], []).append(row["name"])
    return [
        *(f"{', '.join(names)}: {notes}" for notes, names in noted.items()),
        *(f"{row['name']} is flagged: {row['flag']}." for row in rows if row["flag"]),
        *(f"Coupled runs: {caveat}" for caveat in caveats.values()),
    ]


def _table(title: str, cells: Sequence[dict[str, str]], notes: Sequence[str]) -> Table:
    rows = [list(row.values()) for row in cells]
    return Table(title, list(cells[0]), rows, "\n".join(notes), text_columns=4)


def standings_table(standings: Standings, *, wide: bool, crps: bool = False) -> Table:
    """With `crps`, the CRPS skill has its interval, and the members beside it."""
    rows = [describe_row(row) for row in standings.rows]
    machines = list(dict.fromkeys(row["hardware"] for row in rows if row["hardware"]))
    has_memory = any(row["over_persistence"] is not None for row in rows)
    has_warm = any(row["warm_skill"] is not None for row in rows)

    def cells(row: Description) -> dict[str, str]:
        shown = {
            "rank": str(row["rank"] or "-"),
            "model": row["name"],
            "status": _status(row),
            "stability": _stability(row, wide=wide),
            "skill [95 %]": _scored(row, "skill"),
            "CRPS skill": number(row["crps_skill"]),
        }
        if wide or crps:
            spread = number(row["spread_error_ratio"], ".2f")
            shown["CRPS skill"] = _scored(row, "crps_skill")
            shown["members (spread)"] = _beside(row["members"], "g", spread)
        shown |= {"seeds": str(row["seeds"]), "error": number(row["error_ratio"], ".2f")}
        if has_memory:
            shown["over persistence"] = number(row["over_persistence"], ".3f")
        if not wide:
            return shown
        worst, rate = row["worst_regime"], row["columns_per_second"]
        mark = f" ({machines.index(row['hardware']) + 1})" if row["hardware"] else ""
        guess = number(row["sign_reference"], ".1%")
        shown |= {
            "worst regime": f"{worst} {number(row['worst_regime_r2'], '.2f')}" if worst else "-",
            "sign (guess)": _beside(row["sign_accuracy"], ".1%", guess),
            "parameters": number(row["parameters"], ",.12g"),
            "columns/s": number(rate and round(rate), ",.12g") + mark,
        }
        if has_warm:
            kept = number(row["warm_share"], ".0%")
            shown["warm (kept)"] = _beside(row["warm_skill"], ".3f", kept)
        return shown

    notes = [f"({n}) {machine}." for n, machine in enumerate(machines, start=1) if wide]
    notes += [
        f"{r['name']} is unranked: {'; '.join(r['unranked'])}." for r in rows if r["unranked"]
    ]
    if older := [row["name"] for row in rows if row["crps_note"]]:
        notes.append(
            f"Scored by an earlier release, so the CRPS skill is missing or has no interval: "
            f"{', '.join(older)}."
        )
    notes += _remarks(rows)
    if standings.seed_spread and any(row["seeds"] == 1 for row in rows):
        notes.append(one_seed_rule(standings.seed_spread))
    notes += [
        f"In single columns, {row['name']} is {row['verdict']}: {row['verdict_reason']}"
        for row in rows
        if wide and row["verdict"]
    ]
    title = f"{standings.label}, track {standings.track}"
    return _table(title, list(map(cells, rows)), notes)


def online_table(standings: OnlineStandings, *, wide: bool) -> Table:
    rows = [describe_row(row) for row in standings.rows]

    def cells(row: Description) -> dict[str, str]:
        outcome = _stability(row, wide=True) if row["coupled_outcome"] else "untested"
        shown = {
            "rank": str(row["online_rank"] or "-"),
            "model": row["name"],
            "track": row["track"],
            "status": _status(row),
            "online skill [95 %]": _scored(row, "online_skill"),
            "T error (K)": number(row["online_error"], ".2f"),
            "offline": _beside(row["skill"], ".3f", str(row["rank"] or "-")),
        }
        more = {
            "years a day": number(row["online_years_per_day"], ".3g"),
            "parameters": number(row["parameters"], ",.12g"),
        }
        return shown | (more if wide else {}) | {"coupled runs": outcome}

    notes = [
        f"{row['name']} ({row['track']}) has no online rank: {'; '.join(row['online_unranked'])}."
        for row in rows
        if row["online_standing"] == "unranked"
        or (row["online_standing"] == "crashed" and row["online_split"] != "test")
    ]
    if any(row["online_standing"] == "no protocol" for row in rows):
        notes.append("'No protocol' marks a run that is not one of the fixed, comparable ones.")
    machines = dict.fromkeys(row["online_hardware"] for row in rows if row["online_hardware"])
    notes += [f"Years a day were timed on: {'; '.join(machines)}."] * (wide and bool(machines))
    title = f"{standings.label}, online ({standings.contest})"
    table = _table(title, list(map(cells, rows)), notes + _remarks(rows))
    return replace(table, ends_with_text=True)
