"""The report's plots by name, for the page and for `Result.plot`."""

from collections.abc import Callable
from dataclasses import dataclass

import matplotlib as mpl

from subgridbench.errors import UserError, unknown
from subgridbench.report import calibration_plots, coupled_plots, curves, online_plots, plots
from subgridbench.report.charts import Chart
from subgridbench.report.draw import draw
from subgridbench.report.figures import STYLE, Image, Plot
from subgridbench.report.origin import column_origin, coupled_origin, offline_origin, online_origin
from subgridbench.results.result import Result

_OFFLINE = 'Evaluate the model with "offline" among the parts of `only`.'
_COLUMNS = 'Evaluate the model with "stability" among the parts of `only`.'
_MEMBERS = 'Evaluate a model that has `members`, with "offline" among the parts of `only`.'
_COUPLED = "Use the result of `couple`."
_ONLINE = "Use the result of `couple` with a protocol."
_ORIGINS = {
    _OFFLINE: offline_origin,
    _MEMBERS: offline_origin,
    _COLUMNS: column_origin,
    _COUPLED: coupled_origin,
    _ONLINE: online_origin,
}


@dataclass(frozen=True)
class _Kind:
    section: str
    draw: Callable[[Result], list[Image]]
    """Gives one image, or none if the result lacks the data."""
    needs: str

    def images(self, result: Result) -> list[Image]:
        """Each caption ends with the seed and the run that it shows."""
        with mpl.rc_context(STYLE):  # type: ignore[arg-type]
            images = self.draw(result)
        for each in images:
            each.figure.caption += f" {_ORIGINS[self.needs](result)}"
        return images


def _charted(charts: Callable[[Result], list[Chart]]) -> Callable[[Result], list[Image]]:
    return lambda result: [draw(chart) for chart in charts(result)]


_KINDS = {
    "r2_by_level": _Kind("Skill", _charted(lambda r: curves.r2_by_level([r])), _OFFLINE),
    "r2_by_latitude": _Kind("Skill", _charted(curves.r2_by_latitude_and_level), _OFFLINE),
    "scalar_r2_by_latitude": _Kind(
        "Skill", _charted(lambda r: curves.r2_by_latitude(r, profiles=False)), _OFFLINE
    ),
    "rank_histogram": _Kind("The ensemble", _charted(calibration_plots.rank_histogram), _MEMBERS),
    "spread_error": _Kind("The ensemble", _charted(calibration_plots.spread_error), _MEMBERS),
    "crps_by_level": _Kind("The ensemble", _charted(calibration_plots.crps_by_level), _MEMBERS),
    "blow_up": _Kind("Stability", _charted(curves.blow_up), _COLUMNS),
    "rollout": _Kind("Stability", _charted(lambda r: curves.rollout([r])), _COLUMNS),
    "time_height": _Kind("Stability", plots.time_height, _COLUMNS),
    "response": _Kind("Stability", plots.response, _COLUMNS),
    "waves": _Kind("Stability", _charted(curves.waves), _COLUMNS),
    "rain_distribution": _Kind("Online", _charted(online_plots.rain_distribution), _ONLINE),
    "error_by_month": _Kind("Online", _charted(online_plots.error_by_month), _ONLINE),
    "post_mortem": _Kind("Coupled run", _charted(coupled_plots.post_mortem), _COUPLED),
    "zonal_mean_bias": _Kind("Coupled run", _charted(curves.zonal_mean_bias), _COUPLED),
    "precipitation": _Kind("Coupled run", coupled_plots.precipitation, _COUPLED),
    "error_growth": _Kind("Coupled run", _charted(curves.error_growth), _COUPLED),
    "budgets": _Kind("Coupled run", coupled_plots.budgets, _COUPLED),
}


def section_plots(result: Result, section: str) -> list[Image]:
    kinds = [kind for kind in _KINDS.values() if kind.section == section]
    return [image for kind in kinds for image in kind.images(result)]


def plot(result: Result, name: str) -> Plot:
    if name not in _KINDS:
        raise unknown("plot", name, _KINDS)
    if images := _KINDS[name].images(result):
        return images[0].figure
    stability = result.column_tests
    computed = {
        _OFFLINE: result.variables,
        _MEMBERS: result.ensemble,
        _COLUMNS: stability,
        _ONLINE: result.online,
    }
    needs = _KINDS[name].needs
    if computed.get(needs, stability and stability.coupled):
        needs = "It does not apply to this dataset, or the model failed before it was measured."
    raise UserError(f"This result has no data for the plot '{name}'. {needs}")
