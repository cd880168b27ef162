"""Running an ONNX file on tensors, in the shapes that converters usually give it."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.extras import optional

NEXT = "next_"
"""ONNX cannot give an output the name of an input, so a returned state has this before its name."""
_TYPES = {"tensor(double)": np.float64, "tensor(float16)": np.float16}


class OnnxCall:
    """An ONNX Runtime session on the CPU, called with tensors."""

    def __init__(self, model: Path | bytes, scalars: Collection[str] = ()) -> None:
        """The outputs named in `scalars` are returned as (batch,), even if they are (batch, 1)."""
        runtime = optional("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        self.session = runtime.InferenceSession(model, options, ["CPUExecutionProvider"])
        inputs, outputs = self.session.get_inputs(), self.session.get_outputs()
        self.types = {node.name: _TYPES.get(node.type, np.float32) for node in inputs}
        self.shapes = {node.name: node.shape for node in inputs}
        self.outputs, self.scalars = [node.name for node in outputs], scalars

    def __call__(self, first: Any, *rest: Tensor) -> Any:
        named = first
        if not isinstance(first, Mapping):
            named = dict(zip(self.types, (first, *rest), strict=True))
        feed = {name: self._array(name, named[name]) for name in self.types}
        some = next(iter(named.values()))
        results = [_tensor(values, some.device) for values in self.session.run(None, feed)]
        if not isinstance(first, Mapping):
            return tuple(results) if len(results) > 1 else _by_row(results[0], len(some))
        state = {NEXT + name: name for name in self.types}
        return {
            state.get(name, name): _squeezed(values, len(some)) if name in self.scalars else values
            for name, values in zip(self.outputs, results, strict=True)
        }

    def _array(self, name: str, values: Tensor) -> NDArray[Any]:
        """With any axes of length 1 that the file declares, as for a scalar of (batch, 1)."""
        array, declared = values.detach().cpu().numpy(), self.shapes[name]
        single = tuple(axis for axis, size in enumerate(declared) if axis and size == 1)
        if array.ndim + len(single) == len(declared):
            array = np.expand_dims(array, single)
        return np.ascontiguousarray(array, self.types[name])


def _tensor(values: NDArray[Any], device: torch.device) -> Tensor:
    tensor = torch.from_numpy(values).to(device)
    return tensor.float() if tensor.dtype == torch.float16 else tensor


def _squeezed(values: Tensor, count: int) -> Tensor:
    return values[..., 0] if values.shape[-2:] == (count, 1) else values


def _by_row(values: Tensor, count: int) -> Tensor:
    """scikit-learn's converter puts all the outputs of a batch in one column, row after row."""
    is_column = values.ndim > 0 and values.shape[1:] in ((), (1,))
    return values.reshape(count, -1) if is_column and count and len(values) % count == 0 else values


def has_live_dropout(graph: Any) -> bool:
    """Whether some Dropout node's third input, `training_mode`, is the constant true."""
    modes = {name for node in graph.node if node.op_type == "Dropout" for name in node.input[2:]}
    constants = {tensor.name: tensor for tensor in graph.initializer}
    constants |= {n.output[0]: n.attribute[0].t for n in graph.node if n.op_type == "Constant"}
    stored = (constants[name] for name in modes if name in constants)
    return any(any(tensor.raw_data) or any(tensor.int32_data) for tensor in stored)
