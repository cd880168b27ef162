"""Which host belongs to a dataset."""

from typing import Protocol

from subgridbench.coupled.host import Experiment
from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.hosts.climsim import experiment as climsim
from subgridbench.hosts.speedy import experiment as speedy


class HostModule(Protocol):
    def datasets(self) -> list[str]:
        """Some that it serves, to name in an error."""

    def serves(self, store: Store) -> bool: ...

    def offered(self, store: Store) -> Store:
        """`store`, with any further inputs that the host can give a model."""

    def set_up(self, store: Store, days: int) -> Experiment:
        """Make the host ready for a run of so many days. Only this call is slow."""


HOSTS: tuple[HostModule, ...] = (speedy, climsim)


def find_host(store: Store) -> HostModule:
    for module in HOSTS:
        if module.serves(store):
            return module
    hosted = " or ".join(name for module in HOSTS for name in module.datasets())
    raise UserError(
        f"{store.label} has no host model to couple to. Train and couple on {hosted}; "
        "on other datasets, `evaluate` runs the column tests."
    )
