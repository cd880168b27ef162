"""The device that a model runs on: its name, its arithmetic and its random numbers."""

import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from subgridbench.errors import UserError

KINDS = {"cpu", "cuda", "mps"}


def resolve_device(name: str | torch.device) -> torch.device:
    """The device asked for, or an error: never another one in its place."""
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in KINDS:
        raise UserError(
            f"Unknown device '{name}'. Use cpu, cuda or cuda:N for an NVIDIA GPU, or mps for an "
            "Apple GPU."
        )
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if device.type == "cuda" and (device.index or 0) >= count:
        raise UserError(
            f"The device '{name}' is not there: torch {torch.__version__} sees {count} CUDA "
            "devices. Use --device cpu, or a machine with a GPU and a CUDA build of torch."
        )
    if device.type == "mps" and (device.index or not torch.backends.mps.is_available()):
        raise UserError(
            f"The device '{name}' is not there: torch {torch.__version__} sees no such Apple GPU. "
            "Use --device cpu, or --device mps on a Mac with Apple silicon."
        )
    return device


def hardware_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type == "mps":
        return f"{_processor()} (Apple GPU)"
    threads = torch.get_num_threads()
    return f"{_processor()} (CPU, {threads} thread{'s' * (threads != 1)})"


def kind_of(hardware: str) -> str:
    """The kind of device that `hardware_name` gave this name to."""
    return "cpu" if "(CPU" in hardware else "mps" if "(Apple GPU)" in hardware else "cuda"


@cache
def _processor() -> str:
    if sys.platform == "darwin":  # there, platform.processor() says only "arm"
        with suppress(OSError, subprocess.SubprocessError):
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(command, text=True, timeout=30).strip()
    table = Path("/proc/cpuinfo")
    named = processor_in(table.read_text()) if table.is_file() else None
    return named or platform.processor() or platform.machine()


def processor_in(cpuinfo: str) -> str | None:
    """A virtual machine may give only the brand, which generations of unlike speed share."""
    pairs = (line.partition(":") for line in reversed(cpuinfo.splitlines()))
    fields = {key.strip(): value.strip() for key, _, value in pairs}
    name, family, model = (fields.get(key) for key in ("model name", "cpu family", "model"))
    if name and family and model and not any(map(str.isdigit, name.partition("@")[0])):
        return f"{name}, family {family} model {model}"
    return name


def has_spare_core(device: torch.device) -> bool:
    """Whether the model's work leaves a core of the CPU idle."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return device.type != "cpu" or torch.get_num_threads() < (cores or 1)


def seed_generators(device: torch.device, seed: int) -> None:
    """Seeding every kind of device takes longer than a small model's pass, so a CPU is spared."""
    (torch.default_generator if device.type == "cpu" else torch).manual_seed(seed)


def own_generators(device: torch.device) -> AbstractContextManager[Any]:
    """A block that leaves the caller's random numbers as they were."""
    if device.type in ("cuda", "mps"):
        return torch.random.fork_rng([device], device_type=device.type)
    return torch.random.fork_rng([])


@contextmanager
def setting(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@contextmanager
def usual_settings() -> Iterator[None]:
    """torch as it is in a new process, whatever the caller has set. It decorates each verb."""
    with ExitStack() as stack:
        stack.enter_context(default_dtype(torch.float32))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(torch.autograd.set_detect_anomaly(False))
        raising = {kind: "ignore" for kind, action in np.geterr().items() if action == "raise"}
        stack.enter_context(np.errstate(**raising))  # type: ignore[arg-type]
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


@contextmanager
def tensor_float(allowed: bool) -> Iterator[None]:
    """Let float32 products run as tf32, or forbid it: cuDNN's convolutions do so by default.

    Torch has an older and a newer set of switches for this. Its kernels read the newer, and its
    export fails where the two disagree, so both are set.
    """
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    kernels = backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn
    with ExitStack() as stack:
        for parent in (backends, cudnn):  # a kernel without a setting inherits theirs
            stack.enter_context(setting(parent, "fp32_precision", "none"))
        products, convolutions = "highest", True
        with suppress(RuntimeError):  # torch will not say, once the two sets disagree
            products = torch.get_float32_matmul_precision()
        with suppress(RuntimeError):
            convolutions = cudnn.allow_tf32
        for kernel in kernels:
            stack.callback(setattr, kernel, "fp32_precision", kernel.fp32_precision)
        stack.callback(torch.set_float32_matmul_precision, products)
        stack.callback(setattr, cudnn, "allow_tf32", convolutions)
        torch.set_float32_matmul_precision("high" if allowed else "highest")
        cudnn.allow_tf32 = allowed
        for kernel in kernels:
            kernel.fp32_precision = "tf32" if allowed and kernel in kernels[:3] else "ieee"
        yield
