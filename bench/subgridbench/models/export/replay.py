"""TorchScript as Python calls, which torch.export can follow with a free batch size.

TorchScript's own interpreter takes every size for a fixed integer. Torch's converter does the same,
and its older exporter to ONNX knows neither dicts nor `unflatten`.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.jit import ScriptModule

from subgridbench.models.device import setting

_STRUCTURE: dict[str, Callable[..., Any]] = {
    "prim::ListConstruct": lambda *items: list(items),
    "prim::TupleConstruct": lambda *items: items,
    "prim::DictConstruct": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    "prim::TupleIndex": operator.getitem,
    "prim::Uninitialized": lambda: None,
    "prim::device": operator.attrgetter("device"),
    "prim::dtype": operator.attrgetter("dtype"),
    "aten::size": lambda values, *axis: values.size(*axis) if axis else list(values.shape),
    "aten::dim": Tensor.dim,
    "aten::numel": lambda values: values.numel(),
    "aten::len": lambda items: items.shape[0] if isinstance(items, Tensor) else len(items),
    "aten::__getitem__": operator.getitem,
    "aten::_set_item": operator.setitem,
    "aten::__is__": operator.is_,
    "aten::__isnot__": operator.is_not,
    "aten::append": list.append,
    "aten::format": lambda text, *_: text,
}
_UNCHANGED = ("prim::ListUnpack", "prim::TupleUnpack", "prim::NumToTensor", "prim::unchecked_cast")
_ON_PLAIN_VALUES: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "mul": operator.mul,
    "neg": operator.neg,
    "add": lambda one, other, *_: one + other,
    "sub": lambda one, other, *_: one - other,
    "floordiv": operator.floordiv,
    "floor_divide": operator.floordiv,
    "Int": torch.sym_int,
    "ScalarImplicit": lambda number: number,
    "values": lambda mapping: list(mapping.values()),
    "list": list,
    "slice": lambda items, *bounds: items[slice(*bounds)],
}
"""For sizes, lists and dicts. A trace keeps a size in a tensor, and here it stays a number."""


class _Replayed(nn.Module):
    def __init__(self, script: ScriptModule) -> None:
        super().__init__()
        forward: Any = script.forward
        self.graph, self.defaults = forward.inlined_graph, forward.schema.arguments[1:]
        self.owner = [script._c]  # in a list, or torch.export would look into it
        constants = (node.output() for node in self.graph.findAllNodes("prim::Constant"))
        self.constants = tuple((value.unique(), _plain(value.toIValue())) for value in constants)

    def forward(self, *arguments: Any) -> Any:
        rest = [argument.default_value for argument in self.defaults[len(arguments) :]]
        return _run(self.graph, [*self.owner, *arguments, *rest], dict(self.constants))[0]


def _plain(value: Any) -> Any:
    is_size = isinstance(value, Tensor) and not value.ndim and value.dtype == torch.int64
    return int(value) if is_size else value


def _run(block: Any, arguments: Sequence[Any], known: dict[int, Any]) -> list[Any]:
    known.update(zip((value.unique() for value in block.inputs()), arguments, strict=True))
    for node in block.nodes():
        result = _evaluate(node, [known[value.unique()] for value in node.inputs()], known)
        several = node.outputsSize() != 1 or node.kind().endswith(("Unpack", "::If", "::Loop"))
        places = (value.unique() for value in node.outputs())
        known.update(zip(places, (result or ()) if several else [result], strict=False))
    return [known[value.unique()] for value in block.outputs()]


def _evaluate(node: Any, given: list[Any], known: dict[int, Any]) -> Any:
    kind = node.kind()
    space, name = kind.split("::")
    if kind == "prim::Constant":
        return known[node.output().unique()]
    if kind == "prim::GetAttr":
        return given[0].getattr(node.s("name"))
    if kind == "prim::If":
        return _run(list(node.blocks())[0 if given[0] else 1], [], known)
    if kind == "prim::Loop":
        most, going, *carried = given
        for turn in range(most):
            if not going:
                break
            going, *carried = _run(next(node.blocks()), [turn, *carried], known)
        return carried
    if kind == "prim::RaiseException":
        raise RuntimeError(given[0])
    if kind in _UNCHANGED:
        return given[0]
    if kind in _STRUCTURE:
        return _STRUCTURE[kind](*given)
    if name in _ON_PLAIN_VALUES and not any(isinstance(value, Tensor) for value in given):
        return _ON_PLAIN_VALUES[name](*given)
    if name in ("add", "mul") and not isinstance(given[0], Tensor):
        given[:2] = given[1], given[0]  # torch takes a number only in the second place
    schema = torch._C.parse_schema(node.schema())
    pairs = list(zip(schema.arguments, given, strict=True))
    function = getattr(getattr(getattr(torch.ops, space), name), schema.overload_name or "default")
    return function(
        *(value for argument, value in pairs if not argument.kwarg_only),
        **{argument.name: value for argument, value in pairs if argument.kwarg_only},
    )


@contextmanager
def scripts_replayed(module: nn.Module) -> Iterator[None]:
    """A block in which each TorchScript part of `module` runs as Python."""
    with ExitStack() as stack:
        for owner in [part for part in module.modules() if not isinstance(part, ScriptModule)]:
            for name, part in list(owner.named_children()):
                if isinstance(part, ScriptModule) and hasattr(part, "forward"):
                    stack.enter_context(setting(owner, name, _Replayed(part)))
        yield
