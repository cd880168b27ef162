"""The coupled run of the datasets that this host made, from their shipped start."""

from functools import cache
from pathlib import Path

import numpy as np

from subgridbench.coupled.host import Experiment
from subgridbench.data.metadata import card_folder, card_names, read_card
from subgridbench.data.store import Store
from subgridbench.hosts.speedy.host import TENDENCIES, SpeedyHost
from subgridbench.hosts.speedy.reference import FOLDER, hindcast_start, read_reference, read_start


@cache
def shared_host(sea_warming: float = 0.0) -> SpeedyHost:
    """One host of each climate for the process, since each compiles for itself."""
    return SpeedyHost(sea_warming=sea_warming)


def datasets() -> list[str]:
    return [name for name in card_names() if (card_folder(name) / FOLDER).is_dir()]


def reference_folder(store: Store) -> Path | None:
    """That of the shipped dataset with this store's fingerprint, wherever the store is."""
    for name in datasets():
        if read_card(name).fingerprint == store.metadata.fingerprint:
            return card_folder(name) / FOLDER
    return None


def host_of(folder: Path) -> SpeedyHost:
    """The host that made a reference folder."""
    warming = read_card(folder.parent.name).sea_warming
    return shared_host(warming) if warming else shared_host()


def serves(store: Store) -> bool:
    return reference_folder(store) is not None


def offered(store: Store) -> Store:
    return store


def set_up(store: Store, days: int) -> Experiment:
    """One step is taken, so that no run's time has compiling."""
    folder = reference_folder(store)
    assert folder is not None
    reference, host = read_reference(folder, store.metadata.fingerprint, days), host_of(folder)
    start = read_start(folder, host)
    host.step(start, dict.fromkeys(TENDENCIES, np.zeros_like(start.present["state_t"])))
    numbers = range(len(reference.hindcasts))
    starts = cache(lambda: [hindcast_start(folder, host, number) for number in numbers])
    return Experiment(host, start, reference, hindcast_starts=starts)
