"""A folder at a URL. A file is absent only if the server says so; any other fault is an error."""

import hashlib
import shutil
import urllib.error
import urllib.request
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, urlsplit

import fsspec
from filelock import FileLock

from subgridbench import __version__
from subgridbench.atomic import atomic_file
from subgridbench.data.retry import retrying
from subgridbench.errors import UserError, describe, writing
from subgridbench.progress import progress

_BLOCK = 1 << 20
_TIMEOUT = 60
_THREADS = 8

T = TypeVar("T")


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def digest(*parts: object) -> str:
    """A name for a folder of the cache."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def in_parallel(label: str, work: Callable[[T], object], items: Collection[T]) -> None:
    """Stops at the first fault, once the transfers under way have ended."""
    pool = ThreadPoolExecutor(_THREADS)
    try:
        with progress(label, len(items)) as advance:
            for _ in pool.map(work, items):
                advance()
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Stat:
    size: int | None
    version: str
    """Changes when the content does."""


@dataclass(frozen=True)
class Remote(ABC):
    """Names are relative to `url`, with forward slashes; the empty name is `url` itself."""

    url: str

    def label(self, name: str) -> str:
        return f"{self.url}/{name}" if name else self.url

    def stat(self, name: str) -> Stat | None:
        return retrying(lambda: self._stat(name), f"reach {self.label(name)}")

    def fetch(self, name: str, target: Path) -> bool:
        """Copy a file to `target`, whole or not at all. False if it is absent."""

        def attempt() -> bool:
            with suppress(_Absent), atomic_file(target) as temporary:
                if not self._get(name, temporary, 0):
                    raise _Absent
                return True
            return False

        with writing(target):
            return retrying(attempt, f"fetch {self.label(name)}")

    def fetch_large(self, name: str, target: Path, size: int | None) -> bool:
        """As `fetch`, but going on from where an earlier try or run stopped."""
        target.parent.mkdir(parents=True, exist_ok=True)
        part = target.with_name(f".{target.name}.part")

        def held() -> int:
            return part.stat().st_size if part.exists() else 0

        def attempt() -> bool:
            return (part.exists() and held() == size) or self._get(name, part, held())

        with FileLock(target.with_name(f".{target.name}.lock")), writing(target):
            if not target.exists():
                if not retrying(attempt, f"fetch {self.label(name)}", held):
                    return False
                if size not in (None, found := held()):
                    part.unlink()
                    raise UserError(
                        f"{self.label(name)} gave {found:,} bytes, not {size:,}. Run this again."
                    )
                part.replace(target)
        return True

    def listing(self) -> dict[str, int]:
        """The size of every file."""
        return retrying(self._listing, f"list {self.url}")

    @abstractmethod
    def change(self, send: Mapping[str, Path], remove: Iterable[str] = ()) -> None:
        """Upload some files and delete others."""

    @abstractmethod
    def _stat(self, name: str) -> Stat | None: ...

    @abstractmethod
    def _get(self, name: str, target: Path, start: int) -> bool:
        """Complete `target`, which holds the first `start` bytes."""

    @abstractmethod
    def _listing(self) -> dict[str, int]: ...


class _Absent(Exception):
    pass


class Http(Remote):
    """Not through fsspec, whose HTTP file system reports a 429 or a 500 as a missing file."""

    def _open(self, name: str, method: str, headers: Mapping[str, str]) -> Any:
        parts = urlsplit(self.url)
        url = parts._replace(path=f"{parts.path}/{quote(name)}").geturl() if name else self.url
        headers = {"User-Agent": f"subgridbench/{__version__}", **headers}
        try:
            request = urllib.request.Request(url, headers=headers, method=method)
            return urllib.request.urlopen(request, timeout=_TIMEOUT)
        except urllib.error.HTTPError as error:
            error.close()
            if error.code in (404, 410):
                return None
            raise

    def _stat(self, name: str) -> Stat | None:
        # A signed address often refuses HEAD, so this starts a GET and reads none of it.
        if (response := self._open(name, "GET", {})) is None:
            return None
        with response:
            marks = [response.headers.get(key) for key in ("ETag", "Last-Modified")]
            return Stat(response.length, f"{response.length} {marks}")

    def _get(self, name: str, target: Path, start: int) -> bool:
        response = self._open(name, "GET", {"Range": f"bytes={start}-"} if start else {})
        if response is None:
            return False
        with response, target.open("ab" if response.status == 206 else "wb") as file:
            shutil.copyfileobj(response, file, _BLOCK)
            if response.length:  # http.client counts down, and does not raise on an early end
                raise ConnectionError(f"the connection closed {response.length:,} bytes early")
        return True

    def _listing(self) -> dict[str, int]:
        raise self._read_only()

    def change(self, send: Mapping[str, Path], remove: Iterable[str] = ()) -> None:
        raise self._read_only()

    def _read_only(self) -> UserError:
        return UserError(f"{self.url} can only be read. Give an hf://, s3:// or such address.")


class FileSystem(Remote):
    def _locate(self, name: str) -> tuple[Any, str]:
        try:
            system, root = fsspec.url_to_fs(self.url)
        except ImportError as error:
            fix = "Run: pip install 'subgridbench[s3]'" if "s3" in str(error) else "Install it."
            raise UserError(
                f"{self.url} needs a package that is missing ({describe(error)}). {fix}"
            ) from None
        except ValueError as error:
            raise UserError(f"{self.url} cannot be read ({describe(error)}). Check it.") from None
        return system, "/".join(filter(None, (root.rstrip("/"), name)))

    def _stat(self, name: str) -> Stat | None:
        system, path = self._locate(name)
        system.invalidate_cache()
        try:
            details = system.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        marks = [details.get(key) for key in ("size", "ETag", "etag", "mtime", "created")]
        return Stat(details["size"], str(marks)) if details["type"] == "file" else None

    def _get(self, name: str, target: Path, start: int) -> bool:
        system, path = self._locate(name)
        try:
            with system.open(path, "rb") as source, target.open("ab") as file:
                source.seek(start)
                shutil.copyfileobj(source, file, 16 * _BLOCK)
                size = getattr(source, "size", None)
        except (FileNotFoundError, NotADirectoryError):
            return False
        if isinstance(size, int) and target.stat().st_size != size:
            raise ConnectionError("the file ended early")
        return True

    def _listing(self) -> dict[str, int]:
        system, root = self._locate("")
        system.invalidate_cache()
        try:
            found = system.find(root, detail=True)
        except FileNotFoundError:
            return {}
        return {
            path.removeprefix(root).lstrip("/"): details["size"]
            for path, details in found.items()
            if not path.endswith("/")
        }

    def change(self, send: Mapping[str, Path], remove: Iterable[str] = ()) -> None:
        def apply(name: str) -> None:
            system, path = self._locate(name)
            if name not in send:
                with suppress(FileNotFoundError):  # an earlier try may have got through
                    system.rm_file(path)
                return
            if not system.async_impl:  # object stores have no folders, and this would make a bucket
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
            try:
                system.put_file(str(send[name]), path)
            except FileNotFoundError as error:
                raise UserError(
                    f"Cannot write {self.label(name)} ({describe(error)}). Make its bucket first."
                ) from None

        in_parallel(
            "uploading",
            lambda name: retrying(lambda: apply(name), f"write {self.label(name)}"),
            [*remove, *send],
        )
