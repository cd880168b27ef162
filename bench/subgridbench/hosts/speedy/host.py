"""The host of the datasets that the SPEEDY model made, with their shipped starts and reference."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import cast

import numpy as np

from subgridbench.coupled.data import HostData
from subgridbench.coupled.host import Fields, Host, HostState
from subgridbench.coupled.reference import KeepsRun, Reference
from subgridbench.coupled.truth import KeepsTruth, Truth
from subgridbench.coupled.world import World
from subgridbench.data.metadata import card_folder, card_names, read_card
from subgridbench.data.store import open_store
from subgridbench.hosts.speedy.model import (
    BOUNDS,
    LIMITERS,
    START,
    TENDENCIES,
    SpeedyModel,
    SpeedyState,
)
from subgridbench.hosts.speedy.reference import (
    FOLDER,
    START_FILE,
    bare_start,
    hindcast_file,
    read_reference,
    read_start,
)
from subgridbench.hosts.speedy.seasons import STARTS, read_truth
from subgridbench.hosts.speedy.weather import stirred


@cache
def shared_model(sea_warming: float = 0.0) -> SpeedyModel:
    """One of each climate for the process, since each compiles for itself."""
    return SpeedyModel(sea_warming=sea_warming)


def reference_folder(fingerprint: str) -> Path | None:
    """That of the shipped dataset with this fingerprint, wherever the store is."""
    for name in card_names():
        folder = card_folder(name) / FOLDER
        if (folder / START_FILE).is_file() and read_card(name).fingerprint == fingerprint:
            return folder
    return None


class SpeedyHost(Host, KeepsTruth, KeepsRun):
    name = "speedy"
    version = 2
    epoch = START
    bounds = BOUNDS
    limiters = LIMITERS

    def __init__(self, data: HostData, model: SpeedyModel | None = None) -> None:
        """`model` is for making a dataset in another climate than that of `data`."""
        super().__init__(data)
        self.folder = cast(Path, reference_folder(data.fingerprint))
        warming = read_card(self.folder.parent.name).sea_warming
        self.model = model = model or (shared_model(warming) if warming else shared_model())
        self.latitude, self.longitude, self.area = model.latitude, model.longitude, model.area
        # One step, so that no run's time has compiling in it.
        rest = model.initial_state()
        model.step(rest, dict.fromkeys(TENDENCIES, np.zeros_like(rest.present["state_t"])))

    @classmethod
    def serves(cls, data: HostData) -> bool:
        return reference_folder(data.fingerprint) is not None

    def starts(self) -> Sequence[str]:
        return [
            name for name, file in STARTS[self.data.split].items() if (self.folder / file).exists()
        ]

    def first_state(self, start: str) -> SpeedyState:
        file = STARTS[self.data.split][start]
        return (read_start if file == START_FILE else bare_start)(self.folder, self.model, file)

    def inputs(self, state: HostState, names: Iterable[str]) -> Fields:
        return self.model.inputs(cast(SpeedyState, state), names)

    def step(self, state: HostState, targets: Fields) -> SpeedyState:
        return self.model.step(cast(SpeedyState, state), targets)

    def own_physics(self, state: HostState) -> Fields:
        return self.model.reference_physics(cast(SpeedyState, state))

    def other_weather(self, seed: int, folder: Path) -> HostState:
        world = World.of(self, open_store(self.folder.parent.name))
        return stirred(world, self.model, read_start(self.folder, self.model), seed, folder)

    def save(self, state: HostState, path: Path) -> None:
        self.model.save(cast(SpeedyState, state), path)

    def load(self, path: Path) -> SpeedyState:
        return self.model.load(path)

    def truth(self, world: World) -> Truth:
        return read_truth(self.folder, world)

    def recorded(self, start: str, days: int) -> Reference | None:
        if STARTS[self.data.split][start] != START_FILE:
            return None
        found = read_reference(self.folder, self.data.fingerprint, days)
        files = [hindcast_file(number) for number in range(len(found.hindcasts))]
        return replace(
            found, hindcast_starts=lambda: [bare_start(self.folder, self.model, f) for f in files]
        )
