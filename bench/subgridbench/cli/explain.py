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
        str | None, typer.Option(help="Names, with commas between. Default: all.")
    ] = None,
    regimes: Annotated[
        str | None, typer.Option(metavar="FAMILY", help="Default: the dataset's first family.")
    ] = None,
    samples: Annotated[
        int | None, typer.Option(help="Default: 128 for shap, 256 for relevance.")
    ] = None,
    orders: Annotated[
        int, typer.Option(help="Random orders of the inputs behind a sample's Shapley values.")
    ] = 8,
    seed: Annotated[int, typer.Option(help="Of the samples and the orders.")] = 0,
    device: options.Device = "cpu",
    layout: options.Layout = None,
    trust_remote_code: options.Trust = False,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The netCDF file.")] = Path(
        "explanation.nc"
    ),
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=".png, .pdf or .svg. Default: a .png beside --out."),
    ] = None,
) -> None:
    """Attribute a model's outputs to its inputs: SHAP maps, or relevance over 3x3 columns."""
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
