"""One file a task: its variables, tracks and regimes, and how its targets move the state.

A module of this package that defines `TASK` is a task; nothing else needs to list it.
"""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from subgridbench.errors import unknown
from subgridbench.tasks.definition import Task


@cache
def all_tasks() -> dict[str, Task]:
    modules = [import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__)]
    return {module.TASK.name: module.TASK for module in modules if hasattr(module, "TASK")}


def get_task(name: str) -> Task:
    if name not in all_tasks():
        raise unknown("task", name, all_tasks())
    return all_tasks()[name]
