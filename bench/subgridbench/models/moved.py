"""The former names of modules that have moved, so that pickles which name them still load.

A pickle names the module of each class in it, and a user's network may hold a loaded model. So a
class that a loaded model holds must stay importable from where it was, and an attribute that is
added to it needs a default on the class.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    f"subgridbench.models.{name}": f"subgridbench.models.loading.{name}"
    for name in (
        "bundle", "code", "files", "folder", "function", "holdings", "hub", "identity", "imports",
        "load", "own_files", "pickled", "seeds",
    )
}  # fmt: skip


class FormerNames(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
