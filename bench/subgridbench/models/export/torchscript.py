"""TorchScript, made by tracing."""

import io
from typing import Any

import torch
from torch import nn

from subgridbench.models.export.branches import refuse_branches
from subgridbench.models.export.format import ExportFormat
from subgridbench.models.loading.files import RECORD, Values, as_arguments, on_tensors, quietly
from subgridbench.models.placement import free_script


def to_torchscript(module: nn.Module, example: Values) -> torch.jit.ScriptModule:
    for part in module.modules():  # torch.jit.freeze leaves out what the tracer asks a script for
        if isinstance(part, torch.jit.RecursiveScriptModule) and "_concrete_type" not in vars(part):
            kind: Any = getattr(torch._C, "ConcreteModuleType")  # noqa: B009
            vars(part)["_concrete_type"] = kind.from_jit_type(part._c._type())

    def trace() -> torch.jit.ScriptModule:
        arguments = as_arguments(on_tensors(torch.clone, example))
        traced: torch.jit.ScriptModule = torch.jit.trace(
            module, arguments, strict=False, check_trace=False
        )
        return traced

    with quietly(), torch.no_grad():
        refuse_branches(trace)  # on its own, as being watched turns off torch's fast paths
        return trace()


def content(module: nn.Module, example: Values, record: str) -> bytes:
    buffer = io.BytesIO()
    with quietly():
        torch.jit.save(free_script(to_torchscript(module, example)), buffer, {RECORD: record})
    return buffer.getvalue()


FORMAT: ExportFormat = ExportFormat("torchscript", content)
