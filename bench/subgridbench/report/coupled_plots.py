"""The plots of a coupled run. A run that failed has its curves, and no means."""

from dataclasses import replace
from typing import Any

import numpy as np

from subgridbench.physics.constants import DAY
from subgridbench.report.charts import Axis, Chart, Field, Panel, shortened
from subgridbench.report.coupled_tables import coupled_run, rain_name
from subgridbench.report.curves import pressure_axis
from subgridbench.report.figures import Image, image, legend, panels
from subgridbench.report.tables import display
from subgridbench.report.text import days_text
from subgridbench.results.result import Result
from subgridbench.results.sections import Curve

_LINES: dict[str, dict[str, Any]] = {
    "model": {"label": "model", "color": "C0"},
    "reference": {"label": "reference", "color": "black", "linestyle": "--"},
}


def precipitation(result: Result) -> list[Image]:
    if (run := coupled_run(result)) is None or not run.window_days or not run.precipitation:
        return []
    factor, units = display(result, rain_name(result))
    maps = {name: factor * np.array(values) for name, values in run.precipitation.items()}
    most = max(float(np.percentile(values, 99.5)) for values in maps.values())
    maps["model minus reference"] = error = maps["model"] - maps["reference"]
    limit = float(np.percentile(np.abs(error), 99.5)) or 1.0
    figure, axes = panels(len(maps), height=2.6)
    for axis, (name, values) in zip(axes, maps.items(), strict=True):
        low, high, colours = (-limit, limit, "BrBG") if values is error else (0, most, "YlGnBu")
        mesh = axis.pcolormesh(
            run.longitudes, run.latitudes, values, vmin=low, vmax=high, cmap=colours
        )
        axis.set(title=name, xlabel="longitude", ylabel="latitude")
        figure.colorbar(mesh, ax=axis, label=units, location="bottom", extend="both")
    caption = f"Mean precipitation over the first {days_text(run.window_days)}."
    if run.reference_snapshots:
        caption += f" The reference is noisy, as it has {run.reference_snapshots} snapshots."
    return [image(figure, caption)]


def post_mortem(result: Result) -> list[Chart]:
    run = coupled_run(result)
    if not (run and (found := run.post_mortem) and (history := found.history)):
        return []
    (factor, units), levels = display(result, found.variable), shortened(result.dataset.levels)
    panels = [
        Panel(
            title,
            Axis("day"),
            pressure_axis(result),
            field=Field(
                list(history.days),
                levels,
                [shortened(row, scale) for row in _clipped(values).T],
            ),
        )
        for title, values, scale in (
            (f"change of {found.variable} ({units})", history.state, factor),
            (f"by the model ({units}/day)", history.network, factor * DAY),
            (f"by the host ({units}/day)", history.host, factor * DAY),
        )
    ]
    across = replace(pressure_axis(result), title="level of the change (hPa)")
    panels += [
        Panel(
            f"Jacobian at the {when} (1/day)",
            across,
            pressure_axis(result),
            field=Field(levels, levels, matrix),
        )
        for when, matrix in history.jacobians.items()
    ]
    growth = " and ".join(f"{rate:.3g}" for rate in found.leading_growth.values())
    caption = (
        f"The column that failed, in its last steps, with the largest 1 % of values cut off. "
        "Each Jacobian is the response of the tendency "
        f"of {found.variable} to that variable. With all variables, the fastest mode grows by "
        f"{growth} per day at the start and at the end."
    )
    return [Chart("Post-mortem", caption, panels)]


def _clipped(values: list[Curve]) -> np.ndarray:
    """Or the last step of a crash would leave all the others white."""
    array = np.nan_to_num(np.array(values, float))
    limit = np.percentile(abs(array), 99) or abs(array).max()
    return np.asarray(array.clip(-limit, limit))


def budgets(result: Result) -> list[Image]:
    if (run := coupled_run(result)) is None:
        return []
    figure, axes = panels(2)
    shown = (("water", 1.0, "mm"), ("energy", 1e-6, "MJ m-2"))
    for axis, (name, factor, units) in zip(axes, shown, strict=True):
        for who, series in run.budgets[name].items():
            axis.plot(factor * (np.array(series) - series[0]), **_LINES[who])
        axis.set(title=f"{name}: change ({units})", xlabel="day")
    legend(figure, axes)
    caption = (
        "The area means of column vapour and energy, as changes from the start. Both also change "
        "with the seasons, so a change beyond the end of the reference need not be an error."
    )
    return [image(figure, caption)]
