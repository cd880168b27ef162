"""The interface of a host: a global model that a network can be coupled to.

Fields have the task's names and units, as float32 `(column, level)` with the top first, or
`(column,)`. They are never mirrored in the south: the coupled run does that where a task asks.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from subgridbench.coupled.data import HostData

Fields = dict[str, NDArray[np.float32]]
Means = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class HostState:
    """A host at one time, before the model has acted. Stepping makes a new one.

    Attributes:
        steps: The date, counted as the coordinate `step` of `HostData.snapshots` is.
        present: At least the fields that the host has bounds for.
        hidden: Any other arrays that the host needs to go on.
        limited: How much each of the host's limiters did in the step that led here.
    """

    steps: int
    present: Fields
    hidden: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    limited: Mapping[str, float] = field(default_factory=dict)


class Host(ABC):
    """A global model that is open where the physics goes in.

    A package adds a subclass through the entry-point group `subgridbench.hosts`. The loop, the
    checkpoints, the scores and the plots are then the same as for every other host.

    Attributes:
        name: What results and `--host` call it.
        version: Raise it with any change that alters a run. Only runs of one version are ranked
            together.
        bounds: The lowest and highest value of each field that a run records. A run fails outside
            them. They must include every variable that the task's targets move.
        limiters: For each thing that the host does to keep a run physical, its description and
            its units.
        harmonics: How many annual harmonics the reference climate has. 0 means no seasons.
        epoch: The date of step 0, such as "2001-01-01", if it is not that of `HostData.steps`.
            A host with its own epoch must also give its own `reference`.
        caveat: A sentence to show beside its results.
        steady_inputs: Inputs that the host can make although a dataset may lack them. For each,
            the factors of the targets whose sum it would be in a column that does not change.
        latitude, longitude: Degrees, by column. `__init__` must set them.
        area: The size of each column, in any unit. `__init__` must set it.
    """

    name: ClassVar[str]
    version: ClassVar[int]
    bounds: Mapping[str, tuple[float, float]]
    limiters: Mapping[str, tuple[str, str]] = {}
    harmonics: int = 2
    epoch: str | None = None
    caveat: str | None = None
    steady_inputs: ClassVar[Mapping[str, Mapping[str, float]]] = {}
    latitude: NDArray[np.float64]
    longitude: NDArray[np.float64]
    area: NDArray[np.float64]

    def __init__(self, data: HostData) -> None:
        """Get ready to step, on the dataset's levels and with its time step. This may be slow."""
        self.data = data

    @classmethod
    @abstractmethod
    def serves(cls, data: HostData) -> bool:
        """Whether this host belongs to the dataset. It must be quick."""

    @abstractmethod
    def starts(self) -> Sequence[str]:
        """Names for the first states of the split `data.split`, in different seasons.

        The protocol `month` needs three. Every other run takes the first.
        """

    @abstractmethod
    def first_state(self, start: str) -> HostState:
        """The state that has this name."""

    @abstractmethod
    def step(self, state: HostState, targets: Fields) -> HostState:
        """The state one step later, under a model's outputs. It must not edit its arguments."""

    def inputs(self, state: HostState, names: Iterable[str]) -> Fields:
        """These inputs of a model. The task derives those that it has a rule for."""
        return {name: state.present[name] for name in names}

    def reference(self, names: Sequence[str]) -> xr.Dataset:
        """Snapshots of these variables in the true climate, on the host's own columns.

        They have the form of `HostData.snapshots`, and by default they are the dataset's own.
        """
        return self.data.snapshots(names)

    def own_physics(self, state: HostState) -> Fields:
        """Optional: the targets, from the physics that made the dataset.

        With it, `evaluate --host-columns` can make more columns than the dataset holds.
        """
        raise NotImplementedError

    def other_weather(self, seed: int, folder: Path) -> HostState:
        """Optional: a state on the date of the first start, with weather that follows from `seed`.

        With it and `own_physics`, a new test set can be made, as `board verify --fresh` does for
        climsim-mini. `folder` is for checkpoints.
        """
        raise NotImplementedError

    def save(self, state: HostState, path: Path) -> None:
        """Write a restart file. A run that is resumed from it must be the same to the bit."""
        parts: dict[str, Mapping[str, Any]] = {name: getattr(state, name) for name in _PARTS}
        arrays = {f"{part}.{name}": x for part, held in parts.items() for name, x in held.items()}
        with path.open("wb") as file:
            np.savez(file, steps=state.steps, **arrays)

    def load(self, path: Path) -> HostState:
        """Read a restart file."""
        parts: dict[str, dict[str, Any]] = {part: {} for part in _PARTS}
        with np.load(path) as saved:
            for key in (key for key in saved if key != "steps"):
                part, _, name = key.partition(".")
                parts[part][name] = float(saved[key]) if part == "limited" else saved[key]
            return HostState(int(saved["steps"]), **parts)


_PARTS = ("present", "hidden", "limited")


def offers(host: type[Host], *methods: str) -> bool:
    """Whether a host has these optional methods."""
    return all(getattr(host, name) is not getattr(Host, name) for name in methods)
