"""A digest of all that a Python object holds: arrays, fitted estimators, closures and code.

Pickle would be shorter, but its bytes change with the process, the paths and the libraries.
"""

import dis
import functools
import hashlib
import io
import logging
import os
import pickletools
import random
import re
import threading
import warnings
import weakref
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from pydantic import BaseModel
from torch import Tensor, nn

from subgridbench.models.loading.function import FunctionModel
from subgridbench.models.loading.imports import PREFIX, imports_of, is_installed, is_library
from subgridbench.models.loading.own_files import (
    MOST_FILE_BYTES,
    file_digest,
    is_data_file,
    named_files,
)

_MOST_OBJECTS = 1_000_000
_TORCHS_OWN = {*vars(nn.Module()), "_compiled_call_impl", "_trainer", "_fabric"} - {
    "_buffers", "_modules", "_parameters", "_forward_hooks", "_forward_pre_hooks",
}  # fmt: skip
"""With Lightning's, which lead to the whole of a training run."""
_IDLE = (
    logging.Logger, io.IOBase, weakref.ref, type(threading.Lock()), type(threading.RLock()),
    torch.device, torch.Generator, np.random.Generator, np.random.RandomState, random.Random,
)  # fmt: skip
"""What they hold is not part of a model."""
_RENAMED = re.compile(rf"(___torch_mangle_\d+|{PREFIX}\w+)\.")


class _TooLarge(Exception):
    pass


class Holdings:
    """Walks a module. The tensors of its `state_dict` are left out, as they are hashed apart."""

    def __init__(self, module: nn.Module, hashed_files: Collection[Path] = ()) -> None:
        """The functions of `hashed_files` need no code hashed here, as their text is."""
        self.missed: set[str] = set()
        """What could not be looked into."""
        self.numbers = 0
        """How many lie in arrays that are neither parameters nor in the `state_dict`."""
        self.parameters = 0
        """Of modules that torch does not know of, such as those in a plain list."""
        self.values: set[object] = set()
        """The single numbers and strings that the user's own objects hold."""
        self.has_data = False
        """Whether it holds arrays, TorchScript or files, besides the `state_dict`."""
        self.has_functions = False
        """Whether it holds a function that is not a method of one of its classes."""
        self._root, self._classes = module, 0
        self._parts = {id(part) for part in module.modules()}
        self._state = module.state_dict(keep_vars=True)
        self._known = {id(values) for values in self._state.values()}
        self._files, self._digest, self._count = hashed_files, hashlib.sha256(), 0
        self._seen: dict[int, tuple[int, object]] = {}
        try:
            with warnings.catch_warnings(action="ignore"):
                self._visit(module)
        except (_TooLarge, RecursionError):
            self._miss("some of the model's objects, which are too many")

    @property
    def digest(self) -> bytes:
        return self._digest.digest()

    def _feed(self, *parts: object) -> None:
        self._digest.update(repr(parts).encode(errors="backslashreplace"))

    def _miss(self, what: str) -> None:
        self.missed.add(what)
        self.has_data = True

    def _each(self, items: Iterable[Any]) -> None:
        for item in items:
            self._visit(item)
        self._feed("end")

    def _attributes(self, items: Mapping[str, Any]) -> None:
        for name in sorted(items):
            self._feed(name)
            self._visit(items[name])
        self._feed("end")

    def _visit(self, item: Any) -> None:
        self._count += 1
        if self._count > _MOST_OBJECTS:
            raise _TooLarge
        if isinstance(item, np.generic) and item.dtype.kind in "biufcU":
            item = item.item()
        if isinstance(item, PurePath) or (isinstance(item, str) and _is_path(item)):
            self._path(Path(item))
        elif item is None or type(item) in (bool, int, float, complex, str):
            self._feed(item)
            self.values.add(item)
        elif isinstance(item, bytes | bytearray):
            self._array(np.frombuffer(item, np.uint8))
        elif type(item) is tuple:  # equal tuples are one object in one process, and two in another
            self._each(item)
        elif id(item) in self._seen:
            self._feed("again", self._seen[id(item)][0])
        else:
            self._seen[id(item)] = len(self._seen), item  # kept, so that its id is not used again
            try:
                self._object(item)
            except (_TooLarge, RecursionError):
                raise
            except Exception:  # any library's way of refusing to show its state
                self._miss(f"the contents of a {_name(type(item))}")

    def _object(self, item: Any) -> None:
        kind = type(item)
        if isinstance(item, _IDLE) or item is os.environ:
            self._feed("idle")
        elif isinstance(item, Tensor):
            self._tensor(item)
        elif isinstance(item, torch.jit.ScriptModule | torch.jit.ScriptFunction):
            self._script(item)
        elif isinstance(item, nn.Module):
            self._module(item)
        elif isinstance(item, type):
            self._class(item)
        elif isinstance(item, ModuleType):
            self._python_module(item, vars(item))
        elif isinstance(item, FunctionType):
            self._function(item)
        elif isinstance(item, MethodType):
            self._each([item.__func__, item.__self__])
        elif isinstance(item, BuiltinFunctionType | np.ufunc):
            self._feed(item.__name__)
            self._visit(getattr(item, "__self__", None))
        elif isinstance(item, property):
            self._visit(item.fget)
        elif isinstance(item, functools.cached_property):
            self._visit(item.func)
        elif isinstance(item, np.dtype | torch.dtype):
            self._feed(str(item))
        elif isinstance(item, set | frozenset):
            self._each(sorted(item, key=repr))
        elif kind is list:
            self._each(item)
        elif isinstance(item, Mapping) and is_library(kind.__module__):
            self._each(pair for pair in item.items() if pair[0] != "_sklearn_version")
        else:
            self._instance(item)

    def _instance(self, item: Any) -> None:
        kind = type(item)
        if isinstance(item, BaseModel):
            self._feed(item.model_dump_json(exclude_defaults=True))
        elif _is_ours(kind):
            self._visit(getattr(item, "normaliser", None))
        elif hasattr(kind, "__array__") and hasattr(item, "shape"):
            if np.prod(item.shape) > MOST_FILE_BYTES / 4:
                return self._miss(f"a very large {_name(kind)}")
            self._array(np.asarray(item))
        elif is_library(kind.__module__) and hasattr(item, "__wrapped__"):  # as by jax.jit
            self._visit(item.__wrapped__)
        else:
            self._visit(kind)
            reduced = item.__reduce_ex__(4)
            for part in [reduced] if isinstance(reduced, str) else reduced[1:]:
                self._visit(list(part) if isinstance(part, Iterator) else part)

    def _array(self, array: Any) -> None:
        self.has_data = True
        if array.dtype.names:  # the bytes between the fields are left to chance
            return self._each(array[name] for name in array.dtype.names)
        self._feed(array.dtype.str, array.shape)
        if array.dtype.hasobject:
            return self._each(array.flat)
        self._digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        self.numbers += array.size

    def _tensor(self, values: Tensor) -> None:
        if id(values) in self._known:
            return self._feed("state")
        if values.is_quantized:
            values = values.dequantize()
        self.has_data = True
        self._feed(values.dtype, tuple(values.shape))
        self._digest.update(tensor_bytes(values))
        if isinstance(values, nn.Parameter):
            self.parameters += values.numel()
        else:
            self.numbers += values.numel()

    def _path(self, path: Path) -> None:
        """By content, since a model may be moved."""
        if not is_data_file(path):
            return self._feed("path")
        if path.stat().st_size > MOST_FILE_BYTES:
            return self._miss(f"the file {path.name}")
        self.has_data = True
        self._feed(file_digest(path.name, path))

    def _module(self, module: nn.Module) -> None:
        kind, held = type(module), vars(module)
        if isinstance(module, FunctionModel):
            self._visit(module.function)
        elif _is_ours(kind):
            files = getattr(held.get("companions"), "digests", {})
            # The basic hash has a loaded model's code, but only if torch knows of that model.
            relabelled = module is self._root and not module.state_dict()
            self.has_data |= bool(files) or relabelled or id(module) not in self._parts
            self._feed(file_digest(".py", held.get("code", b"")), files)
            self._feed(held.get("constraints"), held.get("clip"))
            self._visit(held.get("layout"))
            if "code" in held:  # a loaded folder or file
                self._each(module.state_dict(keep_vars=True).values())
            else:
                self._each([*module.buffers(recurse=False), *module.children()])
        elif isinstance(module, torch.fx.GraphModule):
            self.has_data = True
            self._feed(module.code)
            self._each([*module.parameters(), *module.buffers()])
        else:
            self._visit(kind)
            own = {name: value for name, value in held.items() if name not in _TORCHS_OWN}
            for hooks in ("_forward_hooks", "_forward_pre_hooks"):  # their keys count up
                own[hooks] = list(own[hooks].values())
            tables = {name: own.pop(name) for name in ("_parameters", "_buffers", "_modules")}
            for name, part in (pair for table in tables.values() for pair in table.items()):
                self._feed(name)
                self._visit(part)
            values = self.values
            self.values = set() if is_library(kind.__module__) else values  # mostly its defaults
            self._attributes(own)
            self.values = values

    def _script(self, script: Any) -> None:
        """From its saved form, which has the constants of a frozen network too."""
        self.has_data = True
        saved = script.save_to_buffer()
        with zipfile.ZipFile(io.BytesIO(saved)) as archive:
            code, stored = set(), 0
            for member in sorted(archive.namelist()):
                place, data = member.split("/")[1], archive.read(member)
                if place == "code" and member.endswith(".py"):
                    code |= {*re.split(r"(?m)^(?=class |def )", _RENAMED.sub("", data.decode()))}
                elif place in ("data", "constants"):
                    self._digest.update(data)
                    stored += len(data) // 4 * (place == "constants")
                elif place == "data.pkl":
                    operations = pickletools.genops(data)
                    self._feed(
                        *(v for op, v, _ in operations if re.search("INT|FLOAT|UNI", op.name))
                    )
        self._feed(*sorted(code))
        self.numbers += stored
        self._each(script.parameters() if isinstance(script, nn.Module) else ())

    def _class(self, kind: type) -> None:
        self._feed(_name(kind) if is_library(kind.__module__) else kind.__name__)
        if not is_library(kind.__module__):
            self._classes += 1
            self._each(kind.__bases__)
            # What __init__ did is among the attributes.
            self._attributes(
                {
                    name: value
                    for name, value in vars(kind).items()
                    if name in ("__call__", "__getattr__", "__getitem__")
                    or not (name.startswith(("__", "_abc")) or hasattr(value, "__objclass__"))
                }
            )
            self._classes -= 1

    def _python_module(self, module: ModuleType, names: Iterable[str]) -> None:
        if is_library(module.__name__):
            return self._feed(module.__name__)
        held = vars(module)
        self._attributes({n: held[n] for n in names if n in held and not n.startswith("__")})

    def _function(self, function: FunctionType) -> None:
        code, names = function.__code__, function.__globals__
        if is_installed(code.co_filename) and not code.co_filename.startswith("<"):
            self._feed(function.__name__)
            if hasattr(function, "__wrapped__"):
                return self._visit(function.__wrapped__)
            return self._each(cell.cell_contents for cell in function.__closure__ or ())
        codes = list(_nested(code))
        steps = [step for each in codes for step in dis.get_instructions(each)]
        constants = [v for each in codes for v in each.co_consts if not isinstance(v, CodeType)]
        attributes = [name for each in codes for name in each.co_names]
        if Path(code.co_filename) not in self._files:
            self.has_functions |= not self._classes
            self._feed([each.co_code for each in codes], attributes)
            self._feed([sorted(map(repr, v)) if isinstance(v, frozenset) else v for v in constants])
        imports = imports_of(names.get("__name__"))
        for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
            if not is_library(name) and not (imports and imports.owns(name) and self._files):
                self._miss(f"the module {name}")
        used = {
            s.argval: names[s.argval] for s in steps if "GLOBAL" in s.opname and s.argval in names
        }
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        used |= {name: cell.cell_contents for name, cell in cells}
        for name, value in sorted(used.items()):
            self._feed(name)
            if not isinstance(value, ModuleType):
                self._visit(value)
            elif is_library(value.__name__) or (id(value), id(code)) in self._seen:
                self._feed(value.__name__ if is_library(value.__name__) else "again")
            else:
                self._modules_through(value, attributes, set())
        self._each([function.__defaults__, function.__kwdefaults__, vars(function)])
        self._files_read(code, constants, attributes, list(used.values()))

    def _modules_through(self, module: ModuleType, names: list[str], met: set[int]) -> None:
        """What a function can reach of a user's Python module, by the attributes that it names."""
        met.add(id(module))
        for name, value in sorted(vars(module).items()):
            if name in names and not name.startswith("__") and id(value) not in met:
                self._feed(name)
                if isinstance(value, ModuleType) and not is_library(value.__name__):
                    self._modules_through(value, names, met)
                else:
                    self._visit(value)

    def _files_read(
        self, code: CodeType, constants: list[object], attributes: list[str], used: list[Any]
    ) -> None:
        """Those that a function opens only when it is called."""
        places = [Path(v) for v in used if isinstance(v, PurePath) or _is_path(v)]
        folders = [place for place in places if place.is_dir()]
        files = named_files(constants, [*folders, Path(code.co_filename).parent, Path.cwd()])
        self._each(sorted(files, key=lambda path: path.name))
        opens = any(re.search("^(open|read_|load|fromfile|genfromtxt)", n) for n in attributes)
        if opens and not files and not any(map(is_data_file, places)) and code.co_argcount:
            self._miss(f"any file that {code.co_name}() reads")


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def is_wrapper(module: nn.Module) -> bool:
    """Whether it is one of this package's modules, which hold only what `identity` knows of."""
    return _is_ours(type(module)) and not isinstance(module, FunctionModel)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("subgridbench.")


def _name(kind: type) -> str:
    """Without the inner modules, which libraries rename."""
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


def _is_path(text: object) -> bool:
    if not isinstance(text, str) or not 1 < len(text) < 1000:
        return False
    return (os.path.isabs(text) and os.path.exists(text)) or (  # noqa: PTH110, PTH117
        "." in text and is_data_file(Path(text))
    )


def tensor_bytes(values: Tensor) -> memoryview:
    plain = values.int_repr() if values.is_quantized else values.detach().to_dense()
    return plain.cpu().contiguous().flatten().view(torch.uint8).numpy().data
