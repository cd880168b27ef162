"""Variables side by side in one vector, as other people's networks and files hold them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field, field_validator
from torch import Tensor

from subgridbench.documents import Document

StateShapes = dict[str, tuple[int | Literal["levels"], ...]]
"""A model's state tensors, each with its shape for one column."""


class Entry(Document):
    name: str
    units: str | None = None
    """None for the task's own."""


class Layout(Document):
    """Each variable is whole before the next starts. A layout file holds these keys."""

    format_version: int = 1
    task: str
    track: str | None = None
    """By default the smallest track that gives the inputs."""
    inputs: list[Entry] = Field(min_length=1)
    outputs: list[Entry] = Field(min_length=1)
    levels: Literal["top-first", "bottom-first"] = "top-first"

    @field_validator("inputs", "outputs", mode="before")
    @classmethod
    def _bare_names(cls, entries: Any) -> Any:
        if not isinstance(entries, list | tuple):
            return entries
        return [{"name": entry} if isinstance(entry, str) else entry for entry in entries]


@dataclass(frozen=True)
class Conversion:
    """How to get a variable that one side of a layout wants and the other does not hold."""

    needs: tuple[str, ...]
    compute: Callable[[Mapping[str, Tensor], Any], Tensor]
    units: str
    profile: bool = True
    geometric: bool = False
    """Whether `compute` reads its second argument, which has a dataset's `grid` and `time_step`."""
    caveat: str = ""
    """For a value that is not the recorded one."""
