"""`submit`: from a result file to an entry of a board."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from subgridbench.atomic import staged_folder
from subgridbench.board.entry import MODELS, VERIFIED, Card, Entry, write_entry
from subgridbench.board.standings import local_board
from subgridbench.board.verify import Checker
from subgridbench.documents import to_yaml, validate
from subgridbench.errors import UserError, listing
from subgridbench.locations import content
from subgridbench.models.card import CARD_FILE, CODE_FILE, WEIGHTS_FILE
from subgridbench.models.folder import ModelFolder, baseline_with
from subgridbench.models.load import folder_of, load
from subgridbench.results.result import ResultSource, as_result


def submit(
    source: ResultSource,
    *,
    name: str | None = None,
    card: Mapping[str, Any] | None = None,
    model: Path | None = None,
    root: Path | None = None,
    overwrite: bool = False,
) -> Path:
    """Check a result, and write its entry. The folder `model` is copied beside it."""
    result, board = as_result(source), root or local_board()
    given = {key: value for key, value in (card or {}).items() if value is not None}
    named = {"name": result.model.name if name is None else name, "result": result}
    entry = validate(named | {"card": Card.of(result, **given)}, Entry, "The entry")
    file, shipped = entry.file(board), entry.file(content("leaderboard"))
    if file != shipped and root is None and shipped.exists():
        raise UserError(f"The shipped board has an entry named {entry.name}. Give another --name.")
    if file.exists() and not overwrite:
        raise UserError(f"{file} exists. Give another --name, or replace it with --overwrite.")
    if faults := Checker().faults(entry, board):
        raise UserError(
            f"The result cannot be submitted: {listing(faults, 3)}. Evaluate the model again, and "
            "submit the file unchanged."
        )
    copy = board / MODELS / entry.place
    if model is None:
        write_entry(entry, board, overwrite=overwrite)
        shutil.rmtree(copy, ignore_errors=True)
    else:
        folder = _folder_with(model, result.model.sha256)
        with staged_folder(copy, marker=CARD_FILE, key=None, overwrite=overwrite) as (new, _):
            _copy(folder, new)
            write_entry(entry, board, overwrite=overwrite)
    entry.file(board, VERIFIED).unlink(missing_ok=True)
    return file


def _folder_with(model: Path, sha256: str) -> ModelFolder:
    if (folder := folder_of(model)) is None:
        raise UserError(
            f"{model} is not a folder made by `train`. Leave out --model, and say where the model "
            "is with --model-url."
        )
    if (found := load(folder.path).sha256) != sha256:
        raise UserError(
            f"{model} has the hash {found[:12]}, and the result is of {sha256[:12]}. Give the "
            "folder that was evaluated."
        )
    return folder


def _copy(folder: ModelFolder, target: Path) -> None:
    """A baseline's code is named and not copied, so that the entry needs no trust."""
    built_in = baseline_with(folder.code)
    card = folder.card.model_copy(update={"architecture": built_in})
    (target / CARD_FILE).write_text(to_yaml(card), encoding="utf-8")
    shutil.copyfile(folder.path / WEIGHTS_FILE, target / WEIGHTS_FILE)
    if built_in is None:
        shutil.copyfile(folder.code, target / CODE_FILE)
