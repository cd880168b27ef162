"""subgridbench explain"""

from pathlib import Path
from typing import Annotated

import typer

import subgridbench
from subgridbench.cli import options
from subgridbench.cli.show import show_line, show_table


def explain(
    model: options.Model,
    data: options.Data,
    method: Annotated[
        str | None,
        typer.Option(help="shap or relevance. Default: relevance on a 3x3 track, else shap."),
    ] = None,
    track: options.Track = None,
    split: Annotated[str, typer.Option(help="The split to draw samples from.")] = "test",
    targets: Annotated[
        str | None, typer.Option(help="The targets to explain, separated by commas. Default: all.")
    ] = None,
    regimes: Annotated[
        str | None,
        typer.Option(
            metavar="FAMILY", help="The regimes to group samples by. Default: the first family."
        ),
    ] = None,
    samples: Annotated[
        int | None,
        typer.Option(help="Samples to explain. Default: 128 for shap, 256 for relevance."),
    ] = None,
    orders: Annotated[
        int, typer.Option(help="Random orderings of the inputs for SHAP. More give less noise.")
    ] = 8,
    seed: Annotated[int, typer.Option(help="The seed that draws the samples and orderings.")] = 0,
    device: options.Device = "cpu",
    layout: options.Layout = None,
    trust_remote_code: options.Trust = False,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The netCDF file to write.")] = Path(
        "explanation.nc"
    ),
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The .png, .pdf or .svg to draw. Default: beside --out."),
    ] = None,
) -> None:
    """Show which inputs a model uses, with SHAP or with relevance over 3x3 columns."""
    from subgridbench.atomic import check_file_target
    from subgridbench.report.attribution_tables import attribution_table

    check_file_target(out)
    plot = plot or out.with_suffix(".png")
    maps = subgridbench.explain_model(
        options.loaded(model, layout, trust_remote_code), data, method=method, track=track,
        split=split, targets=targets, regimes=regimes, samples=samples, orders=orders, seed=seed,
        device=device, out=out, plot=plot,
    )  # fmt: skip
    show_table(attribution_table(maps))
    for path in (out, plot):
        show_line(f"Wrote {path}")
