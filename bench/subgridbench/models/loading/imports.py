"""Imports that belong to one model, so that two models may each have a `layers.py`.

A model's files run as modules of a package that is made for it alone, and its `import` statements
look there first. Pickle and importlib find a module by its plain name, so they are served while
the model is loaded or run, and `sys.modules` and `sys.path` are put back afterwards.
"""

import builtins
import os
import re
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module, invalidate_caches
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

PREFIX = "subgridbench_model_"
_NEVER_OWN = {*sys.stdlib_module_names, "__main__", "numpy", "subgridbench", "torch"}


@cache
def _library_folders() -> list[Path]:
    paths = [sysconfig.get_path(key) for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    paths += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1])]
    return [Path(path).resolve() for path in paths]


@cache
def is_installed(file: str) -> bool:
    """Whether a file is part of Python or of an installed library, and so not a user's own."""
    path = Path(file).resolve()
    return file.startswith("<frozen") or (
        bool({"site-packages", "dist-packages"} & {*path.parts})
        or any(map(path.is_relative_to, _library_folders()))
        or any(_has_distribution(folder) for folder in (path, *path.parents))
    )


@cache
def _has_distribution(path: Path) -> bool:
    """Whether pip put this file or folder here, as `pip install --target` does anywhere."""
    if not path.name:
        return False
    records = path.parent.glob("*.dist-info/RECORD") if str(path.parent) in _search_path() else ()
    start = re.compile(rf"^{re.escape(path.name)}[/,]", re.MULTILINE)
    return any(start.search(record.read_text("utf-8", "replace")) for record in records)


def _search_path() -> set[str]:
    return {os.path.realpath(entry) for entry in sys.path}


def is_library(name: str | None) -> bool:
    """The same for a module's name. One that cannot be found is nobody's to look into."""
    top = (name or "builtins").partition(".")[0]
    if top == "__main__" or top.startswith(PREFIX):
        return False
    if top in _NEVER_OWN:
        return True
    module = sys.modules.get(top)
    spec = getattr(module, "__spec__", None) if module else PathFinder.find_spec(top)
    places = [spec.origin] if spec and spec.origin else spec and spec.submodule_search_locations
    return all(map(is_installed, places or ()))


@dataclass(eq=False)
class Imports:
    """The modules of one model."""

    package: str
    folders: list[str]
    """Where they are looked for: the model's folder, and any that its code puts on `sys.path`."""
    sources: dict[Path, bytes] = field(default_factory=dict)
    """Each file's text as it was first read, so that the code that runs is the code hashed."""
    _path_before: list[str] | None = None

    @classmethod
    def new(cls, name: str, folders: Sequence[Path], sources: Mapping[Path, bytes]) -> "Imports":
        imports = cls(PREFIX + name, [str(folder) for folder in folders], dict(sources))
        for stale in [key for key in sys.modules if key.partition(".")[0] == imports.package]:
            del sys.modules[stale]
        package = module_from_spec(ModuleSpec(imports.package, None, is_package=True))
        package.__path__ = imports.folders
        sys.modules[imports.package], _MODELS[imports.package] = package, imports
        if _FINDER not in sys.meta_path:
            sys.meta_path.insert(0, _FINDER)
        invalidate_caches()
        return imports

    def run(self, path: Path) -> ModuleType:
        """Run the model's main file."""
        name = f"{self.package}.{path.stem.replace('.', '_')}"
        spec = spec_from_file_location(name, path, loader=_Source(name, str(path)))
        assert spec is not None
        sys.modules[name] = module = module_from_spec(spec)
        with self.active():
            _Source(name, str(path)).exec_module(module)
        return module

    def read(self, path: Path) -> bytes:
        if path not in self.sources:
            self.sources[path] = path.read_bytes()
        return self.sources[path]

    @property
    def ran(self) -> set[Path]:
        """The files of the modules that have been imported so far."""
        own = (m for name, m in list(sys.modules.items()) if name.startswith(f"{self.package}."))
        return {Path(file) for module in own if (file := getattr(module, "__file__", None))}

    def owns(self, name: str) -> bool:
        self._take_new_folders()
        top = name.partition(".")[0]
        if top in _NEVER_OWN or top.startswith(PREFIX):
            return False
        if f"{self.package}.{top}" in sys.modules:
            return True
        spec = PathFinder.find_spec(top, self.folders)
        if spec is None or spec.origin:
            return spec is not None
        # As in Python itself, a folder without an __init__.py gives way to any real module.
        other = getattr(sys.modules.get(top), "__spec__", None) or PathFinder.find_spec(top)
        return other is None or other.origin is None

    def _take_new_folders(self) -> None:
        before = self._path_before
        if before is None or before == sys.path:
            return
        added = list(sys.path)
        for entry in filter(added.__contains__, before):
            added.remove(entry)
        first = [entry for entry in added if sys.path.index(entry) < len(added)]
        for entry in added:
            if (
                not is_installed(folder := str(Path(entry).resolve()))
                and folder not in self.folders
            ):
                self.folders.insert(first.index(entry) if entry in first else len(sys.path), folder)

    def statement(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """`__import__`, for the model's own files."""
        # Compiled code, such as pickle's, passes a list and then looks the plain name up itself.
        if level or isinstance(fromlist, list) or not self.owns(name):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{name.partition('.')[0]}"]

    def _serves(self, name: str) -> bool:
        """A library that imports its own `utils` meanwhile must not get the model's."""
        if not self.owns(name):
            return False
        spec = PathFinder.find_spec(name.partition(".")[0])
        return not (spec and spec.origin and is_installed(spec.origin))

    @contextmanager
    def active(self) -> Iterator[None]:
        """Within this block, the model's modules are also found under their plain names."""
        if self in _ACTIVE or not self.folders:
            yield
            return
        here = {path.name.partition(".")[0] for f in self.folders for path in Path(f).glob("*")}
        taken = [n for n in list(sys.modules) if n.partition(".")[0] in here and self._serves(n)]
        hidden = {name: sys.modules.pop(name) for name in taken}
        self._path_before = before = list(sys.path)
        _ACTIVE.append(self)
        try:
            yield
        finally:
            self._take_new_folders()
            _ACTIVE.remove(self)
            self._path_before = None
            sys.path[:] = before + [p for p in sys.path if p not in before and is_installed(str(p))]
            for name, module in list(sys.modules.items()):
                if module is sys.modules.get(f"{self.package}.{name}", False):
                    del sys.modules[name]
            sys.modules.update(hidden)


_MODELS: dict[str, Imports] = {}
_ACTIVE: list[Imports] = []


def imports_of(package: str | None) -> Imports | None:
    """None for a model without files of its own, or one that another process loaded."""
    return _MODELS.get((package or "").partition(".")[0])


def is_models_file(file: str) -> bool:
    return any(Path(file) in imports.sources for imports in _MODELS.values())


class _Source(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Never from __pycache__, which misses an edit made within the same second."""
        imports = _MODELS[self.name.partition(".")[0]]
        return compile(imports.read(Path(self.path)), self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        imports = _MODELS[self.name.partition(".")[0]]
        if imports.folders:
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": imports.statement}
        exec(self.get_code(self.name), vars(module))


@dataclass(frozen=True)
class _Alias(Loader):
    target: str

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self.target)


class _Finder(MetaPathFinder):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname.startswith(PREFIX):
            spec = PathFinder.find_spec(fullname, path)
            if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
                spec.loader = _Source(fullname, spec.origin)
            return spec
        if _ACTIVE and _ACTIVE[-1]._serves(fullname):
            return ModuleSpec(fullname, _Alias(f"{_ACTIVE[-1].package}.{fullname}"))
        return None


_FINDER = _Finder()
