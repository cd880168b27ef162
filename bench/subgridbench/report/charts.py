"""A plot as plain data, which the report draws with matplotlib and the site with Plotly."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from subgridbench.report.figures import Image, Plot, image, legend, panels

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
    """Signed values as (y, x), in colours that are centred on zero."""

    x: Values
    y: Values
    z: list[Values]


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
    panels: Sequence[Panel]

    def to_dict(self) -> dict[str, Any]:
        """What the site's charts.js draws."""
        return asdict(self, dict_factory=lambda pairs: {k: v for k, v in pairs if v is not None})

    def figure(self) -> Plot:
        lines = sorted((line for p in self.panels for line in p.lines), key=lambda x: x.reference)
        labels = list(dict.fromkeys(line.label for line in lines))
        figure, axes = panels(len(self.panels), across=4 if len(self.panels) > 6 else 3)
        for axis, panel in zip(axes, self.panels, strict=True):
            for line in panel.lines:
                _draw_line(axis, line, f"C{labels.index(line.label)}")
            if panel.field:
                _draw_field(figure, axis, panel.field)
            axis.set(title=panel.title, xlabel=panel.x.title, ylabel=panel.y.title)
            axis.set(xscale=panel.x.type, yscale=panel.y.type)
            axis.set(xlim=panel.x.range, ylim=panel.y.range)
            for scale, ticks in ((panel.x.type, axis.xaxis), (panel.y.type, axis.yaxis)):
                if scale == "log":  # the page's style turns mathematical text off
                    ticks.set_major_formatter("{x:g}")
                    ticks.set_minor_formatter("")
        if len(labels) > 1:
            legend(figure, axes)
        return figure

    def image(self) -> Image:
        return image(self.figure(), f"{self.title}. {self.caption}")


def _draw_line(axis: Axes, line: Line, colour: str) -> None:
    x, y = np.array(line.x, float), np.array(line.y, float)
    dashes, marker = "--" if line.reference else "-", "." if len(x) <= 16 else None
    axis.plot(x, y, label=line.label, color=colour, linestyle=dashes, marker=marker, markersize=4)
    if line.low and line.high:
        low, high = np.array(line.low, float), np.array(line.high, float)
        axis.fill_betweenx(y, low, high, color=colour, alpha=0.2, linewidth=0)


def _draw_field(figure: Figure, axis: Axes, field: Field) -> None:
    x, y, values = (np.array(each, float) for each in (field.x, field.y, field.z))
    limit = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    figure.colorbar(axis.pcolormesh(x, y, values, vmin=-limit, vmax=limit, cmap="RdBu_r"), ax=axis)
