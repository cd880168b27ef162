"""`board build` and `board serve`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from subgridbench.cli.options import Board
from subgridbench.cli.show import show_warnings


def build(
    out: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="A new folder, or an earlier site.")
    ],
    board: Board = None,
    repository: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Link to the repository that takes entries."),
    ] = None,
) -> None:
    """Write the leaderboard as a web site, which opens from disk or from any web host."""
    count = _build(out, board, repository)
    print(f"Built the site of {count:,} {'entry' if count == 1 else 'entries'}.")
    print(f"Open {out / 'index.html'} in a browser.")


def serve(
    board: Board = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="Give 0 for any free port.")] = 8000,
) -> None:
    """Show the leaderboard in your browser, until you press Ctrl-C."""
    from subgridbench.board.site.server import open_server
    from subgridbench.locations import scratch_folder

    with scratch_folder() as folder, open_server(folder / "site", host, port) as server:
        _build(folder / "site", board)
        with suppress(KeyboardInterrupt):
            print(f"The board is at http://{host}:{server.server_port}/ until Ctrl-C.", flush=True)
            server.serve_forever()


def _build(out: Path, root: Path | None, repository: str | None = None) -> int:
    """Gives the number of entries."""
    from subgridbench.board.site.build import build_site

    built = build_site(out, root, repository)
    show_warnings(built.warnings)
    return sum(len(table.rows) for table in built.tables)
