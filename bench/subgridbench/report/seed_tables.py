"""What each model of a set of seeds scored."""

from subgridbench.report.tables import Table, display, number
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
            *([number(seed.coupled_days, ".4g")] if coupled else []),
            *(
                number((seed.coupled_rmse or {}).get(n), ".3g", display(result, n)[0])
                for n in names
            ),
        ]
        for seed in result.seeds
    ]
    errors = [f"{name} error ({display(result, name)[1]})" for name in names]
    shown = "The coupled run shown in full is the first seed's."
    if not result.online:
        shown = "The same goes for the coupled run." * coupled
    return Table(
        "Seeds",
        ["seed", "stability", "skill", *(["coupled days"] if coupled else []), *errors],
        rows,
        "Offline scores elsewhere are means over these seeds. The column tests shown in full are "
        f"those of the seed that did worst in them. {shown}".strip(),
        text_columns=2,
    )
