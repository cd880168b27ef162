"""subgridbench evaluate | score | demo"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import subgridbench
from subgridbench.cli import options
from subgridbench.cli.show import show_line, show_pairs, show_table, show_warnings
from subgridbench.errors import UserError

if TYPE_CHECKING:
    from subgridbench.report.result import Result


def evaluate(
    model: options.Model,
    data: options.Data,
    track: options.Track = None,
    split: options.Split = "test",
    only: Annotated[
        str, typer.Option(help="The tests to run, separated by commas.")
    ] = "offline,stability,speed",
    device: options.Device = "cpu",
    batch_size: Annotated[int, typer.Option(help="Columns in one forward pass.")] = 512,
    layout: options.Layout = None,
    trust_remote_code: options.Trust = False,
    source: options.Source = None,
    partial: options.Partial = False,
    scheduler: options.Scheduler = None,
    backend: options.Backend = "eager",
    precision: options.Precision = "fp32",
    host_columns: Annotated[
        bool,
        typer.Option(
            "--host-columns",
            help="On climsim-mini, test stability in 256 columns and not 16, which narrows the "
            "intervals. Needs the simulate extra.",
        ),
    ] = False,
    out: options.ResultOut = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Score a trained model: offline metrics, rollout stability and speed."""
    check_targets(out=out, report=report)
    module = options.loaded(model, layout, trust_remote_code, source)
    result = subgridbench.evaluate(
        module, data, track=track, split=split, only=only, device=device, batch_size=batch_size,
        partial=partial, scheduler=scheduler, backend=backend, precision=precision,
        host_columns=host_columns,
    )  # fmt: skip
    deliver(result, out, report, as_json, _show)


def score(
    predictions: Annotated[
        Path,
        typer.Argument(help="netCDF, Zarr, .npz, .pt, ClimSim's .npy or .h5, or Kaggle's CSV."),
    ],
    data: options.Data,
    split: options.Split = "test",
    track: Annotated[str | None, typer.Option(help="The track to label the result with.")] = None,
    name: Annotated[str | None, typer.Option(help="The model's name. Default: the file's.")] = None,
    scale: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Factors that flat predictions were multiplied by: output_scale.nc, or "
            "sample_submission.csv.",
        ),
    ] = None,
    partial: options.Partial = False,
    out: options.ResultOut = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> None:
    """Score predictions that were made elsewhere and saved to a file."""
    check_targets(out=out, report=report)
    result = subgridbench.score(
        predictions, data, split=split, track=track, name=name, partial=partial, scale=scale
    )
    deliver(result, out, report, as_json, _show)


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where to write the models and the page.")
    ] = Path("subgridbench-demo"),
) -> None:
    """Train and score four baselines on the four tasks, and couple one to a global model."""
    from subgridbench.harness.demo import WHY_LOWER, couple_demo, run_demo

    tables, page = run_demo(out)
    for table in tables:
        show_table(table)
    show_line(f"\n{WHY_LOWER}\nThe page is {page}")
    tables, outcome = couple_demo(out)
    for table in tables:
        show_table(table)
    show_line(f"\n{outcome}")


def check_targets(**files: Path | None) -> None:
    """Refuse, before any long work, files that cannot all be written. Keys are the flags' names."""
    from subgridbench.atomic import check_file_target

    paths = [path for path in files.values() if path]
    for path in paths:
        check_file_target(path)
    if len({path.resolve() for path in paths}) < len(paths):
        *others, last = (f"--{flag}" for flag in files)
        raise UserError(f"{', '.join(others)} and {last} name the same file. Give each its own.")


def deliver(
    result: "Result",
    out: Path | None,
    report: Path | None,
    as_json: bool,
    show: Callable[["Result"], None],
) -> None:
    if out:
        result.save(out)
    if report:
        from subgridbench.report.page import write_report

        write_report(result, report)
    if as_json:
        print(result.to_json())
    else:
        show(result)
        for path in filter(None, (out, report)):
            show_line(f"Wrote {path}")


def _show(result: "Result") -> None:
    from subgridbench.report import tables
    from subgridbench.report.calibration_tables import calibration_table
    from subgridbench.report.regime_tables import regime_error_tables, regime_skill_table
    from subgridbench.report.seed_tables import seeds_table
    from subgridbench.report.val_table import val_table

    show_line(tables.title(result), "bold")
    for table in (
        seeds_table(result),
        tables.variables_table(result),
        calibration_table(result),
        tables.signs_table(result),
        regime_skill_table(result),
        *regime_error_tables(result, on_target=True)[:1],
        tables.physics_table(result),
        *tables.paper_tables(result),
        *tables.stability_tables(result),
        val_table(result),
    ):
        show_table(table)
    show_line("")
    show_pairs(tables.headlines(result))
    show_warnings(result.warnings)
