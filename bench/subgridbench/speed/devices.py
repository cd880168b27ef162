"""What differs between timing on a CPU and on a GPU: the clock, memory and number formats."""

import platform
import subprocess
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from subgridbench.heap import return_freed_memory
from subgridbench.models.device import hardware_name

Call = Callable[[], Any]


@dataclass(frozen=True)
class Cpu:
    place: torch.device
    kind = "cpu"

    def name(self) -> str:
        return hardware_name(self.place)

    def versions(self) -> dict[str, str]:
        return {}

    def current(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def synchronise(self) -> None:
        """A CPU's work is done when the call returns."""

    def seconds(self, call: Call) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    def lacks(self, precision: str) -> str | None:
        """Why the hardware has no arithmetic in this format, if it has none."""
        if precision == "tf32":
            return "tf32 is a format of NVIDIA GPUs"
        if precision == "fp32" or (
            torch.backends.mkldnn.is_available()
            and getattr(torch.ops.mkldnn, f"_is_mkldnn_{precision}_supported")()
        ):
            return None
        return f"torch has no fast {precision} on this CPU"

    def free_bytes(self) -> int | None:
        """Linux grants more memory than it has and then kills, so a sweep must ask beforehand."""
        try:
            return _kernel_bytes("/proc/meminfo", "MemAvailable")
        except (OSError, KeyError):
            return None

    def has_other_users(self) -> bool:
        """The timer sees those of a CPU for itself."""
        return False

    def release(self) -> None:
        """Freed memory can be used again at once."""

    def peak_bytes(self, call: Call, *, by_torch: bool) -> int | None:
        """How far the process's resident memory rises during a call. It needs Linux with glibc."""
        before = None
        if return_freed_memory():  # or the call would reuse freed pages unseen
            with suppress(OSError, KeyError):
                Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
                before = _kernel_bytes("/proc/self/status", "VmRSS")
        call()
        if before is None:
            return None
        return max(0, _kernel_bytes("/proc/self/status", "VmHWM") - before)


def _kernel_bytes(file: str, key: str) -> int:
    lines = dict(line.split(":", 1) for line in Path(file).read_text().splitlines())
    return 1024 * int(lines[key].split()[0])


@dataclass(frozen=True)
class Cuda:
    place: torch.device
    kind = "cuda"

    def name(self) -> str:
        return torch.cuda.get_device_name(self.place)

    def versions(self) -> dict[str, str]:
        return {
            "cuda": str(torch.version.cuda),
            "cudnn": str(torch.backends.cudnn.version()),
            "driver": next(iter(_nvidia_smi("--query-gpu=driver_version")), "unknown"),
        }

    def current(self) -> AbstractContextManager[Any]:
        """Streams, events and graphs belong to the current GPU, which need not be the first."""
        return torch.cuda.device(self.place)

    def synchronise(self) -> None:
        torch.cuda.synchronize(self.place)

    def seconds(self, call: Call) -> float:
        """A call only queues work, so the GPU itself stamps the start and the end of the queue."""
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        stream = torch.cuda.current_stream(self.place)
        self.synchronise()
        start.record(stream)
        call()
        end.record(stream)
        self.synchronise()
        return float(start.elapsed_time(end)) / 1000

    def lacks(self, precision: str) -> str | None:
        if precision in ("tf32", "bf16") and torch.cuda.get_device_capability(self.place)[0] < 8:
            return f"{precision} needs compute capability 8.0"
        return None

    def free_bytes(self) -> None:
        """No forecast is needed: a GPU refuses an allocation that does not fit."""

    def has_other_users(self) -> bool:
        """Processes are counted, since inside a container their ids are not those that we know."""
        if len(users := _nvidia_smi("--query-compute-apps=gpu_uuid")) < 2:
            return False
        own = str(torch.cuda.get_device_properties(self.place).uuid)
        return sum(uuid.endswith(own) for uuid in users) > 1

    def release(self) -> None:
        torch.cuda.empty_cache()

    def peak_bytes(self, call: Call, *, by_torch: bool) -> int:
        """From torch's allocator, or for another runtime from the fall in the GPU's free memory."""
        self.synchronise()
        torch.cuda.reset_peak_memory_stats(self.place)
        held, free = torch.cuda.memory_allocated(self.place), torch.cuda.mem_get_info(self.place)[0]
        call()
        self.synchronise()
        if by_torch:
            return torch.cuda.max_memory_allocated(self.place) - held
        return max(0, free - torch.cuda.mem_get_info(self.place)[0])


def _nvidia_smi(query: str) -> list[str]:
    """The values of one field, or none if the program is missing or fails."""
    command = ["nvidia-smi", query, "--format=csv,noheader"]
    try:
        printed = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return printed.stdout.split()


@dataclass(frozen=True)
class Mps:
    """An Apple GPU, which shares the CPU's memory."""

    place: torch.device
    kind = "mps"

    def name(self) -> str:
        return hardware_name(torch.device("mps"))

    def versions(self) -> dict[str, str]:
        return {"macos": platform.mac_ver()[0]}

    def current(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def synchronise(self) -> None:
        torch.mps.synchronize()

    def seconds(self, call: Call) -> float:
        """A call only queues work, so the clock runs until the queue is empty."""
        self.synchronise()
        start = time.perf_counter()
        call()
        self.synchronise()
        return time.perf_counter() - start

    def lacks(self, precision: str) -> str | None:
        return "tf32 is a format of NVIDIA GPUs" if precision == "tf32" else None

    def free_bytes(self) -> None:
        """No forecast is needed: torch refuses an allocation that does not fit."""

    def has_other_users(self) -> bool:
        """macOS does not tell."""
        return False

    def release(self) -> None:
        torch.mps.empty_cache()

    def peak_bytes(self, call: Call, *, by_torch: bool) -> int:
        """Torch keeps no peak here, but its cache holds on to all that a call took."""
        self.synchronise()
        self.release()
        held = torch.mps.driver_allocated_memory()
        call()
        self.synchronise()
        return max(0, torch.mps.driver_allocated_memory() - held)


Device = Cpu | Cuda | Mps
KINDS: dict[str, type[Device]] = {"cpu": Cpu, "cuda": Cuda, "mps": Mps}


def device_at(place: torch.device) -> Device:
    return KINDS[place.type](place)


def pinned(values: Tensor) -> Tensor:
    """A copy in page-locked host memory, which an NVIDIA GPU reads and writes directly."""
    return values.cpu().pin_memory()
