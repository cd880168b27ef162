"""The journal figures of coupled runs. Runs share a figure only if they are of one experiment."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from subgridbench.report.coupled_tables import coupled_run
from subgridbench.report.journal import (
    ONE_COLUMN,
    JournalFigure,
    Models,
    add_legend,
    grid,
    line_styles,
    page,
)
from subgridbench.report.journal_offline import (
    by_model,
    data_sentence,
    offline_seeds,
    portrait,
    seeds_text,
)
from subgridbench.report.online_tables import lasted, rain_shares, why_unranked
from subgridbench.report.tables import display
from subgridbench.report.text import days_lived, days_text
from subgridbench.results.online import Online
from subgridbench.results.result import Result

_LOWEST_SKILL = -1.0
_REFERENCE: dict[str, Any] = {"color": "black", "linestyle": "--", "marker": ""}


def experiment_of(online: Online) -> str:
    return f"{online.protocol}-{online.host}-{online.host_version}"


@dataclass(frozen=True)
class _Experiment:
    """The models that ran one protocol in one version of a host, among all that are compared."""

    models: Models
    name: str

    @cached_property
    def runs(self) -> dict[str, Online]:
        found = {label: result.online for label, result in self.models.items() if result.online}
        return {label: own for label, own in found.items() if experiment_of(own) == self.name}

    @property
    def lasting(self) -> dict[str, Online]:
        return {label: own for label, own in self.runs.items() if not own.crash}

    def about(self, shown: Any, first_run: bool = False) -> str:
        """Which runs and seeds a figure shows, and why it lacks the other models."""
        any_one, shown = next(iter(self.runs.values())), {n: self.runs[n] for n in shown}
        seeds = {
            label: seeds_text(run.seed for run in own.runs[: 1 if first_run else None])
            for label, own in shown.items()
        }
        unranked = {n: why_unranked(own) for n, own in shown.items() if not own.ranked}
        absent = {label: self._why_absent(label) for label in self.models if label not in shown}
        return (
            f"The protocol '{any_one.protocol}' has {any_one.starts} run"
            f"{'s' * (any_one.starts > 1)} of {days_text(any_one.days)}, here in the host "
            f"{any_one.host} (version {any_one.host_version}). {data_sentence(self.models)}"
            + by_model("Coupled runs", seeds)
            + by_model("Without an online rank", unranked)
            + by_model("Not shown", absent)
            + (f" {any_one.caveat}" if any_one.caveat else "")
        )

    def _why_absent(self, label: str) -> str:
        if (own := self.runs.get(label)) is None:
            return "not run under this protocol and host"
        if crash := own.crash:
            seed = "" if crash.seed is None else f"seed {crash.seed} "
            day = days_lived(crash.days_survived)
            return f"{seed}crashed on day {day} of the run from {crash.start}"
        return "its result lacks these numbers"


def online_figures(models: Models) -> list[JournalFigure]:
    names = list(dict.fromkeys(experiment_of(r.online) for r in models.values() if r.online))
    kinds: list[Callable[[_Experiment], list[JournalFigure]]]
    kinds = [_offline_against_online, _portrait, _error_by_month, _rain, _zonal_mean_bias]
    return [
        replace(figure, name=f"{figure.name}-{name}") if len(names) > 1 else figure
        for name in names
        for kind in kinds
        for figure in kind(_Experiment(models, name))
    ]


def _offline_against_online(test: _Experiment) -> list[JournalFigure]:
    ends = ("value", "low", "high")
    rows = [
        (
            label,
            *(getattr(skill, end, None) for skill in (offline, own.skill) for end in ends),
            "crashed" if own.crash else "ranked" if own.ranked else "unranked",
        )
        for label, own in test.runs.items()
        if (offline := test.models[label].skill).value is not None
    ]
    if not rows:
        return []
    values = [
        f"{kind}_skill{end}" for kind in ("offline", "online") for end in ("", "_low", "_high")
    ]
    numbers = pd.DataFrame(rows, columns=["model", *values, "outcome"])
    numbers, styles = numbers.astype(dict.fromkeys(values, float)), line_styles(test.models)

    def draw(numbers: pd.DataFrame, width: float) -> Figure:
        crashes = bool((numbers["outcome"] == "crashed").any())
        figure, handles = page(width, 0.75 * width), dict[str, Artist]()
        axes = figure.subplots(
            1 + crashes, squeeze=False, sharex=True, height_ratios=[9, 1][: 1 + crashes]
        )[:, 0]
        drawn = numbers.assign(**{key: numbers[key].clip(lower=_LOWEST_SKILL) for key in values})
        for label, x, left, right, y, low, high, outcome in drawn.itertuples(index=False):
            style = styles[label] | {"linestyle": "", "markersize": 4.5}
            style |= {"markerfacecolor": "white"} if outcome == "unranked" else {}
            axis, y = (axes[-1], 0) if outcome == "crashed" else (axes[0], y)
            axis.plot(
                [left, right, np.nan, x, x], [y, y, np.nan, low, high], c=style["color"], lw=0.6
            )
            (handles[label],) = axis.plot(x, y, **style)
        axes[0].axhline(0, color="grey", linewidth=0.5)
        axes[0].set(ylabel="online skill")
        axes[-1].set(xlabel="offline skill")
        if crashes:
            axes[-1].set_yticks([0], ["crashed"])
        add_legend(figure, handles)
        return figure

    shown = numbers["model"]
    caption = (
        "Offline against online skill, with 95 % intervals. An online skill of 0 is no better than "
        "fixed mean tendencies. "
        + "An open marker has no online rank. " * ("unranked" in set(numbers["outcome"]))
        + f"Values under {_LOWEST_SKILL:g} are drawn at {_LOWEST_SKILL:g}. "
        * bool((numbers[values] < _LOWEST_SKILL).any(axis=None))
        + test.about(shown)
        + by_model("Offline scores", {n: offline_seeds(test.models[n]) for n in shown})
    )
    return [JournalFigure("offline_against_online", caption, numbers, draw, ONE_COLUMN)]


def _portrait(test: _Experiment) -> list[JournalFigure]:
    errors: dict[str, dict[str, float | None]] = {
        label: {name: error.model for name, error in own.rmse.items()}
        for label, own in test.lasting.items()
    }
    measure = "RMSE of the zonal and time mean in the coupled runs"
    return portrait("portrait_online", measure, test.models, errors, test.about(errors))


def _scored(online: Online) -> list[str]:
    return [name for names in online.groups.values() for name in names]


def _error_by_month(test: _Experiment) -> list[JournalFigure]:
    rows = [
        (label, name, units, month, factor * error, factor * own.rmse[name].climatology)
        for label, own in test.lasting.items()
        for name in _scored(own)
        for factor, units in [display(test.models[label], name)]
        for month, error in enumerate(lasted(own)[0].months.get(name, ()), start=1)
    ]
    if not rows:
        return []
    columns = ["model", "variable", "units", "month", "rmse", "rmse_climatology_run"]
    numbers, styles = pd.DataFrame(rows, columns=columns), line_styles(test.models, markersize=2)

    def draw(numbers: pd.DataFrame, width: float) -> Figure:
        figure, axes = grid(numbers["variable"].nunique(), width, 42)
        handles: dict[str, Artist] = {}
        for axis, (name, panel) in zip(axes, numbers.groupby("variable", sort=False), strict=True):
            for label, own in panel.groupby("model", sort=False):
                (handles[str(label)],) = axis.plot(own["month"], own["rmse"], **styles[str(label)])
            plain = axis.axhline(panel["rmse_climatology_run"].iloc[0], **_REFERENCE)
            axis.set(title=name, xlabel="month of the run", xticks=range(2, 13, 2))
            axis.set(ylabel=f"RMSE ({panel['units'].iloc[0]})", ylim=(0, 1.05 * axis.get_ylim()[1]))
        add_legend(figure, handles | {"climatology run, in one month": plain})
        return figure

    caption = "The RMSE of each month's zonal mean, below 100 hPa. "
    caption += test.about(numbers["model"].unique())
    return [JournalFigure("error_by_month", caption, numbers, draw)]


def _rain(test: _Experiment) -> list[JournalFigure]:
    rows = []
    for label, own in test.lasting.items():
        if shares := rain_shares(lasted(own)):
            above = [100 * np.cumsum(shares[who][::-1])[::-1][1:] for who in ("model", "reference")]
            rows += [(label, *each) for each in zip(own.rain_edges, *above, strict=True)]
    if not rows:
        return []
    columns = ["model", "rain_mm_per_day", "percent_above", "percent_above_reference"]
    numbers, styles = pd.DataFrame(rows, columns=columns), line_styles(test.models, marker="")

    def draw(numbers: pd.DataFrame, width: float) -> Figure:
        figure, handles = page(width, 0.7 * width), dict[str, Artist]()
        axis = figure.add_subplot(xscale="log", yscale="log")
        for label, own in numbers.groupby("model", sort=False):
            rain, model, reference = (own[key].where(own[key] > 0) for key in columns[1:])
            (handles[str(label)],) = axis.plot(rain, model, **styles[str(label)])
        (true,) = axis.plot(rain, reference, **_REFERENCE)
        axis.set(xlabel="rain (mm/day)", ylabel="% of area and time with more rain")
        axis.set_ylim(min(axis.get_ylim()[0], 1), 120)
        for ticks in (axis.xaxis, axis.yaxis):
            ticks.set_major_formatter("{x:g}")
            ticks.set_minor_formatter("")
        add_legend(figure, handles | {"reference simulation": true})
        return figure

    caption = "The share of the host's area and the time steps with at least so much rain. "
    caption += test.about(numbers["model"].unique())
    return [JournalFigure("rain_distribution", caption, numbers, draw, ONE_COLUMN)]


def _bias_rows(label: str, result: Result, online: Online) -> Iterator[tuple[Any, ...]]:
    if (run := coupled_run(result)) is None or not run.zonal_mean_bias:
        return
    for name in (name for name in _scored(online) if name in run.zonal_mean_bias):
        factor, units = display(result, name)
        for level, row in zip(result.dataset.levels, run.zonal_mean_bias[name], strict=True):
            for latitude, bias in zip(run.latitudes, row, strict=True):
                if 100 * level > run.top_pressure:
                    yield label, name, units, run.window_days, level, latitude, factor * bias


def _zonal_mean_bias(test: _Experiment) -> list[JournalFigure]:
    rows = [row for n, own in test.lasting.items() for row in _bias_rows(n, test.models[n], own)]
    if not rows:
        return []
    columns = ["model", "variable", "units", "days", "pressure_hPa", "latitude", "bias"]
    numbers = pd.DataFrame(rows, columns=columns)
    caption = (
        f"The zonal-mean bias, model minus reference, over {days_text(rows[0][3])} of "
        "the first run. Each variable has one colour scale for all models. "
        + test.about(numbers["model"].unique(), first_run=True)
    )
    return [JournalFigure("zonal_mean_bias", caption, numbers, _draw_bias)]


def _draw_bias(numbers: pd.DataFrame, width: float) -> Figure:
    """A row for each model. A narrow figure has further variables in further blocks of rows."""
    labels, names = list(numbers["model"].unique()), list(numbers["variable"].unique())
    blocks = np.array_split(names, -(-len(names) // max(1, int((width - 15) // 25))))
    figure = page(width, len(blocks) * (26 * len(labels) + 24))
    for part, block in zip(figure.subfigures(len(blocks), squeeze=False).flat, blocks, strict=True):
        axes = part.subplots(len(labels), len(block), squeeze=False, sharex=True, sharey=True)
        for column, name in zip(axes.T, block, strict=True):
            panel = numbers[numbers["variable"] == name]
            limit = float(panel["bias"].abs().quantile(0.99)) or 1.0
            for label, own in panel.groupby("model", sort=False):
                cells = own.pivot(index="pressure_hPa", columns="latitude", values="bias")
                mesh = column[labels.index(label)].pcolormesh(
                    cells.columns, cells.index, cells, vmin=-limit, vmax=limit, cmap="RdBu_r",
                    rasterized=True,
                )  # fmt: skip
            column[0].set_title(name)
            column[-1].set(xticks=[-60, 0, 60], xticklabels=["60°S", "0", "60°N"])
            bar = part.colorbar(
                mesh, ax=column, location="bottom", extend="both", aspect=12, pad=0.02
            )
            bar.set_label(panel["units"].iloc[0])
        axes[0, 0].invert_yaxis()
        for axis, label in zip(axes[:, 0], labels, strict=True):
            axis.set_ylabel(f"{fill(label, 16)}\n(hPa)")
    return figure
