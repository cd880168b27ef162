"""`subgridbench constrain`: a copy of a finished model, or of a set of seeds, with constraints."""

from collections.abc import Sequence
from pathlib import Path

from subgridbench.atomic import staged_folder
from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError, listing
from subgridbench.models.card import WEIGHTS_FILE
from subgridbench.models.constraints import CONSTRAINTS, Constrained, constrain
from subgridbench.models.contract import bind
from subgridbench.models.device import resolve_device, usual_settings
from subgridbench.models.export.write import write_model
from subgridbench.models.loading.folder import normalised, write_card, write_folder
from subgridbench.models.loading.load import LoadedModel, ModelSource, folder_of, load_for
from subgridbench.models.loading.seeds import SET_FILE, seed_folders, write_set

_TRACED = "network.pt"


@usual_settings()
def write_constrained(
    model: ModelSource,
    data: Data,
    added: Sequence[str],
    out: Path,
    *,
    track: str | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Returns all the constraints that the copy has."""
    store, seeds = open_store(data), seed_folders(model)
    sources: Sequence[ModelSource] = seeds if seeds else (model,)
    models = [load_for(each, store, track) for each in sources]
    marker = SET_FILE if seeds else WEIGHTS_FILE if _has_code(models[0]) else _TRACED
    with staged_folder(out, marker=marker, key=None, overwrite=overwrite) as (folder, _):
        for place, each in zip([folder / s.name for s in seeds] or [folder], models, strict=True):
            place.mkdir(exist_ok=True)
            applied = _write(each, store, track, added or CONSTRAINTS, place)
        if seeds:
            write_set(folder, [seed.name for seed in seeds])
    return applied


def _has_code(model: LoadedModel) -> bool:
    return model.origin is not None and folder_of(model.origin.model) is not None


def _write(
    model: LoadedModel, store: Store, track: str | None, added: Sequence[str], folder: Path
) -> list[str]:
    """A folder keeps its code and weights. Any other model is traced, with the constraints."""
    with bind(model, store, track, resolve_device("cpu")) as bound:
        track = bound.spec.track
    if own_code := _has_code(model):
        wrapped = constrain(
            normalised(model.module), store, [*model.constraints, *added], track=track
        )
    else:
        wrapped = constrain(model.module, store, added, track=track)
    assert isinstance(wrapped, Constrained)
    if not set(wrapped.constraints) - set(model.constraints):
        raise UserError(
            f"{model.card.name} already has each of {listing(added, 8)} that applies on "
            f"{store.label}. Name another with --add."
        )
    applied = [name for name in CONSTRAINTS if name in {*model.constraints, *wrapped.constraints}]
    name = f"{model.card.name.removesuffix('-constrained')}-constrained"
    wrapped.card = card = model.card.model_copy(update={"name": name, "constraints": applied})
    if own_code:
        wrapped.code, wrapped.companions = (vars(model.module)[n] for n in ("code", "companions"))
        write_folder(folder, wrapped, card.model_copy(update={"architecture": None}))
    else:
        write_model(wrapped, folder / _TRACED, data=store, track=track)
        write_card(folder, card.model_copy(update={"file": _TRACED, "layout": None, "files": None}))
    return applied
