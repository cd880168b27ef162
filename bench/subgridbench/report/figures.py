"""Matplotlib figures as images that a page can hold inline."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from cycler import cycler
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.transforms import Bbox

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
MISSING = "#d9d9d9"
_DOTS_PER_INCH = 150
_MARGIN = 4  # dots around a tile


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
class Tile:
    uri: str
    width: int
    """In CSS pixels."""
    label: str


@dataclass(frozen=True)
class Image:
    """A figure cut into its panels, so that a narrow page can stack them."""

    tiles: Sequence[Tile]
    legends: Sequence[Tile]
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
    canvas, usual = FigureCanvasAgg(figure), figure.dpi
    figure.set_dpi(_DOTS_PER_INCH)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]

    def tile(label: str, *parts: Artist) -> Tile:
        box = Bbox.union([box for part in parts if (box := part.get_tightbbox())])
        left, bottom, right, top = (max(0, int(at)) for at in box.padded(_MARGIN).extents)
        cut, buffer = np.ascontiguousarray(pixels[bottom:top, left:right][::-1]), io.BytesIO()
        imsave(buffer, cut, format="png")
        uri = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
        return Tile(uri, round(96 * cut.shape[1] / _DOTS_PER_INCH), label)

    bars = {
        axis: [each.colorbar.ax for each in (*axis.collections, *axis.images) if each.colorbar]
        for axis in figure.axes
    }
    taken = [bar for own in bars.values() for bar in own]
    shown = [axis for axis in bars if axis not in taken]
    tiles = [tile(axis.get_title() or axis.get_ylabel(), axis, *bars[axis]) for axis in shown]
    legends = [tile("legend", each) for each in figure.legends]
    figure.set_dpi(usual)
    return Image(tiles, legends, figure)
