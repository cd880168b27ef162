"""Matplotlib figures as images that a page can hold inline."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.facecolor": "white",
    "legend.frameon": False,
    "text.parse_math": False,  # a model's name stays text
}
_DOTS_PER_INCH = 150


class Plot(Figure):
    """A figure that a notebook shows, whether or not pyplot was imported."""

    caption = ""

    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
        return buffer.getvalue()

    @property
    def css_width(self) -> int:
        return round(96 * self.get_figwidth())

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.png(), {"width": self.css_width}


@dataclass(frozen=True)
class Image:
    uri: str
    width: int
    """In CSS pixels."""
    caption: str
    figure: Plot


def panels(count: int, across: int = 3, height: float = 2.7) -> tuple[Plot, list[Axes]]:
    columns = min(count, 4 if count == 4 and across == 3 else across)
    rows = math.ceil(count / columns)
    size = (min(10.0, 3.5 * columns + 0.5), height * rows + 0.3)
    figure = Plot(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def legend(figure: Figure, axes: Sequence[Axes]) -> None:
    """One legend under the panels, with each label once."""
    lines = {str(line.get_label()): line for axis in axes for line in axis.get_lines()}
    shown = {label: line for label, line in lines.items() if not label.startswith("_")}
    figure.legend(list(shown.values()), list(shown), loc="outside lower center", ncols=6)


def image(figure: Plot, caption: str) -> Image:
    figure.caption = caption
    uri = f"data:image/png;base64,{base64.b64encode(figure.png()).decode()}"
    return Image(uri, figure.css_width, caption, figure)
