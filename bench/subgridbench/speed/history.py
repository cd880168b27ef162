"""The speed history: one file for each run, under HARDWARE/MODEL/, and the check against it."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from subgridbench.atomic import write_text
from subgridbench.documents import read_json
from subgridbench.errors import listing
from subgridbench.locations import cache
from subgridbench.speed.report import Change, SpeedReport, Steady, Variant

LEAST_SLOWDOWN = 0.10
_STANDARD_ERRORS = 3
_RECORDS = 5


def own_history() -> Path:
    """Where `speed --record` writes by default. The site reads it too."""
    return cache() / "speed"


def _folder_name(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", text.lower())[:60].strip("-") or "unnamed"


def folder_of(history: Path, report: SpeedReport) -> Path:
    return history / _folder_name(report.machine.hardware) / _folder_name(report.model.name)


def record_text(report: SpeedReport) -> str:
    return report.model_copy(update={"check": None}).model_dump_json(indent=1) + "\n"


def record_name(report: SpeedReport) -> str:
    """A file of its own, so that two runs, or two contributors, never write to the same one."""
    stamp = re.sub(r"\D", "", report.created)[:14]
    return f"{stamp}-{hashlib.sha256(record_text(report).encode()).hexdigest()[:8]}.json"


def append(history: Path, report: SpeedReport) -> Path:
    write_text(path := folder_of(history, report) / record_name(report), record_text(report))
    return path


def read_history(folder: Path) -> list[SpeedReport]:
    """The records under a folder, oldest first.

    Disturbed timings are left out, and so are the records of a device that failed its selftest.
    """
    reports = [read_json(path, SpeedReport) for path in sorted(folder.rglob("*.json"))]
    for report in reports:
        report.variants = [variant for variant in report.variants if not variant.disturbed]
    return sorted(
        (report for report in reports if report.agrees), key=lambda report: report.created
    )


def _setting(report: SpeedReport) -> dict[str, str | None]:
    """Times compare only where this is equal. New weights, code or versions do not change it."""
    model, data, machine = report.model, report.dataset, report.machine
    return {
        "device": machine.device,
        "hardware": machine.hardware,
        "host": machine.host,
        "name": model.name,
        "size": model.size,
        "dataset": data.name,
        "track": data.track,
    }


def _differences(record: SpeedReport, run: SpeedReport) -> list[str]:
    return [key for key, value in _setting(record).items() if value != _setting(run)[key]]


def why_no_record(history: Path, run: SpeedReport) -> str:
    """How the nearest record of a model with this name differs from the run."""
    folders = history.glob(f"*/{_folder_name(run.model.name)}")
    found = [record for folder in sorted(folders) for record in read_history(folder)]
    if not found:
        return f"It has none of a model named {run.model.name}."
    nearest = min(reversed(found), key=lambda record: len(_differences(record, run)))
    if keys := [key for key in _differences(nearest, run) if key != "size"]:
        key, theirs, ours = keys[0], _setting(nearest), _setting(run)
        return f"The nearest has the {key} {theirs[key]}, and this run has {ours[key]}."
    return (
        f"The nearest has {listing(v.label for v in nearest.variants) or 'only disturbed times'}."
    )


@dataclass(frozen=True)
class Baseline:
    """The records that a new run is held to."""

    run: SpeedReport
    records: Sequence[SpeedReport]

    @classmethod
    def of(cls, history: Path, run: SpeedReport) -> "Baseline":
        """Those of the model's own size, or else of the size that was last recorded."""
        found = read_history(folder_of(history, run))
        near = [record for record in found if set(_differences(record, run)) <= {"size"}]
        sizes = [record.model.size for record in near]
        size = run.model.size if run.model.size in sizes or not sizes else sizes[-1]
        return cls(run, [record for record in near if record.model.size == size])

    def earlier(self, key: tuple[str, str, int]) -> list[tuple[SpeedReport, Steady]]:
        """The last few times of a variant, since the recorded model or versions last changed."""
        timed = [
            (record, variant.steady)
            for record in self.records
            for variant in record.variants
            if variant.key == key and variant.steady
        ]
        setups = [(record.model.sha256, record.machine.versions) for record, _ in timed]
        same = [pair for pair, setup in zip(timed, setups, strict=True) if setup == setups[-1]]
        return same[-_RECORDS:]

    def change(self, variant: Variant) -> Change | None:
        """None for a variant that was never recorded, or whose timing was disturbed."""
        if variant.disturbed or not (earlier := self.earlier(variant.key)):
            return None
        known = {"variant": variant.label, "records": len(earlier)}
        if variant.steady is None:
            return Change.model_validate(known | {"slowdown": None, "limit": None, "passed": False})
        # Another Python or NumPy would change the yardstick itself.
        versions = self.run.machine.versions, earlier[-1][0].machine.versions
        paced = all(versions[0].get(name) == versions[1].get(name) for name in ("python", "numpy"))
        # Other processes can only slow a call down, so the quickest calls vary the least.
        quick = all(steady.quickest for _, steady in earlier) and bool(variant.steady.quickest)
        before = np.concatenate([_log_times(steady, paced, quick) for _, steady in earlier])
        now = _log_times(variant.steady, paced, quick)
        slowdown = float(np.expm1(np.median(now) - np.median(before)))
        noise = _STANDARD_ERRORS * np.hypot(_standard_error(before), _standard_error(now))
        limit = max(LEAST_SLOWDOWN, float(np.expm1(noise)))
        verdict = {"slowdown": slowdown, "limit": limit, "passed": slowdown <= limit}
        return Change.model_validate(known | verdict)

    def in_doubt(self, variant: Variant) -> bool:
        """Whether more timing is called for: it looks slower, or is too noisy to tell."""
        change = self.change(variant)
        if change is None or change.slowdown is None or change.limit is None:
            return False
        return change.slowdown > LEAST_SLOWDOWN / 2 or change.limit > LEAST_SLOWDOWN


def _log_times(steady: Steady, paced: bool, quick: bool) -> NDArray[np.float64]:
    paced = paced and len(steady.yardstick) == len(steady.seconds)
    seconds = steady.quickest if quick else steady.seconds
    return np.log(seconds) - (np.log(steady.yardstick) if paced else 0.0)


def _standard_error(values: NDArray[np.float64]) -> float:
    """Of the median, from the median absolute deviation, as for normal noise."""
    deviation = 1.4826 * np.median(np.abs(values - np.median(values)))
    return float(1.2533 * deviation / np.sqrt(len(values)))
