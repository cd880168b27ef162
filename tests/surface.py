"""The public surface as flat data: every command, flag, name, argument, field and site view.

At a release, `python tests/surface.py > tests/formats/surface-VERSION.json` records it.
"""

import ast
import dataclasses
import inspect
import json
import re
import textwrap
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

import subgridbench
from subgridbench.cli.main import app

_VIEW = r'(?:views\.set\(|views = new Map\(\[\s*\[)\s*"([\w-]+)"'
_SPECIAL = {"__call__", "__contains__", "__enter__", "__getitem__", "__iter__", "__len__"}


def _commands(command, path):
    yield path, {}
    positions = [p.name for p in command.params if p.param_type_name == "argument"]
    for p in command.params:
        flags = [*p.opts, *p.secondary_opts]
        about = {"required": p.required, "default": repr(p.default)}
        about |= {"many": bool(p.multiple or p.nargs != 1), "switch": getattr(p, "is_flag", False)}
        for name in [f"#{positions.index(p.name)}"] if p.name in positions else flags:
            yield f"{path} {name}", about
    for name, child in getattr(command, "commands", {}).items():
        yield from _commands(child, f"{path} {name}")


def _function(function, path):
    yield path, {}
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        required = p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        about = {"required": required}
        if p.default is not p.empty and p.name not in ("format_version", "schema_version"):
            about["default"] = re.sub(r" at 0x\w+", "", repr(p.default))
        placed = p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        name = "**" if p.kind == p.VAR_KEYWORD else p.name
        yield f"{path} {name}", about | ({"position": position} if placed else {})
    if not inspect.isclass(function):
        hints = typing.get_type_hints(function, localns={"Figure": object})  # it is imported late
        yield from _returned(hints.get("return"), f"{path}()")


def _returned(kind, path):
    """The members of those of our classes that a value of this type can hold."""
    for part in typing.get_args(kind):
        yield from _returned(part, path)
    if isinstance(kind, str):  # a word of a Literal
        yield f"{path} == {kind}", {}
    ours = inspect.isclass(kind) and kind.__module__.startswith("subgridbench")
    if ours and kind.__name__ not in subgridbench.__all__:
        yield from _members(kind, path)


def _members(kind, path):
    public = path in subgridbench.__all__
    yield path, {}
    if public and not issubclass(kind, Exception):
        yield from _function(kind, path)
    for name, field in kind.model_fields.items() if issubclass(kind, BaseModel) else ():
        yield f"{path}.{name}", {}
        yield from _returned(field.annotation, f"{path}.{name}")
    for base in (base for base in kind.__mro__ if base.__module__.startswith("subgridbench")):
        for name in _names(base):
            member = getattr(kind, name, None)
            is_method = inspect.isroutine(member) and name not in inspect.get_annotations(base)
            if public and is_method and callable(member):
                yield from _function(member, f"{path}.{name}")
            else:
                yield f"{path}.{name}", {}


def _names(kind):
    """What the class defines, its fields without a default, and what its constructor sets."""
    names = {*vars(kind), *inspect.get_annotations(kind)}
    if "__init__" in vars(kind) and not dataclasses.is_dataclass(kind):
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind.__init__)))):
            is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_set and getattr(node.value, "id", None) == "self":
                names.add(node.attr)
    return [name for name in names if name in _SPECIAL or not name.startswith(("_", "model_"))]


def surface():
    found = dict(_commands(typer.main.get_command(app), "subgridbench"))
    for name in subgridbench.__all__:
        value = getattr(subgridbench, name)
        found.update((_members if inspect.isclass(value) else _function)(value, name))
    for script in (Path(subgridbench.__file__).parent / "board/site/assets").glob("*.js"):
        for view in re.findall(_VIEW, script.read_text(encoding="utf-8")):
            found[f"site #/{view}"] = {}
    return dict(sorted(found.items()))


def breaks(released, current):
    """Each way in which a program that was written against `released` could fail today."""
    for name, before in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        for key, value in before.items():
            eased = key in ("required", "default") and before["required"]
            eased |= key == "many" and not value
            if current[name].get(key) != value and not eased:
                yield f"{name}: {key} was {value}, and is {current[name].get(key)}"
    for name, now in current.items():
        if now.get("required") and name not in released and name.rsplit(" ", 1)[0] in released:
            yield f"{name} is new and required"


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(about)}" for name, about in surface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
