"""The device that a model runs on, and its name."""

import platform
from pathlib import Path

import torch

from subgridbench.errors import UserError


def resolve_device(name: str | torch.device) -> torch.device:
    """The device asked for, or an error: never another one in its place."""
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise UserError(f"Unknown device '{name}'. Use cpu, cuda or cuda:N.")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if device.type == "cuda" and (device.index or 0) >= count:
        raise UserError(
            f"The device '{name}' is not there: torch {torch.__version__} sees {count} CUDA "
            "devices. Use --device cpu, or a machine with a GPU and a CUDA build of torch."
        )
    return device


def hardware_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    return f"{_processor()} (CPU, {threads} thread{'s' * (threads != 1)})"


def _processor() -> str:
    table = Path("/proc/cpuinfo")
    for line in table.read_text().splitlines() if table.is_file() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
