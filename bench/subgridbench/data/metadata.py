"""What a store says about itself, and the card that pins a named dataset."""

from pathlib import Path

import numpy as np
from pydantic import Field

from subgridbench.documents import Document, read_yaml
from subgridbench.locations import content
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.tasks.regimes import RegimeDefinition

FORMAT_VERSION = 1
SPLITS = ("train", "val", "test", "rollout")
NO_TEST = "-no-test"
"""Ends the name of a copy without the test split."""


class Description(Document):
    """The part of the metadata that a source or a card supplies."""

    name: str
    task: str
    provenance: str
    licence: str = "unknown"
    simulated: bool = False
    """Made by this project's own small simulations, and so not comparable with any paper."""
    time_step: float = Field(gt=0)
    """Seconds that a target tendency spans."""
    block_days: float = Field(default=2.0, gt=0)
    """The length of the bootstrap's blocks."""
    notes: list[str] = []
    """Limits, and what was left out."""
    warnings: list[str] = []
    """Repeated in every result on this dataset."""
    regimes: dict[str, RegimeDefinition] = {}
    """Definitions given here are used as they are; the rest are made when the store is written."""


class VariableStatistics(Document):
    """Unweighted, with one value for each level, or a single one for a scalar."""

    mean: list[float]
    std: list[float]
    min: list[float]
    max: list[float]
    positive_is_commoner: list[bool] | None = None
    """For signed targets."""
    largest_threshold: float | None = None
    """For signed targets: the 95th percentile of the magnitude, over all levels."""

    def spread(self, grid: VerticalGrid) -> float:
        """One deviation for the whole variable: the mass-weighted RMS of its levels'."""
        mass = grid.nominal_layer_mass if len(self.std) > 1 else None
        return float(np.sqrt(np.average(np.square(self.std), weights=mass)))


class Metadata(Description):
    """A store's root attributes."""

    format_version: int = FORMAT_VERSION
    fingerprint: str
    calendar: str
    variables: list[str]
    splits: list[str]
    statistics: dict[str, VariableStatistics]
    statistics_from: str
    """'train', 'test' for a store with nothing else, or the name of the dataset it is like."""
    part_of: str | None = None
    """In a copy without the test split, the fingerprint of the whole dataset."""

    @property
    def whole_name(self) -> str:
        return self.name.removesuffix(NO_TEST) if self.part_of else self.name

    @property
    def whole_fingerprint(self) -> str:
        """By which a host's files and the shipped weights are found."""
        return self.part_of or self.fingerprint


class Stride(Document):
    """`count` times, each `stride` of the source's steps after the last."""

    first: str
    count: int
    stride: int


class Card(Description):
    """datasets/NAME/card.yaml."""

    format_version: int = FORMAT_VERSION
    summary: str
    fingerprint: str | None = None
    splits: dict[str, str]
    """How each split was chosen, in words."""
    steps: dict[str, list[str]] | None = None
    """The source's own names of the times in each split, where the card fixes them."""
    strides: dict[str, Stride] | None = None
    """The same, for splits that are too long to list."""
    history: bool = False
    """Whether the steps before each one are read too, for inputs that look back in time."""
    source: str | None = None
    """The archive that it is prepared from; None if the store is embedded."""
    like: str | None = None
    """For a test set: the dataset whose levels, statistics and regimes it is prepared with."""
    sea_warming: float = 0.0
    """For a test set from the host of the dataset that it is like: K added to the sea."""
    stands_in_for: list[str] = []
    """For a test set of consecutive steps: datasets that lack some of its inputs. A model that
    needs those, and is coupled on one of them, gets its offline skill here."""
    spin_up: int = Field(default=0, ge=0)
    """How many steps then fill the model's memory before any is scored."""

    def description(self) -> Description:
        return Description(**{name: getattr(self, name) for name in Description.model_fields})

    def other_shape(self, found: tuple[int, ...], known: tuple[int, ...], axes: str) -> list[str]:
        """A warning, for a card with no fingerprint, if the source is visibly not its archive."""
        if found == known:
            return []
        return [
            f"The source has the shape {found} in ({axes}), and the archive of {self.name} "
            f"{known}. This is not the paper's dataset, and its scores are not comparable."
        ]


def card_names() -> list[str]:
    return sorted(path.parent.name for path in content("datasets").glob("*/card.yaml"))


def stand_in_for(name: str) -> Card | None:
    """The card of the test set that gives an offline skill where this dataset cannot."""
    return next((card for card in map(read_card, card_names()) if name in card.stands_in_for), None)


def card_folder(name: str) -> Path:
    return content("datasets") / name


def read_card(name: str) -> Card:
    return read_yaml(card_folder(name) / "card.yaml", Card)
