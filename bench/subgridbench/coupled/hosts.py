"""Which host belongs to a dataset."""

from collections.abc import Callable

from subgridbench.coupled.host import Experiment
from subgridbench.coupled.speedy import experiment as speedy
from subgridbench.data.store import Store
from subgridbench.errors import UserError

HOSTS = (speedy,)
"""Modules with `serves(store)`, `set_up(store, days)`, and `datasets()` to name in an error."""


def find_host(store: Store) -> Callable[[Store, int], Experiment]:
    """The function that sets up a run of so many days. Finding it is quick; calling it is not."""
    for module in HOSTS:
        if module.serves(store):
            return module.set_up
    hosted = " or ".join(name for module in HOSTS for name in module.datasets())
    raise UserError(
        f"{store.label} has no host model to couple to. Train and couple on {hosted}; "
        "on other datasets, `evaluate` runs the column tests."
    )
