"""One run of the host under some physics: its daily record, its checkpoints and its failure."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.atomic import atomic_file
from subgridbench.coupled.speedy.host import TENDENCIES, Host, HostState
from subgridbench.coupled.speedy.precision import Fields
from subgridbench.physics.constants import GRAVITY, LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT
from subgridbench.progress import notice, progress
from subgridbench.stability.bounds import BOUNDS

Physics = Callable[[HostState], Fields]
"""The targets for a state of the host."""

STATE_BOUNDS = {
    "state_t": BOUNDS["temperature"],
    "state_q0001": BOUNDS["vapour"],
    "state_u": BOUNDS["wind"],
    "state_v": BOUNDS["wind"],
    "state_ps": (2e4, 1.2e5),
}
PRECIPITATION = "cam_out_PRECC"
BUDGETS = ("water", "energy")
LIMITERS = ("drying", "humidity_floor")


@dataclass(frozen=True)
class HostRun:
    """A run that has ended. Each whole day's mean fields are in a file in `folder`.

    Attributes:
        days: The whole days that it lived.
        steps: The steps that it lived.
        seconds: The time that those steps took, without compilation or checkpoints.
        budgets: Water (kg m-2) and energy (J m-2), at the start and at the end of each day.
        limited: The share of cells on which each limiter acted, in each of the steps.
        failure: The day, variable, level, place and cause, or None.
    """

    folder: Path
    days: int
    steps: int
    seconds: float
    budgets: dict[str, NDArray[np.float64]]
    limited: dict[str, NDArray[np.float64]]
    failure: dict[str, Any] | None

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


def run(host: Host, physics: Physics, start: HostState, days: int, folder: Path) -> HostRun:
    """Step until `days` are done or the state leaves its bounds. Resumes from `folder`."""
    done = _days_done(folder)
    if done:
        notice(f"Resuming after day {done}.")
    state = host.load(_restart_file(folder, done)) if done else start
    logs, failure = [_read_log(folder, day) for day in range(1, min(done, days) + 1)], None
    host.step(state, dict.fromkeys(TENDENCIES, np.zeros_like(state.present["state_t"])))  # compiles
    with progress("coupled days", days, done) as advance:
        for day in range(done + 1, days + 1):
            state, means, log, failure = _one_day(host, physics, state)
            logs.append(log)
            if failure:
                break
            host.save(state, _restart_file(folder, day))
            with atomic_file(_day_file(folder, day)) as temporary, temporary.open("wb") as file:
                np.savez(file, log=log, **means)
            _restart_file(folder, day - 1).unlink(missing_ok=True)
            advance(1)
    whole = np.concatenate(logs)
    if failure:
        failure = {"day": (len(whole) + 1) / host.steps_per_day, **failure}
    ends = whole[host.steps_per_day - 1 :: host.steps_per_day]
    first = budgets(host, start)
    return HostRun(
        folder,
        days=len(ends),
        steps=len(whole),
        seconds=float(whole["seconds"].sum()),
        budgets={name: np.append(first[name], ends[name]) for name in BUDGETS},
        limited={name: whole[name] for name in LIMITERS},
        failure=failure,
    )


def perturbed(host: Host, physics: Physics, start: HostState, size: float, seed: int) -> Physics:
    """`physics`, with white noise of `size` K added to the temperature in the first step."""

    def disturbed(state: HostState) -> Fields:
        targets = physics(state)
        if state.steps != start.steps:
            return targets
        noise = np.random.RandomState(seed).normal(0, size, targets["ptend_t"].shape)
        return targets | {"ptend_t": targets["ptend_t"] + np.float32(noise / host.time_step)}

    return disturbed


def budgets(host: Host, state: HostState) -> dict[str, float]:
    """The global means of column vapour and of column enthalpy, latent and kinetic energy."""
    fields = {name: state.present[name].astype(np.float64) for name in STATE_BOUNDS}
    mass = np.outer(host.area * fields["state_ps"], np.diff(host.sigma_interfaces))
    mass /= GRAVITY * host.area.sum()
    energy = (
        SPECIFIC_HEAT * fields["state_t"]
        + LATENT_HEAT_VAPORISATION * fields["state_q0001"]
        + (fields["state_u"] ** 2 + fields["state_v"] ** 2) / 2
    )
    return {"water": (mass * fields["state_q0001"]).sum(), "energy": (mass * energy).sum()}


_LOG = np.dtype([(name, np.float64) for name in ("seconds", *LIMITERS, *BUDGETS)])


def _one_day(
    host: Host, physics: Physics, state: HostState
) -> tuple[HostState, dict[str, Any], NDArray[Any], dict[str, Any] | None]:
    """The last state, the day's means, a row of the log for each step lived, and any failure."""
    log, sums = np.zeros(host.steps_per_day, _LOG), dict[str, Any]()
    for index, row in enumerate(log):
        began = time.perf_counter()
        targets = physics(state)
        # The outputs come first: one spectral step spreads a NaN over the whole globe.
        failure = next(_faults(host, targets), None)
        if failure is None:
            with np.errstate(invalid="ignore", over="ignore"):
                state = host.step(state, targets)
            fields = {name: state.present[name] for name in STATE_BOUNDS}
            failure = next(_faults(host, fields), None)
        if failure:
            return state, {}, log[:index], failure
        _add(sums, fields | targets)
        humidity = fields["state_q0001"]
        row["drying"], row["humidity_floor"] = state.limited / humidity.size, (humidity == 0).mean()
        row["seconds"] = time.perf_counter() - began
    for name, value in budgets(host, state).items():
        log[name][-1] = value
    return state, {name: np.float32(total / len(log)) for name, total in sums.items()}, log, None


def _faults(host: Host, fields: Fields) -> Iterator[dict[str, Any]]:
    """The worst cell of each field that is not finite, or is a state outside its bounds."""
    for name, values in fields.items():
        low, high = STATE_BOUNDS.get(name, (-np.inf, np.inf))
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
        yield {
            "variable": name,
            "cause": cause,
            "level": int(level[0]) if level and placed else None,
            "latitude": float(host.latitude[column]) if placed else None,
            "longitude": float(host.longitude[column]) if placed else None,
        }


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


def _restart_file(folder: Path, day: int) -> Path:
    return folder / f"restart-{day}.npz"
