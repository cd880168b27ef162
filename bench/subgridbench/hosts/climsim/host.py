"""A global model with ClimSim's columns and levels, open where E3SM's cloud-resolving model is.

One step follows E3SM-MMF's order. The model's tendencies act first. Then come the surface fluxes
and the boundary layer, then the dynamics, and last the fixers that restore mass, water and energy.
"""

from collections.abc import Iterable, Mapping
from itertools import combinations

import numpy as np

from subgridbench.coupled.data import MOST_SNAPSHOTS, HostData
from subgridbench.coupled.host import Fields, Host, HostState
from subgridbench.coupled.truth import YEAR
from subgridbench.data.calendars import to_text
from subgridbench.data.split import evenly
from subgridbench.hosts.climsim.archive import HARMONICS, TIME_STEP, Archive, Array, checked_archive
from subgridbench.hosts.climsim.dynamics import WATER, Dynamics
from subgridbench.hosts.climsim.mixing import mixed
from subgridbench.hosts.climsim.surface import FLUXES, NEEDS, Surface
from subgridbench.physics.constants import DAY, LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT
from subgridbench.stability.bounds import BOUNDS

PROFILES = ("state_t", *WATER, "state_u", "state_v")
STATE = (*PROFILES, "state_ps")
TENDENCIES = {name: name.replace("state", "ptend") for name in PROFILES}
RELAXED = ("state_t", "state_u", "state_v")
RELAXATION_BOTTOM = 300.0  # Pa; the rate grows from zero here to its full value at the top level
RELAXATION_TIME = DAY
_BALANCED_SNAPSHOTS = 24
_HISTORY = ("history 0", "history 1", "history 2")
_LAST_STEP = {
    "state_t_dyn": {"ptend_t": -1.0},
    "state_q0_dyn": {TENDENCIES[name]: -1.0 for name in WATER},
    "state_u_dyn": {"ptend_u": -1.0},
    **{f"{name}_prvphy": {TENDENCIES[name]: 1.0} for name in PROFILES if name != "state_v"},
}


class ClimSimHost(Host):
    """Its starts, its surface and its orography all come from the dataset.

    A state's `hidden` arrays are the inputs that the last two steps left, the `spectral` state and
    its `history`, and the columns as that state has `seen` them, which is before the fixers.
    """

    name = "climsim-60"
    version = 1
    harmonics = HARMONICS
    caveat = (
        "The host is a small model and not E3SM. Of three networks that have run in both, the same "
        "one is worst in temperature, but errors are larger here, and that one crashes only here."
    )
    steady_inputs = _LAST_STEP | {f"tm_{name}": terms for name, terms in _LAST_STEP.items()}
    bounds: Mapping[str, tuple[float, float]] = {
        "state_t": BOUNDS["temperature"],
        "state_q0001": BOUNDS["vapour"],
        "state_q0002": BOUNDS["liquid"],
        "state_q0003": BOUNDS["ice"],
        "state_u": BOUNDS["wind"],
        "state_v": BOUNDS["wind"],
        "state_ps": (2e4, 1.2e5),
    }
    limiters: Mapping[str, tuple[str, str]] = {
        "water_floor": ("water added where the model took more than was there", "mm/day"),
        "hole_filling": ("water moved to fill negative values after transport", "mm/day"),
        "water_fixer": ("water added to make up for the transport's error", "mm/day"),
        "mass_fixer": ("surface pressure added to keep the dry mass", "Pa/day"),
        "energy_fixer": ("heat added for friction, diffusion and the core's error", "W m-2"),
        "top_relaxation": ("heat added by the relaxation above 3 hPa", "W m-2"),
    }
    time_step, steps_per_day = TIME_STEP, round(DAY / TIME_STEP)

    def __init__(self, data: HostData) -> None:
        super().__init__(data)
        archive = checked_archive(data, (*STATE, *NEEDS))
        self.latitude, self.longitude = archive.latitude, archive.longitude
        self.area, self.grid = archive.area, archive.grid
        self._share = archive.area / archive.area.sum()
        self.surface = Surface(archive, TIME_STEP)
        self.dynamics = Dynamics(archive.grid, archive.latitude, archive.longitude, TIME_STEP)
        times = evenly(range(len(archive.steps)), _BALANCED_SNAPSHOTS)
        self.dynamics.infer_ground(_state_of(archive.snapshot(time)) for time in times)
        self._geopotential = self.dynamics.geopotential

        depth = np.log(RELAXATION_BOTTOM / self.grid.nominal_pressure)
        self._relaxation = depth[depth > 0] / max(depth[0], 1.0) * TIME_STEP / RELAXATION_TIME
        self._top = slice(len(self._relaxation))
        self._normal = {name: archive.seasonal(name, self._top) for name in RELAXED}

    @classmethod
    def serves(cls, data: HostData) -> bool:
        return {*STATE, *NEEDS, *TENDENCIES.values(), "cam_out_PRECC"} <= set(data.variables)

    def starts(self) -> list[str]:
        return list(self._starts())

    def _starts(self) -> dict[str, int]:
        """The split's first snapshot, and the two that make the three furthest apart in season."""
        year = YEAR * self.steps_per_day
        first, *others = evenly(self.data.steps(self.data.split).tolist(), MOST_SNAPSHOTS)

        def least_gap(pair: tuple[int, ...]) -> int:
            return int(np.diff([0, *sorted((step - first) % year for step in pair), year]).min())

        found: dict[str, int] = {}
        for step in (first, *max(combinations(others, 2), key=least_gap, default=others)):
            found.setdefault(to_text(step * TIME_STEP, self.data.calendar)[:10], step)
        return found

    def first_state(self, start: str) -> HostState:
        names = (*STATE, *TENDENCIES.values())
        return self.after_snapshot(Archive.read(self.data, names, [self._starts()[start]]), 0)

    def after_snapshot(self, archive: Archive, time: int) -> HostState:
        """One step after a snapshot, under its true tendencies, so that there is a last step."""
        snapshot = archive.snapshot(time)
        spectral = self.dynamics.from_columns(_state_of(snapshot))
        core = _core(
            spectral, self.dynamics.first_history(spectral), self.dynamics.to_columns(spectral)
        )
        state = HostState(int(archive.steps[time]), _single(_state_of(snapshot)), core)
        return self.step(state, _single(snapshot))

    def inputs(self, state: HostState, names: Iterable[str]) -> Fields:
        known = {**self.surface.boundary(self._days(state)), **state.present, **state.hidden}
        return {name: np.ascontiguousarray(known[name], np.float32) for name in names}

    def step(self, state: HostState, targets: Fields) -> HostState:
        """A tendency that `targets` lacks counts as zero. The surface outputs are not used."""
        seconds, days, hidden = self.time_step, self._days(state), state.hidden
        before = {name: values.astype(np.float64) for name, values in state.present.items()}
        mass, after = self._mass(before), dict(before)
        for name, tendency in TENDENCIES.items():
            after[name] = before[name] + seconds * np.asarray(targets.get(tendency, 0), np.float64)
        wanted = _water(after, mass)
        after |= {name: after[name].clip(0) for name in WATER}
        water = _water(after, mass)

        relaxed = self._relaxed(after, days)
        fluxes, drag = self.surface.exchange(days, before)
        stirred = mixed(relaxed, fluxes, drag, self.grid, seconds)
        change = self.dynamics.change({name: hidden[f"seen {name}"] for name in STATE}, stirred)
        history = [hidden[name] for name in _HISTORY]
        spectral, history = self.dynamics.step(hidden["spectral"], history, change)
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
            "top_relaxation": warming / seconds,
        }
        latest = _single(self._rates(before, after, present))
        earlier = {f"tm_{name}": hidden.get(name, rate) for name, rate in latest.items()}
        recent = latest | earlier | _single({name: fluxes[name] for name in FLUXES})
        core = _core(spectral, history, seen)
        return HostState(state.steps + 1, _single(present), recent | core, limited)

    def _days(self, state: HostState) -> float:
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

        # The error is put where the transport changed the vapour most. An even share would swamp
        # the stratosphere's forcing, which is tiny in the data that a model was trained on.
        missing, vapour = water - _water(air, mass), air["state_q0001"]
        weight = np.minimum(abs(vapour - unmoved["state_q0001"]), vapour) * vapour
        air["state_q0001"] = (vapour + missing * weight / max((mass * weight).sum(), 1e-30)).clip(0)

        heat = energy - self._energy(air, mass)
        air["state_t"] = air["state_t"] + heat / SPECIFIC_HEAT
        return air, {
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


def _core(spectral: Array, history: list[Array], seen: Mapping[str, Array]) -> dict[str, Array]:
    remembered = dict(zip(_HISTORY, history, strict=True))
    return {"spectral": spectral, **remembered, **{f"seen {n}": x for n, x in seen.items()}}
