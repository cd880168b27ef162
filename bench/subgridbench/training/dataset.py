"""A split as a streaming torch dataset, for a training loop of the user's own."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, distributed
from torch.utils.data import IterableDataset, get_worker_info

from subgridbench.data.store import Data, open_store
from subgridbench.documents import validate
from subgridbench.errors import UserError, listing
from subgridbench.models.card import Normalisation
from subgridbench.models.normalise import Normaliser
from subgridbench.models.spec import Spec, flatten, spec_of
from subgridbench.physics.ensemble import fair_crps
from subgridbench.training.losses import target_weights
from subgridbench.training.stream import Stream, Window

MOST_ARRAY_BYTES = 2 << 30
_ROWS_AT_ONCE = 1024
_READERS = (32, 128)  # ranks on one machine, and workers of one rank

Sample = Tensor | dict[str, Tensor]


class TorchDataset(IterableDataset[tuple[Sample, Sample]]):
    """A split of a dataset as a stream of (inputs, targets), for your own training loop.

    It reads a few chunks at a time, so the split need not fit in memory. Each `DataLoader` worker
    and each process of a distributed run reads its own part of the split, and every process gets
    the same number of batches. When you have trained a model on it, call `save_model`.

    Args:
        data: The name of a dataset, or the path or URL of a store.
        split: "train", "val" or "test".
        track: The set of inputs that the model sees. By default it is the dataset's first.
        batch_size: Yield batches of this size, which is much faster than single samples. A
            `DataLoader` around it then needs `batch_size=None`.
        flat: Yield two tensors, with `spec.input_size` and `spec.output_size` values for each
            sample. Otherwise both are dicts of variables by name.
        normalise: False for physical units. It may also be the `normalisation` settings of
            model.yaml, such as `{"targets": "hu"}`.
        steps: Yield this many consecutive time steps of each column, along an axis that follows the
            batch's, to train a model with state.
        shuffle: By default only the train split is shuffled. Each pass has a new order.
        seed: Decides the order.
        buffer_megabytes: How much data each worker holds and shuffles at a time.
        rank: This process's number. By default it comes from `torch.distributed` or torchrun.
        world_size: The number of processes, which is needed with `rank`.

    Attributes:
        spec: The names, shapes and training statistics of the inputs and targets.
        normaliser: Converts between physical units and those of the samples. It is None if they are
            the same.

    Raises:
        UserError: If the dataset cannot be read, or lacks that split, track or consecutive steps.

    Examples:
        >>> train = sb.TorchDataset("aquaplanet-mini", batch_size=256, flat=True)
        >>> for inputs, targets in train:
        ...     loss = train.loss(network(inputs), targets)
    """

    spec: Spec
    normaliser: Normaliser | None

    def __init__(
        self,
        data: Data,
        split: str = "train",
        *,
        track: str | None = None,
        batch_size: int | None = None,
        flat: bool = False,
        normalise: bool | Mapping[str, Any] = True,
        steps: int | None = None,
        shuffle: bool | None = None,
        seed: int = 0,
        buffer_megabytes: int = 64,
        rank: int | None = None,
        world_size: int | None = None,
    ) -> None:
        counts = {"batch_size": batch_size, "steps": steps, "buffer_megabytes": buffer_megabytes}
        for name, value in counts.items():
            if value is not None and (not isinstance(value, int | np.integer) or value < 1):
                raise UserError(f"{name} is {value!r}. Give a whole number of 1 or more.")
        if not 0 <= seed < 2**32:
            raise UserError(f"The seed is {seed}. Give one from 0 to 2**32 - 1.")
        if (rank, world_size) != (None, None) and rank not in range(world_size or 0):
            raise UserError(
                f"The rank is {rank} and the world size {world_size}. Give both, with a rank from "
                "0 to one less than the world size, or neither."
            )
        store = open_store(data)
        self.location, self.split = store.location, store.split(split).name
        self.spec, self.normaliser = spec_of(store, store.track(track)), None
        if normalise is not False:
            given = {} if normalise is True else normalise
            self.normaliser = Normaliser(self.spec, validate(given, Normalisation, "`normalise`"))
        self.batch_size, self.flat, self.steps, self.seed = batch_size, flat, steps, seed
        self.shuffle = split == "train" if shuffle is None else shuffle
        self._buffer_bytes = buffer_megabytes << 20
        self._place = None if rank is None or world_size is None else (rank, world_size)
        self._passes = _shared_passes(0)
        self._streams: dict[object, Stream] = {}
        self._shares, self._units = self._loss_weights(target_weights(store))
        self._samples = self._stream().windows
        if not self._samples:
            raise UserError(
                f"The {split} split of {store.label} has no {steps} consecutive time steps. Lower "
                "`steps`, or use a dataset with a time series."
            )

    def set_epoch(self, epoch: int) -> None:
        """Give the next pass the order of this epoch, so that a resumed run repeats exactly.

        Later passes count on from it, with or without a `DataLoader`'s workers.
        """
        if not isinstance(epoch, int | np.integer) or not 0 <= epoch < 2**31:
            raise UserError(f"The epoch is {epoch!r}. Give a whole number of 0 or more.")
        rank, ranks = self._rank()
        (self._passes[rank % _READERS[0]] if ranks > 1 else self._passes).fill_(int(epoch))

    def loss(self, outputs: Sample, targets: Sample) -> Tensor:
        """The mean squared error, with variables and levels weighted as the skill weights them.

        Both arguments have the form and shape of this dataset's targets. `outputs` may also be one
        prediction for all samples, or have an axis of members in front. Predicting the training
        mean gives about 1, and a perfect prediction 0.
        """
        errors = self._errors(outputs, targets, ensemble=False)
        return (errors.square() * self._shares.to(errors.device)).sum(-1).mean()

    def crps(self, members: Sample, targets: Sample) -> Tensor:
        """The fair CRPS of an ensemble, in training standard deviations and weighted as `loss` is.

        `members` is like `targets`, with one more axis in front for two or more independent draws.
        Unlike a squared error, this loss teaches a network how far its draws should spread.
        """
        errors = self._errors(members, targets, ensemble=True)
        return (fair_crps(errors) * self._shares.to(errors.device)).sum(-1).mean()

    def _errors(self, outputs: Sample, targets: Sample, *, ensemble: bool) -> Tensor:
        """Flat, and in each variable's standard deviation. No sample meets another's truth."""
        predicted, true = self._flat(outputs, "outputs"), self._flat(targets, "targets")
        has_members = predicted.shape[1:] == true.shape
        alike = has_members or predicted.shape in (true.shape, true.shape[-1:])
        if not (has_members and len(predicted) > 1 if ensemble else alike):
            wanted = "That needs a first axis of 2 or more members, and then the targets' shape."
            advice = wanted if ensemble else "Give both the same shape."
            raise UserError(
                f"As flat tensors, the outputs have the shape {tuple(predicted.shape)} and the "
                f"targets {tuple(true.shape)}. {advice}"
            )
        return (predicted - true) * self._units.to(true.device)

    def _flat(self, values: Sample, what: str) -> Tensor:
        shapes, size = self.spec.targets, self.spec.output_size
        if isinstance(values, Tensor):
            if values.shape[-1:] != (size,):
                raise UserError(
                    f"The {what} have the shape {tuple(values.shape)}. Its last axis must hold "
                    f"the {size} values of a sample."
                )
            return values
        if missing := [n for n in shapes if not isinstance(values, Mapping) or n not in values]:
            raise UserError(
                f"The {what} lack {listing(missing)}. Give a dict of them, or a tensor."
            )
        found = {name: tuple(values[name].shape) for name in shapes}
        front = {found[name][: len(found[name]) - len(shape)] for name, shape in shapes.items()}
        if any(found[name] != (*first, *shapes[name]) for first in front for name in shapes):
            raise UserError(
                f"The {what} have the shapes {found}. Each must be the same leading axes, followed "
                f"by {self.spec.levels} levels for a profile and by nothing for a scalar."
            )
        return flatten(values, shapes)

    def arrays(self, samples: int | None = None) -> tuple[NDArray[Any], NDArray[Any]]:
        """The inputs and targets as two flat NumPy arrays, for scikit-learn or XGBoost.

        With `samples`, they are a fixed draw of that many from across the split. Without it they
        are the whole split, which may take up to 2 GiB.
        """
        if not self.flat:
            raise UserError("arrays() gives flat arrays. Make the TorchDataset with flat=True.")
        if samples is not None and samples < 1:
            raise UserError(f"samples is {samples}. Give 1 or more.")
        count, time = min(samples or self._samples, self._samples), [self.steps] * bool(self.steps)
        shapes: list[Any] = [
            (count, *time, n) for n in (self.spec.input_size, self.spec.output_size)
        ]
        size = 4 * sum(map(math.prod, shapes))
        if samples is None and size > MOST_ARRAY_BYTES:
            raise UserError(
                f"The {self.split} split would take {size / 2**30:,.1f} GiB as arrays. Ask for a "
                f"number of samples, as in arrays({count * MOST_ARRAY_BYTES // size})."
            )
        inputs, targets, start = np.empty(shapes[0], "f4"), np.empty(shapes[1], "f4"), 0
        for window in self._stream().drawn(count, _ROWS_AT_ONCE, self.seed):
            rows = slice(start, start := start + len(window[0]))
            inputs[rows], targets[rows] = self._pair(window)
        return inputs, targets

    def __len__(self) -> int:
        """The number of batches, or of samples, that this process gets in one pass."""
        return math.ceil(math.ceil(self._samples / self._rank()[1]) / (self.batch_size or 1))

    def __iter__(self) -> Iterator[tuple[Sample, Sample]]:
        (rank, ranks), info = self._rank(), get_worker_info()
        worker, workers = (info.id, info.num_workers) if info else (0, 1)
        # Every rank takes as many samples, or one would wait for ever for the others' gradients.
        size = math.ceil(self._samples / ranks)
        first = min(rank * size, self._samples - size)
        start, stop = (
            first + min(size, len(self) * n // workers * (self.batch_size or 1))
            for n in (worker, worker + 1)
        )
        passes = self._passes[rank % _READERS[0], worker % _READERS[1]]
        random = np.random.RandomState([self.seed, int(passes), 0, start % 2**32])
        passes += 1
        stream = self._stream(range(start, stop))
        rows = self.batch_size or _ROWS_AT_ONCE
        pairs = map(self._pair, stream.once(rows, random if self.shuffle else None))
        if self.batch_size:
            return pairs
        return (pair for batch in pairs for pair in zip(*map(_samples_of, batch), strict=True))

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker opens the store again, and cannot ask torch.distributed for its rank."""
        place = self._rank()
        return vars(self) | {"_streams": {}, "_place": place if place[1] > 1 else self._place}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _passes=_shared_passes(state["_passes"]))
        if "_units" not in state:  # pickled by an earlier release
            shares = target_weights(open_store(self.location))
            self._shares, self._units = self._loss_weights(shares)

    def _rank(self) -> tuple[int, int]:
        if self._place is not None:
            return self._place
        return process_place()

    def _stream(self, part: range | None = None) -> Stream:
        """The last one is kept, so that a part which fits in its buffer is read only once."""
        if (key := (os.getpid(), part)) not in self._streams:
            store, spec = open_store(self.location), self.spec
            names, stencil = [*spec.inputs, *spec.targets], store.stencil(spec.track)
            split, length = store.split(self.split), self.steps or 1
            self._streams = {
                key: Stream(split, names, stencil, length, self._buffer_bytes, part=part)
            }
        return self._streams[key]

    def _pair(self, window: Window) -> tuple[Any, Any]:
        def gathered(steps: list[Mapping[str, Tensor]], names: Mapping[str, Any]) -> Any:
            if not self.steps:
                return {name: steps[0][name] for name in names}
            return {name: torch.stack([step[name] for step in steps], 1) for name in names}

        spec = self.spec
        inputs = gathered([{**batch.fields, **batch.stencils} for batch in window], spec.inputs)
        targets = gathered([batch.fields for batch in window], spec.targets)
        if self.normaliser is not None:
            inputs = self.normaliser.normalise(inputs)
            targets = self.normaliser.normalise_targets(targets)
        if self.flat:
            return flatten(inputs, spec.inputs), flatten(targets, spec.targets)
        return inputs, targets

    def _loss_weights(self, shares: Mapping[str, float]) -> tuple[Tensor, Tensor]:
        """Each target value's share of a loss, and what puts its error in standard deviations."""
        spec, parts, units = self.spec, {}, {}
        for name, shape in spec.targets.items():
            mass = spec.layer_mass / spec.layer_mass.sum() if shape else torch.ones(())
            spread = spec.statistics[name].spread(spec.grid)
            parts[name] = shares.get(name, 0.0) * mass
            units[name] = torch.full_like(mass, 1 / spread if name in shares else 0.0)
        scale = 1.0 if self.normaliser is None else self.normaliser.output_scale
        return flatten(parts, spec.targets), flatten(units, spec.targets) * scale


def _shared_passes(passes: Tensor | int) -> Tensor:
    """The number of each reader's next pass, by rank and worker.

    A worker has a copy of the dataset, which is either new at each pass or never told of
    `set_epoch`. So the numbers are in memory that all copies share.
    """
    table = passes if isinstance(passes, Tensor) else torch.full(_READERS, passes, device="cpu")
    with suppress(RuntimeError):  # without shared memory, a DataLoader has no workers either
        table.share_memory_()
    return table


def process_place() -> tuple[int, int]:
    """This process's rank, and the number of processes in its distributed run."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    if "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return 0, 1


def _samples_of(batch: Sample) -> Iterator[Sample]:
    if isinstance(batch, Tensor):
        return iter(batch)
    return (dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True))
