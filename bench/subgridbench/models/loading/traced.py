"""What tracing leaves in a TorchScript file: the example's batch size, and accidents of naming."""

import io
import math
import re
import zipfile
from collections.abc import Callable, Collection
from typing import Any

from subgridbench.models.placement import all_nodes

_MOST_ROWS, _MOST_TRIED = 1 << 16, 48
_CLASS = re.compile(r"__torch__(?:\.\w+)+")
_PICKLED_CLASS = re.compile(rb"c(__torch__[\w.]*)\n(\w+)\n")


def possible_batch_sizes(module: Any) -> list[int]:
    """The whole numbers in its graph. A trace turns `len(x)` into one of them."""
    found: set[Any] = set()
    for node in all_nodes(module.inlined_graph):
        if node.kind() == "prim::ListConstruct":  # as from a loop over the rows
            found.add(node.inputsSize())
        elif node.kind() == "prim::Constant" and str(node.output().type()) in ("int", "List[int]"):
            value = node.output().toIValue()
            found.update(value if isinstance(value, list) else [value])
    return sorted(size for size in found if 0 < size <= _MOST_ROWS)[:_MOST_TRIED]


def batch_limits(sizes: Collection[int], takes: Callable[[int], bool]) -> tuple[int, float] | None:
    """The least and most rows that a network takes, or None if it takes none of `sizes`."""
    size = next(filter(takes, sizes), None)
    return None if size is None else (size, math.inf if takes(size + 1) else size)


def repeatable(saved: bytes) -> bytes:
    """The same network, in bytes that do not depend on when or from where it was traced.

    torch numbers each class by how many it has traced before, and records a random identifier and
    the caller's source lines. Here the classes are numbered in their order within the network.
    """
    with zipfile.ZipFile(io.BytesIO(saved)) as archive:
        members = {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}
    sources = {}
    for name in [name for name in members if name.startswith(("code/", ".data/serialization_id"))]:
        text, module = members.pop(name), name.removeprefix("code/").removesuffix(".py")
        for part in re.split(r"(?m)^(?=class |def )", text.decode()) if name[-3:] == ".py" else ():
            if defined := re.match(r"\w+ (\w+)", part):
                sources[f"{module.replace('/', '.')}.{defined[1]}"] = part
    used = [b".".join(pair).decode() for pair in _PICKLED_CLASS.findall(members["data.pkl"])]
    renamed: dict[str, str] = {}
    for old in used:  # the list grows by the classes and functions that each one names
        if old in sources and old not in renamed:
            renamed[old] = f"__torch__.part{len(renamed)}.{old.rpartition('.')[2]}"
            used.extend(_CLASS.findall(sources[old]))
    for old, new in renamed.items():
        text = _CLASS.sub(lambda name: renamed.get(name[0], name[0]), sources[old]).encode()
        members[f"code/{new.rpartition('.')[0].replace('.', '/')}.py"] = text

    def pickled(found: re.Match[bytes]) -> bytes:
        old = b".".join(found.groups()).decode()
        return "c{0}\n{2}\n".format(*renamed.get(old, old).rpartition(".")).encode()

    members["data.pkl"] = _PICKLED_CLASS.sub(pickled, members["data.pkl"])
    written = io.BytesIO()
    with zipfile.ZipFile(written, "w") as archive:
        for name in sorted(members):
            archive.writestr(zipfile.ZipInfo(f"network/{name}"), members[name])  # with no date
    return written.getvalue()
