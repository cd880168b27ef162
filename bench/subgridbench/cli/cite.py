"""subgridbench cite"""

from typing import Annotated

import typer

from subgridbench.cli import options


def cite(
    model: Annotated[
        str, typer.Argument(help="A result file, an entry's file, or the name of an entry.")
    ],
    data: Annotated[
        str | None, typer.Option("--data", metavar="DATA", help="The dataset of a named entry.")
    ] = None,
    reproduce: Annotated[
        bool, typer.Option("--reproduce", help="Print the commands that make this result instead.")
    ] = False,
    board: options.Board = None,
) -> None:
    """Print BibTeX for a model, its dataset and the release that scored it."""
    from subgridbench.board.cite import bibtex, commands
    from subgridbench.board.lookup import Lookup

    texts = [(commands if reproduce else bibtex)(e.entry) for e in Lookup(board, data).all([model])]
    print("\n\n".join(dict.fromkeys(part for text in texts for part in text.split("\n\n"))))
