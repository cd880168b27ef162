"""The files that a model's code needs: those that it imports, names or opens."""

import ast
import hashlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.machinery import PathFinder
from itertools import product
from pathlib import Path
from typing import Any

from subgridbench.models.card import CARD_FILE, WEIGHTS_FILE
from subgridbench.models.loading.imports import Imports, is_installed, is_library

MOST_FILE_BYTES = 2 << 30
TORCH_SUFFIXES = {".ckpt", ".pt", ".pth", ".safetensors"}
DATA_SUFFIXES = TORCH_SUFFIXES | {
    ".bin", ".cbm", ".cfg", ".csv", ".dat", ".dill", ".gz", ".h5", ".hdf5", ".ini", ".jit",
    ".joblib", ".json", ".keras", ".mat", ".mdlus", ".model", ".msgpack", ".nc", ".nc4", ".npy",
    ".npz", ".onnx", ".p", ".parquet", ".pickle", ".pkl", ".pt2", ".sav", ".skops", ".toml", ".ts",
    ".txt", ".ubj", ".xz", ".yaml", ".yml",
}  # fmt: skip
_TEXT_SUFFIXES = (".py", ".cfg", ".csv", ".ini", ".json", ".toml", ".txt", ".yaml", ".yml")
_DRAWS = re.compile(r"rand.*|default_rng|(standard_)?normal_?|uniform_?|choice|fit(_.*)?|train")
_READS = re.compile(r"(open|read|load|from_?(file|pretrained)).*|genfromtxt|Dataset|File|.*Session")
_SEARCHES = {"glob", "rglob", "iterdir", "listdir", "urlopen", "hf_hub_download"}
_ENVIRONMENT = {"environ", "getenv", "argv", "parse_args", "parse_known_args"}


@dataclass
class Needs:
    """What some code imports and names. A file's entries include the file itself."""

    code: dict[Path, list[object]] = field(default_factory=dict)
    """Each Python file of the model's own, with the constants that are written in it."""
    elsewhere: set[str] = field(default_factory=set)
    """Imported modules that are neither the model's own nor installed."""

    calls: set[str] = field(default_factory=set)
    """The last part of the name of each function that is called."""
    reads_environment: bool = False

    @property
    def draws(self) -> bool:
        """Whether it may make random numbers, or fit something."""
        return any(map(_DRAWS.fullmatch, self.calls))

    @property
    def reads(self) -> bool:
        return any(map(_READS.fullmatch, self.calls - {"load_state_dict"}))

    def may_read_more(self, files: Iterable[Path]) -> bool:
        """Whether it may read data from elsewhere, as from a file whose name is computed."""
        names = {file.name for file in files}
        texts = (f"/{text}".rpartition("/")[2] for text in self.constants if isinstance(text, str))
        unfound = any(Path(f"x{t}").suffix in DATA_SUFFIXES and t not in names for t in texts)
        return bool(self.calls & _SEARCHES) or (self.reads and (unfound or not names))

    @property
    def constants(self) -> list[object]:
        return [value for values in self.code.values() for value in values]


def needs_of(files: Iterable[Path], imports: Imports) -> Needs:
    """Follow the imports of `files`, even those inside functions, through the model's folders."""
    needs, waiting = Needs(), list(files)
    while waiting:
        if (path := waiting.pop()) in needs.code:
            continue
        nodes = list(_nodes(_parse(imports.read(path))))
        written = [node.value for node in nodes if isinstance(node, ast.Constant)]
        needs.code[path] = [*written, *(-v for v in written if isinstance(v, int | float))]
        needs.calls |= {_last_name(node.func) for node in nodes if isinstance(node, ast.Call)}
        needs.reads_environment |= any(_last_name(node) in _ENVIRONMENT for node in nodes)
        for name, level in (pair for node in nodes for pair in _imported(node)):
            if level:
                waiting += _module_files(name, [str(up) for up in path.parents[level - 1 : level]])
            elif imports.owns(name):
                waiting += _module_files(name, imports.folders)
            elif not is_library(name):
                needs.elsewhere.add(name.partition(".")[0])
    return needs


def _last_name(node: ast.AST) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")


def _parse(source: bytes) -> ast.AST:
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError):  # a compiled module, or a fault that running it will report
        return ast.Pass()


def _nodes(node: ast.AST) -> Iterator[ast.AST]:
    """All but those under `if __name__ == "__main__"`, which do not run when a model is loaded."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        skipped = isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'"
        waiting += getattr(node, "orelse", ()) if skipped else ast.iter_child_nodes(node)


def _imported(node: ast.AST) -> list[tuple[str, int]]:
    """Dotted names that may be modules, each with its number of leading dots."""
    if isinstance(node, ast.Import):
        return [(alias.name, 0) for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        stem = f"{node.module}." if node.module else ""
        return [(stem + alias.name, node.level) for alias in node.names]
    if isinstance(node, ast.Call) and node.args and isinstance(first := node.args[0], ast.Constant):
        called = _last_name(node.func)
        if called in ("import_module", "__import__") and str(first.value)[:1].isidentifier():
            return [(str(first.value), 0)]
    return []


def _module_files(name: str, folders: Sequence[str]) -> Iterator[Path]:
    for part in name.split("."):
        if (spec := PathFinder.find_spec(part, list(folders))) is None:
            return
        if spec.origin:
            yield Path(spec.origin)
        folders = [str(Path(folder, part)) for folder in folders if Path(folder, part).is_dir()]


@contextmanager
def watch_reads(found: set[Path]) -> Iterator[None]:
    """Add to `found` each file that Python opens for reading, other than code and libraries."""
    _install_hook()
    names: list[str] = []
    _WATCHES.append(names)
    try:
        yield
    finally:
        _WATCHES.pop()
        for path in map(Path, set(names)):
            stored = any(part.endswith(".zarr") or part == "__pycache__" for part in path.parts)
            if path.is_file() and not (stored or path.suffix == ".py" or is_installed(str(path))):
                found.add(path.parent.resolve() / path.name)


_WATCHES: list[list[str]] = []


@cache
def _install_hook() -> None:
    def hook(event: str, arguments: Any) -> None:
        if not _WATCHES or event != "open" or isinstance(arguments[0], int):
            return
        if not arguments[2] & (os.O_WRONLY | os.O_RDWR):
            _WATCHES[-1].append(os.path.abspath(os.fsdecode(arguments[0])))  # noqa: PTH100

    sys.addaudithook(hook)


def file_digest(name: str, content: bytes | Path) -> str:
    """Git may check a text file out with either line ending."""
    is_text = name.endswith(_TEXT_SUFFIXES)
    if isinstance(content, Path):
        if not is_text:
            with content.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        content = content.read_bytes()
    return hashlib.sha256(content.replace(b"\r\n", b"\n") if is_text else content).hexdigest()


def is_torch_file(name: str) -> bool:
    return Path(name).suffix.lower() in TORCH_SUFFIXES


def is_data_file(path: Path) -> bool:
    with suppress(OSError, ValueError):  # any text may be tried as a path
        return path.suffix.lower() in DATA_SUFFIXES and path.is_file()
    return False


def named_files(constants: Iterable[object], folders: Iterable[Path]) -> set[Path]:
    """The data files that some code's strings name, as HERE / "data" / "fit.pkl" does."""
    texts = {text.strip() for text in constants if isinstance(text, str) and 0 < len(text) < 300}
    texts |= {text.lstrip("/") for text in texts}  # as in f"{HERE}/fit.pkl"
    names = {text for text in texts if Path(text).suffix.lower() in DATA_SUFFIXES}
    places = set(folders) if names else set()
    for _ in range(2):
        places |= {
            place / text
            for place, text in product(places, texts - names)
            if os.path.isdir(place / text)  # noqa: PTH112, as it takes any text
        }
    found = {Path(os.path.normpath(place / name)) for place, name in product(places, names)}
    return {p for p in found if p.name not in (CARD_FILE, WEIGHTS_FILE) and is_data_file(p)}
