"""The plots of a coupled run. A run that failed has its curves, and no means."""

from typing import Any

import numpy as np

from subgridbench.report.coupled_tables import coupled_run, days_text
from subgridbench.report.figures import Image, image, legend, panels
from subgridbench.report.tables import display
from subgridbench.results.coupled import Coupled
from subgridbench.results.result import Result

_LINES: dict[str, dict[str, Any]] = {
    "model": {"label": "model", "color": "C0"},
    "reference": {"label": "reference", "color": "black", "linestyle": "--"},
    "noise_floor": {"label": "noise floor", "color": "grey", "linestyle": ":"},
    "climatology": {"label": "climatology-driven run", "color": "C1", "linestyle": "--"},
}


def coupled_plots(result: Result) -> list[Image]:
    run = coupled_run(result)
    if run is None:
        return []
    means = [_zonal_bias(result, run), _precipitation(result, run)] if run.window_days else []
    return [*means, _error_growth(result, run), _budgets(run)]


def _period(run: Coupled) -> str:
    return f"the first {days_text(run.window_days or 0)}"


def _zonal_bias(result: Result, run: Coupled) -> Image:
    biases, levels = run.zonal_mean_bias or {}, result.dataset.levels
    figure, axes = panels(len(biases))
    for axis, (name, bias) in zip(axes, biases.items(), strict=True):
        factor, units = display(result, name)
        values = factor * np.array(bias)
        limit = float(np.abs(values).max()) or 1.0
        mesh = axis.pcolormesh(
            run.latitudes, levels, values, vmin=-limit, vmax=limit, cmap="RdBu_r"
        )
        axis.set(title=name, xlabel="latitude", ylabel="pressure (hPa)", ylim=(1000, 0))
        figure.colorbar(mesh, ax=axis, label=units)
    caption = (
        f"Zonal-mean bias over {_period(run)}: model minus reference. Sigma levels are drawn at "
        "their pressure over a surface at 1000 hPa."
    )
    return image(figure, caption)


def _precipitation(result: Result, run: Coupled) -> Image:
    factor, units = display(result, "cam_out_PRECC")
    maps = {name: factor * np.array(values) for name, values in (run.precipitation or {}).items()}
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
    return image(figure, f"Mean precipitation over {_period(run)}.")


def _error_growth(result: Result, run: Coupled) -> Image:
    growth = run.error_growth
    figure, axes = panels(len(growth.rmse))
    for axis, (name, curves) in zip(axes, growth.rmse.items(), strict=True):
        factor, units = display(result, name)
        for who, curve in curves.items():
            axis.plot(growth.lead_days, factor * np.array(curve, float), marker=".", **_LINES[who])
        if run.failure and run.failure.day <= growth.lead_days[-1]:
            axis.axvline(run.failure.day, color="C3", label="the model fails")
        axis.set(title=f"{name}: RMSE ({units})", xlabel="day", xlim=(0, None), yscale="log")
        axis.yaxis.set_major_formatter("{x:g}")  # the page's style turns mathematical text off
        axis.yaxis.set_minor_formatter("")
    legend(figure, axes)
    caption = (
        "Error growth: the mass-weighted RMSE of single days' means against the reference. "
        "A curve ends where its run failed."
    )
    return image(figure, caption)


def _budgets(run: Coupled) -> Image:
    figure, axes = panels(2)
    shown = (("water", 1.0, "mm"), ("energy", 1e-6, "MJ m-2"))
    for axis, (name, factor, units) in zip(axes, shown, strict=True):
        for who, series in run.budgets[name].items():
            axis.plot(factor * (np.array(series) - series[0]), **_LINES[who])
        axis.set(title=f"{name}: change ({units})", xlabel="day")
    legend(figure, axes)
    caption = (
        "The global means of column vapour and energy, from the common start. Both also change "
        "with the seasons, so a change beyond the end of the reference need not be an error."
    )
    return image(figure, caption)
