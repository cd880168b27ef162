"""Calling a network whose weights may be float64, with inputs and outputs that are float32."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from subgridbench.errors import UserError
from subgridbench.models.device import default_dtype

_ABOUT_TYPES = re.compile(r"double|float64|dtype|scalar type", re.IGNORECASE)
_SINGLE = torch.float32, torch.float32
_WAYS = _SINGLE, (torch.float64, torch.float32), (torch.float64, torch.float64)
"""The type of the inputs, and the default type of the tensors that the network makes itself."""


@dataclass
class Precision:
    """Gives a network float32 unless it fails on that. Its weights cannot tell, as it may cast."""

    way: tuple[torch.dtype, torch.dtype] | None = None
    """Unknown until a call has succeeded."""

    def call(self, network: Callable[..., Any], *inputs: Any) -> Any:
        if self.way == _SINGLE:
            return network(*inputs)
        errors = []
        for given, default in [self.way] if self.way else _WAYS:
            try:
                with default_dtype(default):
                    # A copy, since an attempt that fails may have edited its inputs.
                    outputs = network(*_cast(inputs, given, copy=True))
            except Exception as error:
                if isinstance(error, UserError) or not _ABOUT_TYPES.search(str(error)):
                    raise
                errors.append(error)
            else:
                self.way = given, default
                return outputs if self.way == _SINGLE else _cast(outputs, torch.float32)
        raise errors[0]


def _cast(values: Any, dtype: torch.dtype, *, copy: bool = False) -> Any:
    if isinstance(values, Mapping):
        # The harness's own kind of dict explains a missing input.
        kind: Any = type(values) if type(values).__module__.startswith("subgridbench.") else dict
        return kind({name: _cast(part, dtype, copy=copy) for name, part in values.items()})
    if isinstance(values, tuple | list):
        parts = [_cast(part, dtype, copy=copy) for part in values]
        return parts if isinstance(values, list) else tuple(parts)
    is_float = isinstance(values, Tensor) and values.is_floating_point()
    return values.to(dtype, copy=copy) if is_float else values
