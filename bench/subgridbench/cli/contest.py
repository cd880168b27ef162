"""subgridbench data hide-test | board score"""

from pathlib import Path
from typing import Annotated

import typer

from subgridbench.cli import options
from subgridbench.cli.data import show_store
from subgridbench.cli.show import show_line, show_warnings

_HOUR, _DAY = 3600, 86400


def hide_test(
    data: options.DataArgument,
    out: Annotated[Path, typer.Option(metavar="PATH", help="Where to write the copy.")],
    overwrite: options.Overwrite = False,
) -> None:
    """Copy a dataset without its test split, to give to a class or a contest."""
    from subgridbench.data import hidden
    from subgridbench.data.pins import pins

    copy = hidden.hide_test(data, out, overwrite=overwrite)
    show_store(copy)
    show_warnings(
        f"Anyone can get the test split of {name}, so hiding it prevents only accidents."
        for name, pin in pins().items()
        if pin.fingerprint == copy.metadata.part_of
    )
    show_line(f"Use it with --data {out}, and add --split val to evaluate and couple.")


def score(
    submissions: Annotated[
        Path, typer.Argument(help="It holds one trained folder or model file for each entrant.")
    ],
    data: options.Data,
    board: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the new board.")],
    track: options.Track = None,
    only: Annotated[
        str, typer.Option(help="Without --protocol, the tests to run, separated by commas.")
    ] = "offline,stability,speed",
    protocol: Annotated[
        str | None, typer.Option(help="Couple each model, under the protocol month or year.")
    ] = None,
    timeout: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=2_000_000,
            metavar="SECONDS",
            help="Give up on a submission after this long. Default: an hour, or a day with "
            "--protocol.",
        ),
    ] = None,
    device: options.Device = "cpu",
    overwrite: options.Overwrite = False,
) -> None:
    """Score a folder of models into a private board. This runs their code, with your rights."""
    from subgridbench.board.contest import RECORD, Rules, score_folder

    def tell(name: str, error: str | None) -> None:
        show_line(f"FAILED  {name}: {error}" if error else f"ok      {name}")

    done = score_folder(
        submissions, data, board, Rules(track, only, protocol, device),
        seconds=timeout or (_DAY if protocol else _HOUR), overwrite=overwrite, tell=tell,
    )  # fmt: skip
    failed = sum(map(bool, done.errors.values()))
    show_line(f"\nScored: {len(done.errors) - failed}. Failed: {failed}.", "bold")
    show_line(f"{board / RECORD} keeps these outcomes.")
    show_line(f"Run `subgridbench board show --board {board}` to see the ranking.")
    if failed == len(done.errors):
        raise typer.Exit(1)
