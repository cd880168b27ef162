"""A chart, drawn with matplotlib."""

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from subgridbench.report.charts import Chart, Field, Line
from subgridbench.report.figures import MISSING, Image, image, legend, panels


def draw(chart: Chart) -> Image:
    lines = sorted((line for p in chart.panels for line in p.lines), key=lambda x: x.reference)
    labels = list(dict.fromkeys(line.label for line in lines))
    figure, axes = panels(len(chart.panels), across=4 if len(chart.panels) > 6 else 3)
    for axis, panel in zip(axes, chart.panels, strict=True):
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
    return image(figure, f"{chart.title}. {chart.caption} {chart.finding}".rstrip())


def _draw_line(axis: Axes, line: Line, colour: str) -> None:
    x, y = np.array(line.x, float), np.array(line.y, float)
    dashes, marker = "--" if line.reference else "-", "." if len(x) <= 16 else None
    axis.plot(x, y, label=line.label, color=colour, linestyle=dashes, marker=marker, markersize=4)
    if line.low and line.high:
        low, high = np.array(line.low, float), np.array(line.high, float)
        axis.fill_betweenx(y, low, high, color=colour, alpha=0.2, linewidth=0)


def _draw_field(figure: Figure, axis: Axes, field: Field) -> None:
    x, y, values = (np.array(each, float) for each in (field.x, field.y, field.z))
    if field.is_r2:
        colours = mpl.colormaps["viridis"].with_extremes(under="#000000", bad=MISSING)
        mesh = axis.pcolormesh(x, y, values, vmin=0, vmax=1, cmap=colours)
    else:
        limit = float(np.abs(np.nan_to_num(values)).max()) or 1.0
        mesh = axis.pcolormesh(x, y, values, vmin=-limit, vmax=limit, cmap="RdBu_r")
    figure.colorbar(mesh, ax=axis, extend="min" if field.is_r2 else "neither")
