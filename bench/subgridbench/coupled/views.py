"""A dataset as a coupled model sees it, where the host can do more than the dataset allows.

A host makes the forcing and the earlier tendencies itself, and can do without some tendencies. So
it can run a model whose inputs and outputs are not exactly those of the stored samples.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench.data.metadata import VariableStatistics
from subgridbench.data.split import Split
from subgridbench.data.store import Store

Sums = Mapping[str, Mapping[str, float]]
"""Variables that are sums of stored ones, with the factor of each term."""

_SAMPLES = 2048


@dataclass(frozen=True)
class _SplitWithSums(Split):
    sums: Sums

    def _values(self, name: str, times: slice) -> NDArray[Any]:
        if name not in self.sums:
            return super()._values(name, times)
        terms = [factor * self._values(term, times) for term, factor in self.sums[name].items()]
        return np.asarray(sum(terms), np.float32)


@dataclass(frozen=True)
class _StoreWithSums(Store):
    sums: Sums

    @cached_property
    def _splits(self) -> dict[str, Split]:
        splits = Store(self.location, self.root, self.metadata)._splits
        return {
            name: _SplitWithSums(name, s.group, s.task, s.stored, s.time_step, self.sums)
            for name, s in splits.items()
        }


def with_sums(store: Store, sums: Sums) -> Store:
    """`store`, with these variables where it holds only their terms. Statistics are sampled."""
    metadata = store.metadata
    stored = set(metadata.variables)
    sums = {n: terms for n, terms in sums.items() if n not in stored and set(terms) <= stored}
    if not sums:
        return store
    metadata = metadata.model_copy(update={"variables": [*metadata.variables, *sums]})
    wide = _StoreWithSums(store.location, store.root, metadata, sums)
    sample = wide.split(metadata.splits[0]).even_sample(_SAMPLES, sums).fields
    statistics = {
        name: VariableStatistics(
            **{
                key: getattr(sample[name].double().numpy(), key)(0).ravel().tolist()
                for key in ("mean", "std", "min", "max")
            }
        )
        for name in sums
    }
    update = {"statistics": metadata.statistics | statistics}
    return replace(wide, metadata=metadata.model_copy(update=update))


def without(store: Store, targets: Collection[str]) -> Store:
    """`store`, as if it did not hold these targets."""
    if not targets:
        return store
    kept = [name for name in store.metadata.variables if name not in targets]
    return replace(store, metadata=store.metadata.model_copy(update={"variables": kept}))
