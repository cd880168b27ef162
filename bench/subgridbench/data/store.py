"""Finding and opening a store."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import zarr

from subgridbench.data.calendars import to_text
from subgridbench.data.metadata import Metadata, card_folder, card_names, read_card
from subgridbench.data.split import Split
from subgridbench.data.strict import strict_store
from subgridbench.documents import validate
from subgridbench.errors import UserError, describe, listing, unknown
from subgridbench.locations import cache
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.tasks import get_task
from subgridbench.tasks.coupler import Coupler
from subgridbench.tasks.definition import Task
from subgridbench.tasks.step import ColumnStep


@dataclass(frozen=True)
class Store:
    location: str
    root: zarr.Group
    metadata: Metadata

    @property
    def task(self) -> Task:
        return get_task(self.metadata.task)

    @property
    def label(self) -> str:
        """The name, as it is shown."""
        return self.metadata.name + (" (simulated)" if self.metadata.simulated else "")

    @cached_property
    def available(self) -> list[str]:
        return self.task.available(self.metadata.variables)

    @cached_property
    def targets(self) -> list[str]:
        return [name for name in self.task.targets if name in self.available]

    @cached_property
    def tracks(self) -> dict[str, list[str]]:
        """The inputs of each track that this dataset offers, the default first."""
        has_neighbours = self.split(self.metadata.splits[0]).has("neighbours")
        offered = {
            name: [variable for variable in track.inputs if variable in self.available]
            for name, track in self.task.tracks.items()
            if set(track.requires) <= set(self.available) and (has_neighbours or not track.stencil)
        }
        return {name: inputs for name, inputs in offered.items() if inputs}

    @cached_property
    def grid(self) -> VerticalGrid:
        return self.split(self.metadata.splits[0]).grid

    def track(self, name: str | None) -> str:
        """`name` if this dataset offers it, or the default for None."""
        if name is None and self.tracks:
            return next(iter(self.tracks))
        name = name or next(iter(self.task.tracks))
        if name not in self.task.tracks:
            raise unknown("track", name, self.tracks)
        if name not in self.tracks:
            track = self.task.tracks[name]
            missing = [n for n in track.requires or track.inputs if n not in self.available]
            raise UserError(
                f"{self.label} lacks the track '{name}': it has no "
                f"{listing(missing) or 'neighbour index'}"
                f"{f' ({track.lacking})' if track.lacking else ''}. "
                f"Choose from: {', '.join(self.tracks) or 'another dataset'}."
            )
        return name

    @property
    def tuning_split(self) -> str:
        """The split to make choices on. It is the test split only if there is no other."""
        splits = self.metadata.splits
        return next((name for name in ("val", "train") if name in splits), splits[0])

    def stencil(self, track: str) -> list[str]:
        return [name for name in self.task.tracks[track].stencil if name in self.tracks[track]]

    @property
    def coupler(self) -> Coupler:
        """What a climate model does to this dataset's targets before it uses them."""
        return self.task.coupler.for_dataset(self.metadata.statistics)

    def step(self, track: str) -> ColumnStep:
        return ColumnStep(self.task, self.tracks[track], self.targets, self.metadata.variables)

    @cached_property
    def _splits(self) -> dict[str, Split]:
        stored, time_step = self.metadata.variables, self.metadata.time_step
        groups = dict(self.root.groups())
        if lost := set(self.metadata.splits) - set(groups):
            raise UserError(f"{self.location} has lost its {listing(lost)} split. Rebuild it.")
        return {
            name: Split(name, groups[name], self.task, stored, time_step)
            for name in self.metadata.splits
        }

    def split(self, name: str) -> Split:
        if name not in self._splits:
            raise UserError(
                f"{self.label} has no '{name}' split, only {', '.join(self._splits)}. "
                "Use one of those, or another dataset."
            )
        return self._splits[name]

    def spread(self, name: str) -> float:
        return self.metadata.statistics[name].spread(self.grid)

    def info(self) -> dict[str, Any]:
        """What `data info` shows."""
        metadata = self.metadata
        return {
            **metadata.model_dump(exclude={"statistics", "regimes", "splits", "variables"}),
            "location": self.location,
            "levels": self.grid.levels,
            "targets": self.targets,
            "tracks": self.tracks,
            "units": {name: self.task.variables[name].units for name in self.available},
            "regimes": {name: family.names for name, family in metadata.regimes.items()},
            "splits": {
                name: {
                    "times": len(split.seconds),
                    "columns": len(split.scored),
                    "samples": split.samples,
                    "first": to_text(split.seconds[0], metadata.calendar),
                    "last": to_text(split.seconds[-1], metadata.calendar),
                }
                for name, split in self._splits.items()
            },
        }


Data = str | os.PathLike[str] | Store
"""A dataset's name, path or URL."""


def named_location(name: str) -> Path:
    """Where a named dataset's store is, or will be once prepared."""
    if read_card(name).source is None:
        return card_folder(name) / "data.zarr"
    return cache() / "datasets" / f"{name}.zarr"


def open_store(data: Data) -> Store:
    if isinstance(data, Store):
        return data
    text = os.fspath(data)
    if isinstance(data, str) and text in card_names():
        return _open_named(text)
    if "://" in text:
        return _open(text)
    path = Path(text).expanduser()
    if path.exists():
        return _open(str(path))
    if isinstance(data, str) and path.name == text and not path.suffix:
        raise unknown("dataset", text, card_names())
    raise UserError(f"{text} does not exist. Give a store's path, or a name from `data list`.")


def _open_named(name: str) -> Store:
    path = named_location(name)
    if not path.exists():
        raise UserError(f"{name} is not prepared yet. Run: subgridbench data prepare {name}")
    store, pinned = _open(str(path)), read_card(name).fingerprint
    if pinned not in (None, store.metadata.fingerprint):
        raise UserError(
            f"{path} does not have the fingerprint on {name}'s card. "
            f"Run: subgridbench data prepare {name} --overwrite"
        )
    return store


def _open(location: str) -> Store:
    try:
        root = zarr.open_group(strict_store(location), mode="r", zarr_format=3)
    except UserError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise UserError(
            f"{location} cannot be opened as a store ({describe(error)}). "
            "Give a store made by `subgridbench data prepare`, `import` or `coarsen`."
        ) from None
    attributes = dict(root.attrs)
    if "fingerprint" not in attributes:
        raise UserError(
            f"{location} is Zarr, but not the root of a subgridbench store. "
            "Give the root, or make a store with `subgridbench data import` or `coarsen`."
        )
    attributes.pop("Conventions", None)
    return Store(location, root, validate(attributes, Metadata, location))
