"""Variables side by side in a few tensors, as other people's networks and files hold them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_serializer, model_validator
from torch import Tensor

from subgridbench.documents import Document

StateShapes = dict[str, tuple[int | Literal["levels"], ...]]
"""A model's state tensors, each with its shape for one column."""

Axis = Literal["batch", "feature", "level", "channel"]
FLAT: tuple[Axis, ...] = ("batch", "feature")
CHANNELS: tuple[Axis, ...] = ("batch", "channel", "level")

_SIDES = {"arguments": "inputs", "results": "outputs"}


class Entry(Document):
    name: str
    units: str | None = None
    """None for the task's own."""

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, entry: Any) -> Any:
        return {"name": entry} if isinstance(entry, str) else entry


class Part(Document):
    """One tensor that a network takes or returns."""

    variables: list[Entry] = Field(min_length=1)
    axes: tuple[Axis, ...] | None = None
    """By default (batch, feature), or for a state alone the batch and then its own shape."""

    @model_validator(mode="before")
    @classmethod
    def _bare_names(cls, part: Any) -> Any:
        if isinstance(part, str):
            return {"variables": [part]}
        return {"variables": part} if isinstance(part, list | tuple) else part

    def is_bare(self, state: Mapping[str, Any]) -> bool:
        """Whether it is one state tensor, not flattened."""
        alone = len(self.variables) == 1 and self.variables[0].name in state
        return alone and "feature" not in (self.axes or ())

    @property
    def batch_axis(self) -> int:
        return self.axes.index("batch") if self.axes else 0


class Layout(Document):
    """Each variable is whole before the next starts. A layout file holds these keys.

    It gives `inputs` for one flat tensor, or `arguments` for anything else; and likewise `outputs`
    or `results`. Once it is read, `inputs` and `outputs` list the task's variables in either case.
    """

    format_version: int = 1
    task: str
    track: str | None = None
    """By default the smallest track that gives the inputs."""
    inputs: list[Entry] = []
    outputs: list[Entry] = []
    levels: Literal["top-first", "bottom-first"] = "top-first"
    state: StateShapes = {}
    arguments: list[Part] = []
    results: list[Part] = []

    @model_validator(mode="before")
    @classmethod
    def _one_form(cls, keys: Any) -> Any:
        for parts, flat in _SIDES.items() if isinstance(keys, dict) else ():
            if bool(keys.get(parts)) == bool(keys.get(flat)):
                raise ValueError(f"give either {flat}, for one flat tensor, or {parts}")
        return keys

    @field_validator("state", mode="before")
    @classmethod
    def _no_state(cls, state: Any) -> Any:
        return state or {}

    @model_validator(mode="after")
    def _list_variables(self) -> Self:
        for (key, flat), parts in zip(_SIDES.items(), (self.takes, self.gives), strict=True):
            entries = [entry for part in parts for entry in part.variables]
            for name in self.state:
                if [entry for entry in entries if entry.name == name] != [Entry(name=name)]:
                    raise ValueError(f"{key} must hold the state {name} once, without units")
            for part in parts:
                self._check_axes(part)
            if getattr(self, key):
                setattr(self, flat, [entry for entry in entries if entry.name not in self.state])
            elif self.state:
                raise ValueError(f"a layout with state needs {key} in place of {flat}")
            if not getattr(self, flat):
                raise ValueError(f"{key} holds no variable of the task")
        return self

    def _check_axes(self, part: Part) -> None:
        axes, names = part.axes, [entry.name for entry in part.variables]
        if axes is None:
            return
        if part.is_bare(self.state):
            if axes.count("batch") != 1 or len(axes) != 1 + len(self.state[names[0]]):
                raise ValueError(f"the axes of {names[0]} must be batch and one for each size")
        elif sorted(axes) not in (sorted(FLAT), sorted(CHANNELS)):
            raise ValueError("axes must be batch and feature; or batch, level and channel")
        elif "channel" in axes and set(names) & set(self.state):
            raise ValueError("a state cannot be a channel: give it a tensor of its own")

    @model_serializer(mode="wrap")
    def _as_it_is_read(self, serialise: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        """A flat layout keeps the text that it has always had, which enters a model's hash."""
        unused = {flat if getattr(self, parts) else parts for parts, flat in _SIDES.items()}
        unused |= set() if self.state else {"state"}
        return {key: value for key, value in serialise(self).items() if key not in unused}

    @property
    def takes(self) -> list[Part]:
        return self.arguments or [Part(variables=self.inputs)]

    @property
    def gives(self) -> list[Part]:
        return self.results or [Part(variables=self.outputs)]

    @property
    def is_flat(self) -> bool:
        return not (self.arguments or self.results)

    def with_state(self, state: Mapping[str, Any]) -> "Layout":
        """This layout, which has no state, with each state tensor as one more on both sides."""
        keys = self.model_dump(exclude=set(_SIDES.values()))
        sides = {"arguments": [*self.takes, *state], "results": [*self.gives, *state]}
        return Layout.model_validate(keys | sides | {"state": state})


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
