"""subgridbench submit | board show | board verify"""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from subgridbench.cli import options
from subgridbench.cli.show import printable, show_line, show_table, show_warnings
from subgridbench.errors import UserError, unknown

if TYPE_CHECKING:
    from subgridbench.board.standings import Row

_FAULTS_SHOWN = 5
_HOUR, _DAY = 3600, 86400


def _text(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


def submit(
    result: Annotated[Path, typer.Argument(help="A result file from evaluate, couple or score.")],
    name: Annotated[
        str | None, _text("--name", "NAME", "The entry's name. Default: the model's.")
    ] = None,
    model: Annotated[
        Path | None,
        _text(
            "--model",
            "MODEL",
            "The model's folder, file or file.py:attribute. "
            "It is copied to the board, so that others can score it again.",
        ),
    ] = None,
    layout: options.Layout = None,
    authors: Annotated[
        list[str] | None, _text("--author", "NAME", "Give it once for each author.")
    ] = None,
    link: Annotated[str | None, _text("--link", "URL", "A paper or a repository.")] = None,
    licence: Annotated[str | None, _text("--licence", "NAME", "The model's licence.")] = None,
    model_url: Annotated[
        str | None,
        _text(
            "--model-url",
            "URL",
            "Where others get the model: hf://OWNER/REPO, which is pinned to today's commit, or "
            "a file's https:// or hf:// address with #sha256=HASH after it.",
        ),
    ] = None,
    training_data: Annotated[
        str | None,
        _text("--training-data", "TEXT", "What it was trained on. Default: from `train`."),
    ] = None,
    training_cost: Annotated[
        str | None,
        _text("--training-cost", "TEXT", "Time and hardware used. Default: from `train`."),
    ] = None,
    notes: Annotated[
        str | None, _text("--notes", "TEXT", "One line to show with the entry.")
    ] = None,
    board: options.Board = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Check a result, and put it on your copy of the leaderboard."""
    from subgridbench.board.entry import Entry
    from subgridbench.board.submit import submit

    card = {
        "authors": authors, "link": link, "licence": licence, "model_url": model_url,
        "training_data": training_data, "training_cost": training_cost, "notes": notes,
    }  # fmt: skip
    file = submit(
        result, name=name, card=card, model=model, layout=layout, root=board, overwrite=overwrite
    )
    show_line(f"Wrote {file}")
    reasons = Entry.load(file).result.unranked_reasons
    show_warnings(f"It is listed, but unranked: {reason}." for reason in reasons)
    show_line("Run `subgridbench board show` to see its rank, or `board verify` to check it.")


def show(
    data: Annotated[str | None, _text("--data", "NAME", "Only this dataset.")] = None,
    track: Annotated[str | None, _text("--track", "NAME", "Only this track.")] = None,
    wide: Annotated[
        bool, typer.Option("--wide", help="Add regimes, signs, size and speed.")
    ] = False,
    offline: Annotated[
        bool, typer.Option("--offline", help="Rank by offline skill, on every dataset.")
    ] = False,
    sort: Annotated[
        str, _text("--sort", "rank|crps", "crps orders the offline tables by CRPS skill.")
    ] = "rank",
    board: options.Board = None,
    as_json: options.Json = False,
) -> None:
    """Print the leaderboard. Where models were coupled, it ranks the climates that they made."""
    from subgridbench.board.standings import by_crps_skill, load_board
    from subgridbench.board.standings_tables import legend, online_table, standings_table
    from subgridbench.board.status import CAVEAT
    from subgridbench.progress import notice

    if sort not in ("rank", "crps"):
        raise unknown("order", sort, ("rank", "crps"))
    whole, crps = load_board(board), sort == "crps"
    for warning in whole.warnings:
        notice(f"Warning: {printable(warning)}")
    tables = [by_crps_skill(table) if crps else table for table in whole.tables]
    for kind, wanted in (("dataset", data), ("track", track)):
        names = [getattr(table, kind) for table in tables]
        if wanted is not None and wanted not in names:
            raise unknown(f"{kind} of this board", wanted, dict.fromkeys(names or ["(none)"]))
        tables = [t for t, own in zip(tables, names, strict=True) if wanted in (None, own)]
    if as_json:
        print(json.dumps([_record(row) for t in tables for row in t.rows], indent=1))
        return
    if not tables:
        show_line("The board is empty. Add a result with `subgridbench submit RESULT`.")
        return
    shown = []
    for name in dict.fromkeys(table.dataset for table in tables):
        contests = [
            online_table(replace(each, rows=rows), wide=wide)
            for each in whole.online
            if each.dataset == name and not (offline or crps)
            if (rows := [row for row in each.rows if track in (None, row.summary.track)])
        ]
        shown += contests or [
            standings_table(t, wide=wide, crps=crps) for t in tables if t.dataset == name
        ]
    for table in shown:
        show_table(table)
    show_line(f"\n{legend(shown)}\n{CAVEAT}", "dim")


def _record(row: "Row") -> dict[str, Any]:
    """The row's description, with each skill and its interval as a result file holds them."""
    from subgridbench.board.description import describe_row

    record = describe_row(row) | {"file": str(row.file)}
    for key in ("skill", "online_skill", "crps_skill"):
        bounds = {end: record.pop(f"{key}_{end}") for end in ("low", "high")}
        if key == "skill" or record[key] is not None:
            record[key] = {"value": record[key]} | bounds
    return record


def verify(
    entries: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[ENTRY]...", help="The entries to check. Default: all."),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Check only the files, and run no model.")
    ] = False,
    retrain: Annotated[
        bool, typer.Option("--retrain", help="Also train each model again from its recipe.")
    ] = False,
    online: Annotated[
        bool,
        typer.Option(
            "--online", help="Repeat each entry's coupled runs in full, not only their first steps."
        ),
    ] = False,
    model: Annotated[
        list[str] | None,
        _text("--model", "MODEL", "An entry's model, if the board has no copy of it."),
    ] = None,
    layout: Annotated[
        list[str] | None,
        _text("--layout", "FILE", "A YAML layout that a --model was evaluated with."),
    ] = None,
    data: Annotated[
        list[str] | None, _text("--data", "DATA", "An entry's dataset, if it is one of your own.")
    ] = None,
    fresh: Annotated[
        int | None,
        _text(
            "--fresh",
            "SEED",
            "Also score climsim-mini's entries on new weather, simulated from this seed, to find "
            "models that have learned the public test set.",
        ),
    ] = None,
    download: Annotated[
        bool, typer.Option("--download", help="Fetch the models that live elsewhere.")
    ] = False,
    source: options.Source = None,
    trust_remote_code: Annotated[
        bool, typer.Option("--trust-remote-code", help="Run the code of submitted models.")
    ] = False,
    timeout: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=2_000_000,
            metavar="SECONDS",
            help="Run the models in another process, and give up on an entry after this long. "
            "With --trust-remote-code the default is an hour, or a day with --retrain or "
            "--online. 0 sets no limit.",
        ),
    ] = None,
    device: options.Device = "cpu",
    board: options.Board = None,
) -> None:
    """Score the entries' models again, and record their status. Exits with 1 if one fails."""
    if quick and (retrain or online or model):
        raise UserError(
            "--quick runs no model, so it cannot go with --retrain, --online or --model."
        )
    if layout and not model:
        raise UserError("--layout describes a file given with --model. Give both, or neither.")
    if quick and fresh is not None:
        raise UserError("--quick runs no model, so it cannot go with --fresh.")
    from subgridbench.board.fresh import FreshWeather
    from subgridbench.board.rescore import Rescorer
    from subgridbench.board.status import CAVEAT
    from subgridbench.board.verify import verify_board

    settings = (model or (), trust_remote_code, download, device, layout or (), source)
    rescorer = None if quick else Rescorer(*settings)
    weather = None if fresh is None else FreshWeather(fresh, device)
    if timeout is None and trust_remote_code:
        timeout = _DAY if retrain or online else _HOUR
    total = failed = rescored = flagged = 0
    for outcome in verify_board(
        board, entries or (), data=data or (), rescorer=rescorer, retrain=retrain, online=online,
        fresh=weather, seconds=timeout,
    ):  # fmt: skip
        wrong = outcome.faults or outcome.errors
        total, failed = total + 1, failed + bool(wrong)
        rescored += outcome.reproduced and not wrong
        name = (
            "/".join(outcome.file.with_suffix("").parts[-3:]) + " (simulated)" * outcome.simulated
        )
        if wrong:
            kept = f": a check did not finish; its status is {outcome.status}"
            show_line(f"FAILED  {name}{kept * (not outcome.faults)}", "bold red")
            for fault in wrong[:_FAULTS_SHOWN]:
                show_line(f"        {fault}")
            if (rest := len(wrong) - _FAULTS_SHOWN) > 0:
                show_line(f"        and {rest} more")
        elif outcome.fresh and outcome.fresh.flagged:
            flagged += 1
            show_line(
                f"FLAGGED {name}: {outcome.fresh}. It may have seen the test set.", "bold red"
            )
        else:
            now = f" (in this run: {'; '.join(outcome.done)})" if outcome.done else ""
            show_line(f"ok      {name}: {outcome.status}{now}")
    flags = "" if weather is None else f" Flagged: {flagged}."
    show_line(f"\nChecked: {total}. Scored again: {rescored}. Failed: {failed}.{flags}", "bold")
    show_line(CAVEAT, "dim")
    if failed or flagged:
        raise typer.Exit(1)
