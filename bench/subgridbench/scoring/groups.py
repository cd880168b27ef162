"""The groups that statistics are summed over: blocks of time, regimes and latitude bands."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from subgridbench.data.split import Split
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.physics.constants import DAY
from subgridbench.scoring.bootstrap import MAX_BLOCKS

BAND_DEGREES = 10
BANDS = 180 // BAND_DEGREES
BAND_CENTRES = [BAND_DEGREES * (band + 0.5) - 90 for band in range(BANDS)]


@dataclass(frozen=True)
class Membership:
    """The samples of one batch, sorted into runs that share a block, a band and every regime."""

    order: NDArray[np.intp]
    edges: NDArray[np.intp]
    """Where in `order` each run starts, and the last one ends."""
    groups: NDArray[np.intp]
    """(run, 1 + family): 0 for all samples, then the run's regime in each family."""
    rows: NDArray[np.intp]
    """The same, numbered through all blocks: block x the count of groups + group."""
    band: NDArray[np.intp]
    combination: NDArray[np.intp]
    """One number for the run's regimes in all families: see `Groups.combinations`."""


@dataclass(frozen=True)
class Groups:
    block_days: float
    block_of_time: NDArray[np.intp]
    regimes: list[tuple[str, str]]
    """The family and name of each group but the first, which is all samples."""

    @classmethod
    def of(cls, store: Store, split: Split) -> "Groups":
        days, elapsed = store.metadata.block_days, split.seconds - split.seconds[0]

        def blocks(days: float) -> NDArray[np.intp]:
            return np.unique(elapsed // max(1, round(days * DAY)), return_inverse=True)[1]

        # Longer blocks are as valid, and keep the sums and the result file bounded.
        while (count := blocks(days)[-1] + 1) > MAX_BLOCKS:
            days *= math.ceil(count / MAX_BLOCKS)
        families = store.metadata.regimes
        regimes = [(family, name) for family in families for name in families[family].names]
        return cls(days, blocks(days), regimes)

    @property
    def blocks(self) -> int:
        return int(self.block_of_time[-1]) + 1

    @property
    def count(self) -> int:
        return 1 + len(self.regimes)

    @cached_property
    def sizes(self) -> dict[str, int]:
        return dict(Counter(family for family, _ in self.regimes))

    @cached_property
    def combinations(self) -> NDArray[np.bool_]:
        """(group, combination): which choices of one regime from each family are in each group."""
        count = math.prod(self.sizes.values())
        labels = np.indices(list(self.sizes.values())).reshape(-1, count)
        own = (
            np.arange(size)[:, None] == row
            for size, row in zip(self.sizes.values(), labels, strict=True)
        )
        return np.concatenate([np.ones((1, count), bool), *own])

    def membership(
        self, times: slice, labels: Mapping[str, NDArray[np.int8]], latitude: NDArray[np.floating]
    ) -> Membership:
        block = self.block_of_time[times].astype(np.int8)
        block = block.repeat(len(latitude) // len(block))
        band = np.floor((latitude + 90) / BAND_DEGREES).astype(np.int8).clip(0, BANDS - 1)
        keys = np.stack([band, *(labels[family] for family in self.sizes), block])
        order = np.lexsort(keys)
        keys = keys.take(order, axis=1)
        starts = np.flatnonzero(np.append(True, (keys[:, 1:] != keys[:, :-1]).any(0)))
        band, *members, block = keys.take(starts, axis=1).astype(np.intp)
        groups = np.zeros((len(starts), 1 + len(members)), np.intp)
        combination, first = np.zeros(len(starts), np.intp), 1
        for column, ((family, size), label) in enumerate(
            zip(self.sizes.items(), members, strict=True)
        ):
            if not 0 <= label.min() <= label.max() < size:
                raise UserError(
                    f"The store's regime_{family} has labels that its definition lacks. "
                    "Copy the store again, or rebuild it."
                )
            groups[:, 1 + column], combination = first + label, combination * size + label
            first += size
        rows = block[:, None] * self.count + groups
        return Membership(order, np.append(starts, len(order)), groups, rows, band, combination)
