"""Running a user's Python files, and reporting their faults as the user's to fix."""

import hashlib
import os
import shutil
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

from subgridbench.errors import NotInstalled, Terminated, UserError, describe
from subgridbench.models.card import CARD_FILE, WEIGHTS_FILE
from subgridbench.models.loading.imports import Imports, is_models_file
from subgridbench.models.loading.own_files import (
    MOST_FILE_BYTES,
    file_digest,
    is_data_file,
    named_files,
    needs_of,
    watch_reads,
)

_MOST_HELD_BYTES = 16 << 20


@contextmanager
def users_code(doing: str, fix: str = "Correct the model's code.") -> Iterator[None]:
    """Turn an exception into one message with the user's line, and keep prints off stdout."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (UserError, Terminated):
        raise
    except (Exception, SystemExit) as error:  # a script's argparse exits when it is imported
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if is_models_file(frame.filename)]
        where = f" at {_shown(own[-1].filename)}, line {own[-1].lineno}" if own else ""
        if isinstance(error, ModuleNotFoundError):
            fix = "Install that package, or put its file beside the model's own."
        elif isinstance(error, SystemExit):
            fix = "Put what only a script should do under `if __name__ == '__main__':`."
        kind = NotInstalled if isinstance(error, ImportError) else UserError
        raise kind(f"{doing} failed{where}: {describe(error).rstrip('.')}. {fix}") from error


def _shown(file: str | Path) -> Path:
    path = Path(file)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


@dataclass(frozen=True)
class Companions:
    """The files that a model needs besides its main one, and what is known about its code."""

    files: Mapping[str, bytes | Path] = field(default_factory=dict)
    """By their paths from the main file's folder. Those outside it start with '..'."""
    digests: Mapping[str, str] = field(default_factory=dict)
    elsewhere: tuple[str, ...] = ()
    """Modules that it imports, which are neither its own nor installed."""
    missed: tuple[str, ...] = ()
    """Data files that it uses, and that are outside its folder or too large to copy."""
    package: str | None = None
    """The name of the model's `Imports`."""
    ran: frozenset[Path] = frozenset()
    constants: frozenset[object] = frozenset()
    draws: bool = False
    reads_unknown: bool = False
    reads_environment: bool = False
    is_baseline: bool = False

    @property
    def inside(self) -> list[str]:
        return [name for name in self.files if not name.startswith("../")]

    @property
    def uncopied(self) -> list[str]:
        """What a copy of the model lacks."""
        outside = (f"the file {name}" for name in self.files if name.startswith("../"))
        return [*outside, *self.elsewhere, *self.missed]

    def joined(self, inner: "Companions") -> "Companions":
        """With the digests of a model that this one's code has loaded."""
        more = {f"loaded/{name}": digest for name, digest in inner.digests.items()}
        return replace(self, digests={**self.digests, **more})

    def write(self, folder: Path) -> None:
        for name in self.inside:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content := self.files[name], Path):
                shutil.copyfile(content, folder / name)
            else:
                (folder / name).write_bytes(content)


@dataclass(frozen=True)
class Program:
    """A Python file that has been run, with the modules that it imported for itself."""

    path: Path
    imports: Imports
    names: dict[str, Any] = field(default_factory=dict)
    opened: set[Path] = field(default_factory=set)

    @classmethod
    def run(cls, file: Path, *, alone: bool = False) -> "Program":
        """With `alone`, no file beside it can be imported, so none needs the user's trust."""
        if not file.is_file():
            raise UserError(f"{file} does not exist. Check the path.")
        path = file.parent.resolve() / file.name
        folders = [] if alone else [path.parent]
        reader = Imports("", [str(folder) for folder in folders])
        needs_of([path], reader)
        name = hashlib.sha256(repr(sorted(reader.sources.items())).encode()).hexdigest()[:16]
        program = cls(path, Imports.new(name, folders, reader.sources))
        with program.running(), users_code(f"Running {file}", "Correct the file."):
            return replace(program, names=vars(program.imports.run(path)))

    @contextmanager
    def running(self) -> Iterator[None]:
        """A block in which its code builds the model."""
        watch = watch_reads(self.opened) if self.imports.folders else nullcontext()
        with self.imports.active(), watch:
            yield

    @property
    def text(self) -> bytes:
        return self.imports.read(self.path)

    def attribute(self, name: str) -> Any:
        """One of its names, or an attribute of one, as in `fit.predict`."""
        first, *rest = name.split(".")
        try:
            return reduce(getattr, rest, self.names[first])
        except (KeyError, AttributeError):
            raise UserError(
                f"{_shown(self.path)} does not define '{name}'. Define it, or check the name."
            ) from None

    def companions(self, listed: Iterable[str] = (), texts: Iterable[object] = ()) -> Companions:
        """Its modules, and the data files that it opened, it or `texts` name, or are `listed`."""
        if not self.imports.folders:
            return Companions(is_baseline=True)
        root = self.path.parent
        needs = needs_of([self.path, *self.imports.ran], self.imports)
        constants, own = [*needs.constants, *texts], [file.parent for file in needs.code]
        opened = {
            path
            for path in self.opened - {root / CARD_FILE, root / WEIGHTS_FILE}
            if path.is_relative_to(root) or is_data_file(path)
            if not any(
                part.startswith(".") for part in _relative(path, root).split("/") if part != ".."
            )
        }
        beside = opened | named_files(constants, own)
        kept = {p for p in beside if p.is_relative_to(root) and p.stat().st_size <= MOST_FILE_BYTES}
        for name in listed:
            if not (root / name).is_file():
                raise UserError(
                    f"{_shown(root / name)} does not exist. Restore it, or take it out of `files` "
                    f"in {CARD_FILE}."
                )
            kept.add(root / name)
        names = {path.name for path in kept}
        here = {path for path in named_files(constants, [Path.cwd()]) if path.name not in names}
        missed = sorted({f"the file {path.name}" for path in (beside | here) - kept})
        files: dict[str, bytes | Path] = {
            _relative(file, root): self.imports.read(file) if file in needs.code else _content(file)
            for file in {*needs.code, *kept} - {self.path}
        }
        return Companions(
            files=dict(sorted(files.items())),
            digests={name: file_digest(name, files[name]) for name in sorted(files)},
            elsewhere=tuple(f"the module {name}" for name in sorted(needs.elsewhere)),
            missed=tuple(missed),
            package=self.imports.package,
            ran=frozenset(needs.code),
            constants=frozenset(needs.constants),
            draws=needs.draws,
            reads_unknown=bool(missed or needs.elsewhere) or needs.may_read_more(kept),
            reads_environment=needs.reads_environment,
        )


def _relative(file: Path, root: Path) -> str:
    if file.anchor != root.anchor:  # another drive
        return f"../{file.name}"
    return Path(os.path.relpath(file, root)).as_posix()


def _content(file: Path) -> bytes | Path:
    """A small file is read now, as it may be edited during a long training run."""
    return file.read_bytes() if file.stat().st_size < _MOST_HELD_BYTES else file
