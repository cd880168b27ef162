"""Regimes: families of classes, each of which partitions the samples."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.documents import Document
from subgridbench.physics.vertical import Columns


class RegimeDefinition(Document):
    """How a family's features become labels: by `edges` on one feature, or by nearest centroid."""

    description: str
    names: list[str]
    edges: list[float] | None = None
    """Ascending; a value on an edge belongs to the interval above it."""
    classes: list[int] | None = None
    """The regime of each interval, where it is not the interval's own number."""
    features: list[str] | None = None
    centre: list[float] | None = None
    scale: list[float] | None = None
    centroids: list[list[float]] | None = None
    """In units of (feature - centre) / scale."""

    def assign(self, features: NDArray[np.floating]) -> NDArray[np.int8]:
        if self.edges is not None:
            interval = np.digitize(features, self.edges)
            labels = np.array(self.classes)[interval] if self.classes else interval
            return labels.astype(np.int8)
        scaled = (features - np.array(self.centre)) / np.array(self.scale)
        distance = ((scaled[:, None] - np.array(self.centroids)) ** 2).sum(-1)
        return distance.argmin(1).astype(np.int8)


@dataclass(frozen=True)
class RegimeFamily:
    """One way to sort the samples into regimes, such as by rain rate or by latitude."""

    name: str
    needs: tuple[str, ...]
    features: Callable[[Mapping[str, Tensor], Columns], Tensor]
    """One number for each sample, or (sample, feature) for clusters."""
    definition: RegimeDefinition | Callable[[NDArray[np.float64]], RegimeDefinition] | None
    """Fixed, or learned from the features of an even sample of the training split. None for a
    family that only a dataset which defines it has."""
    on_target: bool = False
    """Whether it sorts by the answer though it needs no target, as a true rain rate does."""


def classes(description: str, names: Sequence[str], edges: Sequence[float]) -> RegimeDefinition:
    return RegimeDefinition(description=description, names=list(names), edges=list(edges))


def rain_classes(
    needs: tuple[str, ...], precipitation: Callable[[Mapping[str, Tensor], Columns], Tensor]
) -> RegimeFamily:
    """Dry, light and heavy, from a function that gives precipitation in mm/day."""
    text = "true precipitation: under 0.1, 0.1 to 10, and over 10 mm/day"
    definition = classes(text, ["dry", "light", "heavy"], [0.1, 10.0])
    return RegimeFamily("rain", needs, precipitation, definition)
