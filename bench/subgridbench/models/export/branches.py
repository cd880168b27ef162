"""Python that decides on a tensor's values. A trace keeps only what it decided for the example."""

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from subgridbench.errors import UserError

_DECISIONS = {"__bool__", "is_nonzero", "equal", "allclose"}
_READINGS = {"__array__", "__float__", "__index__", "__int__", "item", "numpy", "tolist"}
_SIZES = {"aten::size", "aten::numel"}
_SIZED_BY_VALUES = ("aten::nonzero", "aten::argwhere", "aten::masked_select", "aten::_unique")
_LIBRARY = Path(torch.__file__).parent


def _chooses_by_value(node: Any) -> bool:
    """Whether the size of its result depends on values, as that of x[x > 0] does."""
    if node.kind() == "aten::index":
        indices = (value.type() for value in node.inputsAt(1).node().inputs())
        return any(kind.kind() == "TensorType" and kind.dtype() == torch.bool for kind in indices)
    lone_where = node.kind() == "aten::where" and node.inputsSize() == 1
    return lone_where or node.kind().startswith(_SIZED_BY_VALUES)


def _follows_inputs(tensor: Tensor, *, size_only: bool) -> bool:
    """Whether it depends on the inputs' values. Their shapes, and the weights, do not count."""
    internals: Any = torch._C
    waiting, seen = [(internals._get_value_trace(tensor), size_only)], set()
    while waiting:
        value, size_only = waiting.pop()
        node = value.node()
        if (value.unique(), size_only) in seen or node.kind() == "prim::TracedAttr":
            continue
        seen.add((value.unique(), size_only))
        if node.kind() == "prim::Param" and not size_only and value.type().kind() != "ClassType":
            return True
        size_only = (size_only or node.kind() in _SIZES) and not _chooses_by_value(node)
        waiting += [(earlier, size_only) for earlier in node.inputs()]
    return False


class _Watch(TorchFunctionMode):
    """Notes each line that reads the inputs' values. The line `reverse` decides the other way."""

    def __init__(self, reverse: str | None = None) -> None:
        super().__init__()
        self.reverse, self.lines = reverse, dict[str, bool]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = getattr(func, "__name__", ""), func(*args, **(kwargs or {}))
        if name in (*_DECISIONS, *_READINGS, "__len__") and any(
            _follows_inputs(each, size_only=name == "__len__")
            for each in args
            if isinstance(each, Tensor)
        ):
            frames = traceback.extract_stack()[-2::-1]
            frame = next(f for f in frames if not Path(f.filename).is_relative_to(_LIBRARY))
            line = f"{Path(frame.filename).name}, line {frame.lineno}"
            self.lines[line] = name in _DECISIONS
            if line == self.reverse:
                return not result
        return result


def refuse_branches(trace: Callable[[], Any]) -> None:
    """Refuse a model that `trace` would freeze. A branch that only raises an error may be lost."""
    with _Watch() as watch:
        trace()
    for line, is_decision in watch.lines.items():
        if not (is_decision and _raises(trace, line)):
            raise UserError(
                f"The model takes a branch on its inputs' values, or reads them into Python, at "
                f"{line}. A TorchScript file would keep only what happened for one example. Write "
                "it with torch.where or clamp, or compile that part with torch.jit.script."
            )


def _raises(trace: Callable[[], Any], line: str) -> bool:
    try:
        with _Watch(reverse=line):
            trace()
    except Exception as error:  # the model's own, of any kind
        last = traceback.extract_tb(error.__traceback__)[-1]
        return (last.line or "").startswith(("raise", "assert")) and not Path(
            last.filename
        ).is_relative_to(_LIBRARY)
    return False
