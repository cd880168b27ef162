"""Copying a store to a URL and back. Both resume, and neither shows a half-copied store."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import yaml
import zarr

from subgridbench.atomic import staged_folder
from subgridbench.data import shards
from subgridbench.data.hub import FILES_IN_A_COMMIT, is_hub, open_remote
from subgridbench.data.metadata import SPLITS
from subgridbench.data.remote import Remote, digest, in_parallel, is_url
from subgridbench.data.store import Data, Store, open_store
from subgridbench.data.strict import ROOT, RemoteStore, fetch_root, holds, is_chunk
from subgridbench.data.verify import verify
from subgridbench.errors import UserError, listing
from subgridbench.locations import scratch_folder
from subgridbench.progress import notice, progress

MAX_FILES = 20_000_000
_BYTES_IN_A_BATCH = 4 << 30  # shards are built on the disk, one batch at a time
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


@dataclass(frozen=True)
class _Upload:
    """A local store as the files that a push writes, with `length` chunks in each shard."""

    folder: Path
    length: int

    def metadata(self, key: str) -> bytes:
        return shards.sharded_metadata((self.folder / key).read_bytes(), self.length)

    @cached_property
    def lengths(self) -> dict[str, int]:
        return shards.shard_lengths(self.metadata(ROOT))

    def _chunks(self, name: str) -> list[Path]:
        return [self.folder / key for key in shards.chunks_in(name, self.lengths)]

    def size(self, name: str) -> int:
        if chunks := self._chunks(name):
            return shards.packed_size(chunks)
        return (self.folder / name).stat().st_size if is_chunk(name) else len(self.metadata(name))

    def file(self, name: str, scratch: Path) -> Path:
        if chunks := self._chunks(name):
            shards.pack(chunks, scratch / name)
        elif is_chunk(name):
            return self.folder / name
        else:
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            (scratch / name).write_bytes(self.metadata(name))
        return scratch / name

    def send(self, remote: Remote, sizes: Mapping[str, int]) -> None:
        count = max(1, _BYTES_IN_A_BATCH // max(sizes.values(), default=1))
        count, names = min(count, FILES_IN_A_COMMIT) if self.lengths else MAX_FILES, list(sizes)
        with progress("pushing", len(names)) as advance:
            for start in range(0, len(names), count):
                with scratch_folder() as scratch:
                    batch = {name: self.file(name, scratch) for name in names[start:][:count]}
                    remote.change(batch)
                advance(len(batch))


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
    upload = _Upload(folder, shards.shard_length(root) if is_hub(url) else 1)
    root = upload.metadata(ROOT)
    keys = list(dict.fromkeys(shards.file_of(key, upload.lengths) for key in keys))
    sizes = {key: upload.size(key) for key in keys}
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
        last = {ROOT: upload.file(ROOT, scratch)}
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
        upload.send(remote, sizes)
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
    origin, path = RemoteStore.open(url), Path(out).expanduser()
    root = origin.root
    with staged_folder(path, marker=ROOT, key=digest(root), overwrite=overwrite) as (folder, _):
        if b'"consolidated_metadata"' not in root or b'"fingerprint"' not in root:
            raise UserError(f"{url} is not the root of a subgridbench store. Give the root.")
        (folder / ROOT).write_bytes(root)
        keys = store_keys(open_store(folder))
        # One chunk of each shard comes first, so that several shards download at once.
        first = {shards.file_of(key, origin.lengths): key for key in keys}.values()
        for label, some in (("downloading", first), ("checking", keys if origin.lengths else [])):
            in_parallel(label, lambda key: origin.fetch(key, folder), some)
        for stray in folder.rglob(".*.tmp"):  # of a run that was killed
            stray.unlink()
        verify(open_store(folder))
    return open_store(path)
