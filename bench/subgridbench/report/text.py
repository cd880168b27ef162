"""Numbers and short phrases as text. The board shows these too, so nothing here loads torch."""

from collections.abc import Sequence
from dataclasses import dataclass

from subgridbench.results.stability import Stability


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: int = 1
    """How many columns, from the left, hold words and not numbers."""
    ends_with_text: bool = False
    """Whether the last column does too."""


def number(value: float | None, form: str = ".3f", factor: float = 1.0) -> str:
    if value is None:
        return "-"
    scaled = value * factor
    text = format(scaled, ".2e" if form.endswith("f") and abs(scaled) >= 1e4 else form)
    return text.removeprefix("-") if set(text) <= set("-0.%") else text


def with_interval(value: float | None, bounds: Sequence[float | None] | None) -> str:
    if value is None or not bounds or bounds[0] is None:
        return number(value)
    return f"{number(value)} [{number(bounds[0])}, {number(bounds[1])}]"


def verdict_brief(stability: Stability) -> str:
    """The share that the verdict rests on."""
    if found := stability.blow_up:
        return f"{found.share:.0%} [{found.low:.0%}, {found.high:.0%}] blow up"
    return f"earlier rule, {stability.survival:.0%} survive"


def one_seed_rule(spread: float) -> str:
    return (
        f"A model with one seed must lead by over {spread:.3f} in skill to be called better, since "
        "the seeds of one recipe can differ by that much."
    )
