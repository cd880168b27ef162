"""What each model of a set of seeds scored."""

from subgridbench.report.coupled_tables import coupled_run
from subgridbench.report.origin import column_model, which_run
from subgridbench.report.tables import Table, display, number
from subgridbench.report.text import days_lived
from subgridbench.results.result import Result


def seeds_table(result: Result) -> Table:
    """It has no rows for a single model."""
    names = next((list(seed.coupled_rmse)[:2] for seed in result.seeds if seed.coupled_rmse), [])
    coupled = any(seed.coupled_days is not None for seed in result.seeds)
    rows = [
        [
            "-" if seed.seed is None else str(seed.seed),
            seed.verdict or "-",
            number(seed.skill),
            *(["-" if seed.coupled_days is None else days_lived(seed.coupled_days)] * coupled),
            *(
                number((seed.coupled_rmse or {}).get(n), ".3g", display(result, n)[0])
                for n in names
            ),
        ]
        for seed in result.seeds
    ]
    errors = [f"{name} error ({display(result, name)[1]})" for name in names]
    notes = ["Offline scores elsewhere are means over these seeds."]
    if result.stability:
        notes.append(f"The column tests shown in full are those of {column_model(result)}.")
    if run := coupled_run(result):
        notes.append(f"The coupled run shown in full is {which_run(result, run)}.")
    return Table(
        "Seeds",
        ["seed", "stability", "skill", *(["coupled days"] if coupled else []), *errors],
        rows,
        " ".join(notes),
        text_columns=2,
    )
