"""What it takes for a model to do on a GPU what it does on a CPU."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from subgridbench.models.device import setting

_RECURRENT = ("aten::lstm", "aten::gru", "aten::rnn_tanh", "aten::rnn_relu")
_FUSED = ("attention", "rnn", "lstm", "gru")  # tagged as random, for a dropout that is off


def is_recurrent(module: nn.Module) -> bool:
    """Whether the module has layers that a GPU would run with cuDNN's recurrent kernels."""
    if isinstance(module, torch.jit.ScriptModule) and hasattr(module, "forward"):
        graph: Any = module.inlined_graph
        return any(graph.findNode(kind) is not None for kind in _RECURRENT)
    if isinstance(module, torch.fx.GraphModule):
        schemas = (getattr(node.target, "_schema", None) for node in module.graph.nodes)
        if any(schema and schema.name in _RECURRENT for schema in schemas):
            return True
    return isinstance(module, nn.RNNBase) or any(map(is_recurrent, module.children()))


class _DrawsOnCpu(TorchDispatchMode):
    """Takes each random number from the CPU's generator, since a GPU's gives other ones."""

    def __init__(self) -> None:
        super().__init__()
        self.drew = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if (
            torch.Tag.nondeterministic_seeded not in func.tags
            or any(word in func.name() for word in _FUSED)
            or kwargs.get("generator") is not None
        ):
            return func(*args, **kwargs)
        self.drew = True
        places = [leaf.device for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        device = kwargs.get("device") or next(iter(places), "cpu")
        given, options = tree_map_only(Tensor, Tensor.cpu, (args, kwargs))
        drawn = func(*given, **options | ({"device": "cpu"} if "device" in options else {}))
        if func._schema.is_mutable:
            return kwargs.get("out", args[0]).copy_(drawn)
        return tree_map_only(Tensor, lambda values: values.to(device), drawn)


class LikeCpu:
    """Surrounds each call of one module on a GPU, while it is evaluated."""

    def __init__(self, module: nn.Module) -> None:
        self.recurrent, self.may_draw = is_recurrent(module), True

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.recurrent and torch.is_grad_enabled():
                # cuDNN refuses the backward pass of a recurrent layer in evaluation mode.
                stack.enter_context(setting(torch.backends.cudnn, "enabled", False))
            draws = _DrawsOnCpu()
            if self.may_draw:
                stack.enter_context(draws)
            yield
        self.may_draw = draws.drew  # watching slows every operation, so it stops if none draws
