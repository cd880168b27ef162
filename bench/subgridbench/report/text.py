"""Numbers and short phrases as text. The board shows these too, so nothing here loads torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor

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


def days_lived(days: float) -> str:
    """Rounded down, so that a run that nearly lasted is not a whole one."""
    parts = 10 if days >= 1 else 100
    return f"{floor(parts * days + 1e-6) / parts:g}"


def run_length(survived: float, asked: int, *, crashed: bool) -> str:
    """What follows the word 'crashed' or 'survived'."""
    return f"{f'after {days_lived(survived)} of ' * crashed}{asked} day{'s' * (asked != 1)}"


def days_text(days: float) -> str:
    return f"{round(days, 2):g} day{'s' * (days != 1)}"


def verdict_brief(stability: Stability) -> str:
    """The share that the verdict rests on, and the length of its test."""
    if found := stability.blow_up:
        share = f"{found.share:.0%} [{found.low:.0%}, {found.high:.0%}]"
        return f"{share} of columns blow up in {days_text(found.days)}"
    return f"earlier rule, {stability.survival:.0%} of columns survive {days_text(stability.days)}"


def one_seed_rule(spread: float) -> str:
    return (
        f"A model with one seed must lead by over {spread:.3f} in skill to be called better, since "
        "the seeds of one recipe can differ by that much."
    )
