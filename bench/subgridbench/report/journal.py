"""Figures at a journal's size. Each is drawn from a table of numbers, which is saved beside it."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from textwrap import fill
from typing import Any

import matplotlib as mpl
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from subgridbench.atomic import atomic_file, check_file_target
from subgridbench.errors import unknown
from subgridbench.report.figures import COLOURS, STYLE
from subgridbench.results.result import Result

Models = Mapping[str, Result]
"""By label. All are on one dataset and split."""

FORMATS = ("pdf", "svg", "png")
ONE_COLUMN, TWO_COLUMNS = 85.0, 170.0  # mm
CAPTIONS = "captions.txt"
_INCH = 25.4  # mm
_LETTER = 1.45  # mm, the mean width of one at 7 pt
_STYLE = STYLE | {
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.fonttype": "none",
    "savefig.dpi": 300,
}
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^v<>P"


@dataclass(frozen=True)
class JournalFigure:
    name: str
    caption: str
    numbers: pd.DataFrame
    draw: Callable[[pd.DataFrame, float], Figure]
    """From the numbers and a width in mm."""
    width: float = TWO_COLUMNS


def line_styles(models: Models, **changes: Any) -> dict[str, dict[str, Any]]:
    """A model looks the same in every figure. Black is kept for the reference."""
    colours = COLOURS[:-1]
    return {
        label: {
            "color": colours[n % len(colours)],
            "linestyle": _DASHES[n // len(colours) % len(_DASHES)],
            "marker": _MARKERS[(n + n // 24) % len(_MARKERS)],
            **changes,
        }
        for n, label in enumerate(models)
    }


def page(width: float, height: float) -> Figure:
    return Figure(figsize=(width / _INCH, height / _INCH), layout="constrained")


def grid(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """As many panels across as leave each 40 mm, in rows that are as full as can be."""
    rows = math.ceil(count / max(1, int(width // 40)))
    figure, across = page(width, height * rows), math.ceil(count / rows)
    return figure, [figure.add_subplot(rows, across, n + 1) for n in range(count)]


def add_legend(figure: Figure, handles: Mapping[str, Artist]) -> None:
    """Under the panels. The figure grows to hold it."""
    room = figure.get_figwidth() * _INCH - 4
    labels = [fill(label, int((room - 14) / _LETTER)) for label in handles]
    longest = max(len(line) for label in labels for line in label.splitlines())
    across = max(1, min(len(labels), int(room // (_LETTER * longest + 12))))
    lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / across)
    figure.set_figheight(figure.get_figheight() + (3.8 * lines + 3) / _INCH)
    figure.legend(
        list(handles.values()), labels, loc="outside lower center", ncols=across, columnspacing=1
    )


def check_figure_targets(folder: Path, formats: Sequence[str]) -> None:
    for name in formats:
        if name not in FORMATS:
            raise unknown("format", name, FORMATS)
    check_file_target(folder / CAPTIONS)


def write_figures(
    figures: Sequence[JournalFigure],
    tables: Mapping[str, pd.DataFrame],
    folder: Path,
    formats: Sequence[str],
    width: float | None = None,
) -> None:
    """No file is replaced unless all were made."""
    with ExitStack() as files, mpl.rc_context(_STYLE):  # type: ignore[arg-type]

        def new(name: str) -> Path:
            return files.enter_context(atomic_file(folder / name))

        for each in figures:
            drawn = each.draw(each.numbers, width or each.width)
            for suffix in dict.fromkeys(formats):
                drawn.savefig(new(f"{each.name}.{suffix}"), format=suffix)
        for name, numbers in {**tables, **{f.name: f.numbers for f in figures}}.items():
            # Without the byte-order mark, Excel garbles accents.
            numbers.map(_as_text).to_csv(new(f"{name}.csv"), index=False, encoding="utf-8-sig")
        captions = "\n".join(f"{each.name}\n{each.caption}\n" for each in figures)
        new(CAPTIONS).write_text(captions, encoding="utf-8")


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]", cell) else cell
