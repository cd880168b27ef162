"""One run of the host under some physics: its daily record, its checkpoints and its failure."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from subgridbench.atomic import atomic_file
from subgridbench.coupled.coupler import Physics
from subgridbench.coupled.host import Fields, HostState
from subgridbench.coupled.process import tuned_process
from subgridbench.coupled.water import WATER_SUMS, rain_shares, water_sums
from subgridbench.coupled.world import BUDGETS, World
from subgridbench.progress import notice, progress
from subgridbench.results.coupled import CoupledFailure

# A day's file has the mean of each field, and these. No variable's name has a colon.
_LOG, _VARIANCE, _RAIN = "log:", "variance:", "rain:"
_LIMITER = "limiter:"
_KEPT_RESTARTS = 2  # so that a failure can be replayed from at least a day before it


@dataclass(frozen=True)
class HostRun:
    """A run that has ended. Each whole day's mean fields are in a file in `folder`.

    Attributes:
        days: The whole days that it lived.
        steps: The steps that it lived.
        seconds: The time that those steps took, without compilation or checkpoints.
        budgets: Water (kg m-2) and energy (J m-2), at the start and at the end of each day.
        limited: How much each limiter did, in each of the steps.
        last, memory: The last state that was within the bounds, and the physics' memory then.
        water: The `water_sums` of each step.
    """

    folder: Path
    days: int
    steps: int
    seconds: float
    budgets: dict[str, NDArray[np.float64]]
    limited: dict[str, NDArray[np.float64]]
    failure: CoupledFailure | None
    last: HostState
    memory: Fields = field(default_factory=dict)
    water: dict[str, NDArray[np.float64]] = field(default_factory=dict)

    def day(self, number: int) -> Fields:
        """The mean state and targets of a day, counted from 1."""
        with np.load(_file(self.folder, "day", number)) as saved:
            return {name: saved[name] for name in saved if ":" not in name}

    def mean(self, days: int, after: int = 0) -> dict[str, NDArray[np.float64]]:
        """The same over the days from `after` + 1 to `days`."""
        sums: dict[str, Any] = {}
        for number in range(after + 1, days + 1):
            _add(sums, self.day(number))
        return {name: total / (days - after) for name, total in sums.items()}

    def variance(self, name: str, days: int, after: int = 0) -> NDArray[np.float64]:
        """The variance in time over those days, about a straight line: drift is no weather."""
        numbers = np.arange(after + 1, days + 1)
        daily = np.array([self._read(number, name) for number in numbers.tolist()], np.float64)
        daily -= daily.mean(0)
        slope = (numbers - numbers.mean()) / (numbers.std() or 1)
        trend = np.tensordot(slope, daily, 1) / len(numbers)
        within = np.mean([self._read(number, _VARIANCE + name) for number in numbers.tolist()], 0)
        return np.asarray((within + (daily**2).mean(0) - trend**2).clip(0))

    def rain_shares(self) -> NDArray[np.float64]:
        return np.asarray(np.mean([self._read(day + 1, _RAIN) for day in range(self.days)], 0))

    def _read(self, day: int, key: str) -> NDArray[Any]:
        with np.load(_file(self.folder, "day", day)) as saved:
            return saved[key]


def restart(
    world: World, physics: Physics, start: HostState, folder: Path, day: int
) -> tuple[HostState, Fields]:
    """The state and the memory after one of a run's last two whole days, or at its start."""
    if not day:
        return start, physics.first_memory(start)
    with np.load(_file(folder, "memory", day)) as saved:
        return world.host.load(_file(folder, "restart", day)), dict(saved)


def run(
    world: World,
    physics: Physics,
    start: HostState,
    days: int,
    folder: Path,
    label: str = "coupled",
) -> HostRun:
    """Step until `days` are done or the state leaves its bounds. Resumes from `folder`."""
    done, failure = _days_done(folder), None
    if 0 < done < days:
        notice(f"Resuming after day {done}.")
    state, memory = restart(world, physics, start, folder, done)
    logs = [_read_log(folder, day) for day in range(1, min(done, days) + 1)]
    with tuned_process(), progress(f"{label} days", days, done) as advance:
        for day in range(done + 1, days + 1):
            lived = one_day(world, physics, state, memory, start)
            state, memory, failure = lived.state, lived.memory, lived.failure
            logs.append(lived.log)
            if failure:
                break
            with atomic_file(_file(folder, "restart", day)) as temporary:
                world.host.save(state, temporary)
            save_arrays(_file(folder, "memory", day), memory)
            save_arrays(
                _file(folder, "day", day), {_LOG: lived.log, **lived.means}
            )  # marks it done
            for kind in ("restart", "memory"):
                _file(folder, kind, day - _KEPT_RESTARTS).unlink(missing_ok=True)
            advance(1)
    whole = np.concatenate(logs)
    ends = whole[world.steps_per_day - 1 :: world.steps_per_day]
    first = world.budgets(start.present)
    return HostRun(
        folder,
        days=len(ends),
        steps=len(whole),
        seconds=float(whole["seconds"].sum()),
        budgets={name: np.append(first[name], ends[name]) for name in BUDGETS},
        limited={name: whole[_LIMITER + name] for name in world.host.limiters},
        failure=failure,
        last=state,
        memory=memory,
        water={name: whole[name] for name in WATER_SUMS},
    )


@dataclass(frozen=True)
class Step:
    """One step from `before`. After a fault in the targets there is no next state."""

    before: HostState
    targets: Fields
    after: HostState | None
    memory: Fields
    """The physics' next one."""
    failure: CoupledFailure | None


def steps(
    world: World, physics: Physics, state: HostState, memory: Fields, start: HostState
) -> Iterator[Step]:
    """They go on until one fails. A failure's time is counted from `start`."""
    host, failure = world.host, None
    while failure is None:
        day, after = (state.steps + 1 - start.steps) / world.steps_per_day, None
        targets, memory = physics.step(state, memory)
        # The outputs come first: one spectral step spreads a NaN over the whole globe.
        if (failure := next(_faults(world, targets, day), None)) is None:
            with np.errstate(invalid="ignore", over="ignore"):
                after = host.step(state, targets)
            failure = next(_faults(world, {n: after.present[n] for n in host.bounds}, day), None)
        yield Step(state, targets, after, memory, failure)
        state = after or state


@dataclass(frozen=True)
class Day:
    """The end of a day, its means, and a row of the log for each step. A failure has no means."""

    state: HostState
    memory: Fields
    log: NDArray[Any]
    means: Fields = field(default_factory=dict)
    failure: CoupledFailure | None = None


def one_day(
    world: World, physics: Physics, state: HostState, memory: Fields, start: HostState
) -> Day:
    """The day that begins at `state`."""
    host, first = world.host, state.present
    names = ("seconds", *(_LIMITER + name for name in host.limiters), *BUDGETS, *WATER_SUMS)
    log = np.zeros(world.steps_per_day, [(name, np.float64) for name in names])
    sums, began = dict[str, Any](), time.perf_counter()
    taken = steps(world, physics, state, memory, start)
    for (index, row), step in zip(enumerate(log), taken, strict=False):
        if step.failure or step.after is None:
            return Day(state, memory, log[:index], failure=step.failure)
        state, memory = step.after, step.memory
        fields = {name: state.present[name] for name in host.bounds} | step.targets
        _add(sums, fields)
        # Squares about the day's first state, so that float32 does not lose a small variance.
        _add(sums, {_VARIANCE + name: (fields[name] - first[name]) ** 2 for name in world.weather})
        if world.rain:
            _add(sums, {_RAIN: rain_shares(world, fields[world.rain])})
        for name, amount in water_sums(world, step.before.present, step.targets).items():
            row[name] = amount
        for name, amount in state.limited.items():
            row[_LIMITER + name] = amount
        now = time.perf_counter()
        row["seconds"], began = now - began, now
    for name, value in world.budgets(state.present).items():
        log[name][-1] = value
    means = {name: total / len(log) for name, total in sums.items()}
    for name in world.weather:
        means[_VARIANCE + name] -= (means[name] - first[name]) ** 2
    return Day(state, memory, log, {name: x.astype(np.float32) for name, x in means.items()})


def _faults(world: World, fields: Fields, day: float) -> Iterator[CoupledFailure]:
    """The worst cell of each field that is not finite, or is a state outside its bounds."""
    cause: Literal["not finite", "too low", "too high"]
    host = world.host
    for name, values in fields.items():
        low, high = host.bounds.get(name, (-np.inf, np.inf))
        least, most = values.min(), values.max()
        if not (np.isfinite(least) and np.isfinite(most)):
            cause, worst = "not finite", np.isfinite(values).argmin()
        elif least < low:
            cause, worst = "too low", values.argmin()
        elif most > high:
            cause, worst = "too high", values.argmax()
        else:
            continue
        column, *level = np.unravel_index(worst, values.shape)
        placed = cause != "not finite" or np.isfinite(values).any()
        yield CoupledFailure(
            day=day,
            variable=name,
            cause=cause,
            level=int(level[0]) if level and placed else None,
            latitude=float(host.latitude[column]) if placed else None,
            longitude=float(host.longitude[column]) if placed else None,
        )


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def _add(sums: dict[str, Any], fields: dict[str, NDArray[Any]]) -> None:
    for name, values in fields.items():
        if name in sums:
            sums[name] += values
        else:
            sums[name] = values.astype(np.float64)


def _days_done(folder: Path) -> int:
    done = next(day for day in count(1) if not _file(folder, "day", day).exists()) - 1
    return done if _file(folder, "restart", done).exists() else 0


def _read_log(folder: Path, day: int) -> NDArray[Any]:
    with np.load(_file(folder, "day", day)) as saved:
        return saved[_LOG]


def _file(folder: Path, kind: str, day: int) -> Path:
    return folder / f"{kind}-{day}.npz"
