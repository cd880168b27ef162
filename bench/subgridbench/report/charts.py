"""A plot as plain data, which the report draws with matplotlib and the site with Plotly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

Values = list[float | None]


def shortened(values: Sequence[float | None], factor: float = 1.0) -> Values:
    """The values times `factor`, to the four significant digits that a plot needs."""
    return list(_shortened(tuple(values), factor))


@lru_cache(maxsize=256)  # axes and reference curves are the same in each entry of a dataset
def _shortened(values: tuple[float | None, ...], factor: float) -> Values:
    return [None if value is None else float(f"{factor * value:.4g}") for value in values]


def rows_of(values: ArrayLike) -> list[Values]:
    """A field's values, to a ten-thousandth of the largest, which is finer than its colours."""
    array = np.array(values, float)
    largest = np.abs(np.nan_to_num(array)).max(initial=0) or 1.0
    rows: Any = array.round(4 - int(np.floor(np.log10(largest)))).astype(object)
    rows[np.isnan(array)] = None
    return list(rows.tolist())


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
