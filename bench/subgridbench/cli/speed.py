"""subgridbench speed"""

from pathlib import Path
from typing import Annotated

import typer

import subgridbench
from subgridbench.cli import options
from subgridbench.cli.show import show_line, show_pairs, show_table, show_warnings
from subgridbench.errors import UserError


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def speed(
    model: options.Model,
    data: Annotated[
        str | None,
        typer.Option("--data", metavar="DATA", help="Default: the model's training dataset."),
    ] = None,
    track: options.Track = None,
    device: options.Device = "cpu",
    batch_size: Annotated[str, typer.Option(help="Columns in one call.")] = "384,4096,21600",
    precision: Annotated[str, typer.Option(help="Those to try.")] = "fp32,tf32,bf16,fp16",
    backend: Annotated[
        str, typer.Option(help="Those to try.")
    ] = "eager,torchscript,compile,onnx,cuda-graphs",
    seconds: Annotated[float, typer.Option(help="How long to time each variant.")] = 1.0,
    record: Annotated[bool, typer.Option("--record", help="Add this run to the history.")] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Exit 1 if slower than the history, beyond noise.")
    ] = False,
    history: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Default: speed/ in the cache.")
    ] = None,
    layout: options.Layout = None,
    trust_remote_code: options.Trust = False,
    as_json: options.Json = False,
) -> None:
    """Time a trained model over batch sizes, precisions and back ends."""
    try:
        sizes = [int(item) for item in _items(batch_size)]
    except ValueError:
        raise UserError(
            f"--batch-size {batch_size} is not a list of whole numbers. Give, say, 384,21600."
        ) from None
    module = options.loaded(model, layout, trust_remote_code)
    report = subgridbench.measure_speed(
        module, data, track=track, device=device, batch_sizes=sizes, precisions=_items(precision),
        backends=_items(backend), seconds=seconds, record=record, check=check, history=history,
    )  # fmt: skip
    if as_json:
        print(report.model_dump_json(indent=1))
    else:
        from subgridbench.report.speed_tables import headlines, speed_tables

        show_pairs(headlines(report))
        for table in speed_tables(report):
            show_table(table)
        show_warnings(report.warnings)
        if record and not report.passed:
            show_line("Not recorded. To accept these times, use --record without --check.")
    if not report.passed:
        raise typer.Exit(1)
