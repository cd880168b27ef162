"""What the coupled run needs from a global model, and from the climate that it is scored against.

Each host has a folder of its own, and `hosts.py` lists them. Fields have the task's names and
units, as `(column, level)` with the top first, or `(column,)`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from subgridbench.physics.vertical import VerticalGrid

Fields = dict[str, NDArray[np.float32]]
Means = Mapping[str, NDArray[Any]]


class State(Protocol):
    """A host at one time. Stepping makes a new one, and whatever else it holds is the host's."""

    @property
    def steps(self) -> int:
        """The steps since the host's epoch."""

    @property
    def present(self) -> Fields:
        """At least the fields that the host has bounds for."""


@dataclass(frozen=True)
class Limiter:
    """Something that the host does to keep a run physical. A `share` is one of all cells."""

    description: str
    units: str = "share"


class Host(Protocol):
    """A global model that is open where the physics goes in. Its methods take its own states.

    Attributes:
        name: What results call it.
        epoch, calendar: The date of step 0, in ISO form, and the CF name of its calendar.
        latitude, longitude: Degrees, by column.
        area: Solid angle by column; the sum is 4 pi.
        latitudes, longitudes, map_area: The axes of the maps that `on_grid` makes, and the solid
            angle of their cells, as (latitude, longitude).
        bounds: The lowest and highest value of each field of the state that a run records. A run
            fails outside them. They include temperature, vapour, wind and surface pressure.
    """

    name: str
    epoch: str
    calendar: str
    time_step: int
    steps_per_day: int
    latitude: NDArray[np.float64]
    longitude: NDArray[np.float64]
    area: NDArray[np.float64]
    latitudes: NDArray[np.float64]
    longitudes: NDArray[np.float64]
    map_area: NDArray[np.float64]
    grid: VerticalGrid
    bounds: Mapping[str, tuple[float, float]]
    limiters: Mapping[str, Limiter]

    def inputs(self, state: Any, names: Iterable[str]) -> Fields:
        """These inputs of a model, as new arrays. The task derives those that it has a rule for."""

    def step(self, state: Any, targets: Fields) -> State:
        """The state one step later, under all of a model's outputs."""

    def limited(self, state: Any) -> Mapping[str, float]:
        """How much each limiter did in the step that led to `state`."""

    def on_grid(self, values: NDArray[Any]) -> NDArray[Any]:
        """(column[, level]) as a map: ([level,] latitude, longitude)."""

    def save(self, state: Any, path: Path) -> None:
        """Write a restart file atomically. A run resumed from it is the same to the bit."""

    def load(self, path: Path) -> State:
        """Read a restart file."""


@dataclass(frozen=True)
class Climate:
    """The reference's mean over some days, and two errors to set a model's beside.

    Attributes:
        means: The fields that are scored, and the surface pressure, which weights them.
        noise_floor: For each scored field, one or more errors of a perfect model.
        climatology: The error of the run under climatological tendencies; NaN if it is unknown.
    """

    means: Means
    noise_floor: Mapping[str, Sequence[float]]
    climatology: Mapping[str, float]


@dataclass(frozen=True)
class Hindcast:
    """The reference's mean over the last day of a hindcast, and the climatology run's errors."""

    means: Means
    climatology: Mapping[str, float]


@dataclass(frozen=True)
class Reference:
    """What a run is scored against. A host without a reference run gives only the windows.

    Attributes:
        runs: How many reference runs are behind the noise floor.
        windows: The climate of the first so many days.
        days: That of single days, counted from 1.
        hindcasts: One for each of the experiment's `hindcast_starts`.
        budgets, limited: Those of the reference run, as in `HostRun`.
        same_weather: Whether the runs behind the noise floor kept nearly the same weather.
        zonal: Whether errors are those of zonal means, and not of each column.
        top: Errors leave out the levels above this nominal pressure (Pa).
        snapshots: If the climate is fitted to so many snapshots, the floor is its sampling error.
        no_climatology: Why a window has no error of the climatology run, if one has none.
    """

    runs: int
    windows: Mapping[int, Climate]
    days: Mapping[int, Climate] = field(default_factory=dict)
    hindcasts: Sequence[Hindcast] = ()
    budgets: Means = field(default_factory=dict)
    limited: Means = field(default_factory=dict)
    same_weather: bool = False
    zonal: bool = False
    top: float = 0.0
    snapshots: int | None = None
    no_climatology: str = "the climatology run was not made"


@dataclass(frozen=True)
class Experiment:
    """A host that is ready to step, the state that every run starts from, and the reference.

    The `caveat` is shown beside every number that comes from the host. The starts of the
    hindcasts are made only on request, since that takes a few steps of the host.
    """

    host: Host
    start: State
    reference: Reference
    caveat: str | None = None
    hindcast_starts: Callable[[], Sequence[State]] = tuple
