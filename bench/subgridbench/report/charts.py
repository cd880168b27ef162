"""A plot as plain data, which the report draws with matplotlib and the site with Plotly."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Values = list[float | None]


def shortened(values: Sequence[float | None], factor: float = 1.0) -> Values:
    """The values times `factor`, to the four significant digits that a plot needs."""
    return [None if value is None else float(f"{factor * value:.4g}") for value in values]


@dataclass(frozen=True)
class Axis:
    title: str
    range: tuple[float, float] | None = None
    """For a linear axis. The data decide it if it is None."""
    type: Literal["linear", "log"] = "linear"


@dataclass(frozen=True)
class Line:
    label: str
    x: Values
    y: Values
    reference: bool = False
    """A reference is dashed, and a model is solid."""
    low: Values | None = None
    """With `high`, an interval of x that is shaded."""
    high: Values | None = None


@dataclass(frozen=True)
class Field:
    """Values as (y, x), in colours that are centred on zero."""

    x: Values
    y: Values
    z: list[Values]
    is_r2: bool = False
    """The colours then run from 0 to 1, and black is below 0."""


@dataclass(frozen=True)
class Panel:
    title: str
    x: Axis
    y: Axis
    lines: Sequence[Line] = ()
    field: Field | None = None


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    """What is drawn, and from which test. Models with the same caption can share the axes."""
    panels: Sequence[Panel]
    finding: str = ""
    """What is true of this model alone."""
