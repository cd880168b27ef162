"""Large tables of numbers with a `sample_id` column, in CSV or parquet, read as a stream."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from subgridbench.documents import encoding_of
from subgridbench.errors import UserError, describe, listing
from subgridbench.extras import optional
from subgridbench.locations import scratch_folder
from subgridbench.progress import notice

ID = "sample_id"
SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".pq")
MAX_LINE = 1 << 20  # a row of Kaggle's 925 columns has about 20,000 characters
MAX_ID = 50_000_000  # Kaggle's training file has 10,091,520 rows
_HEADER_WITHIN, _ROWS_AT_ONCE = 20, 1024
_NUMBERED = re.compile(r"(?:([a-z]+)_)?([0-9]{1,18})")

Block = tuple[list[str], NDArray[np.float64]]
"""Some rows' ids, and their values."""


def _plain(name: str) -> str:
    return re.sub(r"\s+", "_", name.strip().strip('"').strip().lower())


def _positions(path: Path, header: Sequence[str], names: Sequence[str]) -> list[int]:
    """Of the id and then of `names`, whatever their letter case."""
    found: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        found.setdefault(_plain(name), []).append(position)
    if missing := [name for name in (ID, *names) if name.lower() not in found]:
        raise UserError(
            f"{path} lacks {len(missing)} of the columns that are needed: {listing(missing, 4)}. "
            "Give a table with Kaggle's column names."
        )
    if twice := [name for name in (ID, *names) if len(found[name.lower()]) > 1]:
        raise UserError(f"{path} has the column {listing(twice, 3)} twice. Keep one.")
    return [found[name.lower()][0] for name in (ID, *names)]


def read_blocks(path: Path, names: Sequence[str]) -> Iterator[Block]:
    if not path.is_file():
        raise UserError(f"{path} is not a file. Check the path.")
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        yield from _parquet(path, names)
    elif start.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise UserError(f"{path} is compressed, or a workbook. Unpack it, or save it as CSV.")
    else:
        with path.open(encoding=encoding_of(start), errors="replace") as text:
            try:
                yield from _csv(path, _lines(path, text), names)
            except csv.Error as error:
                raise UserError(f"{path} is not CSV ({error}). Look for a stray quote.") from None


def _lines(path: Path, file: TextIO) -> Iterator[str]:
    while line := file.readline(MAX_LINE):
        if len(line) == MAX_LINE:
            raise UserError(f"{path} has a line over the limit of 1 MiB. Check that it is CSV.")
        yield line


def _header(path: Path, lines: Iterator[str]) -> tuple[list[str], str, int]:
    """The column names, the separator, and the number of their line."""
    for number, line in enumerate(islice(lines, _HEADER_WITHIN), start=1):
        for separator in ",;\t|":
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if len(cells) > 1 and ID in map(_plain, cells):
                return cells, separator, number
    raise UserError(
        f"{path} has no header with the column {ID} in its first {_HEADER_WITHIN} lines. Save it "
        "as UTF-8 CSV with Kaggle's column names."
    )


def _csv(path: Path, lines: Iterator[str], names: Sequence[str]) -> Iterator[Block]:
    header, separator, above = _header(path, lines)
    first, *positions = _positions(path, header, names)
    width = max(i for i, name in enumerate(header) if name.strip()) + 1
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    marks: set[str] = set()
    ids, rows = [], []
    for cells in reader:
        if not any(map(str.strip, cells)):
            continue
        where = f"{path}, line {above + reader.line_num}"
        if len(cells) < width or any(map(str.strip, cells[len(header) :])):
            raise UserError(
                f"{where}, has {len(cells)} cells, and the header {width}. The file may be cut "
                "short, or have commas inside its numbers: save it again."
            )
        values = [cells[position] for position in positions]
        joined = "".join(values)
        marks.update(mark for mark in ".," if mark in joined)
        if len(marks) > 1:
            raise UserError(
                f"{where}: numbers have both points and commas. Use one decimal mark, and no "
                "thousands separator."
            )
        ids.append(cells[first])
        rows.append(
            _numbers(
                [v.replace(",", ".") for v in values] if "," in marks else values, names, where
            )
        )
        if len(rows) == _ROWS_AT_ONCE:
            yield ids, np.stack(rows)
            ids, rows = [], []
    if rows:
        yield ids, np.stack(rows)


def _numbers(cells: list[str], names: Sequence[str], where: str) -> NDArray[np.float64]:
    """An empty cell is NaN, as pandas writes it."""
    try:
        return np.array(cells, np.float64)
    except ValueError:
        values = np.empty(len(cells))
    for position, cell in enumerate(cells):
        try:
            values[position] = float(cell.strip() or "nan")
        except ValueError:
            raise UserError(
                f"{where}: {names[position]} is '{cell[:40]}', which is not a number. Correct it."
            ) from None
    return values


def _parquet(path: Path, names: Sequence[str]) -> Iterator[Block]:
    parquet, arrow = optional("pyarrow.parquet", "parquet"), optional("pyarrow", "parquet")
    try:
        with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
            header = file.schema_arrow.names
            columns = [header[position] for position in _positions(path, header, names)]
            for batch in file.iter_batches(8 * _ROWS_AT_ONCE, columns=columns):
                ids, *values = (batch.column(name) for name in columns)
                numbers = [v.cast("float64").to_numpy(zero_copy_only=False) for v in values]
                yield list(map(str, ids.to_pylist())), np.stack(numbers, axis=1)
    except (arrow.ArrowException, OSError) as error:
        raise UserError(
            f"{path} cannot be read as a parquet table of numbers ({describe(error)}). "
            "Write it again."
        ) from None


@dataclass(frozen=True)
class Rows:
    """A table's values in a scratch file, to be read by the number in each row's id."""

    file: Path
    width: int
    prefix: str
    position: NDArray[np.int32]
    """In the file, for each number; -1 where there is no such row."""

    def has(self, numbers: NDArray[np.int64]) -> NDArray[np.bool_]:
        inside = numbers < len(self.position)
        return inside & (self.position[np.where(inside, numbers, 0)] >= 0)

    def label(self, number: int) -> str:
        return f"{self.prefix}_{number}".lstrip("_")

    def read(self, numbers: NDArray[np.int64]) -> NDArray[np.float32]:
        table = np.memmap(self.file, np.float32, "r").reshape(-1, self.width)
        return np.asarray(table[self.position[numbers]])


@contextmanager
def numbered_rows(paths: Sequence[Path], names: Sequence[str]) -> Iterator[Rows]:
    """Memory holds four bytes a row; the values go to the cache's disk."""
    position, count, prefixes = np.full(1, -1, np.int32), 0, set[str]()
    with scratch_folder() as scratch:
        with (scratch / "rows").open("wb") as file:
            for path in paths:
                notice(f"Reading {path}")
                for ids, values in read_blocks(path, names):
                    parsed = [_parse_id(path, text) for text in ids]
                    prefixes.update(prefix for prefix, _ in parsed)
                    if len(prefixes) > 1:
                        raise UserError(
                            f"{path} mixes ids of {listing(sorted(prefixes))}. Keep one kind."
                        )
                    if (needed := max(number for _, number in parsed) + 1) > len(position):
                        position = np.pad(position, (0, needed), constant_values=-1)
                    for text, (_, number) in zip(ids, parsed, strict=True):
                        if position[number] >= 0:
                            raise UserError(f"{path} repeats the {ID} {text}. Give each once.")
                        position[number], count = count, count + 1
                    with np.errstate(over="ignore"):
                        file.write(values.astype(np.float32).tobytes())
        if not count:
            raise UserError(f"{listing(paths)} has a header and no rows. Give the whole file.")
        yield Rows(scratch / "rows", len(names), prefixes.pop(), position)


def _parse_id(path: Path, text: Any) -> tuple[str, int]:
    match = _NUMBERED.fullmatch(text.strip().lower())
    if not match or int(match[2]) > MAX_ID:
        raise UserError(
            f"{path} has the {ID} '{text[:40]}'. Write ids such as train_0, up to {MAX_ID:,}."
        )
    return match[1] or "", int(match[2])
