"""Named datasets and imports: from a source to a store."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pathlib import Path

from subgridbench.atomic import check_folder_target
from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.source import Source
from subgridbench.data.store import Data, Store, named_location, open_store
from subgridbench.data.verify import verify
from subgridbench.data.write import write_store
from subgridbench.errors import UserError, unknown
from subgridbench.progress import notice

IMPORTERS = {
    "climsim": "climsim.raw",
    "climsim-npy": "climsim.arrays",
    "kaggle": "climsim.kaggle",
    "sam": "sam.source",
    "arm": "soundings.samples",
    "dephy": "soundings.samples",
    "campaigns": "soundings.campaigns",
    "mapped": "mapped.source",
}
"""The module of this package that reads each format, with its `import_source`."""
_ARCHIVES = {
    "climsim": "climsim.raw",
    "natl": "natl",
    "ng_aqua": "sam.ng_aqua",
    "soundings.campaigns": "soundings.campaigns",
}
"""The module that reads each `source` of a card, with its `named_source`."""


def _held(made: Source | AbstractContextManager[Source]) -> AbstractContextManager[Source]:
    """A reader that keeps files open gives a context."""
    return nullcontext(made) if isinstance(made, Source) else made


def _is_damaged(store: Store) -> bool:
    try:
        verify(store)
    except UserError:
        return True
    return False


def prepare(name: str, source: str | Path | None = None, *, overwrite: bool = False) -> Store:
    """Build a named dataset in the cache, unless it is there and undamaged."""
    if name not in card_names():
        raise unknown("dataset", name, card_names())
    card, path = read_card(name), named_location(name)
    if card.source is None:
        if source is not None:
            raise UserError(f"{name} ships with the package. Use it by name, without --source.")
        if _is_damaged(store := open_store(name)):
            raise UserError(f"The package's copy of {name} is damaged. Install subgridbench again.")
        return store
    if path.exists() and not overwrite:
        if not _is_damaged(store := open_store(name)):
            notice(f"{name} is already prepared and undamaged. To build it again, add --overwrite.")
            return store
        notice(f"The cached copy of {name} is damaged, so it is being built again.")
    reader = import_module(f"subgridbench.sources.{_ARCHIVES[card.source]}")
    with _held(reader.named_source(card, source and str(source))) as made:
        like = open_store(card.like) if card.like else None
        return write_store(made, path, like=like, expect=card.fingerprint, overwrite=True)


def import_data(
    kind: str,
    sources: Sequence[Path],
    out: Path,
    *,
    like: Data | None = None,
    name: str | None = None,
    overwrite: bool = False,
    history: bool | None = None,
) -> Store:
    """Make a store at `out` from files in an outside format."""
    if kind not in IMPORTERS:
        raise unknown("format", kind, IMPORTERS)
    if history is not None and kind != "climsim":
        raise UserError("--history and --no-history are for the format climsim. Leave them out.")
    own = {} if history is None else {"history": history}
    template = None if like is None else open_store(like)
    reader = import_module(f"subgridbench.sources.{IMPORTERS[kind]}")
    for source in (path for path in sources if path.resolve().is_relative_to(out.resolve())):
        raise UserError(f"Writing {out} would replace the source {source}. Give another --out.")
    check_folder_target(out, "zarr.json", overwrite)  # before a long table is read
    name = name or out.name.removesuffix(".zarr")
    with _held(reader.import_source(sources, name, template, **own)) as made:
        return write_store(made, out, like=template, overwrite=overwrite)
