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
        return [span for span in self.split.spans() if self._starts[span].any()]

    @property
    def windows(self) -> int:
        return self._count(self._spans)

    def _count(self, spans: Sequence[slice]) -> int:
        return sum(int(self._starts[span].sum()) for span in spans) * len(self.split.scored)

    @cached_property
    def _one_time(self) -> Batch:
        return self._read(slice(0, 1))

    def _read(self, times: slice) -> Batch:
        batch = self.split.read(times, self.names, self.stencil)
        if not self.gaps:
            return batch
        continues = self.split.continues[times].repeat(len(self.split.scored))
        return replace(batch, fields={**batch.fields, CONTINUES: torch.from_numpy(continues)})

    @cached_property
    def _spans_per_buffer(self) -> int:
        one = self._one_time
        size = sum(values.nbytes for values in (*one.fields.values(), *one.stencils.values()))
        times = self._spans[0].stop - self._spans[0].start + self.length - 1
        return max(1, self.buffer_bytes // (size * times))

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
            columns, count = len(self.split.scored), len(self._starts)
            reads = [slice(span.start, min(span.stop + self.length - 1, count)) for span in spans]
            starts = np.concatenate(
                [
                    np.pad(self._starts[span], (0, read.stop - span.stop))
                    for span, read in zip(spans, reads, strict=True)
                ]
            )
            # Filled part by part, since joining the parts would need the buffer's size twice.
            size, at = len(starts) * columns, 0
            samples = self._one_time.map(lambda values: values.new_empty(size, *values.shape[1:]))
            for read in reads:
                part = self._read(read)
                for whole, values in zip(samples.tensors(), part.tensors(), strict=True):
                    whole[at : at + len(part)] = values
                at += len(part)
            self._held[key] = samples, torch.from_numpy(np.flatnonzero(starts.repeat(columns)))
        return self._held[key]

    def _window(self, spans: Sequence[slice], positions: NDArray[np.intp]) -> Window:
        samples, rows = self._load(spans)
        first, columns = rows[torch.from_numpy(positions)], len(self.split.scored)
        return [samples.rows(first + ahead * columns) for ahead in range(self.length)]

    def shuffled(
        self, batch_size: int, seed: int, skip: int = 0, rank: int = 0, ranks: int = 1
    ) -> Iterator[Window]:
        """Epoch after epoch, in an order that the seed alone decides, less the first `skip`.

        Each of several processes gets its own share of every batch that is large enough to share.
        """
        for epoch in count():
            random = np.random.RandomState([seed, epoch])
            order = [self._spans[i] for i in random.permutation(len(self._spans))]
            for spans in self._buffers(order):
                positions = random.permutation(self._count(spans))
                # Near-equal parts, as batch norm cannot train on a last batch of one.
                parts = np.array_split(positions, max(1, round(len(positions) / batch_size)))
                for part in parts[skip:]:
                    yield self._window(spans, part[rank::ranks] if len(part) >= 2 * ranks else part)
                skip = max(0, skip - len(parts))

    def fixed(self, batch_size: int, most: int) -> Iterator[Window]:
        """The same even draw of at most about `most` windows, every time."""
        spans = evenly(self._spans, 32)
        share, random = min(1.0, most / self._count(spans)), np.random.RandomState(0)
        for group in self._buffers(spans):
            total = self._count(group)
            positions = np.sort(random.permutation(total)[: math.ceil(share * total)])
            for start in range(0, len(positions), batch_size):
                yield self._window(group, positions[start : start + batch_size])
