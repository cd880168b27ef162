"""The verdict on a paper's claim, and the page that shows them. claims.py holds the claims."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subgridbench import Result
from subgridbench.explain.ablation import Gain
from subgridbench.harness.ablate import paired_gains
from subgridbench.report.tables import dataset_label

HEAD = """\
# The papers' claims, rerun

This page checks whether the main findings of the four papers behind our tasks appear in this \
benchmark too. `make claims` trains the models and writes the page, so edit \
`scripts/manual/claims.py` and not this file. It needs `subgridbench data prepare climsim-lite`, \
and it resumes if interrupted. The models were trained on {hardware}.

Only climsim-lite is real data. The other datasets are [simulated](tasks.md#datasets), on far \
coarser grids than the papers', and our networks are small. So our numbers cannot be compared with \
the papers'. A disagreement shows that a claim does not carry over to this data, and not that the \
paper is wrong. Where a paper only plots a result, its column gives the finding without a number.

Our numbers are means over seeds on the test split, on which nothing was tuned. Each change has a \
[paired 95 % interval](metrics.md#intervals), which [includes the scatter between seeds]\
(ablation.md#the-interval) if there are several. The verdict follows from that interval. It judges \
the direction of a claim and not its size, and makes no allowance for the number of claims.

| Verdict | The interval | Claims |
|---|---|---|
{counts}
"""
VERDICTS = {
    "agrees": "lies on the paper's side of zero",
    "consistent": "shows no gain, where the paper finds none",
    "not shown": "holds zero",
    "disagrees": "lies on the other side, or is exactly zero, or shows a gain that the paper lacks",
}
COLUMNS = ("Claim", "Paper", "Data", "Measure", "Ours", "Change [95 %]", "Seeds", "Verdict")


def verdict(gain, expected):
    """`expected` is the sign of the paper's change, or 0 where it finds no gain."""
    if not expected:
        return "disagrees" if gain.sign > 0 else "consistent"
    if gain.sign == expected:
        return "agrees"
    return "disagrees" if gain.sign or gain.low == gain.high == 0 else "not shown"


def draws(measured, order):
    """A value, then draws whose interval is the measure's own, or has no width if it has none."""
    value, *ends = measured if isinstance(measured, tuple) else [measured] * 3
    return np.append(value, np.repeat(ends[::order], 2))


@dataclass(frozen=True)
class Claim:
    text: str
    paper: str
    models: list[Result]
    references: list[Result]
    figure: str = "skill"
    """Or the variable whose R2 is meant, or the label of what `measure` gives."""
    measure: Callable[[Result], float | tuple[float, float, float]] | None = None
    """Gives a value, or a value and the two ends of its interval."""
    expected: int = 1
    chosen: bool = False
    """Whether the dataset was chosen for showing this."""

    @cached_property
    def gain(self):
        sides = self.models, self.references
        if self.measure:
            models, references = ([self.measure(result) for result in side] for side in sides)
            return Gain.of([draws(m, 1) for m in models], [draws(r, -1) for r in references])
        skill, variables = paired_gains(*sides)
        return skill if self.figure == "skill" else variables[self.figure]

    @property
    def verdict(self):
        return verdict(self.gain, self.expected)

    def cells(self):
        gain, words = self.gain, self.verdict
        signs = set(np.sign(gain.by_seed))
        if words == "not shown" and len(gain.by_seed) > 1 and signs in ({1}, {-1}):
            words += f"; every seed goes {'with' if signs == {self.expected} else 'against'} it"
        share = f" ({gain.gain / gain.reference:+.0%})" if gain.reference > 0 else ""
        return [
            self.text,
            self.paper,
            dataset_label(self.models[0].dataset),
            self.figure if self.measure or self.figure == "skill" else f"R² of `{self.figure}`",
            f"{gain.reference:.3f} → {gain.model:.3f}{share}",
            f"{gain.gain:+.3f} [{gain.low:+.3f}, {gain.high:+.3f}]",
            str(len(gain.by_seed)),
            (f"**{words}**" if words == "disagrees" else words)
            + (", but the data was chosen for it" if self.chosen else ""),
        ]


@dataclass(frozen=True)
class Section:
    paper: str
    note: str
    claims: list[Claim]


def line(cells):
    return "| " + " | ".join(cells) + " |"


def page(sections):
    claims = [claim for section in sections for claim in section.claims]
    results = [result for claim in claims for result in (*claim.models, *claim.references)]
    counts = Counter(claim.verdict for claim in claims)
    parts = [
        HEAD.format(
            hardware=" and ".join(sorted({result.model.trained.hardware for result in results})),
            counts="\n".join(line([v, meaning, str(counts[v])]) for v, meaning in VERDICTS.items()),
        )
    ]
    for section in sections:
        rows = [line(COLUMNS), "|" + "---|" * len(COLUMNS)]
        rows += [line(claim.cells()) for claim in section.claims]
        firsts = [claim.models[0] for claim in section.claims]
        blocks = dict.fromkeys(f"{r.bootstrap.blocks} in {r.dataset.name}" for r in firsts)
        parts += [
            f"## {section.paper}\n",
            "\n".join(rows) + "\n",
            f"{section.note}\n\nBlocks of time: {', '.join(blocks)}.\n",
        ]
    return "\n".join(parts)
