"""ONNX, made from a program of torch.export."""

import sys
from contextlib import redirect_stdout
from typing import Any

import torch
from torch import nn

from subgridbench.extras import optional
from subgridbench.models.export.format import ExportFormat, named
from subgridbench.models.export.pt2 import to_program
from subgridbench.models.loading.files import (
    RECORD,
    Values,
    as_arguments,
    on_tensors,
    quietly,
)
from subgridbench.models.loading.onnx_call import NEXT


def to_onnx(module: nn.Module, example: Values, record: str | None = None) -> bytes:
    """Inputs and outputs keep their names; one tensor is 'inputs', and gives 'outputs'."""
    optional("onnxscript", "onnx")
    with torch.no_grad():
        outputs = named(module(*as_arguments(on_tensors(torch.clone, example))), "outputs")
    inputs = named(example, "inputs")
    with quietly(), redirect_stdout(sys.stderr):
        program: Any = torch.onnx.export(
            to_program(module, example),
            input_names=list(inputs),
            output_names=[NEXT + name if name in inputs else name for name in outputs],
            dynamo=True,
            verbose=False,
            # The optimiser takes an added constant under 1e-8 for zero, and a tendency is one.
            optimize=False,
        )
    for node in program.model.graph.all_nodes():  # they hold the paths of this machine's files
        node.metadata_props.clear()
    if record is not None:
        program.model.metadata_props[RECORD] = record
    return bytes(program.model_proto.SerializeToString())


FORMAT: ExportFormat = ExportFormat("onnx", to_onnx)
