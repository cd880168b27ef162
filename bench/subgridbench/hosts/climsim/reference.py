"""ClimSim's climate for the days of a run, its sampling error, and the climatology run."""

import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from subgridbench import __version__
from subgridbench.atomic import write_text
from subgridbench.coupled.climate import PRECIPITATION, rmse
from subgridbench.coupled.host import Climate, Fields, Means, Reference
from subgridbench.coupled.run import BUDGETS, HostRun, Physics, budgets, run
from subgridbench.data.split import evenly
from subgridbench.hosts.climsim.archive import Archive, Array, Seasonal, harmonics
from subgridbench.hosts.climsim.host import PROFILES, STATE, ClimSimHost, ClimSimState
from subgridbench.locations import cache
from subgridbench.progress import notice

SCORED = (*PROFILES, PRECIPITATION)
TROPOSPHERE_TOP = 1e4  # Pa
_LEADS = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30, 45, 60, 90, 180, 365)
_DRAWS = 20
_BLOCK_DAYS = 5  # snapshots this close in time share their weather
_CACHE_VERSION = 1

Errors = dict[str, float]


@dataclass(frozen=True)
class Seasons:
    """The annual cycle of the scored fields, with days counted from the start of a run."""

    host: ClimSimHost
    archive: Archive
    first_day: float
    cycles: Mapping[str, Seasonal]

    @classmethod
    def fit(cls, host: ClimSimHost, archive: Archive, start: ClimSimState) -> "Seasons":
        cycles = {name: archive.seasonal(name) for name in (*STATE, PRECIPITATION)}
        return cls(host, archive, start.steps / host.steps_per_day, cycles)

    def mean(self, begin: int, end: int) -> dict[str, Array]:
        """A fit can dip below zero in a dry place. That is left, as it keeps means unbiased."""
        terms = self._terms(begin, end)
        return {n: np.tensordot(terms, cycle.coefficients, 1) for n, cycle in self.cycles.items()}

    def errors(self, means: Means, true: Means) -> Errors:
        return {name: rmse(self.host, means, true, name, True, TROPOSPHERE_TOP) for name in SCORED}

    def sampling_errors(self, days: int) -> list[Errors]:
        """Draws of the error of `mean(0, days)`, by a wild bootstrap of the fit's residuals."""
        design, true = harmonics(self.archive.days), self.mean(0, days)
        inverse = np.linalg.pinv(design)
        # A fit follows its own samples, so each residual is too small by a known factor.
        weights = self._terms(0, days) @ inverse / np.sqrt(1 - np.diag(design @ inverse))
        _, block = np.unique(self.archive.seconds // (_BLOCK_DAYS * 86400), return_inverse=True)
        draws = (
            weights * np.random.RandomState(0).choice([-1, 1], (_DRAWS, block.max() + 1))[:, block]
        )
        moved = {
            name: true[name]
            + np.tensordot(draws, self.archive.fields[name], 1)
            - np.tensordot(draws @ design, self.cycles[name].coefficients, 1)
            for name in SCORED
        }
        return [self.errors({n: x[draw] for n, x in moved.items()}, true) for draw in range(_DRAWS)]

    def weather(self) -> list[Errors]:
        """How far single snapshots are from the annual cycle."""
        return [
            self.errors(
                self.archive.snapshot(time),
                {name: cycle.at(self.archive.days[time]) for name, cycle in self.cycles.items()},
            )
            for time in evenly(range(len(self.archive.days)), _DRAWS)
        ]

    def _terms(self, begin: int, end: int) -> Array:
        return np.asarray(harmonics(self.first_day + np.arange(begin, end) + 0.5).mean(0))


def make_reference(
    host: ClimSimHost, archive: Archive, start: ClimSimState, days: int, mean_targets: Fields
) -> Reference:
    """`mean_targets` are the outputs of the climatology baseline."""
    seasons = Seasons.fit(host, archive, start)
    plain = _climatology_errors(seasons, start, days, mean_targets)

    def climate(begin: int, end: int, floors: list[Errors], kind: str) -> Climate:
        known = plain[kind][end - 1] if end <= len(plain[kind]) else dict.fromkeys(SCORED, np.nan)
        floor = {name: [errors[name] for errors in floors] for name in SCORED}
        return Climate(seasons.mean(begin, end), floor, known)

    weather = seasons.weather()
    # A state at the end of a day is the mean of the day before it and the day after.
    ends = [
        budgets(host, replace(start, present=seasons.mean(day - 1, day + 1)))
        for day in range(days + 1)
    ]
    return Reference(
        runs=1,
        snapshots=len(archive.seconds),
        windows={days: climate(0, days, seasons.sampling_errors(days), "windows")},
        days={
            lead: climate(lead - 1, lead, weather, "days")
            for lead in sorted({days, *(lead for lead in _LEADS if lead < days)})
        },
        budgets={name: np.array([end[name] for end in ends]) for name in BUDGETS},
        zonal=True,
        top=TROPOSPHERE_TOP,
        no_climatology=f"the climatology run failed on day {len(plain['days']) + 1}",
    )


def _climatology_errors(
    seasons: Seasons, start: ClimSimState, days: int, targets: Fields
) -> dict[str, Any]:
    """The errors of the run under constant `targets`, for each day and each first so many days.

    They are cached under a name that includes the run's first step, so that another dataset or a
    changed host cannot find them.
    """
    host, digest = seasons.host, hashlib.sha256(f"{__version__} {_CACHE_VERSION}".encode())
    for values in (*host.step(start, targets).present.values(), *seasons.mean(0, 1).values()):
        digest.update(values.tobytes())
    folder = cache() / "climatology-runs" / digest.hexdigest()[:24]
    path = folder.with_suffix(".json")
    if errors := _cached(path, days):
        return errors
    notice("Running the host with climatological tendencies. Later runs reuse this one.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):  # runs that start together wait for the first
        if errors := _cached(path, days):
            return errors
        folder.mkdir(exist_ok=True)
        ended = run(host, Physics.without_memory(lambda _: targets), start, days, folder)
        pairs = list(_daily_errors(seasons, ended))
        errors = {
            "failed": ended.failure is not None,
            "days": [single for single, _ in pairs],
            "windows": [window for _, window in pairs],
        }
        write_text(path, json.dumps(errors))
        shutil.rmtree(folder)
    return errors


def _cached(path: Path, days: int) -> dict[str, Any] | None:
    """None if the file is missing, damaged, or of too short a run."""
    try:
        errors: dict[str, Any] = json.loads(path.read_text())
        enough = errors["failed"] or min(len(errors["days"]), len(errors["windows"])) >= days
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return errors if enough else None


def _daily_errors(seasons: Seasons, ended: HostRun) -> Iterator[tuple[Errors, Errors]]:
    sums = dict.fromkeys(SCORED, np.zeros(()))
    for day in range(1, ended.days + 1):
        means = ended.day(day)
        sums = {name: sums[name] + means[name].astype(np.float64) for name in SCORED}
        yield (
            seasons.errors(means, seasons.mean(day - 1, day)),
            seasons.errors({n: total / day for n, total in sums.items()}, seasons.mean(0, day)),
        )
