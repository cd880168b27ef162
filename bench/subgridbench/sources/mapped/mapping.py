"""The YAML file that says which arrays of a netCDF, Zarr or npz source hold a task's variables."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from subgridbench.data.units import convert, convertible
from subgridbench.documents import Document, read_yaml
from subgridbench.errors import UserError, listing, unknown
from subgridbench.tasks import get_task

Axis = Literal["time", "level", "y", "x", "column"]


class Named(Document):
    name: str
    units: str | None = None
    """Replaces the array's own attribute."""
    scale: float = 1.0
    """Multiplies the values first; -1 turns a sign convention round."""
    file: str = "*"
    """A pattern of the names of the files to look in."""

    @property
    def states_sign(self) -> bool:
        """Whether `scale` settles the direction of a flux, whatever the file says of it."""
        return self.scale < 0 or (self.scale == 1 and "scale" in self.model_fields_set)


class Given(Document):
    values: list[float] = Field(min_length=1)
    units: str


class Time(Named):
    calendar: str | None = None


class Mapping(Document):
    """docs/archives.md explains each key."""

    format_version: int = 1
    task: str
    time_step: float | None = Field(None, gt=0)
    dimensions: dict[Axis, str] = {}
    axes: list[Axis] | None = None
    time: Time | None = None
    consecutive: bool = False
    pressure: Named | Given
    layer_mass: Named | Given | None = None
    latitude: float | Named
    longitude: float | Named = 0.0
    area: Named | None = None
    periodic: bool = False
    variables: dict[str, Named] = Field(min_length=1)
    splits: dict[Literal["train", "val", "test"], float | str] = {"test": 1.0}
    licence: str = "unknown"

    @field_validator(
        "time", "pressure", "layer_mass", "latitude", "longitude", "area", mode="before"
    )
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @field_validator("time_step", mode="before")
    @classmethod
    def _with_units(cls, value: Any) -> Any:
        """As in '3 h'."""
        if not isinstance(value, str):
            return value
        if not convertible(value, "s"):  # 3:00 could be hours or minutes
            raise ValueError(f"'{value[:40]}' is not a number of seconds, or a time such as '3 h'")
        return float(convert(np.ones(1), value, "s", "time_step")[0])

    @field_validator("variables", mode="before")
    @classmethod
    def _bare_names(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return {key: {"name": v} if isinstance(v, str) else v for key, v in value.items()}


def read_mapping(path: Path) -> Mapping:
    mapping = read_yaml(path, Mapping)
    task = get_task(mapping.task)
    for name in (name for name in mapping.variables if name not in task.variables):
        raise unknown(f"{task.name} variable in {path}", name, task.variables)
    if not set(mapping.variables) & set(task.targets):
        raise UserError(f"{path} maps no target of {task.name}. Add {listing(task.targets)}.")
    if mapping.time is None and mapping.time_step is None:
        raise UserError(f"{path} has neither time nor time_step. Add one of them.")
    if mapping.axes is not None and len(set(mapping.axes)) != len(mapping.axes):
        raise UserError(f"{path} repeats an axis. Give each once, in the arrays' order.")
    shares = [share for share in mapping.splits.values() if not isinstance(share, str)]
    by_time = len(shares) == len(mapping.splits) and min(shares, default=0) > 0
    if "test" not in mapping.splits or (shares and not (by_time and abs(sum(shares) - 1) < 1e-6)):
        raise UserError(
            f"{path}: splits needs a test, and either shares of the times that sum to 1 or a "
            "pattern of file names for each. Correct it."
        )
    return mapping
