"""A global model with ClimSim's columns and levels, open where E3SM's cloud-resolving model is.

One step follows E3SM-MMF's order. The model's tendencies act first. Then come the surface fluxes
and the boundary layer, then the dynamics, and last the fixers that restore mass, water and energy.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from subgridbench.atomic import atomic_file
from subgridbench.coupled.host import Fields, Limiter
from subgridbench.data.split import evenly
from subgridbench.hosts.climsim.archive import YEAR, Archive, Array
from subgridbench.hosts.climsim.dynamics import WATER, Dynamics, unit_vectors
from subgridbench.hosts.climsim.mixing import mixed
from subgridbench.hosts.climsim.surface import FLUXES, Surface
from subgridbench.physics.constants import DAY, LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT
from subgridbench.stability.bounds import BOUNDS

PROFILES = ("state_t", *WATER, "state_u", "state_v")
STATE = (*PROFILES, "state_ps")
TENDENCIES = {name: name.replace("state", "ptend") for name in PROFILES}
# Pa. In ClimSim's top 15 levels only a model's heating is used and there is no cloud, as in Hu et
# al.'s wrappers. The true tendencies of water are so small there that a model's noise swamps them.
UNCOUPLED_ABOVE = 4500.0
RELAXED = ("state_t", "state_u", "state_v")
RELAXATION_BOTTOM = 300.0  # Pa; the rate grows from zero here to its full value at the top level
RELAXATION_TIME = DAY
_BALANCED_SNAPSHOTS = 24
_SPACING = 10  # degrees, of the grid for zonal means, maps and files


@dataclass(frozen=True)
class ClimSimState:
    """The host at one time, before the model has acted.

    Attributes:
        steps: The steps since the start of the calendar.
        present: The state in the columns.
        recent: The inputs that the last two steps left: fluxes, forcing and earlier tendencies.
        core: The spectral state, and the history of its time scheme.
        seen: The columns as the spectral state has them, which is before the fixers.
        limited: How much each limiter did in the last step.
    """

    steps: int
    present: Fields
    recent: Fields
    core: Fields
    seen: Mapping[str, Array]
    limited: Mapping[str, float]


class ClimSimHost:
    name = "climsim-60"
    epoch = "0001-01-01"
    calendar = "noleap"
    bounds: Mapping[str, tuple[float, float]] = {
        "state_t": BOUNDS["temperature"],
        "state_q0001": BOUNDS["vapour"],
        "state_q0002": BOUNDS["liquid"],
        "state_q0003": BOUNDS["ice"],
        "state_u": BOUNDS["wind"],
        "state_v": BOUNDS["wind"],
        "state_ps": (2e4, 1.2e5),
    }
    limiters: Mapping[str, Limiter] = {
        "water_floor": Limiter("water added where the model took more than was there", "mm/day"),
        "uncoupled_top": Limiter("the model's water tendency above 45 hPa, ignored", "mm/day"),
        "top_cloud": Limiter("cloud carried above 45 hPa, and turned to vapour", "mm/day"),
        "hole_filling": Limiter("water moved to fill negative values after transport", "mm/day"),
        "water_fixer": Limiter("water added to make up for the transport's error", "mm/day"),
        "mass_fixer": Limiter("surface pressure added to keep the dry mass", "Pa/day"),
        "energy_fixer": Limiter("heat added for friction, diffusion and the core's error", "W m-2"),
        "top_relaxation": Limiter("heat added by the relaxation above 3 hPa", "W m-2"),
    }

    def __init__(self, archive: Archive, time_step: int) -> None:
        self.time_step, self.steps_per_day = time_step, round(DAY / time_step)
        self.latitude, self.longitude = archive.latitude, archive.longitude
        self.area, self.grid = archive.area, archive.grid
        self.latitudes = np.arange(-90 + _SPACING / 2, 90, _SPACING)
        self.longitudes = np.arange(_SPACING / 2, 360, _SPACING)
        heights = np.diff(np.sin(np.deg2rad(np.arange(-90, 91, _SPACING))))
        self.map_area = np.outer(heights, np.full(len(self.longitudes), np.deg2rad(_SPACING)))
        self._share, self._to_grid = archive.area / archive.area.sum(), _overlaps(archive)
        self.surface = Surface(archive, time_step)
        self.dynamics = Dynamics(archive.grid, archive.latitude, archive.longitude, time_step)
        times = evenly(range(len(archive.seconds)), _BALANCED_SNAPSHOTS)
        self.dynamics.infer_ground(_state_of(archive.snapshot(time)) for time in times)
        self._geopotential = self.dynamics.geopotential

        self._coupled = self.grid.nominal_pressure > UNCOUPLED_ABOVE
        depth = np.log(RELAXATION_BOTTOM / self.grid.nominal_pressure)
        self._relaxation = depth[depth > 0] / max(depth[0], 1.0) * time_step / RELAXATION_TIME
        self._top = slice(len(self._relaxation))
        self._normal = {name: archive.seasonal(name, self._top) for name in RELAXED}

    def start(self, archive: Archive, time: int) -> ClimSimState:
        """One step after a snapshot, under its true tendencies, so that there is a last step."""
        snapshot = archive.snapshot(time)
        spectral = self.dynamics.from_columns(_state_of(snapshot))
        state = ClimSimState(
            int(archive.seconds[time]) // self.time_step,
            _single(_state_of(snapshot)),
            recent={},
            core={"state": spectral, "history": self.dynamics.first_history(spectral)},
            seen=self.dynamics.to_columns(spectral),
            limited={},
        )
        return self.step(state, _single(snapshot))

    def inputs(self, state: ClimSimState, names: Iterable[str]) -> Fields:
        known = self.surface.boundary(self._days(state)) | state.present | state.recent
        return {name: np.array(known[name], np.float32, order="C") for name in names}

    def step(self, state: ClimSimState, targets: Fields) -> ClimSimState:
        """A tendency that `targets` lacks counts as zero. The surface outputs are not used."""
        seconds, days = self.time_step, self._days(state)
        before = {name: values.astype(np.float64) for name, values in state.present.items()}
        mass = self._mass(before)
        after, ignored = dict(before), 0.0
        for name, tendency in TENDENCIES.items():
            step = seconds * np.asarray(targets.get(tendency, 0), np.float64)
            taken = step if name == "state_t" else step * self._coupled
            after[name] = before[name] + taken
            ignored += (mass * abs(step - taken)).sum() if name in WATER else 0
        wanted = _water(after, mass)
        after |= {name: after[name].clip(0) for name in WATER}
        water = _water(after, mass)

        relaxed = self._relaxed(after, days)
        fluxes, drag = self.surface.exchange(days, before)
        stirred = mixed(relaxed, fluxes, drag, self.grid, seconds)
        change = self.dynamics.change(state.seen, stirred)
        spectral, history = self.dynamics.step(state.core["state"], state.core["history"], change)
        seen = self.dynamics.to_columns(spectral)

        evaporated = seconds * self._share @ fluxes["pbuf_LHFLX"] / LATENT_HEAT_VAPORISATION
        heated = seconds * self._share @ fluxes["pbuf_SHFLX"]
        present, fixed = self._fixed(
            seen,
            stirred,
            dry_mass=mass.sum() - _water(before, mass),
            water=water + evaporated,
            energy=self._energy(relaxed, mass) + heated / mass.sum(),
        )
        warming = SPECIFIC_HEAT * (mass * (relaxed["state_t"] - after["state_t"])).sum()
        limited = fixed | {
            "water_floor": (water - wanted) * self.steps_per_day,
            "uncoupled_top": ignored * self.steps_per_day,
            "top_relaxation": warming / seconds,
        }
        latest = _single(self._rates(before, after, present))
        earlier = {f"tm_{name}": state.recent.get(name, rate) for name, rate in latest.items()}
        return ClimSimState(
            state.steps + 1,
            _single(present),
            latest | earlier | _single({name: fluxes[name] for name in FLUXES}),
            {"state": spectral, "history": history},
            seen,
            limited,
        )

    def limited(self, state: ClimSimState) -> Mapping[str, float]:
        return state.limited

    def on_grid(self, values: Array) -> Array:
        """(column[, level]) as ([level,] latitude, longitude), by the areas that overlap."""
        shape = (*values.shape[1:], len(self.latitudes), len(self.longitudes))
        return (self._to_grid @ values).T.reshape(shape)

    def save(self, state: ClimSimState, path: Path) -> None:
        arrays = {
            f"{part.name}.{name}": values
            for part in fields(state)[1:]
            for name, values in getattr(state, part.name).items()
        }
        with atomic_file(path) as temporary, temporary.open("wb") as file:
            np.savez(file, steps=state.steps, **arrays)

    def load(self, path: Path) -> ClimSimState:
        with np.load(path) as saved:
            parts = (
                {key.split(".")[1]: saved[key] for key in saved if key.startswith(f"{part.name}.")}
                for part in fields(ClimSimState)[1:]
            )
            state = ClimSimState(int(saved["steps"]), *parts)
        return replace(state, limited={name: float(x) for name, x in state.limited.items()})

    def _days(self, state: ClimSimState) -> float:
        return state.steps / self.steps_per_day % YEAR

    def _mass(self, air: Mapping[str, Array]) -> Array:
        """Each cell's part in the global mean of the column's mass (kg m-2)."""
        fixed, varying = self.grid.layer_mass_terms
        return self._share[:, None] * (fixed + np.outer(air["state_ps"], varying))

    def _energy(self, air: Mapping[str, Array], mass: Array) -> float:
        """What adiabatic flow conserves, for each kg of the whole atmosphere."""
        kinetic = (air["state_u"] ** 2 + air["state_v"] ** 2) / 2
        specific = SPECIFIC_HEAT * air["state_t"] + kinetic + self._geopotential[:, None]
        return float((mass * specific).sum() / mass.sum())

    def _relaxed(self, air: Mapping[str, Array], days: float) -> dict[str, Array]:
        """The top levels, drawn to the dataset's climate in place of the drag of gravity waves."""
        relaxed = dict(air) | {name: air[name].copy() for name in RELAXED}
        for name, normal in self._normal.items():
            top = relaxed[name][:, self._top]
            top += self._relaxation * (normal.at(days) - top)
        return relaxed

    def _fixed(
        self,
        moved: Mapping[str, Array],
        unmoved: Mapping[str, Array],
        dry_mass: float,
        water: float,
        energy: float,
    ) -> tuple[dict[str, Array], dict[str, float]]:
        """`moved` with no negative water and with these global means; and what that took."""
        air = dict(moved)
        fixed, varying = (terms.sum() for terms in self.grid.layer_mass_terms)
        pressure = (dry_mass + water - fixed) / varying - self._share @ air["state_ps"]
        air["state_ps"] = air["state_ps"] + pressure
        mass = self._mass(air)

        holes = 0.0
        for name in WATER:  # each level fills its own holes
            positive = air[name].clip(0)
            net, gross = (mass * air[name]).sum(0), (mass * positive).sum(0)
            air[name] = positive * net.clip(0) / gross.clip(1e-30)
            holes += (gross - net).sum()

        cloud = sum(air[name] for name in WATER[1:]) * ~self._coupled
        air |= {name: air[name] * self._coupled for name in WATER[1:]}
        air["state_q0001"] = air["state_q0001"] + cloud

        # The error is put where the transport changed the vapour most. An even share would swamp
        # the stratosphere's forcing, which is tiny in the data that a model was trained on.
        missing, vapour = water - _water(air, mass), air["state_q0001"]
        weight = np.minimum(abs(vapour - unmoved["state_q0001"]), vapour) * vapour
        air["state_q0001"] = (vapour + missing * weight / max((mass * weight).sum(), 1e-30)).clip(0)

        heat = energy - self._energy(air, mass)
        air["state_t"] = air["state_t"] + heat / SPECIFIC_HEAT
        return air, {
            "top_cloud": (mass * cloud).sum() * self.steps_per_day,
            "hole_filling": holes * self.steps_per_day,
            "water_fixer": missing * self.steps_per_day,
            "mass_fixer": pressure * self.steps_per_day,
            "energy_fixer": heat * mass.sum() / self.time_step,
        }

    def _rates(
        self, before: Mapping[str, Array], after: Mapping[str, Array], present: Mapping[str, Array]
    ) -> dict[str, Array]:
        """As in ClimSim: what the model did over the step, and the forcing, which is the rest."""
        changes = {f"{n}_prvphy": after[n] - before[n] for n in PROFILES if n != "state_v"}
        changes |= {f"{n}_dyn": present[n] - after[n] for n in ("state_t", "state_u")}
        changes["state_q0_dyn"] = np.sum([present[name] - after[name] for name in WATER], 0)
        return {name: change / self.time_step for name, change in changes.items()}


def _state_of(snapshot: Mapping[str, Array]) -> dict[str, Array]:
    return {name: snapshot[name] for name in STATE}


def _single(arrays: Mapping[str, Array]) -> Fields:
    return {name: values.astype(np.float32) for name, values in arrays.items()}


def _water(air: Mapping[str, Array], mass: Array) -> float:
    return float(sum(np.vdot(mass, air[name]) for name in WATER))


def _overlaps(archive: Archive) -> Array:
    """The share of each box of the maps that is nearest to each column, as (box, column)."""
    latitude, longitude = np.meshgrid(np.arange(-89.5, 90), np.arange(0.5, 360), indexing="ij")
    tree = KDTree(unit_vectors(archive.latitude, archive.longitude))
    nearest = tree.query(unit_vectors(latitude, longitude))[1]
    box = ((latitude + 90) // _SPACING * (360 // _SPACING) + longitude // _SPACING).astype(int)
    areas = np.zeros((box.max() + 1, len(archive.area)))
    np.add.at(areas, (box, nearest), np.cos(np.deg2rad(latitude)))
    return np.asarray(areas / areas.sum(1, keepdims=True))
