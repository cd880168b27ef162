"""Training statistics and regime definitions, from one streamed pass over a split."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from subgridbench import cluster
from subgridbench.data.metadata import VariableStatistics
from subgridbench.data.split import Split
from subgridbench.physics.histogram import histogram, percentile
from subgridbench.progress import progress
from subgridbench.tasks.regimes import RegimeDefinition, RegimeFamily
from subgridbench.tasks.step import Batch

MAX_REGIME_SAMPLES = 500_000


@dataclass(frozen=True)
class _Sums:
    """Moments about the first sample, so that a constant level has exactly no variance."""

    origin: NDArray[np.float64]
    count: int
    first: NDArray[np.float64]
    second: NDArray[np.float64]
    low: NDArray[np.float32]
    high: NDArray[np.float32]
    sign: NDArray[np.float64]
    magnitudes: NDArray[np.int64]
    """Like `sign`, empty unless the variable is a signed target."""

    @classmethod
    def of(cls, values: NDArray[np.float32], origin: NDArray[np.float64], signed: bool) -> "_Sums":
        shifted = values - origin
        return cls(
            origin,
            len(values),
            shifted.sum(0),
            np.einsum("ij,ij->j", shifted, shifted),
            values.min(0),
            values.max(0),
            np.sign(values).sum(0, dtype=np.float64) if signed else np.empty(0),
            histogram(values) if signed else np.empty(0, np.int64),
        )

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.origin,
            self.count + other.count,
            self.first + other.first,
            self.second + other.second,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.sign + other.sign,
            self.magnitudes + other.magnitudes,
        )

    def finish(self) -> VariableStatistics:
        mean = self.first / self.count
        statistics = VariableStatistics(
            mean=(self.origin + mean).tolist(),
            std=np.sqrt(np.maximum(self.second / self.count - mean**2, 0)).tolist(),
            min=self.low.tolist(),
            max=self.high.tolist(),
        )
        if self.magnitudes.size:
            statistics.positive_is_commoner = (self.sign > 0).tolist()
            statistics.largest_threshold = percentile(self.magnitudes, 0.95)
        return statistics


def variable_statistics(split: Split) -> dict[str, VariableStatistics]:
    task, names = split.task, split.task.available(split.stored)
    signed = {name for name in task.targets if task.variables[name].signed}

    def tables(span: slice) -> dict[str, NDArray[np.float32]]:
        batch = split.read(span, names)
        return {name: batch.fields[name].reshape(len(batch), -1).numpy() for name in names}

    origins = {name: values[0].astype(np.float64) for name, values in tables(slice(0, 1)).items()}

    def summed(span: slice) -> dict[str, _Sums]:
        return {n: _Sums.of(values, origins[n], n in signed) for n, values in tables(span).items()}

    sums: dict[str, _Sums] = {}
    with progress(f"statistics of {split.name}", split.samples) as advance:
        for part in cluster.each(summed, split.spans()):
            sums = {name: sums[name] + part[name] for name in sums} or part
            advance(part[names[0]].count)
    return {name: total.finish() for name, total in sums.items()}


def regime_features(family: RegimeFamily, batch: Batch) -> NDArray[np.float64]:
    precise = batch.map(lambda values: values.double())
    return family.features(precise.fields, precise.columns).double().numpy()


def _features_at(split: Split, family: RegimeFamily, times: slice) -> NDArray[np.float64]:
    return regime_features(family, split.read(times, family.needs))


def regime_definitions(
    split: Split, given: Mapping[str, RegimeDefinition]
) -> tuple[dict[str, RegimeDefinition], list[str]]:
    """The definition of each family that the data allows, and a note on each that it does not.

    Only a training split is learned from.
    """
    available = split.task.available(split.stored)
    definitions, notes = {}, []
    for family in split.task.regimes:
        if missing := [name for name in family.needs if name not in available]:
            notes.append(f"No '{family.name}' regimes: they need {', '.join(missing)}.")
        elif family.name in given:
            definitions[family.name] = given[family.name]
        elif family.definition is None:
            continue
        elif isinstance(family.definition, RegimeDefinition):
            definitions[family.name] = family.definition
        elif split.name != "train":
            notes.append(f"No '{family.name}' regimes: they are learned from a training split.")
        else:
            share, random = MAX_REGIME_SAMPLES / split.samples, np.random.RandomState(0)
            features = [
                values[random.random_sample(len(values)) < share]
                for values in cluster.each(partial(_features_at, split, family), split.spans())
            ]
            definitions[family.name] = family.definition(np.concatenate(features))
    return definitions, notes


def regime_labels(
    split: Split, times: slice, definitions: Mapping[str, RegimeDefinition]
) -> dict[str, NDArray[np.int8]]:
    """Labels as (time, column) over all columns, with -1 for those not scored."""
    labels = {}
    for family in split.task.regimes:
        if family.name in definitions:
            features = _features_at(split, family, times)
            table = np.full((times.stop - times.start, split.array("column").shape[0]), -1, np.int8)
            table[:, split.scored] = (
                definitions[family.name].assign(features).reshape(len(table), -1)
            )
            labels[family.name] = table
    return labels
