"""`submit`: from a result file to an entry of a board."""

import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from subgridbench.atomic import atomic_file, staged_folder
from subgridbench.board.address import with_pinned_address
from subgridbench.board.checker import Checker
from subgridbench.board.entry import MODELS, VERIFIED, Card, Entry
from subgridbench.board.model_copy import models_of, write_copy
from subgridbench.board.standings import local_board
from subgridbench.documents import validate
from subgridbench.errors import UserError, listing
from subgridbench.locations import content
from subgridbench.models.card import CARD_FILE
from subgridbench.models.loading.seeds import SET_FILE
from subgridbench.results.result import ResultSource, as_result


def submit(
    source: ResultSource,
    *,
    name: str | None = None,
    card: Mapping[str, Any] | None = None,
    model: Path | None = None,
    layout: str | None = None,
    root: Path | None = None,
    overwrite: bool = False,
) -> Path:
    """Check a result, and write its entry. `model` is copied beside it, with its own files."""
    result, board = as_result(source), root or local_board()
    given = {key: value for key, value in (card or {}).items() if value is not None}
    if model is None and layout is not None and "model_url" not in given:
        raise UserError("--layout describes the file given with --model or --model-url. Give one.")
    named = {"name": result.model.name if name is None else name, "result": result}
    entry = validate(named | {"card": Card.of(result, **given)}, Entry, "The entry")
    file, shipped = entry.file(board), entry.file(content("leaderboard"))
    if file != shipped and root is None and shipped.exists():
        raise UserError(f"The shipped board has an entry named {entry.name}. Give another --name.")
    if file.exists():
        _check_replaceable(file, entry, overwrite)
    if faults := Checker().faults(entry, board):
        raise UserError(
            f"The result cannot be submitted: {listing(faults, 3)}. Evaluate the model again, and "
            "submit the file unchanged."
        )
    copy = board / MODELS / entry.place
    entry.card = with_pinned_address(entry.card, result, model, layout)
    models, text = models_of(result, model, layout) if model else {}, entry.to_json()
    # The entry appears last. If the command is killed before that, running it again completes it.
    with atomic_file(file) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
        if models:
            marker = SET_FILE if (copy / SET_FILE).exists() else CARD_FILE
            with staged_folder(copy, marker=marker, key=None, overwrite=True) as (new, _):
                write_copy(models, new)
        else:
            shutil.rmtree(copy, ignore_errors=True)
        entry.file(board, VERIFIED).unlink(missing_ok=True)
    return file


def _check_replaceable(file: Path, entry: Entry, overwrite: bool) -> None:
    there = entry
    with suppress(UserError):  # a broken file may be replaced
        there = Entry.load(file)
    if there.card.baseline and there is not entry:
        raise UserError(f"{there.name} is a shipped baseline's entry. Give another --name.")
    if there.name.casefold() != entry.name.casefold():
        raise UserError(
            f"The entry '{there.name}' has the file {file}, which '{entry.name}' would get too. "
            "Give a --name that differs from it in a Latin letter or a digit."
        )
    if not overwrite:
        raise UserError(f"{file} exists. Give another --name, or replace it with --overwrite.")
