"""The `subgridbench` command. Commands import what they need late, so that --help is quick."""

import errno
import io
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from subgridbench import __version__
from subgridbench.cli import board, contest, data, exchange, models, results, site
from subgridbench.cli.ablate import ablate
from subgridbench.cli.cite import cite
from subgridbench.cli.compare import compare
from subgridbench.cli.couple import couple
from subgridbench.cli.explain import explain
from subgridbench.cli.speed import speed
from subgridbench.errors import OUT_OF_SPACE, Terminated, UserError
from subgridbench.provenance import commit

app = typer.Typer(
    help="A benchmark for machine-learned subgrid parameterizations of the atmosphere.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    results.demo,
    models.new,
    models.check,
    models.train,
    models.constrain,
    results.evaluate,
    couple,
    results.score,
    compare,
    exchange.export,
    exchange.push,
    speed,
    ablate,
    explain,
    board.submit,
    cite,
):
    app.command()(command)
data.app.command()(contest.hide_test)
app.add_typer(data.app, name="data")
board_app = typer.Typer(help="Show, check and publish the leaderboard.", no_args_is_help=True)
for action in (board.show, board.verify, contest.score, site.build, site.serve):
    board_app.command()(action)
app.add_typer(board_app, name="board")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"{__version__} (commit {commit()})" if commit() else __version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_print_version,
            help="Print the version, and the commit if it is known.",
        ),
    ] = False,
) -> None:
    """Holds the options that come before a command."""


@contextmanager
def _cleaning_up_when_terminated() -> Iterator[None]:
    """Make `kill` and a closed terminal unwind like Ctrl-C, which removes temporary files."""

    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)  # so that a second signal ends the process at once
        raise Terminated(128 + number)

    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    allowed = threading.current_thread() is threading.main_thread()
    caught = [number for number in known if allowed and signal.getsignal(number) == signal.SIG_DFL]
    for number in caught:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


def _explain(error: OSError) -> str:
    cause = error.strerror or error
    if error.errno not in OUT_OF_SPACE:
        where = f" ({error.filename})" if error.filename else ""
        return f"{cause}{where}. Check the path, its permissions and the free space"
    limit = "Raise the limit on the size of a file (`ulimit -f`)"
    fix = limit if error.errno == errno.EFBIG else "Free some space"
    return f"Cannot write {error.filename or 'the output'}: {cause}. {fix} or use another disk"


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every encoding has the 2 of R²
        sys.stdout.reconfigure(errors="replace")
    try:
        with _cleaning_up_when_terminated():
            app(arguments, prog_name="subgridbench")
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"Error: {_explain(error)}, then run the command again.", file=sys.stderr)
        sys.exit(2)
