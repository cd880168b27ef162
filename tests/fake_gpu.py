"""A second device without the hardware: tensors that say they are on `meta`, but hold values.

Any code can run on it and give real results. Like a GPU, it refuses an operation that mixes its
tensors with the CPU's, it has random numbers of its own, and its recurrent layers have no backward
pass in evaluation mode unless cuDNN is off. Like an Apple GPU, it has no float64.
"""

import sys
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from subgridbench.harness import selftest
from subgridbench.models import device as devices
from subgridbench.physics import tensors
from subgridbench.speed import devices as clocks

DEVICE = "meta"
aten = torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_RECURRENT = {torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64:
            raise TypeError("This GPU has no float64")
        wrapper = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        wrapper.held = held
        return wrapper

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})

    def tolist(self):
        return self.held.tolist()

    def __repr__(self):
        return f"OnGpu({self.held})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy) if isinstance(self, torch.nn.Parameter) else copy

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)


def _each(function, value):
    if isinstance(value, list | tuple):
        return type(value)([_each(function, item) for item in value])
    return function(value) if isinstance(value, torch.Tensor) else value


class Counts:
    operations = uploads = downloads = 0


def _run(function, args, kwargs):
    here, elsewhere = {}, []

    def unwrap(values):
        if isinstance(values, OnGpu):
            here[id(values.held)] = values
            return values.held
        assert not values.is_meta, f"{function} got a tensor without values"
        elsewhere.append(values)
        return values

    asked = kwargs.get("device")
    given, options = _each(unwrap, args), {k: _each(unwrap, v) for k, v in kwargs.items()}
    there = bool(here) if asked is None else torch.device(asked).type == DEVICE
    if not here and not there:
        return function(*args, **kwargs)
    packet = function.overloadpacket
    if packet is aten.copy_:
        Counts.uploads += not isinstance(args[1], OnGpu)
        Counts.downloads += not isinstance(args[0], OnGpu)
        function(*given, **options)
        return args[0]
    if packet is aten._to_copy:
        Counts.uploads += not here
        Counts.downloads += not there
    elif here and asked is None:
        allowed = args[1] if packet in _INDEXING and isinstance(args[0], OnGpu) else ()
        stray = [t for t in elsewhere if t.ndim and not any(t is index for index in allowed)]
        if stray or (function._schema.is_mutable and any(args[0] is t for t in elsewhere)):
            raise RuntimeError(f"Expected all tensors to be on the same device in {function}")
    Counts.operations += 1
    if asked is not None:
        options["device"] = torch.device("cpu")
    if torch.Tag.nondeterministic_seeded in function.tags and "attention" not in function.name():
        torch.rand(1)  # so that its draws are not the CPU's
    result = function(*given, **options)
    if not there:
        return result
    if torch.Tag.inplace_view in function.tags:
        with torch.utils._mode_utils.no_dispatch():
            args[0].as_strided_(result.shape, result.stride(), result.storage_offset())
    mutable = function._schema.is_mutable
    return _each(lambda t: here[id(t)] if mutable and id(t) in here else OnGpu(t), result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _refuse(_):
    raise RuntimeError("cudnn RNN backward can only be called in training mode")


class _Literals(TorchFunctionMode):
    """Torch drops a list's values on their way to `meta`, so they go by way of the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and args[0].is_meta:
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(p) if isinstance(p, list) else p for p in parts)
            values = [torch.as_tensor(value) for value in args[2:]]
            return function(args[0], index, *values)
        result = function(*args, **kwargs)
        if function in _RECURRENT and args[0].is_meta and result[0].requires_grad:
            training = args[6]
            if torch.backends.cudnn.enabled and not training:
                result[0].register_hook(_refuse)
        return result


def unwatched(function):
    """For work on the CPU alone that cannot run under a dispatch mode, as tracing cannot."""

    def run(*args, **kwargs):
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            return function(*args, **kwargs)

    return run


@contextmanager
def fake_gpu(monkeypatch):
    """Gives the counts of operations and copies, which start at zero."""
    monkeypatch.setattr(devices, "KINDS", {*devices.KINDS, DEVICE})
    monkeypatch.setattr(tensors, "WITHOUT_FLOAT64", {DEVICE})
    monkeypatch.setitem(clocks.KINDS, DEVICE, clocks.Mps)
    for name in ("synchronize", "empty_cache"):
        monkeypatch.setattr(torch.mps, name, lambda: None)
    monkeypatch.setattr(sys.modules["torch.optim.adam"], "_device_dtype_check_for_fused", id)
    monkeypatch.setattr(torch.mps, "driver_allocated_memory", lambda: 0)
    monkeypatch.setattr(selftest, "write_model", unwatched(selftest.write_model))
    monkeypatch.setattr(torch.jit, "save", unwatched(torch.jit.save))
    Counts.operations = Counts.uploads = Counts.downloads = 0
    tensors._copied.cache_clear()
    with _Factories(), _Literals():
        yield Counts
