"""A model file that lives elsewhere. Its address ends in its hash, as in URL#sha256=HASH."""

import hashlib
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit

from subgridbench.atomic import atomic_file
from subgridbench.data.hub import open_remote
from subgridbench.errors import UserError, writing
from subgridbench.locations import cache, scratch_folder
from subgridbench.models.loading.files import file_format
from subgridbench.progress import notice

MARK = "#sha256="
MAX_BYTES = 1 << 30
_ADDRESS = re.compile(rf"((?:https?|hf)://[^\s/#]+/[^\s#]+){MARK}([0-9a-fA-F]{{64}})")


def is_pinned(model: object) -> bool:
    return isinstance(model, str) and "://" in model and MARK in model


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class PinnedFile:
    url: str
    sha256: str

    @classmethod
    def parse(cls, address: str) -> "PinnedFile":
        if not (match := _ADDRESS.fullmatch(address)):
            raise UserError(
                f"{address} is not a pinned address. Write the file's https:// or hf:// address, "
                f"then {MARK} and the 64 digits that `sha256sum` prints for it."
            )
        return cls(match[1], match[2].lower())

    @property
    def name(self) -> str:
        return PurePosixPath(unquote(urlsplit(self.url).path)).name

    @property
    def cached(self) -> Path:
        name = re.sub(r"[^\w.-]", "_", self.name)[-120:].strip(".") or "model"
        return cache() / "models" / self.sha256[:24] / name

    def fetch(self, *, trusted: bool, source: str | os.PathLike[str] | None = None) -> Path:
        """The file in the cache. Nothing reads it as a model before its hash has been checked.

        `source` is a local copy, or a folder with one, to take in place of a download.
        """
        is_onnx = self.name.lower().endswith(".onnx")
        if not (trusted or is_onnx):
            raise self._untrusted()
        path = self.cached
        if not (path.is_file() and file_sha256(path) == self.sha256):
            with scratch_folder() as folder:
                found = self._download(folder) if source is None else self._find(Path(source))
                with writing(path), atomic_file(path) as temporary:
                    shutil.copyfile(found, temporary)
        if not trusted and file_format(path) != "onnx":  # loaders go by content
            raise self._untrusted()
        return path

    def _untrusted(self) -> UserError:
        return UserError(
            f"{self.url} is a program that would run on this machine. If you trust its authors, "
            "add --trust-remote-code."
        )

    def _download(self, folder: Path) -> Path:
        remote, path = open_remote(self.url), folder / "download"
        stat = remote.stat("")
        if stat and (stat.size or 0) > MAX_BYTES:
            raise UserError(
                f"{self.url} is over the limit of {MAX_BYTES >> 20:,} MiB for a model's download. "
                "Download it yourself, and give its folder with --source."
            )
        notice(f"Fetching {self.url}")
        if not (stat and remote.fetch("", path)):
            raise UserError(
                f"{self.url} does not exist. Check the address, or give a folder that has a copy "
                "with --source."
            )
        if (found := file_sha256(path)) != self.sha256:
            raise UserError(
                f"{self.url} has the SHA-256 {found[:12]}, not {self.sha256[:12]}, so it was not "
                "loaded. Check that the address is of the file itself, and not of a page about it."
            )
        return path

    def _find(self, source: Path) -> Path:
        source = source.expanduser()
        if not source.exists():
            raise UserError(f"{source} does not exist. Give --source the folder of {self.name}.")
        paths = [source] if source.is_file() else source.rglob("*")
        named = [p for p in paths if (p == source or p.name == self.name) and p.is_file()]
        if not named:
            raise UserError(f"{source} has no {self.name}. Give another --source, or none.")
        for path in named:
            if file_sha256(path) == self.sha256:
                return path
        raise UserError(
            f"{named[0]} does not have the SHA-256 {self.sha256[:12]}, so it was not loaded. Get "
            f"it again from {self.url}, or leave out --source."
        )
