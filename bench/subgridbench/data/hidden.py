"""A copy of a dataset without its test split, for a class or a contest."""

import json
import shutil
from pathlib import Path

from subgridbench.atomic import staged_folder
from subgridbench.data.fingerprint import fingerprint
from subgridbench.data.metadata import NO_TEST
from subgridbench.data.remote import is_url
from subgridbench.data.store import Data, Store, open_store
from subgridbench.data.strict import ROOT
from subgridbench.data.transfer import store_keys
from subgridbench.data.verify import verify
from subgridbench.errors import UserError, listing
from subgridbench.progress import progress

_KEPT = ("train", "val")  # the split `rollout` is of the test period


def hide_test(data: Data, out: Path, *, overwrite: bool = False) -> Store:
    """The copy keeps the statistics and the regimes, so a score on val is the same on both."""
    store = open_store(data)
    _check(store, out)
    metadata, source = store.metadata, Path(store.location)
    with staged_folder(out, marker=ROOT, key=None, overwrite=overwrite) as (folder, _):
        # Damage would otherwise get a valid fingerprint of its own.
        digests = {name: digest for name, digest in verify(store).items() if name in _KEPT}
        keys = [key for key in store_keys(store) if _is_kept(key)]
        with progress("copying", len(keys)) as advance:
            for key in keys:
                (folder / key).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(source / key, folder / key)
                advance()
        root = json.loads((source / ROOT).read_bytes())
        root["attributes"] |= {
            "name": metadata.name + NO_TEST,
            "splits": list(digests),
            "fingerprint": fingerprint(
                metadata.task, metadata.time_step, metadata.calendar, digests
            ),
            "part_of": metadata.fingerprint,
            "notes": [f"This is {metadata.name} without its test split.", *metadata.notes],
        }
        if index := root.get("consolidated_metadata"):
            index["metadata"] = {k: node for k, node in index["metadata"].items() if _is_kept(k)}
        (folder / ROOT).write_text(json.dumps(root, indent=2), encoding="utf-8")
    return open_store(out)


def _is_kept(key: str) -> bool:
    return key.partition("/")[0] in _KEPT


def _check(store: Store, out: Path) -> None:
    if is_url(store.location):
        raise UserError(f"{store.location} is not on this machine. Run `data pull` on it first.")
    if lacking := [name for name in (*_KEPT, "test") if name not in store.metadata.splits]:
        raise UserError(
            f"{store.label} has no {listing(lacking)} split. Give a dataset that has train, val "
            "and test."
        )
    source, target = Path(store.location).resolve(), out.resolve()
    if source.is_relative_to(target) or target.is_relative_to(source):
        raise UserError(f"{out} overlaps the dataset itself. Give the copy a folder of its own.")
