"""A model's call as a CUDA graph, which replays its kernels without Python."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from subgridbench.errors import UserError
from subgridbench.models.loading.files import quietly
from subgridbench.speed.devices import Device

_ATEN = torch.ops.aten
_CALLS_BEFORE_CAPTURE = 3


class WithoutWaiting(TorchDispatchMode):
    """Gives the same results as three common idioms, which would each make the CPU wait.

    They are constants that are made on the CPU, `repeat_interleave` by such constants, and
    `values[mask] = number`. A constant is known by its bytes, so one that changes is copied anew.
    """

    def __init__(self) -> None:
        super().__init__()
        self.uploaded: dict[Any, Tensor] = {}
        self.originals = WeakIdKeyDictionary()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is _ATEN._to_copy.default and _is_upload(args[0], kwargs.get("device")):
            return self._constant(args[0], kwargs)
        if func in (_ATEN.where.self, _ATEN.index.Tensor):  # they upload what they need
            args = tree_map_only(Tensor, partial(self._there, args[0].device), args)
        if func is _ATEN.repeat_interleave.Tensor and self._is_constant(args[0]):
            return func(args[0], output_size=int(self.originals[args[0]].sum()))
        if func is _ATEN.index_put_.default and not kwargs and _fills_a_mask(*args):
            values, (*whole, mask), number = args[:3]
            mask = mask.reshape(*mask.shape, *[1] * (values.ndim - len(whole) - mask.ndim))
            return values.copy_(torch.where(mask, number, values))
        return func(*args, **kwargs)

    def _there(self, device: torch.device, values: Tensor) -> Tensor:
        return self._constant(values, {"device": device}) if _is_upload(values, device) else values

    def _is_constant(self, values: Tensor) -> bool:
        return values in self.originals and not values._version  # an edit raises the version

    def _constant(self, values: Tensor, options: dict[str, Any]) -> Tensor:
        content = values.flatten().contiguous().view(torch.uint8).numpy().tobytes()
        key = (content, values.shape, values.dtype, repr(options))
        if key not in self.uploaded:
            self.uploaded[key] = _ATEN._to_copy.default(values, **options)
        copy = self.uploaded[key].clone()  # the model may edit it
        self.originals[copy] = values
        return copy


def _is_upload(values: Tensor, device: torch.device | None) -> bool:
    return values.device.type == "cpu" and device is not None and device.type != "cpu"


def _fills_a_mask(_: Tensor, indices: Any, number: Tensor, accumulate: bool = False) -> bool:
    *whole, last = indices  # None stands for a whole axis
    masked = all(axis is None for axis in whole) and getattr(last, "dtype", None) == torch.bool
    return masked and number.ndim == 0 and not accumulate


@contextmanager
def _waiting_is_an_error() -> Iterator[None]:
    before = torch.cuda.get_sync_debug_mode()
    with quietly():
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    except RuntimeError as error:  # TorchScript loses its words
        raise UserError(
            "The model has a synchronizing operation, such as .item() or a copy to the CPU, which "
            "a CUDA graph cannot hold. Remove it, or choose another --backend."
        ) from error
    finally:
        torch.cuda.set_sync_debug_mode(before)


class Graph:
    """The first call captures the model's kernels, and each call replays them."""

    def __init__(self, module: nn.Module, inputs: dict[str, Tensor], device: Device) -> None:
        self.module, self.inputs, self.mode = module, inputs, WithoutWaiting()
        self.graph, self.outputs = torch.cuda.CUDAGraph(), dict[str, Tensor]()
        # Libraries set themselves up on first use, which must happen on a side stream.
        device.synchronise()
        with torch.cuda.stream(torch.cuda.Stream()), self.mode:
            for _ in range(_CALLS_BEFORE_CAPTURE):
                module({name: values.clone() for name, values in inputs.items()})
            # Code that waits for the GPU cannot be captured. Here it fails without harm.
            with _waiting_is_an_error():
                module({name: values.clone() for name, values in inputs.items()})
        device.synchronise()

    def __call__(self) -> dict[str, Tensor]:
        if not self.outputs:
            # A capture that fails does not put the current stream back; the outer block does.
            current = torch.cuda.stream(torch.cuda.current_stream())
            with current, torch.cuda.graph(self.graph), self.mode:
                self.outputs = self.module(self.inputs)
        self.graph.replay()
        return self.outputs
