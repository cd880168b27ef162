"""Getting an archive's files onto this machine: from a folder, a URL or a Zenodo record."""

import hashlib
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import BaseModel

from subgridbench.atomic import staged_folder
from subgridbench.data.hub import open_remote
from subgridbench.data.remote import Http, Remote, digest, in_parallel, is_url
from subgridbench.documents import read_json
from subgridbench.errors import TransferError, UserError, listing
from subgridbench.locations import cache, scratch_folder
from subgridbench.progress import notice
from subgridbench.sources.unpack import ends_with, is_archive, unpack

ZENODO = "https://zenodo.org"
_UNPACKED = "unpacked"


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.0f} MB"


def state_sizes(download: int | None, disk: int) -> None:
    """Say what is still to be fetched, and what will be made from it; refuse if it cannot fit."""
    cache().mkdir(parents=True, exist_ok=True)
    free = shutil.disk_usage(cache()).free
    amount = "of a size that the server does not state" if download is None else _size(download)
    notice(
        f"Download: {amount if download != 0 else 'nothing'}. Disk: about "
        f"{_size((download or 0) + disk)} in {cache()}, where {_size(free)} are free."
    )
    if (download or 0) > free:
        raise TransferError(
            f"The download of {amount} does not fit in {cache()}. Make room, or set "
            "SUBGRIDBENCH_HOME to a larger disk."
        )


def _home(origin: str, *identity: object) -> Path:
    label = re.sub(r"[^\w.-]+", "-", urlsplit(origin).path).strip("-.")[-48:]
    return cache() / "downloads" / f"{label}-{digest(origin, *identity)[:12]}"


def fetch_many(url: str, sizes: dict[str, int], disk: int) -> Path:
    """The folder that holds the small files named in `sizes`, fetching those that it lacks."""
    folder = _home(url)
    missing = [name for name in sizes if not (folder / name).is_file()]
    state_sizes(sum(sizes[name] for name in missing), disk)
    if not missing:
        return folder
    notice(f"Fetching {len(missing):,} of {len(sizes):,} files from {url} into {folder}")
    remote = open_remote(url)

    def fetch(name: str) -> None:
        if not remote.fetch(name, folder / name):
            raise _absent(remote, name)

    in_parallel("downloading", fetch, missing)
    return folder


def _absent(remote: Remote, name: str) -> TransferError:
    return TransferError(
        f"{remote.label(name)} does not exist. Check the address and run this again to resume, or "
        "give a folder of the files with --source."
    )


@dataclass(frozen=True)
class Wanted:
    """A few large files, which may come inside one tar or zip archive."""

    names: Sequence[str]
    """How their paths end."""
    record: int
    """On Zenodo."""
    upload: str
    """How the name of the record's file ends."""
    unpacked_bytes: int
    store_bytes: int

    def disk(self, name: str) -> int:
        return self.store_bytes + self.unpacked_bytes * is_archive(name)


def locate(wanted: Wanted, source: str | None) -> list[Path]:
    """Local paths of `wanted.names`, from a file, a folder, a URL of either, or else Zenodo."""
    if source is None:
        path = _from_zenodo(wanted)
    elif is_url(source):
        path = _from_url(wanted, source)
    elif (path := Path(source).expanduser()).exists():
        state_sizes(0, wanted.disk(path.name))
    else:
        raise UserError(f"{source} does not exist. Give the archive, its folder, or a URL.")
    if path.is_file() and not is_archive(path.name):
        if len(wanted.names) > 1:
            raise UserError(f"{path} is one file. Give the folder of {listing(wanted.names)}.")
        return [path]
    folder = _unpacked(path, wanted.names) if path.is_file() else path
    return [_find(folder, name) for name in wanted.names]


def _find(folder: Path, name: str) -> Path:
    found = sorted(p for p in folder.rglob(Path(name).name) if ends_with(p.as_posix(), name))
    if not found:
        raise UserError(f"{folder} holds no {name}. Give its folder, or the archive itself.")
    if len(found) > 1:
        raise UserError(f"{folder} has both {found[0]} and {found[1]}. Give the folder of one.")
    return found[0]


def _unpacked(archive: Path, names: Sequence[str]) -> Path:
    stat = archive.stat()
    folder = _home(f"{_UNPACKED}-{archive.name}", archive.resolve(), stat.st_size, stat.st_mtime_ns)
    if not folder.exists():
        notice(f"Unpacking {listing(names)} into {folder}")
        with staged_folder(folder, marker=_UNPACKED, key=None) as (new, _):
            unpack(archive, names, new)
    return folder


def _from_url(wanted: Wanted, url: str) -> Path:
    remote = open_remote(url)
    # Zenodo's own links end in /content.
    last = urlsplit(url).path.rstrip("/").removesuffix("/content").rpartition("/")[2]
    one_file = is_archive(last) or last.endswith(".nc")
    stats = {}
    for name in [""] if one_file else wanted.names:
        if (stat := remote.stat(name)) is None:
            raise _absent(remote, name)
        stats[name] = stat
    folder = _home(url, stats)
    left = [stat.size for name, stat in stats.items() if not (folder / (name or last)).exists()]
    state_sizes(None if None in left else sum(filter(None, left)), wanted.disk(last))
    for name, stat in stats.items():
        if not remote.fetch_large(name, folder / (name or last), stat.size):
            raise _absent(remote, name)
    return folder / last if one_file else folder


class _Upload(BaseModel):
    key: str
    size: int
    checksum: str
    links: dict[str, str]


class _Record(BaseModel):
    files: list[_Upload] = []


def _from_zenodo(wanted: Wanted) -> Path:
    api, page = Http(f"{ZENODO}/api/records"), f"Zenodo's record {wanted.record}"
    with scratch_folder() as scratch:
        if not api.fetch(str(wanted.record), scratch / "record.json"):
            raise _absent(api, str(wanted.record))
        uploads = read_json(scratch / "record.json", _Record).files
    fitting = [
        each for each in uploads if each.key.endswith(wanted.upload) and "self" in each.links
    ]
    if len(fitting) != 1:
        raise UserError(
            f"{page} has {len(fitting)} files named *{wanted.upload}; it holds "
            f"{listing((each.key for each in uploads), 12) or 'no open file'}. Download the one "
            f"with {listing(wanted.names)}, and give it with --source."
        )
    upload = fitting[0]
    path = _home(f"zenodo-{wanted.record}", upload.checksum) / wanted.upload
    state_sizes(0 if path.exists() else upload.size, wanted.disk(path.name))
    notice(f"Using {upload.key} of {page}, as {path}")
    remote = Http(upload.links["self"])
    if not remote.fetch_large("", path, upload.size):
        raise _absent(remote, "")
    with path.open("rb") as file:
        found = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    if found != upload.checksum.removeprefix("md5:"):
        path.unlink()
        raise TransferError(f"{upload.key} does not have the checksum in {page}. Run this again.")
    return path
