"""Batches for training, drawn through a shuffle buffer of bounded size."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.data.split import Split, evenly
from subgridbench.tasks.step import Batch

Window = list[Batch]
"""The same columns at consecutive times."""

CONTINUES = "continues"
"""A field of windows that may span gaps: whether the next time is one step on, in one place."""

_UNEVENNESS = 0.05
"""How far either end of a process's share may move, as a fraction of the share."""


@dataclass(frozen=True)
class Stream:
    """Windows of `length` times from a split. Only the last buffer that was read is kept."""

    split: Split
    names: Collection[str]
    stencil: Collection[str]
    length: int
    buffer_bytes: int
    gaps: bool = False
    """Whether a window may span a gap in time."""
    part: range | None = None
    """The windows to give, counted time by time and then by column. Other chunks are not read."""

    @cached_property
    def _starts(self) -> NDArray[np.bool_]:
        """For each time, whether a window starts there."""
        starts = np.ones(len(self.split.seconds), bool)
        joined = np.append(starts[1:], False) if self.gaps else self.split.continues
        for ahead in range(self.length - 1):
            starts &= np.roll(joined, -ahead)
        return starts

    @cached_property
    def _spans(self) -> list[slice]:
        return [span for span in self.split.spans() if self._numbers(span)]

    @cached_property
    def _before(self) -> NDArray[np.int64]:
        """The number of windows that start before each time."""
        return np.append(0, self._starts.cumsum()) * len(self.split.scored)

    def _numbers(self, span: slice) -> range:
        """Which of the windows that start in a chunk belong to this stream."""
        first, last = int(self._before[span.start]), int(self._before[span.stop])
        part = range(first, last) if self.part is None else self.part
        return range(max(first, part.start) - first, max(first, min(last, part.stop)) - first)

    def share(self, rank: int, ranks: int) -> "Stream":
        """What one of several processes reads. It ends with a chunk, if that costs little."""
        total = self.windows
        if ranks == 1 or total < 2 * ranks:
            return self
        edges = self._before[[*(span.start for span in self._spans), -1]]

        def bound(number: int) -> int:
            even = total * number // ranks
            nearest = int(edges[np.abs(edges - even).argmin()])
            return nearest if abs(nearest - even) <= _UNEVENNESS * total / ranks else even

        return replace(self, part=range(bound(rank), bound(rank + 1)))

    @property
    def windows(self) -> int:
        return self._count(self._spans)

    @property
    def all_windows(self) -> int:
        """Those of the whole split, whatever `part` is."""
        return int(self._before[-1])

    def _count(self, spans: Sequence[slice]) -> int:
        return sum(len(self._numbers(span)) for span in spans)

    @cached_property
    def _first(self) -> Batch:
        """The first chunk, which gives the shapes. It is kept, so that it is read only once."""
        return self._read(self._spans[0])

    def _times(self, span: slice) -> slice:
        return slice(span.start, min(span.stop + self.length - 1, len(self._starts)))

    def _read(self, span: slice) -> Batch:
        times = self._times(span)
        batch = self.split.read(times, self.names, self.stencil)
        if not self.gaps:
            return batch
        continues = self.split.continues[times].repeat(len(self.split.scored))
        return replace(batch, fields={**batch.fields, CONTINUES: torch.from_numpy(continues)})

    @cached_property
    def _spans_per_buffer(self) -> int:
        first, span = self._first, self._spans[0]
        size = sum(values.nbytes for values in (*first.fields.values(), *first.stencils.values()))
        times = span.stop - span.start + self.length - 1
        return max(1, self.buffer_bytes // (size * len(self.split.scored) // len(first) * times))

    def _buffers(self, spans: Sequence[slice]) -> list[list[slice]]:
        groups = np.array_split(
            np.arange(len(spans)), math.ceil(len(spans) / self._spans_per_buffer)
        )
        return [sorted((spans[i] for i in group), key=lambda s: s.start) for group in groups]

    @cached_property
    def _held(self) -> dict[tuple[int, ...], tuple[Batch, Tensor]]:
        return {}

    def _load(self, spans: Sequence[slice]) -> tuple[Batch, Tensor]:
        """The samples of some chunks, and the rows at which windows start."""
        key = tuple(span.start for span in spans)
        if key not in self._held:
            self._held.clear()
            columns, at, rows = len(self.split.scored), 0, []
            size = sum(times.stop - times.start for times in map(self._times, spans)) * columns
            # Filled part by part, since joining the parts would need the buffer's size twice.
            samples = self._first.map(lambda values: values.new_empty(size, *values.shape[1:]))
            for span in spans:
                part = self._first if span == self._spans[0] else self._read(span)
                for whole, values in zip(samples.tensors(), part.tensors(), strict=True):
                    whole[at : at + len(part)] = values
                starts, own = (
                    np.flatnonzero(self._starts[span].repeat(columns)),
                    self._numbers(span),
                )
                rows.append(at + starts[own.start : own.stop])
                at += len(part)
            self._held[key] = samples, torch.from_numpy(np.concatenate(rows))
        return self._held[key]

    def _window(self, spans: Sequence[slice], positions: NDArray[np.intp]) -> Window:
        samples, rows = self._load(spans)
        first, columns = rows[torch.from_numpy(positions)], len(self.split.scored)
        return [samples.rows(first + ahead * columns) for ahead in range(self.length)]

    def shuffled(self, batch_size: float, seed: int, skip: int = 0) -> Iterator[Window]:
        """Epoch after epoch, in an order that the seed alone decides, less the first `skip`."""
        own = [self.part.start % 2**32] if self.part else []
        for epoch in count():
            random = np.random.RandomState([seed, epoch, *own])
            order = [self._spans[i] for i in random.permutation(len(self._spans))]
            for spans in self._buffers(order):
                positions = random.permutation(self._count(spans))
                # Near-equal parts, as batch norm cannot train on a last batch of one.
                parts = np.array_split(positions, max(1, round(len(positions) / batch_size)))
                for part in parts[skip:]:
                    yield self._window(spans, part)
                skip = max(0, skip - len(parts))

    def once(self, batch_size: int, random: np.random.RandomState | None) -> Iterator[Window]:
        """Every window once, in batches of exactly that size but for the last."""
        if not self._spans:
            return
        order = np.arange if random is None else random.permutation
        left: Window = []
        for spans in self._buffers([self._spans[i] for i in order(len(self._spans))]):
            positions = order(self._count(spans))
            first = batch_size - (len(left[0]) if left else 0)
            for part in np.split(positions, range(first, len(positions), batch_size)):
                window = self._window(spans, part)
                if left:
                    window = [Batch.concatenate(pair) for pair in zip(left, window, strict=True)]
                left = window if len(window[0]) < batch_size else []
                if not left:
                    yield window
        if left:
            yield left

    def first_chunk(self) -> Batch:
        """Samples that cost no reading beyond what the stream does anyway."""
        return self._first

    def drawn(self, size: int, batch_size: int, seed: int) -> Iterator[Window]:
        """A fixed draw of exactly `size` windows, in time order. A small one skips most chunks."""
        fewest = min(map(len, map(self._numbers, self._spans[:-1] or self._spans)))
        spans = evenly(self._spans, max(256, 2 * math.ceil(size / fewest) + 2))
        total, passed, random = self._count(spans), 0, np.random.RandomState(seed)
        for group in self._buffers(spans):
            here = self._count(group)
            take = size * (passed + here) // total - size * passed // total
            positions, passed = np.sort(random.permutation(here)[:take]), passed + here
            for start in range(0, take, batch_size):
                yield self._window(group, positions[start : start + batch_size])

    def fixed(self, batch_size: int, most: int) -> Iterator[Window]:
        """The same even draw of at most about `most` windows, every time."""
        spans = evenly(self._spans, 32)
        share, random = min(1.0, most / self._count(spans)), np.random.RandomState(0)
        for group in self._buffers(spans):
            total = self._count(group)
            positions = np.sort(random.permutation(total)[: math.ceil(share * total)])
            for start in range(0, len(positions), batch_size):
                yield self._window(group, positions[start : start + batch_size])
