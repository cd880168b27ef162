"""A stand-in for torch.cuda, on which queued work takes effect only when it is synchronised.

Time is counted, not measured, so tests on it are exact. Tensors stay on the CPU.
"""

import inspect
from contextlib import contextmanager, nullcontext
from unittest.mock import create_autospec

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from subgridbench.speed import devices, sweep, throughput

NAME = "Stand-in GPU"


class Gpu:
    def __init__(self, monkeypatch):
        self.now, self.queue, self.capture = 0.0, [], None
        self.capability, self.sync_mode = (8, 0), 0
        self.held = self.peak = 1000
        functions = {
            "synchronize": self.synchronize,
            "current_stream": lambda device=None: "stream",
            "current_device": lambda: 0,
            "stream": lambda stream: nullcontext(),
            "get_device_name": lambda device: NAME,
            "get_device_capability": lambda device: self.capability,
            "empty_cache": lambda: None,
            "reset_peak_memory_stats": lambda device: setattr(self, "peak", self.held),
            "memory_allocated": lambda device: self.held,
            "max_memory_allocated": lambda device: self.peak,
            "mem_get_info": lambda device: (1 << 30, 1 << 31),
            "get_sync_debug_mode": lambda: self.sync_mode,
            "set_sync_debug_mode": lambda mode: setattr(self, "sync_mode", mode),
        }
        for name, function in functions.items():  # each call must fit torch's own signature
            fake = create_autospec(getattr(torch.cuda, name), side_effect=function)
            monkeypatch.setattr(torch.cuda, name, fake)
        signature = inspect.signature(torch.cuda.Event.__new__)

        def event(**options):
            signature.bind(None, **options)
            return Event(self, **options)

        monkeypatch.setattr(torch.cuda, "Event", event)
        monkeypatch.setattr(torch.cuda, "Stream", lambda: "side stream")
        monkeypatch.setattr(torch.cuda, "CUDAGraph", lambda: Graph(self))
        monkeypatch.setattr(torch.cuda, "graph", self.capturing)
        monkeypatch.setattr(devices.Cuda, "current", lambda device: nullcontext())
        monkeypatch.setattr(devices, "pinned", torch.clone)
        monkeypatch.setattr(sweep, "device_at", devices.Cuda)
        monkeypatch.setattr(devices, "_nvidia_smi", lambda query: [])
        for module in (sweep, throughput):  # it launches nothing here, and so would take no time
            monkeypatch.setattr(module, "reference_rate", lambda device: None)

    def launch(self, seconds, memory=0):
        (self.queue if self.capture is None else self.capture.kernels).append(seconds)
        self.peak = max(self.peak, self.held + memory)

    def synchronize(self, device=None):
        if self.sync_mode == "error":
            raise RuntimeError("called a synchronizing CUDA operation")
        assert self.capture is None, "a wait during capture spoils the context"
        for item in self.queue:
            if isinstance(item, Event):
                item.time = self.now
            else:
                self.now += item
        self.queue.clear()

    @contextmanager
    def capturing(self, graph):
        self.capture = graph
        try:
            with graph:
                yield
        finally:
            self.capture = None


class Event:
    def __init__(self, gpu, enable_timing=False):
        self.gpu, self.timed, self.time = gpu, enable_timing, None

    def record(self, stream=None):
        self.gpu.queue.append(self)

    def elapsed_time(self, end):
        if not (self.timed and end.timed) or None in (self.time, end.time):
            raise RuntimeError("Both events must be timed and completed")
        return 1000 * (end.time - self.time)


class Graph(TorchDispatchMode):
    """Replays the captured operations on the very tensors that they were captured with."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu, self.kernels, self.operations = gpu, [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        outputs = function(*args, **kwargs or {})
        if not function.is_view:
            self.operations.append((function, args, kwargs or {}, outputs))
        return outputs

    def replay(self):
        self.gpu.queue += self.kernels
        for function, args, kwargs, outputs in self.operations:
            fresh = tree_leaves(function(*args, **kwargs))
            for old, new in zip(tree_leaves(outputs), fresh, strict=True):
                old.copy_(new)
