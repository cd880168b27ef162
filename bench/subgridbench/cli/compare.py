"""subgridbench compare"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import subgridbench
from subgridbench.cli import options
from subgridbench.cli.show import show_line, show_table, show_warnings
from subgridbench.errors import UserError

if TYPE_CHECKING:
    from subgridbench.report.journal import Models
    from subgridbench.scoring.compare import Comparison


def compare(
    a: Annotated[
        str,
        typer.Argument(
            help="A result file, an entry's file, a table from the site as JSON or CSV, or the "
            "name of an entry on the board, such as mlp, v1/mlp or climsim-lite/v1/mlp."
        ),
    ],
    b: Annotated[str | None, typer.Argument(help="Another, on the same dataset.")] = None,
    more: Annotated[list[str] | None, typer.Argument(help="Any number of others.")] = None,
    data: Annotated[
        str | None,
        typer.Option(
            "--data",
            metavar="DATA",
            help="The dataset. It says which entries the names mean, and the improvement index "
            "needs it. Small named datasets are found automatically.",
        ),
    ] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option("--label", metavar="TEXT", help="Give it once for each model, in order."),
    ] = None,
    figures: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write figures for a paper, their captions and CSV here."),
    ] = None,
    formats: Annotated[
        str, typer.Option("--format", help="Of the figures: pdf, svg or png, separated by commas.")
    ] = "pdf",
    width: Annotated[
        float | None,
        typer.Option(
            min=70,
            max=400,
            metavar="MM",
            help="The figures' width. Default: 85 mm for one panel, and 170 mm for several.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the improvement index of two models as netCDF."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw that index, as .png, .pdf or .svg.")
    ] = None,
    board: options.Board = None,
    as_json: options.Json = False,
) -> None:
    """Compare models: which is better, by how much and where, with figures for a paper."""
    from subgridbench.board.lineup import lineup, lineup_table, lineup_warnings, records
    from subgridbench.board.lookup import Lookup
    from subgridbench.report.improvement_maps import improvement_figure, improvement_maps
    from subgridbench.report.journal import check_figure_targets
    from subgridbench.report.maps import check_map_targets, write_maps

    names = [name for name in (a, b, *(more or ())) if name is not None]
    suffixes = [each.strip(" .").lower() for each in formats.split(",")]
    check_map_targets(out, plot)
    if out and out.resolve() in (Path(name).resolve() for name in names):
        raise UserError(f"--out would replace the result {out}. Give it a file of its own.")
    if figures:
        check_figure_targets(figures, suffixes)
    elif width or formats != "pdf":
        raise UserError("--format and --width describe the figures. Add --figures DIR.")
    found = Lookup(board, data).all(names)
    models = lineup(found, labels or ())
    if (out or plot) and len(models) != 2:
        raise UserError("--out and --plot hold the improvement index of two models. Give two.")
    rows, warnings, pair = records(models), lineup_warnings(models, found), None
    if len(models) == 2 and (out or plot or rows[1]["difference_from"]):
        pair = _pair(models, data, from_files=all(Path(name).is_file() for name in names))
    if pair and (out or plot):
        write_maps(improvement_maps(pair), improvement_figure, out, plot)
    written = [str(path) for path in (out, plot) if path]
    written += [_write_figures(models, rows, figures, suffixes, width)] if figures else []
    if as_json:
        whole = pair.model_dump(mode="json") if pair else {"warnings": warnings}
        print(json.dumps(whole | {"models": rows}, indent=1))
        return
    if pair:
        _show_pair(pair)
        warnings += [text for text in pair.warnings if "CRPS skill" in text]
    if not pair or any(row["coupled_outcome"] for row in rows):
        show_table(lineup_table(rows))
    show_warnings(dict.fromkeys(warnings))
    for text in written:
        show_line(f"Wrote {text}")


def _pair(models: "Models", data: str | None, from_files: bool) -> "Comparison":
    """A --data that only says which entries are meant need not be on this machine."""
    from subgridbench.data.metadata import card_names
    from subgridbench.data.store import named_location

    first, second = (
        result.model_copy(update={"model": result.model.model_copy(update={"name": label})})
        for label, result in models.items()
    )
    if data == first.dataset.name and not from_files:
        here = named_location(data).exists() if data in card_names() else Path(data).exists()
        data = data if here else None
    return subgridbench.compare(first, second, data=data)


def _show_pair(pair: "Comparison") -> None:
    from subgridbench.report.tables import comparison_table, improvement_table

    show_table(comparison_table(pair))
    if pair.improvement:
        show_table(improvement_table(pair.improvement))
    else:
        show_line(f"\nNo improvement index. {pair.improvement_reason}")


def _write_figures(
    models: "Models",
    rows: list[dict[str, Any]],
    folder: Path,
    formats: list[str],
    width: float | None,
) -> str:
    import pandas as pd

    from subgridbench.report.journal import CAPTIONS, write_figures
    from subgridbench.report.journal_offline import offline_portrait, r2_by_level
    from subgridbench.report.journal_online import online_figures

    figures = [*r2_by_level(models), *offline_portrait(models), *online_figures(models)]
    write_figures(figures, {"models": pd.DataFrame(rows)}, folder, formats, width)
    text = (
        f"{', '.join([*(each.name for each in figures), 'models.csv'])} and {CAPTIONS} in {folder}"
    )
    if not any(result.online for result in models.values()):
        text += "\nThe figures of coupled runs need results of `couple --protocol`."
    return text
