"""One file a task: its variables, tracks and regimes, and how its targets move the state.

A module of this package that defines `TASK` is a task; nothing else needs to list it. Other
packages add tasks through the entry-point group `subgridbench.tasks`.
"""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from subgridbench import plugins
from subgridbench.errors import UserError, unknown
from subgridbench.tasks.definition import Task

GROUP = "subgridbench.tasks"


@cache
def built_in_tasks() -> dict[str, Task]:
    modules = [import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__)]
    return {module.TASK.name: module.TASK for module in modules if hasattr(module, "TASK")}


@cache
def _installed() -> tuple[dict[str, Task], list[str]]:
    """Other packages' tasks, and why any could not be used. A broken one stops no other task."""
    return plugins.installed(GROUP, "task", _checked, built_in_tasks())


def _checked(found: object) -> Task:
    task = getattr(found, "TASK", found)
    if not isinstance(task, Task):
        raise UserError(f"It is a {type(task).__name__}, and must be a subgridbench.Task")
    return task


def all_tasks() -> dict[str, Task]:
    return built_in_tasks() | _installed()[0]


def get_task(name: str) -> Task:
    if task := built_in_tasks().get(name) or _installed()[0].get(name):
        return task
    raise UserError(" ".join([str(unknown("task", name, all_tasks())), *_installed()[1]]))
