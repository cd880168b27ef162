"""`submit`: from a result file to an entry of a board."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from subgridbench.atomic import staged_folder
from subgridbench.board.entry import MODELS, VERIFIED, Card, Entry, member, write_entry
from subgridbench.board.standings import local_board
from subgridbench.board.verify import Checker
from subgridbench.documents import validate
from subgridbench.errors import UserError, listing
from subgridbench.locations import content
from subgridbench.models.card import CARD_FILE
from subgridbench.models.layouts import FromFlat
from subgridbench.models.loading.bundle import write_bundle
from subgridbench.models.loading.identity import companions_of
from subgridbench.models.loading.load import LoadedModel, load
from subgridbench.models.loading.seeds import SET_FILE, seed_folders, write_set
from subgridbench.progress import notice
from subgridbench.results.result import Result, ResultSource, as_result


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
    if model is None and layout is not None:
        raise UserError("--layout describes the file given with --model. Give both, or neither.")
    if model is None:
        write_entry(entry, board, overwrite=overwrite)
        shutil.rmtree(copy, ignore_errors=True)
    else:
        models = _models_of(result, model, layout)
        marker = SET_FILE if (copy / SET_FILE).exists() else CARD_FILE
        with staged_folder(copy, marker=marker, key=None, overwrite=overwrite) as (new, _):
            for part, loaded in models.items():
                (new / part).mkdir(exist_ok=True)
                _copy(loaded, new / part)
            if result.seeds:
                write_set(new, list(models))
            write_entry(entry, board, overwrite=overwrite)
    entry.file(board, VERIFIED).unlink(missing_ok=True)
    return file


def _models_of(result: Result, model: Path, layout: str | None) -> dict[str, LoadedModel]:
    """By the folder that each gets within the entry's own."""
    folders = seed_folders(model)
    if not result.seeds:  # seeds that all gave one model were scored as that model
        return {"": _model_with(folders[0] if folders else model, layout, result.model.sha256)}
    found = {each.sha256: each for each in map(load, folders)}
    if found.keys() != {seed.sha256 for seed in result.seeds}:
        raise UserError(
            f"The result is of {len(result.seeds)} seeds, and {model} is not that set. Give the "
            "folder that was evaluated."
        )
    return {member(number): found[seed.sha256] for number, seed in enumerate(result.seeds)}


def _model_with(model: Path, layout: str | None, sha256: str) -> LoadedModel:
    loaded = load(model, layout=layout)
    if sha256 not in (loaded.sha256, loaded.identity.basic_sha256):
        lacks_layout = isinstance(loaded.module, FromFlat) and loaded.module.layout is None
        wanted = "--layout that it was evaluated with" if lacks_layout else "evaluated model"
        raise UserError(
            f"{model} has the hash {loaded.sha256[:12]}, and the result is of {sha256[:12]}. Give "
            f"the {wanted}."
        )
    return loaded


def _copy(model: LoadedModel, target: Path) -> None:
    write_bundle(model, target)
    uncopied = listing(name for own in companions_of(model.module) for name in own.uncopied)
    lacks = f"it lacks {uncopied}" if uncopied else "it may need a file from elsewhere"
    fix = "Put all that the model needs in its folder, or leave out --model and give --model-url."
    try:
        same = load(target).sha256 == model.sha256
    except UserError as error:
        raise UserError(f"The board's copy of the model does not load: {lacks}. {fix}") from error
    if not same:
        raise UserError(
            f"The board's copy of the model has another hash: {lacks}, or it draws random weights "
            f"when it is loaded. {fix}"
        )
    if uncopied:
        notice(f"Warning: the board's copy of the model may not load elsewhere, as {lacks}.")
