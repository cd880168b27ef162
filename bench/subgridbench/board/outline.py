"""The few facts of a task that the board shows.

A task's definition loads torch, so `make schema` writes those of the built-in tasks to
leaderboard/tasks.json.
"""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from subgridbench.documents import Document, read_json
from subgridbench.locations import content

if TYPE_CHECKING:
    from subgridbench.tasks.definition import Task

OUTLINES_FILE = "tasks.json"


class Outline(Document):
    paper: str
    tracks: list[str]
    """The default first."""
    temperature: str | None
    """The state variable for heat, in K, if the task has one."""

    @classmethod
    def of(cls, task: "Task") -> "Outline":
        roles = ("temperature", "static_energy")
        heat = (state.name for state in task.prognostics if state.role in roles)
        return cls(paper=task.paper, tracks=list(task.tracks), temperature=next(heat, None))


class Outlines(Document):
    format_version: int = 1
    tasks: dict[str, Outline]


def outline_of(task: str) -> Outline:
    """Raises UserError if no installed package has the task."""
    if known := _written(content("leaderboard") / OUTLINES_FILE).get(task):
        return known
    from subgridbench.tasks import get_task

    return Outline.of(get_task(task))


@cache
def _written(path: Path) -> dict[str, Outline]:
    return read_json(path, Outlines).tasks if path.exists() else {}


def outlines_text() -> str:
    from subgridbench.tasks import built_in_tasks

    tasks = {name: Outline.of(task) for name, task in sorted(built_in_tasks().items())}
    return Outlines(tasks=tasks).model_dump_json(indent=1) + "\n"
