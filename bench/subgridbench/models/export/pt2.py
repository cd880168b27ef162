"""A program of torch.export."""

import io
from typing import Any

import torch
from torch import nn

from subgridbench.models.export.format import ExportFormat
from subgridbench.models.export.replay import scripts_replayed
from subgridbench.models.loading.files import RECORD, Values, as_arguments, on_tensors, quietly
from subgridbench.models.placement import free_program


def to_program(module: nn.Module, example: Values) -> torch.export.ExportedProgram:
    free: Any = {0: torch.export.Dim.DYNAMIC}
    shapes: Any = torch.export.ShapesCollection()
    example = on_tensors(torch.clone, example)
    on_tensors(lambda values: shapes.__setitem__(values, free), example)
    with quietly(), scripts_replayed(module):
        return torch.export.export(
            module, as_arguments(example), dynamic_shapes=shapes, strict=False
        )


def _content(module: nn.Module, example: Values, record: str) -> bytes:
    buffer = io.BytesIO()
    with quietly():
        program = free_program(to_program(module, example))
        torch.export.save(program, buffer, extra_files={RECORD: record})
    return buffer.getvalue()


FORMAT: ExportFormat = ExportFormat("pt2", _content)
