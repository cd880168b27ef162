"""Which host belongs to a dataset. Hosts are found through an entry point, this package's too."""

from functools import cache
from inspect import isabstract
from typing import Any

from subgridbench import plugins
from subgridbench.coupled.data import HostData
from subgridbench.coupled.host import Host
from subgridbench.coupled.world import World
from subgridbench.data.store import Store
from subgridbench.errors import UserError, describe, listing, unknown
from subgridbench.progress import notice

GROUP = "subgridbench.hosts"
SPLITS = ("test", "val")

_LAST_BUILT: dict[tuple[type[Host], str, str], World] = {}


@cache
def _installed() -> tuple[dict[str, type[Host]], list[str]]:
    return plugins.installed(GROUP, "host", _checked)


def _checked(found: Any) -> type[Host]:
    if not (isinstance(found, type) and issubclass(found, Host)):
        raise UserError("It must be a subclass of subgridbench.Host")
    lacking = [name for name in ("name", "version") if not hasattr(found, name)]
    if lacking or isabstract(found):
        raise UserError(
            f"It does not define {listing([*lacking, *sorted(found.__abstractmethods__)])}"
        )
    return found


def hosts_of(store: Store) -> tuple[list[type[Host]], list[str]]:
    """Those that serve the dataset, and why others could not be asked."""
    hosts, faults = _installed()
    data, serving, faults = HostData(store, "test"), [], list(faults)
    for host in hosts.values():
        try:
            serving += [host] * bool(host.serves(data))
        except Exception as error:
            faults.append(f"The host '{host.name}' failed in `serves` ({describe(error)}).")
    return serving, faults


def find_host(store: Store, name: str | None = None) -> type[Host]:
    """If several match, one of this package's own wins, so that no install changes a result."""
    serving, faults = hosts_of(store)
    if name is not None:
        if name not in _installed()[0]:
            raise UserError(" ".join([str(unknown("host", name, _installed()[0])), *faults]))
        if (host := _installed()[0][name]) not in serving:
            fix = f"The host '{name}' does not serve {store.label}. Leave out --host."
            raise UserError(" ".join([fix, *faults]))
        return host
    if not serving:
        fix = "Train and couple on a dataset that has one, such as climsim-mini or climsim-lite"
        if not _installed()[0]:
            fix = "No host is registered at all, so install subgridbench again with pip"
        absent = f"{store.label} has no host model to couple to."
        raise UserError(" ".join([absent, f"{fix}; `evaluate` runs the column tests.", *faults]))
    chosen = [host for host in serving if plugins.is_ours(host.__module__)] or serving
    if len(chosen) > 1:
        raise UserError(
            f"The hosts {listing(host.name for host in chosen)} all serve {store.label}. Choose "
            "one with --host (host= in Python)."
        )
    if others := [host.name for host in serving if host is not chosen[0]]:
        notice(f"Using the host {chosen[0].name}. With --host you can choose {listing(others)}.")
    return chosen[0]


def check_split(store: Store, split: str) -> None:
    if split not in SPLITS:
        raise unknown("split for a coupled run", split, SPLITS)
    if split == "test" and split not in store.metadata.splits and "val" in store.metadata.splits:
        raise UserError(f"{store.label} has no test split. Add --split val.")
    store.split(split)


def set_up(store: Store, split: str = "test", host: type[Host] | None = None) -> World:
    """The last one is kept, since fitting and compiling a host takes some seconds."""
    check_split(store, split)
    key = (host or find_host(store), store.metadata.fingerprint, split)
    if key not in _LAST_BUILT:
        world = World.of(key[0](HostData(store, split)), store)
        _LAST_BUILT.clear()
        _LAST_BUILT[key] = world
    return _LAST_BUILT[key]
