"""The plots that only the report shows. Each gives no image where a result lacks its data."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm

from subgridbench.report.curves import pressure_axis
from subgridbench.report.figures import MISSING, Image, image, panels
from subgridbench.report.tables import display
from subgridbench.results.result import Result

_TICKS = (100, 400, 850)  # hPa; the nearest levels are marked


def _array(values: Any) -> Any:
    return np.array(values, float)


def _pressure_axis(axis: Axes, result: Result) -> None:
    pressure = pressure_axis(result)
    axis.set(ylabel=pressure.title, ylim=pressure.range)


def time_height(result: Result) -> list[Image]:
    rollout = result.column_tests.decisive if result.column_tests else None
    if rollout is None or not rollout.example.truth or len(result.dataset.levels) < 2:
        return []
    example = rollout.example
    figure, axes = panels(2 * len(example.truth), across=2, height=2.3)
    figure.set_figwidth(10)
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad=MISSING)
    for row, name in enumerate(example.truth):
        factor, units = display(result, name)
        truth, model = (factor * _array(side[name]) for side in (example.truth, example.model))
        anomalies = {"truth": truth - truth.mean(0), "rollout": model - truth.mean(0)}
        limit = max(np.nanpercentile(np.abs(each), 98) for each in anomalies.values()) or 1.0
        pair = axes[2 * row : 2 * row + 2]
        for axis, (side, values) in zip(pair, anomalies.items(), strict=True):
            mesh = axis.pcolormesh(
                example.lead_days,
                result.dataset.levels,
                values.T,
                vmin=-limit,
                vmax=limit,
                cmap=colours,
            )
            axis.set(title=f"{name}: {side}", xlabel="lead time (days)")
            _pressure_axis(axis, result)
            figure.colorbar(mesh, ax=axis, label=units, extend="both")
    caption = (
        f"One column at latitude {example.latitude:.1f}, as departures from the true time mean. "
        "Grey marks the time after the column failed."
    )
    if result.column_tests and result.column_tests.test == "held":
        caption += " The forcing is constant, and a perfect model would leave the column unchanged."
    return [image(figure, caption)]


def response(result: Result) -> list[Image]:
    linear = result.column_tests.response if result.column_tests else None
    if linear is None or not linear.matrix:
        return []
    figure, (left, right) = panels(2, height=4.4)
    figure.set_figwidth(10)
    matrix, levels = _array(linear.matrix), len(result.dataset.levels)
    limit = max(float(np.abs(matrix).max()), 1.0)
    shown = left.imshow(matrix, cmap="RdBu_r", norm=SymLogNorm(0.1, vmin=-limit, vmax=limit))
    powers = range(int(np.log10(limit)), -2, -1 if limit < 1e5 else -2)
    ticks = [sign * 10.0**power for power in powers for sign in (-1, 1)]
    figure.colorbar(shown, ax=left, label="1/day", ticks=[0, *ticks], format="%g")
    centres = (np.arange(len(linear.matrix_variables)) + 0.5) * levels - 0.5
    rows = np.unique([np.abs(_array(result.dataset.levels) - p).argmin() for p in _TICKS])
    places = [block * levels + row for block in range(len(centres)) for row in rows]
    pressures = [f"{result.dataset.levels[row]:.0f}" for row in rows] * len(centres)
    left.set_xticks(places, pressures, rotation=90, size=8)
    left.set_yticks(places, pressures, size=8)
    names, size = linear.matrix_variables, 9 if len(centres) < 3 else 7
    left.secondary_xaxis("top").set_ticks(centres, names, size=size)
    left.secondary_yaxis("right").set_ticks(centres, names, size=size, rotation=90, va="center")
    for edge in centres[1:] - levels / 2:
        left.axhline(edge, color="black", linewidth=0.6)
        left.axvline(edge, color="black", linewidth=0.6)
    left.set(xlabel="state that is changed (hPa)", ylabel="tendency that responds (hPa)")
    left.set_title("mean response")
    real, imaginary = _array(linear.spectrum).T
    right.scatter(real, imaginary, s=12, c=np.where(real > 0, "C1", "C0").tolist())
    right.axvline(0, color="grey", linewidth=0.6)
    right.locator_params(axis="x", nbins=5)
    right.set(title="eigenvalues", xlabel="growth rate (1/day)", ylabel="frequency (radians/day)")
    caption = (
        f"The Jacobian by {linear.method}, averaged over {linear.columns} columns. Within each "
        "variable, levels run from the top to the surface, each scaled by its standard "
        "deviation in the training data. The eigenvalues are those of the Jacobian for all state "
        "variables. Modes to the right of the line grow."
    )
    return [image(figure, caption)]
