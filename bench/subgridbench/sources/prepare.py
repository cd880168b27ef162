"""Named datasets and imports: from a source to a store."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.store import Data, Store, named_location, open_store
from subgridbench.data.write import write_store
from subgridbench.errors import UserError, unknown
from subgridbench.progress import notice

IMPORTERS = {"climsim": "climsim"}
"""The module of this package that reads each format, with its `import_source`."""


def prepare(name: str, source: Path | None = None, *, overwrite: bool = False) -> Store:
    """Build a named dataset in the cache, unless it is there."""
    if name not in card_names():
        raise unknown("dataset", name, card_names())
    card, path = read_card(name), named_location(name)
    if card.source is None:
        if source is not None:
            raise UserError(f"{name} ships with the package. Use it by name, without --source.")
        return open_store(name)
    if path.exists() and not overwrite:
        store = open_store(name)
        notice(f"{name} is already prepared. Build it again with --overwrite.")
        return store
    reader = import_module(f"subgridbench.sources.{card.source}")
    return write_store(
        reader.named_source(card, source), path, expect=card.fingerprint, overwrite=overwrite
    )


def import_data(
    kind: str,
    sources: Sequence[Path],
    out: Path,
    *,
    like: Data | None = None,
    name: str | None = None,
    overwrite: bool = False,
) -> Store:
    """Make a store at `out` from files in an outside format."""
    if kind not in IMPORTERS:
        raise unknown("format", kind, IMPORTERS)
    template = None if like is None else open_store(like)
    reader = import_module(f"subgridbench.sources.{IMPORTERS[kind]}")
    source = reader.import_source(sources, name or out.name.removesuffix(".zarr"), template)
    return write_store(source, out, like=template, overwrite=overwrite)
