"""The plots of an ensemble's calibration. Each is absent for a single prediction."""

from subgridbench.report.charts import Axis, Chart, Line, Panel, shortened
from subgridbench.report.curves import pressure_axis
from subgridbench.report.tables import display
from subgridbench.results.probabilistic import Calibration
from subgridbench.results.result import Result

_LEAST_SHARE = 0.001  # a rarer class of spread is mostly chance


def _calibrations(result: Result) -> dict[str, Calibration]:
    return result.ensemble.variables if result.ensemble else {}


def rank_histogram(result: Result) -> list[Chart]:
    panels = []
    for name, own in _calibrations(result).items():
        shares, count = shortened(own.rank_histogram, 100), len(own.rank_histogram)
        edges = shortened([rank + side for rank in range(count) for side in (-0.5, 0.5)])
        lines = [
            Line("model", edges, [share for share in shares for _ in range(2)]),
            Line("calibrated", [edges[0], edges[-1]], shortened([100 / count] * 2), True),
        ]
        top = 100 * max(2 / count, 1.05 * max(own.rank_histogram))
        panels.append(Panel(name, Axis("members below the truth"), Axis("%", (0, top)), lines))
    caption = (
        "Where the truth falls among the members. It is flat for a calibrated ensemble. A U shape "
        "means too little spread, a hump too much, and a slope a bias."
    )
    return [Chart("Rank histogram", caption, panels)] if panels else []


def spread_error(result: Result) -> list[Chart]:
    panels = []
    for name, own in _calibrations(result).items():
        (factor, units), classes = display(result, name), own.by_spread
        kept = [
            (spread, error)
            for share, spread, error in zip(
                classes.share, classes.spread, classes.error, strict=True
            )
            if share >= _LEAST_SHARE and spread and error
        ]
        if kept:
            x, y = (shortened(values, factor) for values in zip(*kept, strict=True))
            axes = (Axis(f"{what} ({units})", type="log") for what in ("spread", "error"))
            lines = [Line("model", x, y), Line("calibrated", x, x, True)]
            panels.append(Panel(name, next(axes), next(axes), lines))
    caption = (
        "Values are sorted into classes by their spread, and each point is one class's RMS error "
        "against its RMS spread. Above the dashed line, the model is surer than it should be."
    )
    return [Chart("Spread against error", caption, panels)] if panels else []


def crps_by_level(result: Result) -> list[Chart]:
    panels, levels = [], shortened(result.dataset.levels)
    for name, scores in result.variables.items():
        if (curves := scores.by_level) and "crps" in curves:
            factor, units = display(result, name)
            lines = [
                Line("CRPS", shortened(curves["crps"], factor), levels),
                Line("MAE of the members' mean", shortened(curves["mae"], factor), levels, True),
            ]
            panels.append(Panel(name, Axis(units), pressure_axis(result), lines))
    caption = (
        "A single prediction's CRPS is its absolute error, so the gap between the two curves is "
        "what the spread gains."
    )
    return [Chart("CRPS by level", caption, panels)] if panels else []


def calibration_charts(result: Result) -> list[Chart]:
    return [*rank_histogram(result), *spread_error(result), *crps_by_level(result)]
