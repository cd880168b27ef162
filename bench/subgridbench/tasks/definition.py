"""What a task file declares. The harness knows tasks only through these records."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from torch import Tensor

from subgridbench.errors import UserError, listing
from subgridbench.physics.constants import DAY
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.coupler import Coupler
from subgridbench.tasks.flat import Conversion, Layout
from subgridbench.tasks.regimes import RegimeFamily

Fields = Mapping[str, Tensor]
"""Variables by name: profiles as (column, level), the rest as (column,)."""

HOST_PHYSICS = "host-physics"
"""The name of the baseline that is a host's own physics, and of its track."""
FROM_HOST = "host_"
"""Begins the name of an input that holds a target as a host's own physics gives it."""

PaperFigure = Literal["level_mean_r2", "global_r2", "mass_weighted_r2"]


@dataclass(frozen=True)
class Variable:
    """An input or a target, in SI units: a vertical profile, or one number for each column."""

    name: str
    units: str
    long_name: str
    profile: bool = True
    plausible: tuple[float, float] = (-float("inf"), float("inf"))
    """Stored values beyond these are taken for a mistake in units, and refused."""
    signed: bool = False
    """Whether sign accuracy applies, for a target."""
    skewed: bool = False
    """Never negative and mostly near zero, so that networks see it compressed."""
    display: tuple[float, str] | None = None
    """The factor and unit that tables and plots use, if not the stored one."""


@dataclass(frozen=True)
class Track:
    """The inputs that a model may see. A dataset offers those of them that it has."""

    inputs: tuple[str, ...]
    requires: tuple[str, ...] = ()
    """Inputs without which the track would be another one, so that a dataset lacks it."""
    stencil: tuple[str, ...] = ()
    """Inputs that come from the 3x3 columns around the target."""
    lacking: str = ""
    """Why a dataset would lack the required inputs."""


@dataclass(frozen=True)
class Derived:
    """An input that follows from others. It is computed on reading unless the store holds it."""

    needs: tuple[str, ...]
    compute: Callable[[Fields, Columns], Tensor]


@dataclass(frozen=True)
class Prognostic:
    """A state variable that the targets move in a rollout."""

    name: str
    role: Literal["temperature", "static_energy", "vapour", "liquid", "ice", "wind"]
    moved_by: tuple[str, ...]
    """Targets that move it; a dataset needs one of them for it to evolve."""
    tendency: str | None = None
    """The target that is its whole tendency, if one is."""

    @property
    def thermodynamic(self) -> bool:
        """Heat or vapour: the variables whose rollouts and responses a result keeps for plots."""
        return self.role in ("temperature", "static_energy", "vapour")


@dataclass(frozen=True)
class Diagnostic:
    """A physical figure, computed alike from the truth's targets and from a model's."""

    name: str
    units: str
    description: str
    needs: tuple[str, ...]
    compute: Callable[[Fields, Columns], Tensor]
    reduce: Literal["mean", "rms", "p99.9"] = "mean"


@dataclass(frozen=True)
class Task:
    """A prediction problem: its variables, the inputs a model may see, and what it predicts.

    A package adds one through the entry-point group `subgridbench.tasks`.
    """

    name: str
    paper: str
    """The source of the task, such as 'Brenowitz and Bretherton 2018'."""
    variables: Mapping[str, Variable]
    """Everything that a store may hold: inputs, targets and auxiliary variables."""
    targets: tuple[str, ...]
    tracks: Mapping[str, Track]
    """The sets of inputs that a model may see, by name, with the default first."""
    surface_pressure: str = "PS"
    """The variable that holds it, in Pa. A store without it is taken to be at 1000 hPa."""
    prognostics: tuple[Prognostic, ...] = ()
    """The state that the targets move. A task without any has no stability tests."""
    tendencies: Callable[[Fields, Columns], dict[str, Tensor]] | None = None
    """The rate of change of each prognostic, from the state and whichever targets are present.

    None if each prognostic's tendency is a target.
    """
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Targets that count as one in the skill. Every other target is a group of its own."""
    input_groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """What `ablate` adds or removes together, the base first. Any other input stands alone."""
    derived: Mapping[str, Derived] = field(default_factory=dict)
    memory: Mapping[str, str] = field(default_factory=dict)
    """Inputs that hold what a target, or another such input, was one step earlier."""
    forcing: Mapping[str, str] = field(default_factory=dict)
    """For each target, the stored tendency that it would cancel in a steady state."""
    mirrored: tuple[str, ...] = ()
    """Variables whose sign changes in the south, where the y axis is flipped too."""
    regimes: tuple[RegimeFamily, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    precipitation: tuple[str, ...] = ()
    """Targets that are rates of precipitation."""
    paper_figures: tuple[PaperFigure, ...] = ()
    energy_factors: Mapping[str, float] = field(default_factory=dict)
    """For ClimSim's official table: what turns each of its targets into W m-2."""
    layouts: Mapping[str, Layout] = field(default_factory=dict)
    """The flat orders that published networks use, by the name that --layout takes."""
    conversions: Mapping[str, Conversion] = field(default_factory=dict)
    target_factors: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """Published scalings that multiply each target by a constant, by their names."""
    target_floors: Mapping[str, float] = field(default_factory=dict)
    """The least standard deviation that the scaling `hu` divides each target by."""
    coupler: Coupler = field(default_factory=Coupler)
    """What a climate model masks and clips before it uses the targets."""
    rain: str | None = None
    """The variable that holds all precipitation, in m s-1, for the coupled run."""
    climate_groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The groups of variables in the online skill. By default, each prognostic and the rain."""
    weather: tuple[str, ...] = ()
    """The variables that must vary in time in a coupled run. By default, heat and vapour."""
    check_limits: Mapping[str, float] = field(default_factory=dict)
    """Limits for the online checks `weather` and `response`, where the usual ones do not suit."""

    def __post_init__(self) -> None:
        used = [
            *self.targets,
            *(name for track in self.tracks.values() for name in track.inputs),
            *(name for state in self.prognostics for name in (state.name, *state.moved_by)),
        ]
        if strange := sorted(set(used) - set(self.variables)):
            raise UserError(
                f"The task {self.name} uses {listing(strange)}, which its `variables` do not "
                "define. Add a Variable for each, or correct the name."
            )
        if not self.targets or not self.tracks:
            raise UserError(f"The task {self.name} needs at least one target and one track.")

    def available(self, stored: Collection[str]) -> list[str]:
        """The stored variables and those that follow from them."""
        return [
            name
            for name in self.variables
            if name in stored
            or (name in self.derived and all(n in stored for n in self.derived[name].needs))
        ]

    def remembered(self, inputs: Collection[str], targets: Collection[str]) -> dict[str, list[str]]:
        """For each of `targets` that has any, the `inputs` that hold its earlier values."""
        found: dict[str, list[str]] = {}
        for name in (name for name in self.memory if name in inputs):
            source = self.memory[name]
            for _ in self.memory:  # an input may remember another, which remembers the target
                source = self.memory.get(source, source)
            if source in targets:
                found.setdefault(source, []).append(name)
        return found

    def selects_on_target(self, family: str) -> bool:
        """Whether a family of regimes sorts samples by the answer, and not by input or place."""
        return any(
            own.on_target or set(own.needs) & set(self.targets)
            for own in self.regimes
            if own.name == family
        )

    def skill_groups(self, targets: Collection[str]) -> dict[str, list[str]]:
        home = {name: group for group, names in self.groups.items() for name in names}
        groups: dict[str, list[str]] = {}
        for name in self.targets:
            if name in targets:
                groups.setdefault(home.get(name, name), []).append(name)
        return groups


COUPLED_RAIN = tuple(
    Variable(name, "m s-1", long_name, False, display=(1000 * DAY, "mm/day"))
    for name, long_name in (
        ("rain", "precipitation in a coupled run"),
        ("heavy_rain", "the part of that precipitation beyond 10 mm/day"),
    )
)
"""For a task whose host works the rain out from the targets."""


def from_host(target: Variable) -> Variable:
    long_name = f"{target.name} by the coarse host's own physics"
    return replace(target, name=FROM_HOST + target.name, long_name=long_name, signed=False)


def host_track(state: tuple[str, ...], own: Collection[str]) -> Track:
    """The track of the baseline `host-physics`, which passes on the inputs `own`."""
    lacking = "only a host gives its own physics, so use `subgridbench couple`"
    return Track((*state, *own), requires=tuple(own), lacking=lacking)


def by_name(*variables: Variable) -> dict[str, Variable]:
    return {variable.name: variable for variable in variables}
