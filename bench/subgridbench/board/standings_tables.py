"""A board's standings as tables of text."""

from collections.abc import Sequence

from subgridbench.board.standings import Row, Standings
from subgridbench.report.tables import Table, number, one_seed_rule, skill_text, verdict_text

_MEANINGS = {
    "rank": "Rank is 1 plus the number of models that are clearly better.",
    "status": "Status says how far an entry was checked: self-reported (not at all), re-scored "
    "or retrained.",
    "stability": "Stability says whether single columns blow up when the model steps them forward.",
    "seeds": "Seeds is the number of trainings that the scores are the mean of.",
    "skill [95 %]": "Skill is the mean R² of the targets, with its 95 % interval: 1 is perfect.",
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
    "coupled error, K (noise)": "The coupled error is the RMSE of the mean temperature in a global "
    "model, beside the error that a perfect model would have.",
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
    if any(cell.endswith(" seeds") for cell in cells):
        lines.append("For several seeds, the worst verdict is shown, with how many got it.")
    if "-" in cells:
        lines.append(
            "A dash means that there is no comparable value, such as the error of an unstable "
            "model, or of any model on a dataset of snapshots."
        )
    return "\n".join(lines)


def _stability(row: Row, *, wide: bool) -> str:
    columns, verdict = row.columns, verdict_text(row.entry.result)
    if columns.verdict is None:
        return "-"
    if wide:
        return f"{verdict}: {columns.verdict_brief}"
    return f"{verdict}{' (earlier rule)' * (columns.blow_up_share is None)}"


def _beside(value: float | None, form: str, remark: str) -> str:
    return "-" if value is None else f"{number(value, form)} ({remark})"


def standings_table(standings: Standings, *, wide: bool) -> Table:
    machines = list(dict.fromkeys(row.columns.hardware for row in standings.rows))
    machines = [machine for machine in machines if machine]
    has_memory = any(row.columns.over_persistence is not None for row in standings.rows)

    def cells(row: Row) -> dict[str, str]:
        own = row.columns
        shown = {
            "rank": str(row.rank or "-"),
            "model": row.entry.name,
            "status": row.status + ", flagged" * bool(row.flag),
            "stability": _stability(row, wide=wide),
            "skill [95 %]": skill_text(row.entry.result),
            "seeds": str(own.seeds),
            "error": number(own.error_ratio, ".2f"),
        }
        if has_memory:
            shown["over persistence"] = number(own.over_persistence, ".3f")
        mark = f" ({machines.index(own.hardware) + 1})" if own.hardware else ""
        more = {
            "worst regime": f"{own.worst_regime} {number(own.worst_regime_r2, '.2f')}"
            if own.worst_regime
            else "-",
            "sign (guess)": f"{own.sign_accuracy:.0%} ({own.sign_reference:.0%})"
            if own.sign_accuracy is not None
            else "-",
            "coupled days": f"{own.coupled_days:.3g} of {own.coupled_days_asked}"
            if own.coupled_days is not None
            else "-",
            "parameters": number(own.parameters, ",.12g"),
            "columns/s": number(own.columns_per_second and round(own.columns_per_second), ",.12g")
            + mark,
        }
        if any(each.columns.warm_skill is not None for each in standings.rows):
            more["warm (kept)"] = _beside(own.warm_skill, ".3f", number(own.warm_share, ".0%"))
        if any(each.columns.coupled_error is not None for each in standings.rows):
            floor = f"{number(own.coupled_noise_floor, '.2f')}, {own.coupled_window_days} d"
            more["coupled error, K (noise)"] = _beside(own.coupled_error, ".2f", floor)
        return shown | more if wide else shown

    rows = [cells(row) for row in standings.rows]
    notes = [f"({n}) {machine}." for n, machine in enumerate(machines, start=1) if wide]
    caveats = dict.fromkeys(row.columns.coupled_caveat for row in standings.rows)
    notes += [f"Coupled runs: {caveat}" for caveat in caveats if wide and caveat]
    if has_memory:
        notes += ["Over persistence is 0 for copying earlier tendencies, and 1 for no error."]
    notes += [
        f"{row.entry.name} is unranked: {'; '.join(row.unranked)}."
        for row in standings.rows
        if row.unranked
    ]
    notes += [f"{row.entry.name} is flagged: {row.flag}." for row in standings.rows if row.flag]
    if standings.seed_spread and any(row.columns.seeds == 1 for row in standings.rows):
        notes.append(one_seed_rule(standings.seed_spread))
    notes += [
        f"{row.entry.name} is {row.columns.verdict}: {row.columns.verdict_reason}"
        for row in standings.rows
        if wide and row.columns.verdict
    ]
    title = f"{standings.label}, track {standings.track}"
    return Table(title, list(rows[0]), [list(r.values()) for r in rows], "\n".join(notes), 4)
