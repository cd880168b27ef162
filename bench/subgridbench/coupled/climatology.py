"""The climatology run: the host under the training data's mean targets, with no network.

Its errors are the yardstick of the online skill. Those of the named datasets ship with them, so
that every entry is measured against the same numbers. Others are made once and then cached.
"""

import functools
import hashlib
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from subgridbench.atomic import write_text
from subgridbench.coupled.coupler import Physics, constant_physics
from subgridbench.coupled.run import HostRun, run
from subgridbench.coupled.truth import truth_of
from subgridbench.coupled.world import World
from subgridbench.data.metadata import card_folder, card_names, read_card
from subgridbench.data.store import Store
from subgridbench.documents import Document, read_json
from subgridbench.errors import UserError
from subgridbench.locations import cache
from subgridbench.progress import notice

FORMAT_VERSION = 1
FOLDER = "climatology-runs"


class ClimatologyRun(Document):
    """By variable, the RMSE of the zonal mean over each day, and over all days up to that one."""

    format_version: int = FORMAT_VERSION
    failed: bool
    daily: dict[str, list[float]]
    running: dict[str, list[float]]

    @property
    def days(self) -> int:
        return min(map(len, self.running.values()))

    def errors(self, day: int, *, running: bool) -> dict[str, float]:
        """NaN after the end of the run."""
        series = self.running if running else self.daily
        return {name: own[day - 1] if day <= len(own) else np.nan for name, own in series.items()}


def shipped_file(fingerprint: str, host: str, version: int, split: str, start: str) -> Path | None:
    """Where that of a named dataset belongs. The file may not exist."""
    name = _named(fingerprint)
    return card_folder(name) / FOLDER / f"{host}-v{version}-{split}-{start}.json" if name else None


@functools.cache
def _named(fingerprint: str) -> str | None:
    return next((name for name in card_names() if read_card(name).fingerprint == fingerprint), None)


def stored(path: Path | None, days: int) -> ClimatologyRun | None:
    """None if the file is missing, damaged, or of too short a run."""
    with suppress(UserError):
        if path and ((found := read_json(path, ClimatologyRun)).failed or found.days >= days):
            return found
    return None


def climatology_run(world: World, store: Store, start: str, days: int) -> ClimatologyRun:
    host = world.host
    key = (host.data.fingerprint, host.name, host.version, host.data.split, start)
    if found := stored(shipped_file(*key), days):
        return found
    first, physics = host.first_state(start), _mean_physics(world, store)
    # The first step enters the name, so that a host that is being edited finds no stale run.
    digest = hashlib.sha256(repr(key).encode())
    for values in host.step(first, physics.first_targets(first)).present.values():
        digest.update(values.tobytes())
    folder = cache() / FOLDER / digest.hexdigest()[:24]
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):  # runs that start together wait for the first
        if found := stored(folder.with_suffix(".json"), days):
            return found
        notice("Running the host with climatological tendencies. Later runs reuse this one.")
        ended = run(world, physics, first, days, folder, "climatology")
        found = _scored(world, ended, first.steps / world.steps_per_day)
        write_text(folder.with_suffix(".json"), found.model_dump_json())
        shutil.rmtree(folder, ignore_errors=True)
    return found


def _mean_physics(world: World, store: Store) -> Physics:
    means = {n: np.array(store.metadata.statistics[n].mean, np.float32) for n in store.targets}
    profile = {name: store.task.variables[name].profile for name in means}
    return constant_physics(
        world, {n: x if profile[n] else x.reshape(()) for n, x in means.items()}
    )


def _scored(world: World, ended: HostRun, begin: float) -> ClimatologyRun:
    truth, totals = truth_of(world), dict.fromkeys(world.scored, np.zeros(()))
    daily, running = [], []
    for day in range(1, ended.days + 1):
        means = ended.day(day)
        totals = {name: total + means[name].astype(np.float64) for name, total in totals.items()}
        daily.append(world.errors(means, truth.mean(begin + day - 1, 1)))
        running.append(
            world.errors({n: x / day for n, x in totals.items()}, truth.mean(begin, day))
        )

    def series(errors: list[dict[str, float]]) -> dict[str, list[float]]:
        return {name: [float(f"{each[name]:.6g}") for each in errors] for name in world.scored}

    return ClimatologyRun(
        failed=ended.failure is not None, daily=series(daily), running=series(running)
    )
