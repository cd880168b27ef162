"""Copying a store to a URL and back. Both resume, and neither shows a half-copied store."""

import math
import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import yaml
import zarr

from subgridbench.atomic import staged_folder
from subgridbench.data.hub import is_hub, open_remote
from subgridbench.data.metadata import SPLITS
from subgridbench.data.remote import digest, in_parallel, is_url
from subgridbench.data.store import Data, Store, open_store
from subgridbench.data.strict import ROOT, fetch_key, fetch_root, holds
from subgridbench.data.verify import verify
from subgridbench.errors import UserError, listing
from subgridbench.locations import scratch_folder
from subgridbench.progress import notice

MAX_FILES = 20_000_000
_UNFINISHED = "unfinished-push-"
_GROUPS = tuple(f"{name}/" for name in SPLITS)
_KEPT = ("README.md", ".gitattributes", "LICENSE")


def _arrays(store: Store) -> Iterator[Any]:
    return (node for _, node in store.root.members(max_depth=1) if isinstance(node, zarr.Array))


def store_keys(store: Store) -> list[str]:
    """Every file but the root's. They follow from the metadata, so no listing is needed."""
    if sum(math.prod(array.cdata_shape) for array in _arrays(store)) > MAX_FILES:
        raise UserError(f"{store.location} is over the limit of {MAX_FILES:,} files. Split it.")
    keys = [f"{name}/{ROOT}" for name, _ in store.root.members(max_depth=1)]
    for array in _arrays(store):
        chunks = product(*map(range, array.cdata_shape))
        keys += [f"{array.path}/{array.metadata.encode_chunk_key(chunk)}" for chunk in chunks]
    return keys


def push(data: Data, url: str, *, overwrite: bool = False) -> None:
    """The root's metadata goes last: until it is there, no reader takes the copy for a store."""
    if not is_url(url):
        raise UserError(
            f"{url} is not a URL. Give one such as hf://datasets/OWNER/REPO or s3://..."
        )
    if is_hub(url) and not url.startswith("hf://datasets/"):
        raise UserError(f"{url} is a model's address. Write hf://datasets/{url[5:]}.")
    store = open_store(data)
    if is_url(store.location):
        raise UserError(f"{store.location} is not on this machine. Run `data pull` on it first.")
    folder = Path(store.location)
    keys, root = store_keys(store), (folder / ROOT).read_bytes()
    for key in (key for key in keys if not holds(folder, key)):
        raise UserError(f"{folder / key} is missing or damaged. Rebuild the store before a push.")
    sizes = {key: (folder / key).stat().st_size for key in keys}
    remote, marker = open_remote(url, write=True), _UNFINISHED + digest(root)
    listed = remote.listing()
    held = {name: size for name, size in listed.items() if name not in _KEPT}
    ours = ROOT in held or any(name.startswith(_UNFINISHED) for name in held)
    if held and not ours:
        raise UserError(f"{url} holds something else: {listing(held, 3)}. Choose another address.")
    same = fetch_root(remote) == root if ROOT in held else marker in held
    if held and not same and not overwrite:
        raise UserError(f"{url} holds another store. Choose another, or add --overwrite.")
    if same and (marker in held or not overwrite):
        sizes = {key: size for key, size in sizes.items() if held.get(key) != size}
    notice(f"Uploading {len(sizes):,} of {len(keys):,} files ({sum(sizes.values()) / 1e6:,.1f} MB)")
    with scratch_folder() as scratch:
        (scratch / marker).write_text("Run `subgridbench data push` again to finish.\n")
        last = {ROOT: folder / ROOT}
        if is_hub(url) and (overwrite or "README.md" not in listed):
            last["README.md"] = scratch / "README.md"
            last["README.md"].write_text(_readme(store, url), encoding="utf-8")
        if not same:
            # The old files go before the marker comes, or a resumed push would keep some of them.
            waiting = _UNFINISHED + "removal"
            remote.change({waiting: scratch / marker}, [ROOT] if ROOT in held else [])
            old = [n for n in held if n != waiting and n.startswith((_UNFINISHED, *_GROUPS))]
            remote.change({}, old)
            remote.change({marker: scratch / marker}, [waiting])
        remote.change({key: folder / key for key in sizes})
        remote.change(last)
        remote.change({}, [n for n in held if n.startswith(_UNFINISHED)] if same else [marker])


def _readme(store: Store, url: str) -> str:
    metadata = store.metadata
    header = {"pretty_name": store.label, "tags": ["climate", "subgridbench"], "viewer": False}
    lines = ["---", yaml.safe_dump(header).strip(), "---", "", f"# {store.label}", ""]
    lines += [
        f"A subgridbench dataset for the task `{metadata.task}`, as a Zarr store on "
        f"{store.grid.levels} levels.",
        "",
        f"- Origin: {metadata.provenance}",
        f"- Licence: {metadata.licence}",
        f"- Fingerprint: `{metadata.fingerprint}`",
        *(f"- {name}: {store.split(name).samples:,} samples" for name in metadata.splits),
        *(f"- {text}" for text in (*metadata.notes, *metadata.warnings)),
    ]
    return "\n".join([*lines, "", "```", f"subgridbench data info {url}", "```", ""])


def pull(url: str, out: str | os.PathLike[str], *, overwrite: bool = False) -> Store:
    """Copy the store at `url` to `out`, and check it against its fingerprint."""
    if not is_url(url):
        raise UserError(
            f"{url} is not a URL. Give one such as hf://datasets/OWNER/REPO or s3://..."
        )
    remote, path = open_remote(url), Path(out).expanduser()
    root = fetch_root(remote)
    with staged_folder(path, marker=ROOT, key=digest(root), overwrite=overwrite) as (folder, _):
        if b'"consolidated_metadata"' not in root or b'"fingerprint"' not in root:
            raise UserError(f"{url} is not the root of a subgridbench store. Give the root.")
        (folder / ROOT).write_bytes(root)
        keys = store_keys(open_store(folder))
        in_parallel("downloading", lambda key: fetch_key(remote, key, folder), keys)
        for stray in folder.rglob(".*.tmp"):  # of a run that was killed
            stray.unlink()
        verify(open_store(folder))
    return open_store(path)
