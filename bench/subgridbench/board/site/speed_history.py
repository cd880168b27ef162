"""Every timing that the site shows: the records of `speed --record`, and the entries' own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from subgridbench.board.site.summary import machine_label
from subgridbench.board.standings import Row
from subgridbench.results.result import Result
from subgridbench.results.sections import DatasetSection, Speed
from subgridbench.speed.history import own_history, read_history
from subgridbench.speed.report import SpeedReport, TimedData

HISTORY = "speed"


@dataclass(frozen=True)
class Timed:
    """What the history needs of an entry."""

    row: Row
    name: str
    """The model's own, which the entry's may differ from."""
    size: str | None
    hashes: frozenset[str]
    speed: Speed | None

    @classmethod
    def of(cls, row: Row, result: Result) -> "Timed":
        model = result.model
        hashes = frozenset([model.sha256, *(seed.sha256 for seed in result.seeds)])
        size = model.trained.size if model.trained else None
        return cls(row, model.name, size, hashes, result.speed)

    def likeness(self, record: SpeedReport) -> tuple[bool, bool, bool] | None:
        """How well it fits a record on its dataset and track. None if it is another model."""
        model, summary = record.model, self.row.summary
        same, named = model.sha256 in self.hashes, model.name == summary.name
        if not (same or named or model.name == self.name):
            return None
        return same, model.size == self.size, named


def speed_history(
    roots: Sequence[Path], entries: Sequence[Timed], *, all_own: bool
) -> list[dict[str, Any]]:
    """Oldest first. Without `all_own`, the user's own records count only for these entries."""
    by_place: dict[tuple[str, str], list[Timed]] = {}
    for entry in entries:
        summary = entry.row.summary
        by_place.setdefault((summary.dataset.name, summary.track), []).append(entry)
    shared = [record for root in roots for record in read_history(root / HISTORY)]
    timings = [timing for entry in entries for timing in _of_entry(entry)]
    seen = set()
    for number, record in enumerate([*shared, *read_history(own_history())]):
        owner = _entry_of(record, by_place.get((record.dataset.name, record.dataset.track), []))
        text = record.model_dump_json()  # a record that was shared is still in the cache
        if text not in seen and (owner or all_own or number < len(shared)):
            timings += _of_record(record, owner)
        seen.add(text)
    return sorted(timings, key=lambda timing: timing["created"])


def _entry_of(record: SpeedReport, entries: Sequence[Timed]) -> Timed | None:
    """By its weights, and otherwise by its name and size. None if several fit alike."""
    fits = [(likeness, entry) for entry in entries if (likeness := entry.likeness(record))]
    best = max((likeness for likeness, _ in fits), default=None)
    found = [entry for likeness, entry in fits if likeness == best]
    return found[0] if len(found) == 1 else None


def _data(data: TimedData | DatasetSection, track: str) -> str:
    return f"{data.name}{' (simulated)' * data.simulated}, track {track}"


def _of_entry(entry: Timed) -> Iterator[dict[str, Any]]:
    summary, columns = entry.row.summary, entry.row.columns
    if (speed := entry.speed) and columns.columns_per_second:  # it has none if it was disturbed
        yield {
            "created": summary.created,
            "entry": entry.row.id,
            "model": summary.name,
            "size": entry.size,
            "data": _data(summary.dataset, summary.track),
            "machine": machine_label(speed.device, speed.hardware),
            "variant": f"eager fp32 at batch {speed.batch_size:,}",
            "columns_per_second": speed.columns_per_second,
            "quartiles": speed.quartiles,
            "reference_ratio": columns.reference_ratio,
            "faithful": None,
            "source": "entry",
            "sha256": summary.model_sha256[:12],
            "torch": speed.torch_version,
            "remarks": [],
        }


def _of_record(record: SpeedReport, entry: Timed | None) -> Iterator[dict[str, Any]]:
    machine, model, reference = record.machine, record.model, record.reference_columns_per_second
    host = f", with {machine.host}" * (machine.device != "cpu")
    other = entry is not None and model.sha256 not in entry.hashes
    for variant in record.variants:
        if rate := variant.on_device:
            remarks = {
                "This variant changes the model's skill.": variant.faithful is False,
                f"Some of it ran on the CPU: {', '.join(variant.on_cpu)}.": variant.on_cpu,
                "It has the entry's name, but other weights or code.": other,
            }
            yield {
                "created": record.created,
                "entry": entry and entry.row.id,
                "model": entry.row.summary.name if entry else model.name,
                "size": model.size,
                "data": _data(record.dataset, record.dataset.track),
                "machine": machine_label(machine.device, machine.hardware) + host,
                "variant": variant.label,
                "columns_per_second": rate.columns_per_second,
                "quartiles": rate.quartiles,
                "reference_ratio": reference and rate.columns_per_second / reference,
                "faithful": variant.faithful,
                "source": "record",
                "sha256": model.sha256[:12],
                "torch": machine.versions.get("torch"),
                "remarks": [*(text for text, holds in remarks.items() if holds), *record.warnings],
            }
