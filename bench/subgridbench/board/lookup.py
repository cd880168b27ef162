"""Finding results by whatever names them: a file, a download of the site, or an entry's name."""

import csv
import io
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from subgridbench.board.entry import Entry
from subgridbench.board.standings import Row, load_board
from subgridbench.data.metadata import card_names
from subgridbench.data.store import open_store
from subgridbench.documents import MAX_JSON_BYTES, parse_json, read_text, validate
from subgridbench.errors import UserError, listing, unknown
from subgridbench.results.result import Result


@dataclass(frozen=True)
class Found:
    entry: Entry
    """A bare result gets one with an empty card."""
    origin: str
    """The file's path, or the entry's id."""
    flag: str | None = None
    """Why the board suspects that it has learned the test set."""

    @property
    def result(self) -> Result:
        return self.entry.result


class Lookup:
    """`data` says which dataset's entries a name means. By default it is that of the files."""

    def __init__(self, root: Path | None = None, data: str | None = None) -> None:
        self._root, self._data = root, data

    @cached_property
    def _rows(self) -> list[Row]:
        return [row for table in load_board(self._root).tables for row in table.rows]

    def all(self, names: Sequence[str]) -> list[Found]:
        files = {name: self._in_file(Path(name)) for name in names if Path(name).is_file()}
        known = [each.result.dataset.name for own in files.values() for each in own]
        known += [n.split("/")[0] for n in names if n not in files and n.count("/") == 2]
        return [
            each for name in names for each in files.get(name) or [self._named(name, known[:1])]
        ]

    def _in_file(self, path: Path) -> list[Found]:
        text = read_text(path, MAX_JSON_BYTES)
        if path.suffix.lower() == ".csv":
            return self._in_table(list(csv.DictReader(io.StringIO(text))), path)
        data = parse_json(text, path)
        if isinstance(data, dict) and "entries" in data:
            return self._in_table(data["entries"], path)
        if isinstance(data, dict) and "result" in data:
            return [Found(validate(data, Entry, path), str(path))]
        result = validate(data, Result, path)
        return [Found(Entry.model_construct(name=result.model.name, result=result), str(path))]

    def _in_table(self, records: Any, path: Path) -> list[Found]:
        """A downloaded table has only the headline numbers, so the rest comes from the board."""
        listed = isinstance(records, list) and all(isinstance(each, dict) for each in records)
        if not (listed and records and all("id" in each and "sha256" in each for each in records)):
            raise UserError(f"{path} is not a table from the site. Download its JSON or CSV again.")
        rows = {(row.id, row.summary.model_sha256): row for row in self._rows}
        keys = [(str(each["id"]), str(each["sha256"])) for each in records]
        if lost := [key[0] for key in keys if key not in rows]:
            raise UserError(
                f"{path} lists models that this board lacks: {listing(lost, 3)}. Give their board "
                "with --board, or download each entry from its own page."
            )
        return [_of_row(rows[key]) for key in keys]

    def _named(self, name: str, datasets: list[str]) -> Found:
        if name.lower().endswith((".json", ".csv")) or Path(name).is_absolute():
            raise UserError(
                f"{name} is not a result file. Make one with "
                "`subgridbench evaluate MODEL --data DATA --out FILE`."
            )
        if self._data is not None:
            is_name = self._data in (*card_names(), *(r.summary.dataset.name for r in self._rows))
            datasets = [self._data if is_name else open_store(self._data).metadata.name]
        whole, wanted = any(row.id == name for row in self._rows), name.casefold()
        rows = [
            r for r in self._rows if whole or not datasets or r.summary.dataset.name in datasets
        ]
        if not rows:
            raise UserError(
                f"{name} is not a file, and the board has no entry on {listing(datasets)}. Give a "
                "result file, or another board with --board."
            )
        found = [
            row
            for row in rows
            if f"/{row.id}".endswith(f"/{wanted}") or row.summary.name.casefold() == wanted
        ]
        if not found:
            raise unknown("result file or entry", name, sorted({row.slug for row in rows}))
        if len(among := dict.fromkeys(row.summary.dataset.name for row in found)) > 1:
            raise UserError(f"{name} has entries on {listing(among)}. Choose one with --data.")
        return _of_row(found[0])  # a dataset's default track comes first


def _of_row(row: Row) -> Found:
    return Found(row.entry, row.id, row.flag)


def labels_of(found: Sequence[Found]) -> list[str]:
    """The names. Those that repeat gain the track, the seed, the file's name or else a number."""

    def seed(each: Found) -> str:
        trained, count = each.result.model.trained, len(each.result.seeds)
        return f"{count} seeds" if count else f"seed {trained.seed}" if trained else "no seed"

    marks: list[Callable[[Found], str]] = [
        lambda each: each.entry.track,
        seed,
        lambda each: Path(each.origin).stem,
        lambda each: each.origin,
    ]
    labels = [each.entry.name for each in found]
    for name in (name for name, count in Counter(labels).items() if count > 1):
        places = [n for n, each in enumerate(found) if each.entry.name == name]
        options = [[mark(found[n]) for n in places] for mark in marks]
        numbers = [str(n + 1) for n in range(len(places))]
        distinct = next((own for own in options if len(set(own)) == len(own)), numbers)
        for n, mark in zip(places, distinct, strict=True):
            labels[n] = f"{name} ({mark})"
    return labels
