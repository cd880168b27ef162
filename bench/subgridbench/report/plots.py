"""The plots of the report and the demo. Each gives no image where a result lacks its data."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.ticker import PercentFormatter

from subgridbench.report.figures import Image, image, legend, panels
from subgridbench.report.tables import CONTENDERS, display
from subgridbench.results.result import Result
from subgridbench.results.stability import Rollout

_LOWEST_R2 = -0.25
_MISSING = "#d9d9d9"


def _array(values: Any) -> Any:
    return np.array(values, float)


def _profiles(result: Result) -> list[str]:
    return [name for name, scores in result.variables.items() if scores.by_level]


def _pressure_axis(axis: Axes, result: Result) -> None:
    axis.set_ylabel("pressure (hPa)")
    if len(result.dataset.levels) > 1:
        axis.set_ylim(max(result.dataset.levels) + 20, 0)


def r2_by_level(results: Sequence[Result]) -> list[Image]:
    names, levels = _profiles(results[0]), results[0].dataset.levels
    if not names:
        return []
    figure, axes = panels(len(names))
    for axis, name in zip(axes, names, strict=True):
        for result in results:
            curves = result.variables[name].by_level or {}
            r2, low, high = (
                _array(curves[key]).clip(_LOWEST_R2) for key in ("r2", "r2_low", "r2_high")
            )
            (line,) = axis.plot(r2, levels, marker=".", markersize=3, label=result.model.name)
            axis.fill_betweenx(levels, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        axis.axvline(0, color="grey", linewidth=0.6)
        axis.set(title=name, xlabel="R²", xlim=(_LOWEST_R2 - 0.02, 1.02))
        _pressure_axis(axis, results[0])
    if len(results) > 1:
        legend(figure, axes)
    caption = (
        f"R² by level, with its 95 % interval. Values under {_LOWEST_R2} are drawn there; "
        "levels with no variance are left out."
    )
    return [image(figure, caption)]


def r2_by_latitude(result: Result) -> list[Image]:
    names, images = _profiles(result), []
    bands = _array([scores.by_latitude.r2 for scores in result.variables.values()])
    if not np.isfinite(bands).any():
        return []
    latitudes = _array(result.latitudes)
    filled = latitudes[np.isfinite(bands).any(0)]
    extent = (filled[0] - 5, filled[-1] + 5)
    if names and len(result.dataset.levels) > 1:
        figure, axes = panels(len(names))
        colours = mpl.colormaps["viridis"].with_extremes(under="#000000", bad=_MISSING)
        for axis, name in zip(axes, names, strict=True):
            values = _array(result.variables[name].by_latitude.r2_by_level).T
            mesh = axis.pcolormesh(
                latitudes, result.dataset.levels, values, vmin=0, vmax=1, cmap=colours
            )
            axis.set(title=name, xlabel="latitude", xlim=extent)
            _pressure_axis(axis, result)
        figure.colorbar(mesh, ax=axes, label="R²", extend="min", aspect=30)
        caption = "R² by latitude and level, about each band's mean. Black: under 0. Grey: none."
        images.append(image(figure, caption))
        bands = bands[[name not in names for name in result.variables]]
    if lines := [name for name in result.variables if not images or name not in names]:
        figure, axes = panels(len(lines), across=4, height=1.9)
        for axis, name, values in zip(axes, lines, bands, strict=True):
            axis.plot(latitudes, values.clip(_LOWEST_R2), marker=".")
            axis.set(
                title=name,
                xlabel="latitude",
                ylabel="R²",
                ylim=(_LOWEST_R2 - 0.03, 1.03),
                xlim=extent,
            )
        images.append(
            image(figure, f"R² by latitude. Values under {_LOWEST_R2} are drawn at {_LOWEST_R2}.")
        )
    return images


def verdict_rollout(result: Result) -> Rollout | None:
    return (result.stability.forced or result.stability.held) if result.stability else None


def rollout_curves(results: Sequence[Result]) -> list[Image]:
    """Survival and error by lead time, with the first result's references dashed."""
    rollouts = [(r.model.name, each) for r in results if (each := verdict_rollout(r))]
    if not rollouts:
        return []
    first = rollouts[0][1]
    curves = [(name, each, "model", "-") for name, each in rollouts]
    # Among several models, the climatology baseline is itself the mean tendency.
    references = ["zero", "persistence"] if len(results) > 1 else list(CONTENDERS)[1:]
    held = results[0].stability is not None and results[0].stability.test == "held"
    curves += [
        (CONTENDERS[who], first, who, "--")
        for who in references
        if who in first.mad_by_lead and not (held and who == "persistence")
    ]
    names = list(first.mad_by_lead["model"])
    figure, axes = panels(1 + len(names), across=4 if len(names) > 4 else 3, height=2.4)
    for index, (label, rollout, who, dashes) in enumerate(curves):
        style: dict[str, Any] = {"label": label, "linestyle": dashes, "color": f"C{index}"}
        if who in rollout.survival_by_lead:
            axes[0].plot(rollout.lead_days, rollout.survival_by_lead[who], **style)
        for axis, name in zip(axes[1:], names, strict=True):
            factor, units = display(results[0], name)
            axis.plot(rollout.lead_days, factor * _array(rollout.mad_by_lead[who][name]), **style)
            axis.set(title=f"{name}: MAD ({units})", xlabel="lead time (days)")
    axes[0].set(title="survival", xlabel="lead time (days)", ylim=(-0.03, 1.03))
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    legend(figure, axes[1:])
    caption = (
        f"The {'held-forcing' if held else 'forced'} rollout of {first.columns} columns. A failed "
        "column stays where it left the bounds, and stays in the mass-weighted mean absolute "
        "deviation (MAD), so the error levels off once columns have failed."
    )
    return [image(figure, caption)]


def time_height(result: Result) -> list[Image]:
    rollout = verdict_rollout(result)
    if rollout is None or not rollout.example.truth or len(result.dataset.levels) < 2:
        return []
    example = rollout.example
    figure, axes = panels(2 * len(example.truth), across=2, height=2.3)
    figure.set_figwidth(10)
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad=_MISSING)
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
        figure.colorbar(mesh, ax=pair, label=units, extend="both")
    caption = (
        f"The column at latitude {example.latitude:.1f}, less the truth's time mean. "
        "Grey is after it failed."
    )
    if result.stability and result.stability.test == "held":
        caption += " Under held forcing the truth stands still."
    return [image(figure, caption)]


def response(result: Result) -> list[Image]:
    linear = result.stability.response if result.stability else None
    if linear is None or not linear.matrix:
        return []
    figure, (left, right) = panels(2, height=3.7)
    figure.set_figwidth(9.5)
    matrix, levels = _array(linear.matrix), len(result.dataset.levels)
    limit = max(float(np.abs(matrix).max()), 1.0)
    shown = left.imshow(matrix, cmap="RdBu_r", norm=SymLogNorm(0.1, vmin=-limit, vmax=limit))
    ticks = [
        sign * 10.0**power for power in range(-1, int(np.log10(limit)) + 1) for sign in (-1, 1)
    ]
    figure.colorbar(shown, ax=left, label="1/day", ticks=[0, *ticks], format="%g")
    centres = (np.arange(len(linear.matrix_variables)) + 0.5) * levels - 0.5
    left.set_xticks(centres, linear.matrix_variables)
    left.set_yticks(centres, linear.matrix_variables, rotation=90, va="center")
    for edge in centres[1:] - levels / 2:
        left.axhline(edge, color="black", linewidth=0.6)
        left.axvline(edge, color="black", linewidth=0.6)
    left.set(title="mean response", xlabel="state that is changed", ylabel="tendency that responds")
    real, imaginary = _array(linear.spectrum).T
    right.scatter(real, imaginary, s=12, c=np.where(real > 0, "C1", "C0").tolist())
    right.axvline(0, color="grey", linewidth=0.6)
    right.set(title="its spectrum", xlabel="growth rate (1/day)", ylabel="frequency (radians/day)")
    caption = (
        f"The Jacobian by {linear.method}, averaged over {linear.columns} columns. Within each "
        "variable, levels run from the top to the surface, each in its own training deviations. "
        "The spectrum covers every state variable; modes right of the line grow."
    )
    return [image(figure, caption)]
