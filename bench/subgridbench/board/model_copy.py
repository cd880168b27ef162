"""The copy of an entry's model that a board keeps."""

from pathlib import Path

from subgridbench.board.entry import member
from subgridbench.errors import UserError, listing
from subgridbench.models.card import CARD_FILE, WEIGHTS_FILE
from subgridbench.models.layouts import FromFlat
from subgridbench.models.loading.bundle import write_bundle
from subgridbench.models.loading.folder import ModelFolder
from subgridbench.models.loading.identity import companions_of
from subgridbench.models.loading.load import LoadedModel, load
from subgridbench.models.loading.seeds import seed_folders, write_set
from subgridbench.progress import notice
from subgridbench.results.result import Result

MAX_MODEL_BYTES = 1 << 30
"""Of one model's files together. Each seed of a set counts by itself."""


def files_of(model: Path) -> list[Path]:
    """Those that a folder's card names, or else the one file."""
    if not (model / CARD_FILE).is_file():
        return [model]
    card = ModelFolder.find(model).card
    names = [(card.file or WEIGHTS_FILE).partition(":")[0], *(card.files or ())]
    return [model / name for name in dict.fromkeys(names)]


def check_size(model: Path, name: object = None) -> None:
    size = sum(path.stat().st_size for path in files_of(model) if path.is_file())
    if size > MAX_MODEL_BYTES:
        raise UserError(
            f"{name or model} takes {size / 2**20:,.0f} MiB, and a board keeps a model of up to "
            f"{MAX_MODEL_BYTES >> 20:,} MiB. Submit it with --model-url in place of --model."
        )


def write_copy(models: dict[str, LoadedModel], target: Path) -> None:
    """`models` are as `models_of` gives them."""
    for part, loaded in models.items():
        (target / part).mkdir(exist_ok=True)
        _copy(loaded, target / part)
    if "" not in models:
        write_set(target, list(models))


def models_of(result: Result, model: Path, layout: str | None) -> dict[str, LoadedModel]:
    """By the folder that each gets within the entry's own."""
    folders = seed_folders(model)
    for each in folders or [model]:
        check_size(each)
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
    check_size(target, "With the files that it reads, the model")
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
