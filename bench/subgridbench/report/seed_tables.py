"""What each model of a set of seeds scored."""

from collections.abc import Iterator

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
    return Table(
        "Seeds",
        ["seed", "stability", "skill", *(["coupled days"] if coupled else []), *errors],
        rows,
        " ".join(["Offline scores elsewhere are means over these seeds.", *_shown_in_full(result)]),
        text_columns=2,
    )


def _shown_in_full(result: Result) -> Iterator[str]:
    """Whose column tests and coupled run the result holds."""
    if stability := result.stability:
        worst = [seed.seed for seed in result.seeds if seed.verdict == stability.verdict]
        named = f", seed {worst[0]}" if len(worst) == 1 and worst[0] is not None else ""
        yield f"The column tests shown in full are those of the seed that did worst in them{named}."
    coupled = [seed for seed in result.seeds if seed.coupled_days is not None]
    if result.online:
        yield "The coupled run shown in full is the first seed's."
    elif len(coupled) == 1:
        yield "Only one seed was coupled, and its run is shown."
    elif coupled:
        yield f"The coupled run shown in full is the worst of these {len(coupled)}."
