"""Printing to the terminal. Text is never read as markup."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

if TYPE_CHECKING:
    from subgridbench.report.text import Table

_LEAST_WRAPPED = 20  # letters


def printable(words: str) -> str:
    """`words` without control characters, which a name could use to rewrite the screen."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in words)


def _text(words: str, style: str = "") -> Text:
    return Text(printable(words), style)


def show_line(words: str, style: str = "") -> None:
    Console(soft_wrap=True).print(_text(words, style))


def show_table(table: "Table") -> None:
    if not table.rows:
        return
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(table.header):
        wrapped = name.replace(" (", "\n(") if len(table.header) > 5 else name
        last = table.ends_with_text and index == len(table.header) - 1
        words = last or index < table.text_columns
        grid.add_column(_text(wrapped), justify="left" if words else "right")
    for row in table.rows:
        grid.add_row(*map(_text, row))
    show_line(f"\n{table.title}", "bold")
    # As wide as it needs: a number cut to fit would be a wrong number. Only last words may wrap.
    wide, screen = Console(width=1000), Console()
    if table.ends_with_text and screen.is_terminal:
        longest = max(len(row[-1]) for row in table.rows)
        room = screen.width - (wide.measure(grid).maximum - longest)
        grid.columns[-1].max_width = max(room, _LEAST_WRAPPED)
    wide.print(grid)
    if table.note:
        Console().print(_text(table.note, "dim"))


def show_pairs(pairs: Mapping[str, str]) -> None:
    width = max(map(len, pairs))
    for key, value in pairs.items():
        Console(soft_wrap=True).print(_text(key.ljust(width + 2), "bold") + _text(value))


def show_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        show_line(f"Warning: {warning}", "yellow")
