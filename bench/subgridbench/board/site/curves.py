"""The figures of an entry's page, as data for assets/charts.js. Each is absent without its data."""

from collections.abc import Sequence
from typing import Any

from subgridbench.report.coupled_tables import coupled_run, days_text
from subgridbench.report.tables import CONTENDERS, display
from subgridbench.results.result import Result

Figure = dict[str, Any]

_R2_RANGE = (-0.25, 1.02)
_RUNS = {"model": "model", "noise_floor": "noise floor", "climatology": "climatology-driven run"}


def _short(values: Sequence[float | None], factor: float = 1.0) -> list[float | None]:
    return [None if value is None else float(f"{factor * value:.4g}") for value in values]


def _line(label: str, x: list[float | None], y: list[float | None]) -> dict[str, Any]:
    return {"label": label, "reference": label != "model", "x": x, "y": y}


def _pressure_axis(result: Result) -> dict[str, Any]:
    return {"title": "pressure (hPa)", "range": [max(result.dataset.levels) + 20, 0]}


def _figure(title: str, caption: str, panels: list[dict[str, Any]]) -> list[Figure]:
    return [{"title": title, "caption": caption, "panels": panels}] if panels else []


def r2_by_level(result: Result) -> list[Figure]:
    levels = _short(result.dataset.levels)
    panels = [
        {
            "title": name,
            "x": {"title": "R²", "range": _R2_RANGE},
            "y": _pressure_axis(result),
            "lines": [
                _line("model", _short(curves["r2"]), levels)
                | {"low": _short(curves["r2_low"]), "high": _short(curves["r2_high"])}
            ],
        }
        for name, scores in result.variables.items()
        if (curves := scores.by_level)
    ]
    caption = (
        f"Shading is the 95 % interval. A curve leaves the plot where R² is under {_R2_RANGE[0]}, "
        "and has a gap where the truth has no variance."
    )
    return _figure("R² by level", caption, panels)


def rollout(result: Result) -> list[Figure]:
    if (stability := result.stability) is None:
        return []
    run, held = stability.forced or stability.held, stability.forced is None
    lead, axis = _short(run.lead_days), {"title": "lead time (days)"}
    shown = [w for w in CONTENDERS if w in run.mad_by_lead and not (held and w == "persistence")]
    survival = [
        _line(CONTENDERS[who], lead, _short(run.survival_by_lead[who], 100))
        for who in shown
        if who in run.survival_by_lead
    ]
    share = {"title": "% of columns", "range": [-3, 103]}
    panels = [{"title": "survival", "x": axis, "y": share, "lines": survival}]
    for name in run.mad_by_lead["model"]:
        factor, units = display(result, name)
        lines = [
            _line(CONTENDERS[w], lead, _short(run.mad_by_lead[w][name], factor)) for w in shown
        ]
        panels.append({"title": name, "x": axis, "y": {"title": f"MAD ({units})"}, "lines": lines})
    caption = (
        "MAD is the mass-weighted mean absolute deviation from the record. A failed column's "
        "error stops growing, so read it beside survival. Climatology is the mean state."
    )
    return _figure(f"{'Held-forcing' if held else 'Forced'} rollout", caption, panels)


def coupled(result: Result) -> list[Figure]:
    if (run := coupled_run(result)) is None:
        return []
    growth, biases = [], []
    lead = _short(run.error_growth.lead_days)
    for name, curves in run.error_growth.rmse.items():
        factor, units = display(result, name)
        lines = [_line(_RUNS[who], lead, _short(curve, factor)) for who, curve in curves.items()]
        axis = {"title": f"RMSE ({units})", "rangemode": "tozero"}
        growth.append({"title": name, "x": {"title": "day"}, "y": axis, "lines": lines})
    for name, bias in (run.zonal_mean_bias or {}).items():
        factor, units = display(result, name)
        field = {
            "x": _short(run.latitudes),
            "y": _short(result.dataset.levels),
            "z": [_short(level, factor) for level in bias],
        }
        axes = {"x": {"title": "latitude"}, "y": _pressure_axis(result)}
        biases.append({"title": f"{name} ({units})", "field": field} | axes)
    growth_caption = (
        "Of single days' means against the reference. A curve ends where its run failed."
    )
    bias_caption = f"Model minus reference, over the first {days_text(run.window_days or 0)}."
    return [
        *_figure("Error growth", growth_caption, growth),
        *_figure("Zonal-mean bias", bias_caption, biases),
    ]
