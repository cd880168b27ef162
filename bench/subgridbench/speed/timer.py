"""The one timer: warm up, then time calls one by one on the device's own clock."""

import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from subgridbench.heap import keep_freed_memory
from subgridbench.speed.devices import Call, Device

WARM_UP_CALLS = 3  # TorchScript optimises its graph during the first two
LEAST_CALLS = 5
_MOST_CALLS = 100_000
_WARM_UP_SHARE = 0.1
_LEAST_SECONDS = 1e-9
_TRIES = 3
_BUSY_SHARE = 0.1
_WIDE_SPREAD = 1.5  # the upper quartile of the calls' times over the lower one
_SCHEDULER = Path("/proc/thread-self/schedstat")
_SQUARE = np.ones((64, 64), np.float32)  # so small that BLAS keeps to one thread


@dataclass(frozen=True)
class Timing:
    """Seconds, with one value for each call."""

    elapsed: list[float]
    unshared: list[float]
    """Less the time for which other processes kept this one off the CPU."""
    yardstick: list[float]
    """What a fixed piece of work took after each call on a CPU, which shows the CPU's own pace."""
    disturbed: str | None = None
    """Why the times cannot be trusted."""

    def __add__(self, other: "Timing") -> "Timing":
        return Timing(
            self.elapsed + other.elapsed,
            self.unshared + other.unshared,
            self.yardstick + other.yardstick,
            self.disturbed or other.disturbed,
        )

    def rates(self, columns: int) -> tuple[float, float, float]:
        """Columns a second: the lower quartile, the median and the upper quartile."""
        slow, median, fast = columns / np.percentile(self.elapsed, [75, 50, 25])
        return float(slow), float(median), float(fast)


def measure(device: Device, call: Call, before: Call, seconds: float) -> Timing:
    """Time `call` for about `seconds`. `before` runs ahead of each call, off the clock.

    A disturbed timing is made again, and is marked if the last try is disturbed too.
    """
    for _ in range(_TRIES):
        timing = _one_try(device, call, before, seconds)
        if (cause := disturbance(device, timing)) is None:
            break
    return replace(timing, disturbed=cause)


def disturbance(device: Device, timing: Timing) -> str | None:
    """What shows that the machine was busy with other work, if anything does."""
    if (share := 1 - sum(timing.unshared) / sum(timing.elapsed)) > _BUSY_SHARE:
        return f"other processes held the CPU for {share:.0%} of the time"
    if device.has_other_users():
        return "another process was using the GPU"
    low, high = np.percentile(timing.elapsed, [25, 75])
    if high > _WIDE_SPREAD * low:
        return f"the quartiles of the calls' times were a factor of {high / low:.1f} apart"
    return None


def disturbed_warning(cause: str) -> str:
    return (
        f"A timing was disturbed in each of {_TRIES} tries: {cause}. Its speed cannot be trusted, "
        "and enters neither the board nor a check. Time the model again on an idle machine."
    )


def _one_try(device: Device, call: Call, before: Call, seconds: float) -> Timing:
    keep_freed_memory()  # or a model's speed would depend on what the process had done before
    calls, started = 0, time.perf_counter()
    while calls < WARM_UP_CALLS or time.perf_counter() - started < _WARM_UP_SHARE * seconds:
        before()
        device.seconds(call)
        calls += 1
        if calls == 1:  # it may compile, and that warms nothing up
            started = time.perf_counter()
    timing, total = Timing([], [], []), 0.0
    while (calls := len(timing.elapsed)) < LEAST_CALLS or (total < seconds and calls < _MOST_CALLS):
        before()
        start = unshared_clock()
        elapsed = device.seconds(call)
        own = max(unshared_clock() - start, _LEAST_SECONDS)
        unshared = min(elapsed, own) if device.kind == "cpu" else elapsed
        timing.elapsed.append(elapsed)
        timing.unshared.append(unshared)
        if device.kind == "cpu":
            timing.yardstick.append(_yardstick(unshared))
        total += elapsed
    return timing


def _waited() -> float | None:
    """Seconds that this thread has spent ready to run without a CPU. Only Linux tells."""
    try:
        return int(_SCHEDULER.read_bytes().split()[1]) / 1e9
    except OSError:
        return None


def unshared_clock() -> float:
    """A clock that stops while this thread waits for a CPU, and runs while it sleeps."""
    if (waited := _waited()) is None:
        # CPU time is the next best, but on Windows it ticks too seldom to time one call.
        return time.perf_counter() if sys.platform == "win32" else time.process_time()
    while True:
        now, earlier = time.perf_counter(), waited
        if (waited := _waited() or 0.0) == earlier:
            return now - waited


def _yardstick(call_seconds: float) -> float:
    """Run for about a twentieth as long as the call did, and give the median of the pieces."""
    pieces: list[float] = []
    for _ in range(max(3, min(round(500 * call_seconds), 500))):
        start = time.perf_counter()
        for _ in range(16):
            _SQUARE @ _SQUARE
        pieces.append(time.perf_counter() - start)
    return sorted(pieces)[len(pieces) // 2]
