"""The plots that both the report and the site show. Each is absent where a result lacks data."""

from collections.abc import Sequence

import numpy as np

from subgridbench.physics.waves import SLOWEST_WAVE
from subgridbench.report.charts import Axis, Chart, Field, Line, Panel, Values, rows_of, shortened
from subgridbench.report.coupled_tables import coupled_run
from subgridbench.report.tables import CONTENDERS, display, not_blow_up
from subgridbench.report.text import days_text
from subgridbench.results.coupled import Coupled
from subgridbench.results.result import Result

LOWEST_R2 = -0.25
_RUNS = {"model": "model", "noise_floor": "noise floor", "climatology": "run with mean tendencies"}


def pressure_axis(result: Result) -> Axis:
    return Axis("pressure (hPa)", (max(result.dataset.levels) + 20, 0))


def _chart(title: str, caption: str, panels: Sequence[Panel], finding: str = "") -> list[Chart]:
    return [Chart(title, caption, panels, finding)] if panels else []


def _setting(run: Coupled) -> str:
    version = "an early version" if run.host_version is None else f"version {run.host_version}"
    start = f", and starts from {run.start}" if run.start else ""
    return f"The run is in {version} of the host {run.host}{start}."


def _label(result: Result, among: Sequence[Result]) -> str:
    return result.model.name if len(among) > 1 else "model"


def _r2(values: Sequence[float | None]) -> Values:
    return [r2 and (round(1e4 * r2) / 1e4 if r2 > LOWEST_R2 else LOWEST_R2) for r2 in values]


def r2_by_level(results: Sequence[Result]) -> list[Chart]:
    """One panel for each profile, with a curve for each result. All are on one dataset."""

    def line(result: Result, name: str) -> Line:
        curves = result.variables[name].by_level or {}
        r2, low, high = (_r2(curves[key]) for key in ("r2", "r2_low", "r2_high"))
        levels = shortened(result.dataset.levels)
        return Line(_label(result, results), r2, levels, low=low, high=high)

    axes = Axis("R²", (LOWEST_R2 - 0.02, 1.02)), pressure_axis(results[0])
    panels = [
        Panel(name, *axes, [line(result, name) for result in results])
        for name, scores in results[0].variables.items()
        if scores.by_level
    ]
    caption = (
        f"Shading is the 95 % interval. Values under {LOWEST_R2} are drawn at {LOWEST_R2}, and a "
        "curve has a gap where the truth has no variance."
    )
    return _chart("R² by level", caption, panels)


def _latitude_axis(result: Result) -> Axis:
    """Over the bands that have an R2."""
    curves = [scores.by_latitude.r2 for scores in result.variables.values()]
    bands = zip(result.latitudes, *curves, strict=False)
    filled = [at for at, *values in bands if any(value is not None for value in values)]
    return Axis("latitude", (filled[0] - 5, filled[-1] + 5) if filled else None)


def has_levels(result: Result, name: str) -> bool:
    return len(result.dataset.levels) > 1 and bool(result.variables[name].by_level)


def r2_by_latitude(result: Result, *, profiles: bool = True) -> list[Chart]:
    """Without `profiles`, only the targets that have no levels."""
    axes = _latitude_axis(result), Axis("R²", (LOWEST_R2 - 0.02, 1.02))
    panels = [
        Panel(name, *axes, [Line("model", shortened(result.latitudes), _r2(scores.by_latitude.r2))])
        for name, scores in result.variables.items()
        if profiles or not has_levels(result, name)
        if any(value is not None for value in scores.by_latitude.r2)
    ]
    caption = (
        "R² relative to the mean of each band of latitude. Values under "
        f"{LOWEST_R2} are drawn at {LOWEST_R2}."
    )
    return _chart("R² by latitude", caption, panels)


def r2_by_latitude_and_level(result: Result) -> list[Chart]:
    if (across := _latitude_axis(result)).range is None:
        return []
    places, panels = (shortened(result.latitudes), shortened(result.dataset.levels)), []
    for name, scores in result.variables.items():
        if has_levels(result, name) and (bands := scores.by_latitude.r2_by_level):
            field = Field(*places, rows_of(np.array(bands, float).T.clip(LOWEST_R2)), is_r2=True)
            panels.append(Panel(name, across, pressure_axis(result), field=field))
    caption = (
        "R² relative to the mean of each band of latitude. Black cells are below 0, and grey "
        "cells have no value."
    )
    return _chart("R² by latitude and level", caption, panels)


def rollout(results: Sequence[Result]) -> list[Chart]:
    """Survival and error by lead time, beside the first result's references."""
    tested = [(_label(r, results), r.column_tests) for r in results if r.column_tests]
    if not tested:
        return []
    first, held = tested[0][1].decisive, tested[0][1].test == "held"
    # Among several models, the climatology baseline is itself the mean tendency.
    references = ["zero", "persistence"] if len(results) > 1 else list(CONTENDERS)[1:]
    shown = [(label, stability.decisive, "model") for label, stability in tested] + [
        (CONTENDERS[who], first, who)
        for who in references
        if who in first.mad_by_lead and not (held and who == "persistence")
    ]
    lead, time = shortened(first.lead_days), Axis("lead time (days)")
    survival = [
        Line(label, lead, shortened(run.survival_by_lead[who], 100), who != "model")
        for label, run, who in shown
        if who in run.survival_by_lead
    ]
    panels = [Panel("survival", time, Axis("% of columns", (-3, 103)), survival)]
    for name in first.mad_by_lead["model"]:
        factor, units = display(results[0], name)
        errors = [
            Line(label, lead, shortened(run.mad_by_lead[who][name], factor), who != "model")
            for label, run, who in shown
        ]
        panels.append(Panel(name, time, Axis(f"error ({units})"), errors))
    caption = (
        "The error is the mass-weighted mean absolute difference from the reference simulation, "
        f"over {first.columns} columns. A column survives while it stays within physical bounds. "
        "Its error stops growing when it fails, so read the error together with survival."
    )
    finding = not_blow_up(tested[0][1], first) if len(results) == 1 else ""
    return _chart(f"{'Constant-forcing' if held else 'Forced'} rollout", caption, panels, finding)


def blow_up(result: Result) -> list[Chart]:
    """When columns blow up, and how twins part, in the test behind the verdict."""
    if result.column_tests is None or (found := result.column_tests.blow_up) is None:
        return []
    balanced = result.column_tests.balanced if found.test == "balanced" else None
    test = balanced or result.column_tests.decisive
    lead, time = shortened(test.lead_days), Axis("lead time (days)")
    blown = Line("model", lead, shortened(found.share_by_lead, 100))
    panels = [Panel("columns that have blown up", time, Axis("%", (-3, 103)), [blown])]
    if test.twin_distance:
        apart = Line("model", lead, shortened(test.twin_distance, 100))
        panels.append(Panel("distance between twins", time, Axis("% of limit", (0, 103)), [apart]))
    caption = (
        f"From the {found.test} test, of {days_text(found.days)} in {found.columns} columns. Each "
        "column has a twin that starts from a slightly different state. If the two move far "
        "apart, errors are feeding themselves. The curve shows the largest distance so far, for "
        "the median column."
    )
    if balanced:
        caption += " In this test, twins that pass the limit at a steady pace have only drifted."
    return _chart("Blow-up", caption, panels)


def waves(result: Result) -> list[Chart]:
    test = result.column_tests.waves if result.column_tests else None
    if test is None or not test.modes:
        return []
    speeds, rates = (shortened(values) for values in zip(*test.modes, strict=True))
    known = [rate for _, rate in test.modes]
    lines = [
        Line("fastest-growing mode", speeds, rates),
        Line("5 m/s", [SLOWEST_WAVE] * 2, shortened([min(0, *known), max(0, *known)]), True),
    ]
    speed = Axis("phase speed (m/s)", type="log")
    caption = (
        "The largest growth rate at each phase speed, when the model's Jacobian about the tropical "
        "mean state is coupled to linear gravity waves. Only modes faster than 5 m/s count."
    )
    finding = f"The largest growth rate that counts is {test.growth_rate:.3g} per day."
    panel = Panel("wave spectrum", speed, Axis("growth rate (1/day)"), lines)
    return _chart("Gravity waves", caption, [panel], finding)


def error_growth(result: Result) -> list[Chart]:
    if (run := coupled_run(result)) is None:
        return []
    lead, panels = shortened(run.error_growth.lead_days), []
    for name, curves in run.error_growth.rmse.items():
        factor, units = display(result, name)
        lines = [
            Line(_RUNS[who], lead, shortened(curve, factor), who != "model")
            for who, curve in curves.items()
        ]
        # A floor from runs with the same weather is a hundred times smaller than a model's error.
        errors = Axis(f"RMSE ({units})", type="log" if run.same_weather else "linear")
        panels.append(Panel(name, Axis("day"), errors, lines))
    caption = "The mass-weighted RMSE of each daily mean against the reference simulation."
    last = max(run.error_growth.lead_days, default=run.days)
    caption += f" It is scored up to day {last} of the run's {run.days}."
    caption += " A curve that ends sooner is of a run that crashed."
    if run.reference_snapshots:
        caption += " Errors are of zonal means, and the noise floor is that of single snapshots."
    elif not run.same_weather:
        caption += (
            " The noise floor is the error of unrelated weather, so a model stays below it for as "
            "long as it follows the reference's weather."
        )
    return _chart("Error growth", f"{caption} {_setting(run)}", panels)


def zonal_mean_bias(result: Result) -> list[Chart]:
    if (run := coupled_run(result)) is None:
        return []
    first = sum(100 * level <= run.top_pressure for level in result.dataset.levels)
    places, panels = (shortened(run.latitudes), shortened(result.dataset.levels[first:])), []
    for name, bias in (run.zonal_mean_bias or {}).items():
        factor, units = display(result, name)
        field = Field(*places, rows_of(factor * np.array(bias[first:])))
        panels.append(
            Panel(f"{name} ({units})", Axis("latitude"), pressure_axis(result), field=field)
        )
    caption = (
        f"Model minus reference, over the first {days_text(run.window_days or 0)}. Levels are "
        "drawn at their pressure over a surface at 1000 hPa."
    )
    if first:
        caption += f" Those above {run.top_pressure / 100:g} hPa are only in the result file."
    return _chart("Zonal-mean bias", f"{caption} {_setting(run)}", panels)
