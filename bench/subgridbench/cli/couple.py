"""subgridbench couple"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from subgridbench.cli import options
from subgridbench.cli.results import check_targets, deliver
from subgridbench.cli.show import show_line, show_pairs, show_table, show_warnings

if TYPE_CHECKING:
    from subgridbench.report.result import Result


def couple(
    model: options.Model,
    data: options.Data,
    days: Annotated[int, typer.Option(help="The length of the run, in simulated days.")] = 30,
    protocol: Annotated[
        str | None,
        typer.Option(
            help="In place of --days, the runs that the leaderboard ranks: month (three of 30 days "
            "from different starts) or year (one of 365 days).",
        ),
    ] = None,
    split: Annotated[
        str, typer.Option(help="Where the starts and the reference come from. Tune on val.")
    ] = "test",
    host: Annotated[
        str | None, typer.Option(help="The host's name, if several serve the dataset.")
    ] = None,
    restart: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Begin just before an earlier crash, from the folder that it named."
        ),
    ] = None,
    scheduler: options.Scheduler = None,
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
    source: options.Source = None,
    fields: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the daily means as netCDF.")
    ] = None,
    out: options.ResultOut = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Run a trained model as the physics of a global model. An interrupted run resumes."""
    from subgridbench.harness.couple import coupling, settings

    check_targets(fields=fields, out=out, report=report)
    module = options.loaded(model, layout, trust_remote_code, source)
    how = settings(
        days, protocol, split, host, device, batch_size, backend, precision, hindcasts, fields,
        restart,
    )  # fmt: skip
    with coupling(module, data, track, how, scheduler) as result:
        deliver(result, out, report, as_json, _show)
    if fields and not as_json:
        show_line(f"Wrote {fields}")


def _show(result: "Result") -> None:
    from subgridbench.report import tables
    from subgridbench.report.coupled_tables import coupled_tables
    from subgridbench.report.headlines import all_headlines
    from subgridbench.report.online_tables import online_tables
    from subgridbench.report.seed_tables import seeds_table

    show_line(tables.title(result), "bold")
    for table in (seeds_table(result), *(online_tables(result) or coupled_tables(result))):
        show_table(table)
    show_line("")
    show_pairs(all_headlines(result))
    show_warnings(result.warnings)
