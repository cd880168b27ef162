"""Taking named files out of a tar or zip archive.

A file is written under the name that was asked for, never under the archive's, and links are
passed over. So nothing in an archive can reach outside the folder.
"""

import lzma
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from subgridbench.errors import UserError, describe, listing

MAX_EXPANSION = 200  # fields of floats compress by a factor of 2 to 10
ALWAYS_ALLOWED = 256 << 20
MAX_MEMBERS = 1_000_000
SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".zip")

_Member = tuple[str, int, Callable[[], Any] | None]
"""A name, a size, and how to open it; None for what is not a plain file."""


def is_archive(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def ends_with(path: str, name: str) -> bool:
    """Whether `path` is `name` in some folder, and no hidden companion of it."""
    parts = path.replace("\\", "/").split("/")
    return "/".join(parts[-1 - name.count("/") :]) == name and "__MACOSX" not in parts


def check_expansion(archive: Path, size: int) -> None:
    if size > max(ALWAYS_ALLOWED, MAX_EXPANSION * archive.stat().st_size):
        raise UserError(
            f"{archive} expands over {MAX_EXPANSION} times, the limit. If it is the right file, "
            "unpack it yourself, or save it without compression."
        )


@contextmanager
def reading(archive: Path) -> Iterator[None]:
    try:
        yield
    except (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError) as error:
        raise UserError(
            f"{archive} is cut short or damaged ({describe(error)}). Fetch or copy it again."
        ) from None
    except (OSError, RuntimeError) as error:  # a failed checksum of gzip, or a password
        if getattr(error, "errno", None):
            raise
        raise UserError(f"{archive} cannot be read ({describe(error)}). Fetch it again.") from None


def _members(archive: Path) -> Iterator[_Member]:
    if archive.name.lower().endswith(".zip"):
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                plain = not entry.is_dir() and (entry.external_attr >> 28) in (0, 8)
                yield (
                    entry.filename,
                    entry.file_size,
                    partial(zipped.open, entry) if plain else None,
                )
        return
    with tarfile.open(archive) as tar:
        for item in tar:
            yield item.name, item.size, partial(tar.extractfile, item) if item.isfile() else None
        # Gzip checks its sum only at the very end, past the padding after the last member.
        stream: Any = tar.fileobj
        stream.read(1 << 24)


def copy_out(source: IO[bytes], size: int, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if size > (free := shutil.disk_usage(target.parent).free):
        raise UserError(
            f"Unpacking {target.name} takes {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are "
            "free. Make room, or set SUBGRIDBENCH_HOME to a larger disk."
        )
    with source, target.open("wb") as file:
        shutil.copyfileobj(source, file, 1 << 20)


def unpack(archive: Path, names: Sequence[str], folder: Path) -> None:
    """Write the one member that ends in each of `names`, as `folder / name`."""
    found: dict[str, str] = {}
    total = 0
    with reading(archive):
        for count, (path, size, opener) in enumerate(_members(archive)):
            total += size
            check_expansion(archive, total)
            if count >= MAX_MEMBERS:
                raise UserError(
                    f"{archive} has over {MAX_MEMBERS:,} members, the limit. Unpack it yourself."
                )
            for name in (name for name in names if opener and ends_with(path, name)):
                if name in found:
                    raise UserError(
                        f"{archive} has both {found[name]} and {path}. Unpack it yourself, and "
                        "give the folder of one run."
                    )
                found[name] = path
                copy_out(opener(), size, folder / name)  # type: ignore[misc]
    if missing := [name for name in names if name not in found]:
        raise UserError(f"{archive} holds no {listing(missing)}. Give the archive that does.")
