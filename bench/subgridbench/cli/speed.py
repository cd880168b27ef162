"""subgridbench speed"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import subgridbench
from subgridbench.cli import options
from subgridbench.cli.show import show_line, show_pairs, show_table, show_warnings
from subgridbench.errors import UserError

if TYPE_CHECKING:
    from subgridbench.speed.report import SpeedReport


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _selftest(
    model: Any, data: str | None, device: str, history: Path | None, sweep: dict[str, Any]
) -> "SpeedReport":
    from subgridbench.atomic import check_file_target
    from subgridbench.harness.selftest import selftest
    from subgridbench.progress import notice
    from subgridbench.speed.history import append

    folder = (history or Path("speed")).expanduser()
    check_file_target(folder / "record")
    report = selftest(model, data, device, **sweep)
    path = append(folder, report)
    notice(
        f"Wrote {path}. To share it, add it to the repository as "
        f"leaderboard/speed/{path.relative_to(folder).as_posix()} and open a pull request."
        if report.agrees
        else f"This device does not give the CPU's results. Please report that, and attach {path}."
    )
    return report


def speed(
    model: Annotated[str | None, typer.Argument(metavar="MODEL", help=options.MODEL_HELP)] = None,
    data: Annotated[
        str | None,
        typer.Option(
            "--data",
            metavar="DATA",
            help="The dataset whose columns are timed. Default: the model's training dataset.",
        ),
    ] = None,
    track: options.Track = None,
    device: options.Device = "cpu",
    batch_size: Annotated[
        str, typer.Option(help="The numbers of columns in one call to try.")
    ] = "384,4096,21600",
    precision: Annotated[
        str, typer.Option(help="The number formats to try.")
    ] = "fp32,tf32,bf16,fp16",
    backend: Annotated[
        str, typer.Option(help="The ways of running the model to try.")
    ] = "eager,torchscript,compile,onnx,cuda-graphs",
    seconds: Annotated[
        float, typer.Option(help="How long to time each combination of these.")
    ] = 1.0,
    record: Annotated[bool, typer.Option("--record", help="Add this run to the history.")] = False,
    check: Annotated[
        bool,
        typer.Option("--check", help="Exit 1 if the model is clearly slower than in the history."),
    ] = False,
    history: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The folder of earlier runs. Default: speed/ in the cache."
        ),
    ] = None,
    in_host: Annotated[
        bool,
        typer.Option(
            "--in-host",
            help="Time the call as a climate model makes it: the file for Fortran, on one thread, "
            "and by default on 4 to 384 columns.",
        ),
    ] = False,
    beside: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MODEL", help="Time this model in that way too. It can be given several times."
        ),
    ] = None,
    grid_columns: Annotated[
        int, typer.Option(help="The size of the grid that simulated years a day are given for.")
    ] = 21600,
    selftest: Annotated[
        bool,
        typer.Option(
            "--selftest",
            help="Also check that the device gives the CPU's results, and write a file to "
            "contribute to the board. MODEL is then optional.",
        ),
    ] = False,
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
    module = model and options.loaded(model, layout, trust_remote_code)
    sweep: dict[str, Any] = {"track": track, "batch_sizes": sizes, "seconds": seconds}
    sweep |= {"precisions": _items(precision), "backends": _items(backend)}
    sweep |= {"in_host": in_host, "beside": beside or (), "grid_columns": grid_columns}
    if selftest:
        if record or check:
            raise UserError("--selftest writes its own file. Leave out --record and --check.")
        report = _selftest(module, data, device, history, sweep)
    elif module:
        sweep |= {"record": record, "check": check, "history": history}
        report = subgridbench.measure_speed(module, data, device=device, **sweep)
    else:
        raise UserError("Give the MODEL to time, or add --selftest to time a shipped baseline.")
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
