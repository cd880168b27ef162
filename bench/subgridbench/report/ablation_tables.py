"""An ablation as tables of text."""

from itertools import groupby

from subgridbench.explain.ablation import Ablation, Gain
from subgridbench.report.tables import Table, number, with_interval

_TITLES = {
    "cumulative": "Each group added to those before it",
    "alone": "Each group added alone to the base",
    "leave-one-out": "Each group added to all the others",
    "vertical": "How much of the column each level sees",
}


def ablation_title(ablation: Ablation) -> str:
    where = ablation.dataset + (" (simulated)" if ablation.simulated else "")
    return (
        f"{ablation.model} on {where}, track {ablation.track}, {ablation.split}: "
        f"{ablation.blocks} blocks of time, {ablation.seeds} seed{'s' * (ablation.seeds > 1)}"
    )


def ablation_tables(ablation: Ablation) -> list[Table]:
    """For each design, the gains in skill and then those in each variable's R2."""

    def marked(gain: Gain) -> str:
        return number(gain.gain) + ("*" if gain.sign else " ")

    tables = []
    for design, group in groupby(ablation.steps, lambda step: step.design):
        steps = list(group)
        rows = [
            [
                step.name,
                {1: "helps", 0: "", -1: "hurts"}[step.skill.sign],
                number(step.skill.reference),
                number(step.skill.model),
                with_interval(step.skill.gain, (step.skill.low, step.skill.high)),
            ]
            for step in steps
        ]
        notes = dict.fromkeys(
            note if design == "vertical" else f"{step.name}: {note}"
            for step in steps
            for note in step.notes
        )
        header = ["", "verdict", "skill without", "with", "gain [95 %]"]
        tables.append(Table(_TITLES[design], header, rows, "\n".join(notes), text_columns=2))
        tables.append(
            Table(
                "Gain in R²",
                ["", *(step.name.replace(" over ", "\nover ") for step in steps)],
                [[n, *(marked(s.variables[n]) for s in steps)] for n in steps[0].variables],
                "* The interval excludes zero.",
            )
        )
    return tables
