"""One split of a store, read a few times at a time as batches of columns."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import zarr
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.data.chunks import Chunks
from subgridbench.errors import UserError
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.physics.vertical import Columns, VerticalGrid
from subgridbench.tasks.definition import Task
from subgridbench.tasks.step import Batch

GRID_ARRAYS = ("a_mid", "b_mid", "a_interface", "b_interface")
PLACE_ARRAYS = ("latitude", "longitude", "area")
SAMPLES_PER_CHUNK = 4096


def times_per_chunk(columns: int) -> int:
    return max(1, SAMPLES_PER_CHUNK // columns)


@dataclass(frozen=True)
class Split:
    """Batches hold the scored columns alone, time by time, mirrored where the task says so."""

    name: str
    group: zarr.Group
    task: Task
    stored: Collection[str]
    time_step: float

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        return dict(self.group.arrays())

    def has(self, name: str) -> bool:
        return name in self._arrays

    def array(self, name: str) -> Any:
        if not self.has(name):
            raise UserError(
                f"The store has lost the array {self.name}/{name}. Copy it again, or rebuild it."
            )
        return self._arrays[name]

    @cached_property
    def _chunks(self) -> dict[str, Chunks]:
        return {}

    def _values(self, name: str, times: slice) -> NDArray[Any]:
        if name not in self._chunks:
            self._chunks[name] = Chunks(self.array(name))
        return self._chunks[name].read(times)

    @cached_property
    def seconds(self) -> NDArray[np.int64]:
        return np.asarray(self.array("time")[:])

    @cached_property
    def grid(self) -> VerticalGrid:
        return VerticalGrid.of(*(self.array(name)[:] for name in GRID_ARRAYS))

    @cached_property
    def scored(self) -> NDArray[np.intp]:
        """The positions of the columns that are trained on and scored."""
        if self.has("scored"):
            return np.flatnonzero(self.array("scored")[:])
        return np.arange(self.array("column").shape[0])

    @property
    def samples(self) -> int:
        return len(self.seconds) * len(self.scored)

    @property
    def moves(self) -> bool:
        """Whether the columns' places change with time."""
        return bool(self.array("latitude").ndim == 2)

    def spans(self) -> list[slice]:
        """The times of each chunk."""
        count, step = len(self.seconds), times_per_chunk(self.array("column").shape[0])
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    @cached_property
    def continues(self) -> NDArray[np.bool_]:
        """For each time, whether the next one is one step later and in the same place."""
        follows = np.append(np.diff(self.seconds) == round(self.time_step), False)
        if self.moves:
            for span in self.spans():
                both = slice(span.start, span.stop + 1)
                for name in ("latitude", "longitude"):
                    same = (np.diff(self.array(name)[both], axis=0) == 0).all(1)
                    follows[span.start : span.start + len(same)] &= same
        return follows

    @cached_property
    def _static(self) -> dict[str, NDArray[Any]]:
        names = [name for name in PLACE_ARRAYS if self.array(name).ndim == 1]
        return {n: self.array(n)[:] for n in (*names, "neighbours") if self.has(n)}

    def place(self, name: str, times: slice) -> NDArray[np.float32]:
        """Latitude, longitude or area, as (time, column) over all columns."""
        if name in self._static:
            return np.tile(self._static[name], (len(self.seconds[times]), 1))
        return self._values(name, times)

    def read(
        self,
        times: slice,
        names: Collection[str],
        stencil: Collection[str] = (),
        columns: NDArray[np.intp] | None = None,
    ) -> Batch:
        """The variables `names`, derived ones among them, and the 3x3 values of `stencil`."""
        chosen = self.scored if columns is None else columns
        pick = self._picker(chosen)
        derived = [name for name in names if name not in self.stored]
        needed = {*names, *stencil, self.task.surface_pressure}
        needed.update(need for name in derived for need in self.task.derived[name].needs)
        whole = {name: self._values(name, times) for name in self.stored if name in needed}
        fields = {name: pick(values) for name, values in whole.items()}
        latitude, area = (pick(self.place(name, times)) for name in ("latitude", "area"))
        surface_pressure = fields.get(
            self.task.surface_pressure, torch.full_like(area, REFERENCE_PRESSURE)
        )
        geometry = Columns(self.grid, self.time_step, surface_pressure, latitude, area)
        fields |= {name: self.task.derived[name].compute(fields, geometry) for name in derived}
        around = self._static["neighbours"][chosen] if stencil else chosen
        stencils = {
            name: torch.from_numpy(whole[name][:, around]).flatten(0, 1) for name in stencil
        }
        return mirrored(self.task, Batch(fields, stencils, geometry))

    def labels(self, times: slice, families: Sequence[str]) -> dict[str, NDArray[np.int8]]:
        pick = self._picker(self.scored)
        return {name: pick(self._values(f"regime_{name}", times)).numpy() for name in families}

    def batches(self, names: Collection[str], stencil: Collection[str] = ()) -> Iterator[Batch]:
        for span in self.spans():
            yield self.read(span, names, stencil)

    def even_sample(
        self, count: int, names: Collection[str], stencil: Collection[str] = (), chunks: int = 32
    ) -> Batch:
        """A fixed draw of up to `count` samples, from at most `chunks` spread over the split."""
        spans = evenly(self.spans(), chunks)
        sizes = [(span.stop - span.start) * len(self.scored) for span in spans]
        drawn = np.sort(np.random.RandomState(0).permutation(sum(sizes))[:count])
        # Filled in place: small pieces kept between the reads would pin each chunk's freed memory.
        first = self.read(slice(0, 1), names, stencil)
        sample = first.map(lambda values: values.new_empty(len(drawn), *values.shape[1:]))
        for span, start, size in zip(spans, np.cumsum([0, *sizes]), sizes, strict=False):
            low, high = np.searchsorted(drawn, [start, start + size])
            if low < high:
                rows = torch.from_numpy(drawn[low:high] - start)
                chunk = self.read(span, names, stencil).tensors()
                for values, into in zip(chunk, sample.tensors(), strict=True):
                    torch.index_select(values, 0, rows, out=into[low:high])
                del chunk
        return sample

    def _picker(self, chosen: NDArray[np.intp]) -> Callable[[NDArray[Any]], Tensor]:
        everything = np.array_equal(chosen, np.arange(self.array("column").shape[0]))
        return lambda values: torch.from_numpy(
            np.ascontiguousarray(values if everything else values[:, chosen])
        ).flatten(0, 1)


def evenly(items: Sequence[Any], most: int) -> list[Any]:
    """At most `most` of the items, evenly spaced."""
    positions = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[position] for position in positions]


def mirror_sign(values: Tensor, latitude: Tensor) -> Tensor:
    """`values`, whose first axis is the column, with the sign changed in the south."""
    return torch.where((latitude < 0).reshape(-1, *[1] * (values.ndim - 1)), -values, values)


def mirrored(task: Task, batch: Batch) -> Batch:
    """The batch as a model sees it, if the task flips the south."""
    if not task.mirrored:
        return batch
    latitude = batch.columns.latitude
    stencils = {
        name: torch.where(
            (latitude < 0).reshape(-1, *[1] * (values.ndim - 1)), values.flip(1), values
        )
        for name, values in batch.stencils.items()
    }
    fields = dict(batch.fields)
    for group in (fields, stencils):
        for name in set(task.mirrored) & set(group):
            group[name] = mirror_sign(group[name], latitude)
    return replace(batch, fields=fields, stencils=stencils)
