"""The plots of `explain`, drawn from the arrays that it writes."""

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure, SubFigure

from subgridbench.report.figures import MISSING

_MOST_PROFILES = 6
_MARKED = (500, 850)  # hPa


def attribution_figure(maps: xr.Dataset) -> Figure:
    maps = maps.isel(regime=maps.samples.values > 0)
    figure = _shap(maps) if maps.attrs["method"] == "shap" else _relevance(maps)
    warned = "\nSee the warnings in the netCDF file." if maps.attrs["warnings"] else ""
    figure.suptitle(f"{maps.attrs['title']}\nBy {maps.attrs['algorithm']}{warned}", wrap=True)
    return figure


def _regime_labels(maps: xr.Dataset) -> list[str]:
    return [f"{n} ({k})" for n, k in zip(maps.regime.values, maps.samples.values, strict=True)]


def _blocks(axis: Axes, across: list[str], down: list[str], size: int, ink: str) -> None:
    """Name and rule off the square blocks of an image."""
    axis.set_xticks(size * (np.arange(len(across)) + 0.5) - 0.5, across)
    axis.set_yticks(size * (np.arange(len(down)) + 0.5) - 0.5, down)
    axis.tick_params(length=0)
    axis.spines[:].set_visible(True)
    for rule, names in ((axis.axvline, across), (axis.axhline, down)):
        for edge in range(1, len(names)):
            rule(size * edge - 0.5, color=ink, linewidth=0.8)


def _shap(maps: xr.Dataset) -> Figure:
    targets = [
        str(name)
        for name in maps.target.values
        if f"{name}_response" in maps and "output_level" in maps[f"{name}_response"].dims
    ]
    count = maps.sizes["regime"]
    rows = -(-count // 2) if targets else 0
    heights = [1.6 + 0.2 * count, rows * (0.9 + min(len(targets), 4.2))]
    figure = Figure(figsize=(11, sum(heights) + 0.9), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[heights[0], heights[1] + 0.4])
    parts = [figure.add_subfigure(grid[row]) for row in range(2)]
    importance = maps.importance.mean("target")
    axis = parts[0].subplots()
    shown = axis.imshow(importance, cmap="viridis", vmin=0, aspect="auto")
    axis.set_xticks(range(maps.sizes["input"]), maps.input.values, rotation=35, ha="right")
    axis.set_yticks(range(count), _regime_labels(maps))
    axis.set_title("Mean absolute SHAP value, summed over an input's levels: mean of the targets")
    parts[0].colorbar(shown, label="standard deviations", aspect=8)
    if targets:
        _responses(parts[1], maps, targets, rows)
    return figure


def _responses(part: SubFigure, maps: xr.Dataset, targets: list[str], rows: int) -> None:
    weight = maps.importance.sel(regime="all", target=targets, input=maps.profile.values)
    leading = np.sort(np.argsort(-weight.mean("target").values, kind="stable")[:_MOST_PROFILES])
    inputs, levels = list(maps.profile.values[leading]), maps.input_level.values
    scaled = [
        maps[f"{name}_response"].sel(profile=inputs).values / float(maps.deviation.sel(target=name))
        for name in targets
    ]
    # From (target, regime, input, output level, input level) to one image for each regime.
    images = np.transpose(scaled, (1, 0, 3, 2, 4))
    images = images.reshape(len(images), len(targets) * len(levels), -1)
    limit = float(np.percentile(abs(images), 99.9)) or float(abs(images).max()) or 1.0
    norm = SymLogNorm(limit / 10, vmin=-limit, vmax=limit)
    marks = np.interp(
        [at for at in _MARKED if levels[0] < at < levels[-1]], levels, range(len(levels))
    )
    axes = []
    for index, label in enumerate(_regime_labels(maps)):
        axes.append(axis := part.add_subplot(rows, min(2, len(images)), index + 1))
        shown = axis.imshow(
            images[index], norm=norm, cmap="RdBu_r", aspect="auto", interpolation="nearest"
        )
        _blocks(axis, inputs, targets, len(levels), "black")
        for rule, names in ((axis.axvline, inputs), (axis.axhline, targets)):
            for block in range(len(names)):
                for mark in marks:
                    rule(block * len(levels) + mark, color="grey", linewidth=0.4, linestyle=":")
        axis.tick_params(labelleft=index % 2 == 0, labelsize=7.5)
        axis.set_title(label)
    label = "response to an input above its mean, in the target's standard deviations"
    part.colorbar(shown, ax=axes, label=label, extend="both", aspect=40, format="%g")
    part.supxlabel(
        "Input levels run from the top (left) to the surface, and output levels downward. "
        "Dotted: 500 and 850 hPa.",
        fontsize=9,
    )


def _relevance(maps: xr.Dataset) -> Figure:
    count, targets, inputs = maps.sizes["regime"], list(maps.target.values), list(maps.input.values)
    across = min(count, 4 if len(targets) > 3 else 2)
    rows, side = -(-count // across), 0.62 if across > 2 else 1.0
    size = (across * (len(inputs) * side + 0.2) + 2.2, rows * (len(targets) * side + 0.6) + 1.1)
    figure = Figure(figsize=size, layout="constrained")
    colours = mpl.colormaps["viridis"].with_extremes(bad=MISSING)
    shares = 100 * maps.relevance.sortby("y", ascending=False)
    limit, axes = float(shares.fillna(0).max()) or 1.0, []
    for index, label in enumerate(_regime_labels(maps)):
        image = shares[index].transpose("target", "y", "input", "x").values
        image = image.reshape(3 * len(targets), -1)
        axes.append(axis := figure.add_subplot(rows, across, index + 1))
        shown = axis.imshow(image, vmin=0, vmax=limit, cmap=colours)
        _blocks(axis, inputs, targets, 3, "white")
        axis.tick_params(labelleft=index % across == 0)
        axis.set_title(label)
        for (row, column), value in np.ndenumerate(image):
            if value >= 0.5:
                ink = "black" if value > 0.6 * limit else "white"
                axis.text(
                    column, row, f"{value:.0f}", ha="center", va="center", color=ink, size=6.5
                )
    figure.colorbar(
        shown, ax=axes, label="share of a target's relevance (%)", aspect=30, shrink=0.8
    )
    up = maps.y.attrs["long_name"].split()[-1]
    figure.supxlabel(f"In each 3x3 block, up is {up} and right is eastward.", fontsize=9)
    return figure
