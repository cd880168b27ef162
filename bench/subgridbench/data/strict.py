"""A Zarr store in which a missing or damaged chunk is an error, never a fill value."""

import asyncio
import shutil
import threading
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import google_crc32c
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore, WrapperStore

from subgridbench.atomic import atomic_file
from subgridbench.data import shards
from subgridbench.data.hub import open_remote
from subgridbench.data.remote import Remote, digest, is_url
from subgridbench.errors import TransferError, UserError
from subgridbench.locations import cache, scratch_folder

ROOT = "zarr.json"
MAX_ROOT_BYTES = 256 << 20
_FIX = "Copy the store again, or rebuild it with --overwrite."
# Threads that want chunks of one shard take turns, so that only the first downloads it.
_DOWNLOADS = [threading.Lock() for _ in range(256)]


def is_chunk(key: str) -> bool:
    return "/c/" in key


def is_intact(raw: bytes) -> bool:
    return len(raw) > 4 and google_crc32c.value(raw[:-4]) == int.from_bytes(raw[-4:], "little")


class StrictStore(WrapperStore[Store]):
    """Relies on the writer: it stores every chunk, zeros too, and ends each with a CRC-32C."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await self._store.get(key, prototype, byte_range)
        if is_chunk(key) and byte_range is None and not (value and is_intact(value.to_bytes())):
            raise UserError(
                f"{str(self._store).removeprefix('file://')}/{key} is "
                f"{'missing' if value is None else 'damaged'}. {_FIX}"
            )
        return value


def holds(folder: Path, key: str) -> bool:
    path = folder / key
    return path.is_file() and (not is_chunk(key) or is_intact(path.read_bytes()))


@dataclass(frozen=True)
class RemoteStore:
    """A store at a URL, as the plain files of a local one, whether or not it is sharded there."""

    remote: Remote
    root: bytes
    lengths: Mapping[str, int]
    """The chunks in a shard, for each sharded array."""

    @classmethod
    def open(cls, url: str) -> Self:
        remote = open_remote(url)
        root = fetch_root(remote)
        return cls(remote, shards.plain_metadata(root), shards.shard_lengths(root))

    def fetch(self, key: str, folder: Path) -> None:
        """Bring one file into `folder`, unless a whole copy is there."""
        if not (folder / key).resolve().is_relative_to(folder.resolve()):
            raise UserError(f"{self.remote.url} names {key}, which is outside the store. {_FIX}")
        if holds(folder, key):
            return
        name = shards.file_of(key, self.lengths)
        chunks = shards.chunks_in(name, self.lengths)
        with _DOWNLOADS[hash((folder, name)) % len(_DOWNLOADS)] if chunks else nullcontext():
            for _ in range(2):  # damage may have happened on the way
                if holds(folder, key):
                    return
                if not self._download(name, chunks, folder):
                    raise TransferError(f"{self.remote.label(name)} is missing. {_FIX}")
        if not holds(folder, key):
            (folder / key).unlink(missing_ok=True)
            raise TransferError(f"{self.remote.label(name)} is damaged. {_FIX}")

    def _download(self, name: str, chunks: Sequence[str], folder: Path) -> bool:
        if is_chunk(name) and not chunks:
            return self.remote.fetch(name, folder / name)
        with scratch_folder() as scratch:
            if not self.remote.fetch(name, file := scratch / "download"):
                return False
            if chunks:
                shards.unpack(file, [folder / chunk for chunk in chunks])
            else:
                with atomic_file(folder / name) as temporary:
                    temporary.write_bytes(shards.plain_metadata(file.read_bytes()))
        return True


def fetch_root(remote: Remote) -> bytes:
    """The root's metadata, which holds that of every array, and the fingerprint."""
    stat = remote.stat(ROOT)
    if stat is not None and (stat.size or 0) > MAX_ROOT_BYTES:
        raise UserError(
            f"{remote.label(ROOT)} is over the limit of {MAX_ROOT_BYTES >> 20} MiB. "
            "Check the address."
        )
    with scratch_folder() as scratch:
        if stat is None or not remote.fetch(ROOT, scratch / ROOT):
            raise UserError(
                f"{remote.url} has no {ROOT}. Give the root of a store, as `data push` wrote it."
            )
        return (scratch / ROOT).read_bytes()


class CachingStore(StrictStore):
    """Reads a URL through a local folder, so that each chunk crosses the network once."""

    def __init__(self, store: LocalStore, origin: RemoteStore) -> None:
        super().__init__(store)
        self.folder, self.origin = store.root, origin

    def _with_store(self, store: Store) -> Self:
        return type(self)(LocalStore(self.folder, read_only=True), self.origin)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        await asyncio.to_thread(self.origin.fetch, key, self.folder)
        return await super().get(key, prototype, byte_range)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """The folder holds only what has been read, so its listing would mislead."""
        raise UserError(f"{self.origin.remote.url} has lost its consolidated metadata. {_FIX}")


def _folder_for(url: str) -> Path:
    return cache() / "remote" / digest(url.rstrip("/"))


def forget(url: str) -> None:
    """Drop what the cache holds of a URL."""
    shutil.rmtree(_folder_for(url), ignore_errors=True)


def strict_store(location: str) -> StrictStore:
    if not is_url(location):
        return StrictStore(LocalStore(location, read_only=True))
    # The root is always fetched, so that a store that was replaced gets a folder of its own.
    origin = RemoteStore.open(location)
    folder = _folder_for(location) / digest(origin.root)
    with atomic_file(folder / ROOT) as temporary:
        temporary.write_bytes(origin.root)
    return CachingStore(LocalStore(folder, read_only=True), origin)
