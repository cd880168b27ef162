"""An ensemble's probabilistic scores, as tables of text. A single prediction gets no rows."""

from subgridbench.report.regime_tables import ACROSS, parts, regimes_of
from subgridbench.report.tables import Table, display, number, with_interval
from subgridbench.results.probabilistic import Calibration
from subgridbench.results.result import Result


def calibration_table(result: Result) -> Table:
    def row(name: str, own: Calibration) -> list[str]:
        scores = result.variables[name]
        return [
            name,
            with_interval(scores.crps_skill, scores.intervals.get("crps_skill")),
            number(scores.spread_error_ratio, ".2f"),
            *(number(share, ".0%") for share in own.coverage.observed),
            number(own.variogram_skill),
        ]

    variables = result.ensemble.variables if result.ensemble else {}
    expected = next((own.coverage.expected for own in variables.values()), [])
    inside = [f"in {share:.0%}" for share in expected]
    return Table(
        "Calibration",
        ["variable", "CRPS skill [95 %]", "spread/error", *inside, "variogram skill"],
        [row(name, own) for name, own in variables.items()],
        "A calibrated ensemble has a spread/error of 1, and each central interval of its members "
        "holds the truth as often as the heading says. The variogram skill judges the differences "
        "between levels, so it falls if the members' profiles are too rough or too smooth. Both "
        "skills are 0 for the training mean profile, and 1 for no error.",
    )


def regime_crps_tables(result: Result) -> list[Table]:
    regimes = regimes_of(result, on_target=False) if result.model.members else {}
    return [
        Table(
            f"CRPS by regime{which}",
            ["regime", *(f"{name} ({display(result, name)[1]})" for name in names)],
            [
                [label]
                + [number(regime.variables[n].crps, ".3g", display(result, n)[0]) for n in names]
                for label, regime in regimes.items()
            ],
        )
        for names, which in parts(result, ACROSS - 1)
    ]
