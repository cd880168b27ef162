"""Writing a store: atomic, resumable, and one chunk of times in memory at once."""

import hashlib
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from subgridbench import cluster
from subgridbench.atomic import atomic_file, staged_folder
from subgridbench.data.calendars import to_seconds, to_text
from subgridbench.data.fingerprint import fingerprint, split_digest, time_digests
from subgridbench.data.layout import Layout
from subgridbench.data.metadata import SPLITS, Description, Metadata
from subgridbench.data.overlap import overlap_warnings
from subgridbench.data.source import PLACES, Source, clean, top_first
from subgridbench.data.split import Split
from subgridbench.data.statistics import regime_definitions, regime_labels, variable_statistics
from subgridbench.data.store import Store, open_store
from subgridbench.errors import TransferError, UserError, listing, unknown
from subgridbench.progress import progress
from subgridbench.tasks import get_task


def write_store(
    source: Source,
    path: Path,
    *,
    like: Store | None = None,
    expect: str | None = None,
    overwrite: bool = False,
    compact: bool = False,
) -> Store:
    """Write `source` at `path`.

    `like` lends its statistics, regime definitions and block length, so that scores mean the same
    on both. `expect` is a fingerprint that the values must have. `compact` compresses harder.
    """
    description = _describe(source, like)
    seconds, calendar = _times(source)
    identity = f"{source.key}{description.model_dump_json()}{source.grid}{compact}".encode()
    identity += b"".join(name.encode() + times.tobytes() for name, times in seconds.items())
    key = source.key and hashlib.sha256(identity).hexdigest()
    with staged_folder(path, marker="zarr.json", key=key, overwrite=overwrite) as (folder, scratch):
        if source.prepare is not None:
            source.prepare()
        root = zarr.open_group(folder, mode="a", zarr_format=3, use_consolidated=False)
        splits, digests = {}, {}
        for name in seconds:
            layout = Layout(root.require_group(name), compact)
            writer = _SplitWriter(source, name, layout, seconds[name], calendar, scratch)
            splits[name], digests[name] = writer.write()
        found = fingerprint(description.task, description.time_step, calendar, digests)
        if expect not in (None, found):
            raise UserError(
                f"The source's values are not those of {description.name}: their fingerprint is "
                f"{found[:12]}, and the card's {str(expect)[:12]}. Fetch the files again, or make "
                "a dataset of your own from them with `subgridbench data import`."
            )
        _check_splits(splits)
        metadata = _summarise(description, splits, like, found, calendar)
        for split in splits.values():
            _write_labels(split, Layout(split.group, compact), metadata)
        root.attrs.put({"Conventions": "CF-1.11"} | metadata.model_dump(exclude_none=True))
        with warnings.catch_warnings():  # that Zarr v3 has no standard for it yet
            warnings.simplefilter("ignore", UserWarning)
            zarr.consolidate_metadata(folder)
    return open_store(path)


def _describe(source: Source, like: Store | None) -> Description:
    description = source.description
    if like is None:
        return description
    if like.metadata.task != description.task:
        raise UserError(
            f"{like.label} is a {like.metadata.task} dataset, and this source is "
            f"{description.task}. Give --like a {description.task} dataset."
        )
    if not like.grid.matches(top_first(source.grid)[0]):
        raise UserError(
            f"The source's {source.grid.levels} levels are not the {like.grid.levels} levels of "
            f"{like.label}. Give --like a dataset on the same levels."
        )
    general = {family.name for family in like.task.regimes if family.definition is not None}
    regimes = {name: each for name, each in description.regimes.items() if name not in general}
    regimes |= {name: each for name, each in like.metadata.regimes.items() if name in general}
    lent = {"regimes": regimes, "block_days": like.metadata.block_days}
    return description.model_copy(update=lent)


def _times(source: Source) -> tuple[dict[str, NDArray[np.int64]], str]:
    for name in set(source.splits) - set(SPLITS):
        raise unknown("split", name, SPLITS)
    if "test" not in source.splits:
        raise UserError("A dataset needs a test split. Give it one.")
    seconds, calendars = {}, set()
    for name in (name for name in SPLITS if name in source.splits):
        if not len(source.splits[name].times):
            raise UserError(f"The {name} split has no times. Give the source more of them.")
        seconds[name], calendar = to_seconds(source.splits[name].times)
        calendars.add(calendar)
        for row in np.flatnonzero(np.diff(seconds[name]) <= 0):
            raise UserError(
                f"The time {to_text(seconds[name][row + 1], calendar)} is repeated or out of order "
                f"in the {name} split. Give each time once."
            )
    if len(calendars) > 1:
        raise UserError(f"The source mixes the calendars {listing(calendars)}. Use one.")
    return seconds, calendars.pop()


@dataclass(frozen=True)
class _SplitWriter:
    source: Source
    name: str
    layout: Layout
    seconds: NDArray[np.int64]
    calendar: str
    scratch: Path

    def write(self) -> tuple[Split, str]:
        """Write the chunks that an earlier run has not, and return the split and its digest."""
        description = self.source.description
        task, grid = get_task(description.task), top_first(self.source.grid)[0]
        block, first = self._read(slice(0, 1))
        stored = [name for name in first if name not in PLACES]
        if not set(stored) & set(task.targets):
            raise UserError(f"The source has no {task.name} target. Add {listing(task.targets)}.")
        if grid.follows_surface and task.surface_pressure not in stored:
            raise UserError(
                "The source has hybrid or sigma levels, so it needs a surface pressure. Add a "
                f"variable named {task.surface_pressure}."
            )
        # Workers finish chunks in any order, and creating the arrays again would empty them.
        if not any(self.scratch.glob(f"{self.name}-*")):
            self.layout.create(task, grid, self.seconds, self.calendar, block, first)
        split = Split(self.name, self.layout.group, task, stored, description.time_step)
        left = [span for span in split.spans() if not self._receipt(span.start).exists()]
        done = len(self.seconds) - sum(span.stop - span.start for span in left)
        with progress(f"writing {self.name}", len(self.seconds), done) as advance:
            for count in cluster.each(partial(self._write_chunk, first=first), left):
                advance(count)
        receipts = (self._receipt(span.start).read_bytes() for span in split.spans())
        return split, split_digest(split, receipts)

    def _receipt(self, start: int) -> Path:
        """Holds a chunk's digests, and exists once the chunk is written."""
        return self.scratch / f"{self.name}-{start}"

    def _when(self, row: int) -> str:
        return to_text(self.seconds[row], self.calendar)

    def _read(self, span: slice) -> tuple[xr.Dataset, dict[str, NDArray[np.float32]]]:
        block = self.source.splits[self.name].read(span)
        grid, flipped = top_first(self.source.grid)
        task = get_task(self.source.description.task)
        return block, clean(block, task, grid.levels, flipped, lambda i: self._when(span.start + i))

    def _write_chunk(self, span: slice, first: dict[str, NDArray[np.float32]]) -> int:
        if not self.scratch.is_dir():
            raise TransferError(
                f"{self.scratch.parent} is gone, or a worker does not see it. Write to a file "
                "system that all workers share."
            )
        _, arrays = self._read(span)
        for name in sorted({*first, *arrays}):
            old, new = first.get(name), arrays.get(name)
            if old is None or new is None or not _fits(new, old, span):
                raise UserError(
                    f"{name} at {self._when(span.start)} differs in presence, shape or place from "
                    f"that at {self._when(0)}. All times need the same variables and columns."
                )
            if new.ndim > 1:
                self.layout.write(name, span, new)
        with atomic_file(self._receipt(span.start)) as receipt:
            receipt.write_bytes(time_digests(arrays))
        return span.stop - span.start


def _fits(new: NDArray[np.float32], first: NDArray[np.float32], span: slice) -> bool:
    if first.ndim == 1:
        return np.array_equal(new, first)
    return new.shape == (span.stop - span.start, *first.shape[1:])


def _check_splits(splits: dict[str, Split]) -> None:
    for one, other in combinations(splits.values(), 2):
        if differing := set(one.stored) ^ set(other.stored):
            raise UserError(
                f"Only one of {one.name} and {other.name} has {listing(sorted(differing))}. "
                "Every split needs the same variables."
            )
        if {one.name, other.name} == {"test", "rollout"}:
            continue
        for second in np.intersect1d(one.seconds, other.seconds)[:1]:
            if _places(one, second) & _places(other, second):
                raise UserError(
                    f"The {one.name} and {other.name} splits share samples. "
                    "Give them different times or different columns."
                )


def _places(split: Split, second: int) -> set[tuple[float, float]]:
    row = int(np.searchsorted(split.seconds, second))
    at = [split.place(n, slice(row, row + 1))[0, split.scored] for n in ("latitude", "longitude")]
    return set(zip(*at, strict=True))


def _summarise(
    description: Description,
    splits: dict[str, Split],
    like: Store | None,
    found: str,
    calendar: str,
) -> Metadata:
    basis = splits.get("train", splits["test"])
    available = basis.task.available(basis.stored)
    regimes, notes = regime_definitions(basis, description.regimes)
    cautions = list(description.warnings)
    if like is not None:
        cautions += overlap_warnings(splits["test"], calendar, description, like)
        origin, lent = like.metadata.name, like.metadata.statistics
        own = {} if set(available) <= set(lent) else variable_statistics(basis)
        statistics = {name: lent.get(name) or own[name] for name in available}
    else:
        origin, statistics = basis.name, variable_statistics(basis)
        if origin != "train":
            cautions.append("With no training split, statistics and thresholds come from test.")
    for name in basis.task.targets:
        if name in statistics and not any(statistics[name].std):
            notes.append(f"{name} has no variance in {origin}.")
    return Metadata(
        **description.model_dump(exclude={"regimes", "notes", "warnings"}),
        notes=list(dict.fromkeys([*description.notes, *notes])),
        warnings=cautions,
        regimes=regimes,
        fingerprint=found,
        calendar=calendar,
        variables=list(basis.stored),
        splits=list(splits),
        statistics=statistics,
        statistics_from=origin,
    )


def _write_labels(split: Split, layout: Layout, metadata: Metadata) -> None:
    for family, definition in metadata.regimes.items():
        layout.create_labels(family, definition)

    def write(span: slice) -> int:
        for family, labels in regime_labels(split, span, metadata.regimes).items():
            layout.write(f"regime_{family}", span, labels)
        return span.stop - span.start

    with progress(f"regimes of {split.name}", len(split.seconds)) as advance:
        for count in cluster.each(write, split.spans()):
            advance(count)
