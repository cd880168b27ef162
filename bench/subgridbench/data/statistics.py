"""Training statistics and regime definitions, from one streamed pass over a split."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from subgridbench.data.metadata import VariableStatistics
from subgridbench.data.split import Split
from subgridbench.physics.histogram import histogram, percentile
from subgridbench.progress import progress
from subgridbench.tasks.regimes import RegimeDefinition, RegimeFamily
from subgridbench.tasks.step import Batch

MAX_REGIME_SAMPLES = 500_000


@dataclass
class _Sums:
    """Moments about the first sample, so that a constant level has exactly no variance."""

    signed: bool
    origin: NDArray[np.float64]

    def __post_init__(self) -> None:
        self.count = 0
        self.first, self.second, self.sign = np.zeros((3, len(self.origin)))
        self.low, self.high = self.origin, self.origin
        self.magnitudes = histogram(np.empty(0)) if self.signed else None

    def add(self, values: NDArray[np.float32]) -> None:
        shifted = values - self.origin
        self.count += len(values)
        self.first += shifted.sum(0)
        self.second += np.einsum("ij,ij->j", shifted, shifted)
        self.low = np.minimum(self.low, values.min(0))
        self.high = np.maximum(self.high, values.max(0))
        if self.magnitudes is not None:
            self.sign += np.sign(values).sum(0, dtype=np.float64)
            self.magnitudes += histogram(values)

    def finish(self) -> VariableStatistics:
        mean = self.first / self.count
        statistics = VariableStatistics(
            mean=(self.origin + mean).tolist(),
            std=np.sqrt(np.maximum(self.second / self.count - mean**2, 0)).tolist(),
            min=self.low.tolist(),
            max=self.high.tolist(),
        )
        if self.magnitudes is not None:
            statistics.positive_is_commoner = (self.sign > 0).tolist()
            statistics.largest_threshold = percentile(self.magnitudes, 0.95)
        return statistics


def variable_statistics(split: Split) -> dict[str, VariableStatistics]:
    task, names = split.task, split.task.available(split.stored)
    sums: dict[str, _Sums] = {}
    with progress(f"statistics of {split.name}", split.samples) as advance:
        for batch in split.batches(names):
            for name in names:
                values = batch.fields[name].reshape(len(batch), -1).numpy()
                if name not in sums:
                    signed = name in task.targets and task.variables[name].signed
                    sums[name] = _Sums(signed, values[0].astype(np.float64))
                sums[name].add(values)
            advance(len(batch))
    return {name: total.finish() for name, total in sums.items()}


def regime_features(family: RegimeFamily, batch: Batch) -> NDArray[np.float64]:
    precise = batch.map(lambda values: values.double())
    return family.features(precise.fields, precise.columns).double().numpy()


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
        elif isinstance(family.definition, RegimeDefinition):
            definitions[family.name] = family.definition
        elif split.name != "train":
            notes.append(f"No '{family.name}' regimes: they are learned from a training split.")
        else:
            share, random = MAX_REGIME_SAMPLES / split.samples, np.random.RandomState(0)
            features = [
                regime_features(family, batch)[random.random_sample(len(batch)) < share]
                for batch in split.batches(family.needs)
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
            features = regime_features(family, split.read(times, family.needs))
            table = np.full((times.stop - times.start, split.array("column").shape[0]), -1, np.int8)
            table[:, split.scored] = (
                definitions[family.name].assign(features).reshape(len(table), -1)
            )
            labels[family.name] = table
    return labels
