"""Moving a traced or exported network to another device.

Tracing writes its device into the graph, and `.to` moves only parameters and buffers. These
functions rewrite a graph so that whatever it creates or holds follows its inputs.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.export import ExportedProgram
from torch.export.graph_signature import InputKind
from torch.jit import ScriptModule
from torch.utils._pytree import tree_leaves, tree_map_only

from subgridbench.models.device import setting

_ATEN = torch.ops.aten
_MADE_LIKE = {
    _ATEN.empty.memory_format: _ATEN.empty_like.default,
    _ATEN.zeros.default: _ATEN.zeros_like.default,
    _ATEN.ones.default: _ATEN.ones_like.default,
    _ATEN.full.default: _ATEN.full_like.default,
    _ATEN.rand.default: _ATEN.rand_like.default,
    _ATEN.randn.default: _ATEN.randn_like.default,
}


def all_nodes(block: Any) -> Iterator[Any]:
    for node in list(block.nodes()):
        yield node
        for inner in node.blocks():
            yield from all_nodes(inner)


def _constants(graph: Any) -> list[Any]:
    """Its constant tensors, less single numbers, which any device takes from the CPU."""
    held = (node for node in all_nodes(graph) if node.hasAttribute("value"))
    return [node for node in held if node.kindOf("value") == "t" and node.t("value").ndim]


def free_script(module: Any) -> Any:
    """Rewrite a TorchScript module that has not run yet, in place."""
    graph = module.forward.graph
    first = next(islice(graph.inputs(), 1, None), None)  # after self
    if first is None or first.type().kind() not in ("TensorType", "DictType"):
        return module
    torch._C._jit_pass_inline(graph)
    nodes = [n for n in all_nodes(graph) if n.kind() in ("prim::Constant", "prim::GetAttr")]
    devices = [n for n in nodes if n.output().type().kind() == "DeviceObjType"]
    tensors = _constants(graph)
    if not devices and not tensors:
        return module
    graph.setInsertPoint(next(iter(graph.nodes())))
    if first.type().kind() == "DictType":
        values = graph.insert("aten::values", [first])
        first = graph.insert("aten::__getitem__", [values, graph.insertConstant(0)])
    device = graph.insert("prim::device", [first])
    for node in devices:
        node.output().replaceAllUsesWith(device)
    for node in tensors:
        graph.setInsertPoint(node)
        moved = graph.insert("aten::to", [graph.insertConstant(node.t("value")), device])
        node.output().replaceAllUsesWith(moved)
    graph.setInsertPoint(graph.return_node())
    torch._C._jit_pass_dce(graph)
    return module


def free_program(program: ExportedProgram) -> ExportedProgram:
    """Rewrite a program in place."""
    graph, specs = program.graph, program.graph_signature.input_specs
    inputs = list(zip(graph.find_nodes(op="placeholder"), specs, strict=True))
    first = next(node for node, spec in inputs if spec.kind == InputKind.USER_INPUT)
    start = inputs[-1][0].next

    def call(target: Any, like: fx.Node, *args: Any, **kwargs: Any) -> fx.Node:
        node = graph.call_function(target, args, kwargs)
        node.meta = {**first.meta, **like.meta}
        return node

    def follow(node: fx.Node, before: fx.Node) -> None:
        users, dtype = [user for user in node.users if user.op != "output"], node.meta["val"].dtype
        with graph.inserting_before(before):
            there = call(_ATEN.new_empty.default, node, first, [0], dtype=dtype)
            moved = call(_ATEN.type_as.default, node, node, there)
        for user in users:
            user.replace_input_with(node, moved)

    for node in list(graph.nodes):
        if node.target is _ATEN._assert_tensor_metadata.default:
            node.kwargs = {key: v for key, v in node.kwargs.items() if key != "device"}
        elif node.target is _ATEN.to.device:
            node.target, node.args = _ATEN.to.dtype, (node.args[0], *node.args[2:])
        elif node.kwargs.get("device") is not None:
            node.kwargs = {key: v for key, v in node.kwargs.items() if key != "device"}
            if node.target in _MADE_LIKE:
                size, *rest = node.args
                with graph.inserting_before(node):
                    empty = call(
                        _ATEN.new_empty.default, node, first, size, dtype=node.meta["val"].dtype
                    )
                node.target, node.args = _MADE_LIKE[node.target], (empty, *rest)
            elif not any(isinstance(n.meta.get("val"), Tensor) for n in node.all_input_nodes):
                follow(node, node.next)
    for node, spec in inputs:
        moved_already = all(user.target is _ATEN.type_as.default for user in node.users)
        if spec.kind == InputKind.CONSTANT_TENSOR and not moved_already:
            follow(node, start)
    program.graph_module.recompile()
    return program


def movable(program: ExportedProgram) -> nn.Module:
    """The program as a module whose constants `.to` moves, so that no call has to copy them."""
    module = free_program(program).module()
    for part in module.modules():
        for name in [name for name, value in vars(part).items() if isinstance(value, Tensor)]:
            part.register_buffer(name, vars(part).pop(name), persistent=False)
    return module


def _script_on(module: nn.Module, device: torch.device) -> Any:
    """A copy with its constants there too, which for a frozen module are all of its weights.

    Loading with `map_location` would move the graph's float64 numbers, which an Apple GPU refuses.
    """
    saved = io.BytesIO()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        torch.jit.save(module, saved)
        copy = free_script(torch.jit.load(io.BytesIO(saved.getvalue()), map_location="cpu"))
    for node in _constants(copy.forward.graph):
        node.t_("value", node.t("value").to(device))
    # Only Python's own recurrent layers can pack their weights, so torch's advice cannot be taken.
    warnings.filterwarnings("ignore", "RNN module weights are not part of single contiguous")
    internals: Any = torch._C
    for part in copy.modules():
        for name, value in internals._jit_debug_module_iterators(part._c)["named_attributes"]:
            # A recurrent layer holds its weights a second time, in the list `_flat_weights`.
            if any(isinstance(leaf, Tensor) for leaf in tree_leaves(value)):
                part._c.setattr(name, tree_map_only(Tensor, lambda v: v.detach().to(device), value))
    return copy


@contextmanager
def placed(module: nn.Module, device: torch.device) -> Iterator[nn.Module]:
    """The module on `device`. It is back where it was afterwards."""
    if device.type != "cpu" and isinstance(module, ScriptModule):
        yield _script_on(module, device)
        return
    home = next((values.device for values in module.state_dict().values()), "cpu")
    with ExitStack() as stack:
        stack.callback(module.to, home)
        for owner in [] if device.type == "cpu" else list(module.modules()):
            for name, part in list(owner.named_children()):
                outermost = isinstance(part, ScriptModule) and not isinstance(owner, ScriptModule)
                if outermost and hasattr(part, "forward"):
                    stack.enter_context(setting(owner, name, _script_on(part, device)))
        yield module.to(device)
