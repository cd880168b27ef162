"""subgridbench couple"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import subgridbench
from subgridbench.cli import options
from subgridbench.cli.results import check_targets, deliver
from subgridbench.cli.show import show_line, show_pairs, show_table, show_warnings

if TYPE_CHECKING:
    from subgridbench.report.result import Result


def couple(
    model: options.Model,
    data: options.Data,
    days: Annotated[int, typer.Option(help="The length of the run, in simulated days.")] = 30,
    track: options.Track = None,
    device: options.Device = "cpu",
    batch_size: Annotated[int, typer.Option(help="Columns in one forward pass.")] = 512,
    hindcasts: Annotated[
        bool, typer.Option(help="Also score two-day runs from other dates, if the host has them.")
    ] = True,
    backend: options.Backend = "eager",
    precision: options.Precision = "fp32",
    layout: options.Layout = None,
    trust_remote_code: options.Trust = False,
    fields: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the daily means as netCDF.")
    ] = None,
    out: options.ResultOut = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Run a trained model as the physics of a global model. An interrupted run resumes."""
    check_targets(fields=fields, out=out, report=report)
    module = options.loaded(model, layout, trust_remote_code)
    result = subgridbench.couple(
        module,
        data,
        days=days,
        track=track,
        device=device,
        batch_size=batch_size,
        fields=fields,
        hindcasts=hindcasts,
        backend=backend,
        precision=precision,
    )
    deliver(result, out, report, as_json, _show)
    if fields and not as_json:
        show_line(f"Wrote {fields}")


def _show(result: "Result") -> None:
    from subgridbench.report import tables
    from subgridbench.report.coupled_tables import coupled_headlines, coupled_tables
    from subgridbench.report.seed_tables import seeds_table

    show_line(tables.title(result), "bold")
    for table in (seeds_table(result), *coupled_tables(result)):
        show_table(table)
    show_line("")
    show_pairs(tables.headlines(result) | coupled_headlines(result))
    show_warnings(result.warnings)
