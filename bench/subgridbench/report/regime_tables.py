"""A result's scores by regime, as tables of text."""

from collections.abc import Iterator

from subgridbench.report.tables import Table, display, number, with_interval
from subgridbench.results.result import Result
from subgridbench.results.sections import Regime
from subgridbench.scoring.regimes import ON_TARGET
from subgridbench.tasks import get_task

ACROSS = 6
_SKILL = (
    "A skill of 0 means no better in that regime than the mean profile of all the training data, "
    "and 1 means no error."
)


def regimes_of(result: Result, *, on_target: bool) -> dict[str, Regime]:
    task = get_task(result.dataset.task)
    return {
        f"{family}: {name}": regime
        for family, regimes in result.regimes.items()
        if task.selects_on_target(family) == on_target
        for name, regime in regimes.items()
    }


def parts(result: Result, across: int) -> Iterator[tuple[list[str], str]]:
    """A few targets at a time, with the words that say which."""
    every = list(result.variables)
    for start in range(0, len(every), across):
        names = every[start : start + across]
        which = f", part {start // across + 1} of {-(-len(every) // across)}"
        yield names, which * (len(names) < len(every))


def regime_skill_table(result: Result) -> Table:
    """Of the regimes that inputs or place define."""
    rows = [
        [label, f"{regime.samples:,}", with_interval(skill.value, (skill.low, skill.high))]
        for label, regime in regimes_of(result, on_target=False).items()
        if (skill := regime.skill)
    ]
    return Table("Skill by regime", ["regime", "samples", "skill [95 %]"], rows, _SKILL)


def regime_r2_tables(result: Result) -> list[Table]:
    """The same regimes, by target. A result of version 1 has R2 about each regime's own mean."""
    regimes = regimes_of(result, on_target=False)
    metric, title = "r2_vs_climatology", "R² against climatology, by regime"
    note = (
        "Each R² compares the model with the mean profile of all the training data, and not with "
        "the regime's own mean. So a model earns some just by knowing how the regime differs."
    )
    if not any(regime.skill for regime in regimes.values()):
        metric, title, note = "r2", "R² about each regime's own mean", ""
    return [
        Table(
            title + which,
            ["regime", "samples", *names],
            [
                [label, f"{regime.samples:,}"]
                + [number(getattr(regime.variables[name], metric), ".2f") for name in names]
                for label, regime in regimes.items()
            ],
            note,
        )
        for names, which in parts(result, ACROSS)
    ]


def regime_error_tables(result: Result, *, on_target: bool) -> list[Table]:
    """RMSE and bias, in the regimes that are selected on the target or in the others."""

    def cell(regime: Regime, name: str) -> str:
        scores, factor = regime.variables[name], display(result, name)[0]
        return f"{number(scores.rmse, '.3g', factor)} ({number(scores.bias, '+.2g', factor)})"

    where = " in regimes selected on the target" if on_target else " by regime"
    return [
        Table(
            f"RMSE (bias){where}{which}",
            ["regime", "samples", *(f"{name} ({display(result, name)[1]})" for name in names)],
            [
                [label, f"{regime.samples:,}", *(cell(regime, name) for name in names)]
                for label, regime in regimes_of(result, on_target=on_target).items()
            ],
            f"No skill score is given here, because {ON_TARGET}." if on_target else "",
        )
        for names, which in parts(result, ACROSS // 2 + 1)
    ]
