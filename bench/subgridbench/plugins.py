"""Things that other packages add through an entry point."""

from collections.abc import Callable, Collection
from importlib.metadata import entry_points
from typing import Any, TypeVar

from subgridbench.errors import UserError, describe

Plugin = TypeVar("Plugin")


def installed(
    group: str, kind: str, checked: Callable[[Any], Plugin], taken: Collection[str] = ()
) -> tuple[dict[str, Plugin], list[str]]:
    """The plug-ins by their `name`, and why any could not be used. A broken one stops no other.

    This package's own are loaded first, so that no other can take one of their names.
    """
    found: dict[str, Any] = {}
    faults = []
    for point in sorted(entry_points(group=group), key=lambda each: not is_ours(each.value)):
        try:
            plugin: Any = checked(point.load())
            if plugin.name in taken or found.setdefault(plugin.name, plugin) is not plugin:
                raise UserError(f"Another {kind} is already named '{plugin.name}'")
        except Exception as error:
            cause = str(error) if isinstance(error, UserError) else describe(error)
            faults.append(
                f"The installed {kind} '{point.name}' ({point.value}) could not be loaded: "
                f"{cause.rstrip('.')}. Correct its package, or uninstall it."
            )
    return found, faults


def is_ours(module: str) -> bool:
    return module.startswith("subgridbench.")
