"""Writes that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from subgridbench.errors import TransferError, UserError, writing


def check_file_target(path: Path) -> None:
    """Refuse, before any long work, a path at which no file can be written."""
    if path.is_dir():
        raise UserError(f"{path} is a folder. Give the name of a file to write.")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise UserError(f"Cannot write {path}: {parent} is not a writable folder. Choose another.")


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` when the block succeeds."""
    check_file_target(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with writing(path):
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def _stage_of(path: Path) -> Path:
    path = path.resolve()
    return path.with_name(f".{path.name}.partial")


def scratch_of(path: Path) -> Path:
    """The folder for scratch files that `staged_folder` yields for `path`."""
    return _stage_of(path) / "scratch"


def staged_key(path: Path) -> str | None:
    """The `key` of the unfinished run that `staged_folder` holds for `path`, if there is one."""
    file = _stage_of(path) / "key"
    return file.read_text() if file.is_file() else None


@contextmanager
def staged_folder(
    path: Path,
    *,
    marker: str,
    key: str | None,
    overwrite: bool = False,
    keep: Callable[[], bool] = lambda: False,
) -> Iterator[tuple[Path, Path]]:
    """Yield a folder that becomes `path` when the block succeeds, and one for scratch files.

    Both outlive an interrupted run, and a later run with the same `key` gets them back. Bad input
    removes them, unless `keep` then says that they hold work. `overwrite` replaces only a folder
    that holds a file named `marker`.
    """
    path = path.resolve()
    check_folder_target(path, marker, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    stage, scratch = _stage_of(path), scratch_of(path)
    new, old, key_file = (stage / name for name in ("new", "old", "key"))
    with locked(path), writing(path):
        if old.is_dir() and not path.exists():  # killed between the two renames below
            old.rename(path)
        check_folder_target(path, marker, overwrite)
        resumable = new.is_dir() and key is not None and staged_key(path) == key
        if not resumable:
            shutil.rmtree(stage, ignore_errors=True)
            new.mkdir(parents=True)
            scratch.mkdir()
            if key is not None:
                write_text(key_file, key)
        try:
            yield new, scratch
        except BaseException as error:
            bad_input = isinstance(error, UserError) and not isinstance(error, TransferError)
            if (bad_input and not keep()) or key is None:
                shutil.rmtree(stage, ignore_errors=True)
            raise
        if path.exists():
            path.rename(old)
        new.rename(path)
        shutil.rmtree(stage)


def already_exists(path: Path) -> UserError:
    return UserError(
        f"{path} exists. Choose another path, or replace it with --overwrite "
        "(overwrite=True in Python)."
    )


def check_folder_target(path: Path, marker: str, overwrite: bool) -> None:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if not (path / marker).is_file():
        raise UserError(f"{path} exists and holds something else. Choose another path.")
    if not overwrite:
        raise already_exists(path)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    lock_file = path.with_name(f".{path.name}.lock")
    lock = FileLock(lock_file, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise UserError(
            f"Another run is writing {path}. Wait for it, or choose another path."
        ) from None
    try:
        yield
    finally:
        if os.name == "posix":  # while held: filelock retries if it locked an unlinked file
            lock_file.unlink(missing_ok=True)
        lock.release()
