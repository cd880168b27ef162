"""The journal figures that need no coupled run, and the sentences that captions share."""

from collections.abc import Iterable
from textwrap import fill

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from subgridbench.report.curves import LOWEST_R2
from subgridbench.report.figures import MISSING
from subgridbench.report.journal import JournalFigure, Models, add_legend, grid, line_styles, page
from subgridbench.report.tables import display
from subgridbench.results.result import Result

_PORTRAIT_LIMIT = 50  # %


def data_sentence(models: Models) -> str:
    data = next(iter(models.values())).dataset
    return f"The data are the {data.split} split of {data.name}{' (simulated)' * data.simulated}."


def seeds_text(seeds: Iterable[int | None]) -> str:
    known = [str(seed) for seed in dict.fromkeys(seeds) if seed is not None]
    return f"seed{'s' * (len(known) > 1)} {', '.join(known)}" if known else "no recorded seed"


def offline_seeds(result: Result) -> str:
    if result.seeds:
        return f"the mean of {seeds_text(seed.seed for seed in result.seeds)}"
    return seeds_text([result.model.trained.seed if result.model.trained else None])


def by_model(lead: str, facts: dict[str, str]) -> str:
    """A sentence that gives each fact once, with the models of which it is true."""
    groups = [
        f"{', '.join(label for label in facts if facts[label] == fact)} ({fact})"
        for fact in dict.fromkeys(facts.values())
    ]
    return f" {lead}: {'; '.join(groups)}." if groups else ""


def offline_sentences(models: Models, shown: Iterable[str]) -> str:
    seeds = {label: offline_seeds(models[label]) for label in shown}
    absent = {label: "no such scores" for label in models if label not in seeds}
    return by_model("Offline scores", seeds) + by_model("Not shown", absent)


def r2_by_level(models: Models) -> list[JournalFigure]:
    rows = [
        (label, name, level, *(scores.by_level[key][n] for key in ("r2", "r2_low", "r2_high")))
        for label, result in models.items()
        for name, scores in result.variables.items()
        if scores.by_level and len(result.dataset.levels) > 1
        for n, level in enumerate(result.dataset.levels)
    ]
    if not rows:
        return []
    values = ["r2", "r2_low", "r2_high"]
    numbers = pd.DataFrame(rows, columns=["model", "variable", "pressure_hPa", *values])
    numbers = numbers.astype(dict.fromkeys(values, float))
    styles, shaded = line_styles(models, marker=""), numbers["model"].nunique() <= 4

    def draw(numbers: pd.DataFrame, width: float) -> Figure:
        figure, axes = grid(numbers["variable"].nunique(), width, 50)
        handles: dict[str, Artist] = {}
        for axis, (name, panel) in zip(axes, numbers.groupby("variable", sort=False), strict=True):
            for label, own in panel.groupby("model", sort=False):
                r2, low, high = (own[key].clip(lower=LOWEST_R2) for key in values)
                style, levels = styles[str(label)], own["pressure_hPa"]
                (handles[str(label)],) = axis.plot(r2, levels, **style)
                if shaded:
                    axis.fill_betweenx(levels, low, high, color=style["color"], alpha=0.2, lw=0)
            axis.set(title=name, xlabel="R²", ylabel="pressure (hPa)")
            axis.set(xlim=(LOWEST_R2 - 0.02, 1.02), ylim=(panel["pressure_hPa"].max() + 20, 0))
        add_legend(figure, handles)
        return figure

    caption = (
        f"Offline R² by level. {'Shading is the 95 % interval. ' * shaded}Values under {LOWEST_R2} "
        f"are drawn at {LOWEST_R2}, and a curve has a gap where the truth has no variance. "
        + data_sentence(models)
        + offline_sentences(models, numbers["model"].unique())
    )
    return [JournalFigure("r2_by_level", caption, numbers, draw)]


def offline_portrait(models: Models) -> list[JournalFigure]:
    errors = {
        label: {name: scores.rmse for name, scores in result.variables.items()}
        for label, result in models.items()
        if result.variables
    }
    about = data_sentence(models) + offline_sentences(models, errors)
    return portrait("portrait_offline", "offline RMSE", models, errors, about)


def portrait(
    name: str, measure: str, models: Models, errors: dict[str, dict[str, float | None]], about: str
) -> list[JournalFigure]:
    """Each error relative to the median model's, after Gleckler, Taylor and Doutriaux (2008)."""
    if len(errors) < 2:
        return []
    rows = [
        (label, variable, units, np.nan if error is None else factor * error)
        for label, own in errors.items()
        for variable, error in own.items()
        for factor, units in [display(models[label], variable)]
    ]
    numbers = pd.DataFrame(rows, columns=["model", "variable", "units", "rmse"])
    median = numbers.groupby("variable")["rmse"].transform("median")
    numbers["relative_error_percent"] = 100 * (numbers["rmse"] / median.where(median > 0) - 1)
    caption = (
        f"Each model's {measure}, as the percentage by which it is above (red) or below (blue) the "
        f"median of the models shown. A grey cell has no value. {about}"
    )
    return [JournalFigure(name, caption, numbers, _draw_portrait)]


def _draw_portrait(numbers: pd.DataFrame, width: float) -> Figure:
    cells = numbers.pivot(index="model", columns="variable", values="relative_error_percent")
    cells = cells.loc[numbers["model"].unique(), numbers["variable"].unique()]
    labels = [fill(label, 24) for label in cells.index]
    lines = max(label.count("\n") for label in labels)
    figure = page(width, 40 + (4.5 + 2.5 * lines) * len(cells))
    axis = figure.add_subplot()
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad=MISSING)
    scale = CenteredNorm(halfrange=_PORTRAIT_LIMIT)
    mesh = axis.pcolormesh(cells.to_numpy(), cmap=colours, edgecolors="white", lw=0.5, norm=scale)
    axis.set_xticks(np.arange(cells.shape[1]) + 0.5, cells.columns, rotation=45, ha="right")
    axis.set_yticks(np.arange(len(cells)) + 0.5, labels)
    axis.invert_yaxis()
    axis.tick_params(length=0)
    axis.spines[:].set_visible(False)
    has_room = (width - 35) / cells.shape[1] >= 7
    for (row, column), value in np.ndenumerate(cells.to_numpy()):
        if has_room and np.isfinite(value):
            ink = "white" if abs(value) > 0.6 * _PORTRAIT_LIMIT else "black"
            text = ">999" if value > 999 else f"{round(value):+d}".replace("+0", "0")
            axis.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=ink, size=6)
    bar = figure.colorbar(mesh, location="top", extend="both", aspect=40, fraction=0.12, pad=0.06)
    bar.set_label("RMSE relative to the median model (%)")
    return figure
