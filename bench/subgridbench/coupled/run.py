"""One run of the host under some physics: its daily record, its checkpoints and its failure."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from subgridbench.atomic import atomic_file
from subgridbench.coupled.climate import layer_mass
from subgridbench.coupled.host import Fields, Host, State
from subgridbench.physics.constants import LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT
from subgridbench.progress import notice, progress
from subgridbench.results.coupled import CoupledFailure

BUDGETS = ("water", "energy")


@dataclass(frozen=True)
class Physics:
    """What drives a host. The run keeps its memory, and checkpoints it with the host's state.

    Attributes:
        step: Takes a state of the host and the memory; gives the targets and the next memory.
        first_memory: Arrays of any shape, columns first.
    """

    step: Callable[[Any, Fields], tuple[Fields, Fields]]
    first_memory: Fields = field(default_factory=dict)

    @classmethod
    def without_memory(cls, targets: Callable[[Any], Fields]) -> "Physics":
        return cls(lambda state, memory: (targets(state), memory))

    def first_targets(self, start: State) -> Fields:
        return self.step(start, self.first_memory)[0]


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
    """

    folder: Path
    days: int
    steps: int
    seconds: float
    budgets: dict[str, NDArray[np.float64]]
    limited: dict[str, NDArray[np.float64]]
    failure: CoupledFailure | None
    last: State
    memory: Fields = field(default_factory=dict)

    def day(self, number: int) -> Fields:
        """The mean state and targets of a day, counted from 1."""
        with np.load(_day_file(self.folder, number)) as saved:
            return {name: saved[name] for name in saved if name != "log"}

    def mean(self, days: int) -> dict[str, NDArray[np.float64]]:
        """The same over the first `days` days."""
        sums: dict[str, Any] = {}
        for number in range(1, days + 1):
            _add(sums, self.day(number))
        return {name: total / days for name, total in sums.items()}


def run(
    host: Host, physics: Physics, start: State, days: int, folder: Path, label: str = "coupled"
) -> HostRun:
    """Step until `days` are done or the state leaves its bounds. Resumes from `folder`."""
    done, state, memory = _days_done(folder), start, physics.first_memory
    if done:
        if done < days:
            notice(f"Resuming after day {done}.")
        state = host.load(_restart_file(folder, done))
        if memory:
            with np.load(_memory_file(folder, done)) as saved:
                memory = dict(saved)
    logs, failure = [_read_log(folder, day) for day in range(1, min(done, days) + 1)], None
    with progress(f"{label} days", days, done) as advance:
        for day in range(done + 1, days + 1):
            lived = one_day(host, physics, state, memory, start)
            state, memory, failure = lived.state, lived.memory, lived.failure
            logs.append(lived.log)
            if failure:
                break
            host.save(state, _restart_file(folder, day))
            if memory:
                _save(_memory_file(folder, day), memory)
            _save(_day_file(folder, day), {"log": lived.log, **lived.means})  # marks the day done
            _restart_file(folder, day - 1).unlink(missing_ok=True)
            _memory_file(folder, day - 1).unlink(missing_ok=True)
            advance(1)
    whole = np.concatenate(logs)
    ends = whole[host.steps_per_day - 1 :: host.steps_per_day]
    first = budgets(host, start)
    return HostRun(
        folder,
        days=len(ends),
        steps=len(whole),
        seconds=float(whole["seconds"].sum()),
        budgets={name: np.append(first[name], ends[name]) for name in BUDGETS},
        limited={name: whole[name] for name in host.limiters},
        failure=failure,
        last=state,
        memory=memory,
    )


def budgets(host: Host, state: State) -> dict[str, float]:
    """The global means of column vapour and of column enthalpy, latent and kinetic energy."""
    fields = {name: state.present[name].astype(np.float64) for name in host.bounds}
    mass = layer_mass(host, fields["state_ps"]) * (host.area / host.area.sum())[:, None]
    energy = (
        SPECIFIC_HEAT * fields["state_t"]
        + LATENT_HEAT_VAPORISATION * fields["state_q0001"]
        + (fields["state_u"] ** 2 + fields["state_v"] ** 2) / 2
    )
    return {"water": (mass * fields["state_q0001"]).sum(), "energy": (mass * energy).sum()}


@dataclass(frozen=True)
class Day:
    """The end of a day, its means, and a row of the log for each step. A failure has no means."""

    state: State
    memory: Fields
    log: NDArray[Any]
    means: Fields = field(default_factory=dict)
    failure: CoupledFailure | None = None


def one_day(host: Host, physics: Physics, state: State, memory: Fields, start: State) -> Day:
    """The day that begins at `state`. A failure's time is counted from `start`."""
    columns = [(name, np.float64) for name in ("seconds", *host.limiters, *BUDGETS)]
    log, sums = np.zeros(host.steps_per_day, columns), dict[str, Any]()
    for index, row in enumerate(log):
        began, day = time.perf_counter(), (state.steps + 1 - start.steps) / host.steps_per_day
        targets, remembered = physics.step(state, memory)
        # The outputs come first: one spectral step spreads a NaN over the whole globe.
        failure = next(_faults(host, targets, day), None)
        if failure is None:
            with np.errstate(invalid="ignore", over="ignore"):
                after = host.step(state, targets)
            fields = {name: after.present[name] for name in host.bounds}
            failure = next(_faults(host, fields, day), None)
        if failure:
            return Day(state, memory, log[:index], failure=failure)
        state, memory = after, remembered
        _add(sums, fields | targets)
        for name, amount in host.limited(state).items():
            row[name] = amount
        row["seconds"] = time.perf_counter() - began
    for name, value in budgets(host, state).items():
        log[name][-1] = value
    means = {name: (total / len(log)).astype(np.float32) for name, total in sums.items()}
    return Day(state, memory, log, means)


def _faults(host: Host, fields: Fields, day: float) -> Iterator[CoupledFailure]:
    """The worst cell of each field that is not finite, or is a state outside its bounds."""
    cause: Literal["not finite", "too low", "too high"]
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


def _save(path: Path, arrays: dict[str, Any]) -> None:
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def _add(sums: dict[str, Any], fields: Fields) -> None:
    for name, values in fields.items():
        if name in sums:
            sums[name] += values
        else:
            sums[name] = values.astype(np.float64)


def _days_done(folder: Path) -> int:
    done = next(day for day in count(1) if not _day_file(folder, day).exists()) - 1
    return done if _restart_file(folder, done).exists() else 0


def _read_log(folder: Path, day: int) -> NDArray[Any]:
    with np.load(_day_file(folder, day)) as saved:
        return saved["log"]


def _day_file(folder: Path, day: int) -> Path:
    return folder / f"day-{day}.npz"


def _memory_file(folder: Path, day: int) -> Path:
    return folder / f"memory-{day}.npz"


def _restart_file(folder: Path, day: int) -> Path:
    return folder / f"restart-{day}.npz"
