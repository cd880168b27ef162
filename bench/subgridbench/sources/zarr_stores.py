"""Opening a Zarr store, here or in the cloud, so that a lost chunk is never read as zeros."""

import os
import warnings
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any, Self

import fsspec
import xarray as xr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from subgridbench.data.remote import digest, is_url
from subgridbench.data.retry import retrying
from subgridbench.errors import TransferError, UserError, describe

_ROOT_FILES = (".zmetadata", "zarr.json", ".zgroup")
_METADATA = (*_ROOT_FILES, ".zattrs", ".zarray")
_ANONYMOUS: dict[str, dict[str, Any]] = {
    "s3": {"anon": True},
    "gs": {"token": "anon"},
    "gcs": {"token": "anon"},
}
_VERSION_MARKS = ("size", "ETag", "etag", "LastModified", "updated", "mtime")
_FILES_STAMPED = 10_000


class _Guarded(WrapperStore[Store]):
    """Zarr takes an absent chunk for one full of the fill value, which is often zero."""

    def __init__(self, store: Store, location: str, whole: set[str]) -> None:
        super().__init__(store)
        self.location, self.whole = location, whole

    def _with_store(self, store: Store) -> Self:
        return type(self)(store, self.location, self.whole)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        describes = key.rpartition("/")[2] in _METADATA
        try:
            value = await self._store.get(key, prototype, byte_range)
        except Exception as error:
            # A bucket that cannot be listed answers 403 for the metadata files that it lacks.
            if key in _METADATA and _denied(error) and is_url(self.location):
                return None
            raise
        if value is None and not describes and key.partition("/")[0] in self.whole:
            raise TransferError(
                f"The chunk {self.location}/{key} is missing. If the store has no data there, "
                "avoid it with --start, --end or --region. Otherwise complete the store (a chunk "
                "of zeros is written only with write_empty_chunks=True), and run this again: it "
                "resumes."
            )
        return value


def open_zarr(location: str, whole: set[str]) -> tuple[xr.Dataset, str]:
    """The dataset, and a text that changes when the store is written again.

    An absent chunk is an error in the arrays that `whole` names at the time of reading.
    """
    if not is_url(location):
        store = LocalStore(location, read_only=True)
        return _dataset(_Guarded(store, location, whole)), _local_stamp(Path(location))
    location = location.rstrip("/")
    # Public stores need no credentials, and looking for some is slow where there are none.
    anonymous = _ANONYMOUS.get(location.partition("://")[0])
    for options in ([anonymous] if anonymous else []) + [{}]:
        if found := retrying(partial(_open_remote, location, options, whole), f"open {location}"):
            return found
    raise UserError(
        f"No Zarr store can be read at {location}. Check the address, and your credentials if the "
        "store is private. A netCDF or GRIB file must be downloaded first."
    )


def _file_system(location: str, options: dict[str, Any]) -> tuple[Any, str]:
    """And the store's path in it."""
    try:
        if location.startswith(("gs://", "gcs://")):
            # The class that gcsfs registers asks for the bucket's type before every read, which a
            # public bucket does not answer.
            system = import_module("gcsfs.core").GCSFileSystem(**options)
            return system, location.partition("://")[2]
        if location.startswith("s3://"):  # or it would ask for each chunk's size first
            options = {"max_concurrency": 1, **options}
        system, root = fsspec.url_to_fs(location, **options)
    except ImportError as error:
        raise UserError(
            f"{location} needs a package that is not installed ({describe(error)}). "
            "Run: pip install 'subgridbench[cloud]'"
        ) from None
    except ValueError as error:
        raise UserError(
            f"{location} is not an address that can be read ({describe(error)}). Give one that "
            "starts with s3://, gs:// or https://."
        ) from None
    return system, root


def _open_remote(
    location: str, options: dict[str, Any], whole: set[str]
) -> tuple[xr.Dataset, str] | None:
    """None if nothing is there, or these credentials may not read it."""
    system, root = _file_system(location, options)
    # Unlike zarr's own asynchronous file system, this one closes its connections at exit.
    remote = FsspecStore(AsyncFileSystemWrapper(system, asynchronous=True), True, root)
    try:
        dataset = _dataset(_Guarded(remote, location, whole))
    except Exception as error:
        if isinstance(error, FileNotFoundError) or _denied(error):
            return None
        raise
    if not dataset.variables:
        raise UserError(
            f"{location} lists no arrays. Give the address of the group that holds them. Over "
            "HTTP, it needs consolidated metadata."
        )
    return dataset, digest(location, _version(system, root))


def _denied(error: Exception) -> bool:
    """As S3, Google's storage and HTTP each say it."""
    return (
        isinstance(error, PermissionError)
        or getattr(error, "status", getattr(error, "code", 0)) in (401, 403)
        or str(error).startswith("Forbidden")
        or "Credentials" in type(error).__name__
    )


def _dataset(store: Store) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        return xr.open_dataset(
            store,  # type: ignore[arg-type]
            engine="zarr",
            cache=False,
            decode_times=False,
            decode_timedelta=False,
            create_default_indexes=False,  # that of fifty million cells would be read whole
        )


def _local_stamp(path: Path) -> str:
    """The folders' own times show a chunk that was replaced beyond the files that are looked at."""
    walked = (Path(top, name) for top, _, names in os.walk(path) for name in names)
    stats = {entry: entry.stat() for entry in (*path.iterdir(), *islice(walked, _FILES_STAMPED))}
    return digest(sorted((str(entry), s.st_size, s.st_mtime_ns) for entry, s in stats.items()))


def _version(system: Any, root: str) -> list[str]:
    system.invalidate_cache()
    for name in _ROOT_FILES:
        with suppress(OSError):
            details = system.info(f"{root}/{name}")
            return [str(details.get(mark)) for mark in _VERSION_MARKS]
    return []
