"""The global model that made climsim-mini, open at the place where a network goes in.

The host is jcm's spectral core at T21 with 16 sigma levels, on real geography with
climatological seasons. It owns the dynamics and the turbulent surface fluxes of momentum, heat
and water. Convection, condensation, radiation and vertical mixing are the *target*, which the
caller supplies at every step::

    host = SpeedyModel()
    state = host.initial_state()
    for _ in range(host.steps_per_day):
        targets = host.reference_physics(state)  # or a model of host.inputs(state)
        state = host.step(state, targets)

Fields have ClimSim's names and units, as float32 `(column, level)`, top first, or
`(column,)`. jcm is imported when a host is built.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subgridbench.atomic import atomic_file
from subgridbench.coupled.host import Fields, HostState
from subgridbench.errors import UserError
from subgridbench.hosts.compiled import keep_compiled_code
from subgridbench.hosts.speedy.physics import (
    KEEP_BARRIERS,
    Subcolumns,
    reference_targets,
    surface_exchange,
)
from subgridbench.hosts.speedy.precision import rounded
from subgridbench.physics.vertical import VerticalGrid

TRUNCATION = 21
LEVELS = 16
TIME_STEP = 1200  # s, as in ClimSim
START = "2001-01-01"
TENDENCIES = ("ptend_t", "ptend_q0001")
MEMORY = ("state_t_dyn", "state_q0_dyn", "state_u_dyn", "state_t_prvphy", "state_q0001_prvphy")
BOUNDS = {
    "state_t": (100.0, 400.0),
    "state_q0001": (0.0, 0.06),
    "state_u": (-300.0, 300.0),
    "state_v": (-300.0, 300.0),
    "state_ps": (2e4, 1.2e5),
}
LIMITERS = {
    "drying": ("drying cut to the vapour that is there", "share"),
    "humidity_floor": ("humidity shown to the physics as zero", "share"),
}


@dataclass(frozen=True, kw_only=True)
class SpeedyState(HostState):
    """Its steps are counted from `START`, and `present` is not rounded.

    Attributes:
        spectral: The core's prognostic variables.
        grid: The same on the grid, with negative humidity raised to zero.
        surface: The tendency due to the surface fluxes.
        memory: The inputs that follow from the last two steps; zero before there were any.
        dried: In how many cells the last step had to weaken a drying tendency.
    """

    spectral: Any
    grid: Any
    surface: Any
    memory: Fields
    dried: int = 0


class SpeedyModel:
    """The dynamical core, its boundary conditions and its reference physics.

    Attributes:
        latitude, longitude: Degrees, by column. Latitude varies fastest, from the south.
        sigma_interfaces: Pressure over surface pressure at the layers' edges, top first.
        subcolumns: The perturbations of the reference physics.
        sea_warming: K added to the sea surface temperature.
        model: The `jcm.model.Model` whose parts are used.
        forcing: Its boundary conditions through the year.
    """

    time_step = TIME_STEP
    steps_per_day = 86400 // TIME_STEP

    def __init__(self, subcolumns: Subcolumns | None = None, sea_warming: float = 0.0) -> None:
        try:
            import jax
            from jcm.forcing import ForcingData
            from jcm.model import Model
            from jcm.physics.speedy.speedy_coords import get_speedy_coords
            from jcm.physics.speedy.speedy_terms import speedy_physics
            from jcm.terrain import TerrainData

            from subgridbench.hosts.speedy.dynamics import faster
        except ModuleNotFoundError as error:
            raise UserError(
                f"The host needs {error.name}, which is not installed. In the project's folder, "
                'run: pip install ".[simulate]"'
            ) from error

        keep_compiled_code()
        coords = get_speedy_coords(layers=LEVELS, spectral_truncation=TRUNCATION)
        files = Path(str(resources.files("jcm"))) / "data/bc/t30/clim"
        self.subcolumns, self.sea_warming = subcolumns or Subcolumns(), sea_warming
        with warnings.catch_warnings():  # about xarray's defaults, from inside jcm
            warnings.simplefilter("ignore", FutureWarning)
            terrain = TerrainData.from_file(files / "terrain.nc", coords)
            self.forcing = ForcingData.from_file(
                files / "forcing.nc", coords, align_mode="wrap_year"
            )
        self.model = Model(
            coords=coords,
            time_step=TIME_STEP / 60,
            terrain=terrain,
            physics=speedy_physics(checkpoint_terms=False),
            start_time=START,
        )

        self._shape = lons, lats = coords.horizontal.nodal_shape
        sine, weight = np.polynomial.legendre.leggauss(lats)
        self.latitude = np.tile(np.rad2deg(np.arcsin(sine)), lons)
        self.longitude = np.repeat(np.arange(lons) * 360.0 / lons, lats)
        self.area = np.tile(weight * 2.0 * np.pi / lons, lons)
        self.sigma_interfaces = edges = np.asarray(coords.vertical.boundaries, np.float64)
        middles = (edges[:-1] + edges[1:]) / 2
        self.grid = VerticalGrid.of(np.zeros_like(middles), middles, np.zeros_like(edges), edges)

        self._rest = self.model.initial_state()
        self._dycore = faster(self.model.dycore)
        self._diagnose = jax.jit(self._trace_diagnose, compiler_options=KEEP_BARRIERS)
        self._reference = jax.jit(self._trace_reference, compiler_options=KEEP_BARRIERS)
        self._advance = jax.jit(self._trace_advance)

    def initial_state(self, steps: int = 0) -> SpeedyState:
        """Return a dry, isothermal atmosphere at rest. It needs some months to spin up."""
        return self.state_at(steps, self._rest)

    def state_at(self, steps: int, spectral: Any) -> SpeedyState:
        """Return the state with these prognostic variables at this step, without memory."""
        grid, surface, present = self._diagnose(spectral, steps)
        shape = (self.latitude.size, LEVELS)
        names = [prefix + name for prefix in ("", "tm_") for name in MEMORY]
        memory = {name: np.zeros(shape, np.float32) for name in names}
        parts = {"spectral": spectral, "grid": grid, "surface": surface}
        return SpeedyState(steps, _to_columns(present), memory=memory, **parts)

    def with_vapour_of(self, other: SpeedyState, state: SpeedyState, levels: slice) -> SpeedyState:
        """Return `state` with the other's humidity on these levels, and without memory."""
        name, own = "specific_humidity", state.spectral.tracers
        vapour = own[name].at[levels].set(other.spectral.tracers[name][levels])
        return self.state_at(state.steps, state.spectral.replace(tracers={**own, name: vapour}))

    def inputs(self, state: SpeedyState, names: Iterable[str] | None = None) -> Fields:
        """Return these inputs as the store would hold them; by default, those of every track."""
        fields = {**state.present, **state.memory}
        return rounded({name: fields[name] for name in (fields if names is None else names)})

    def reference_physics(self, state: SpeedyState) -> Fields:
        """Return the targets as the store would hold them. They depend on no earlier step."""
        middles = np.asarray(self.model.coords.vertical.centers, np.float64)
        departures = tuple(x.astype(np.float32) for x in self.subcolumns.departures(middles))
        return rounded(_to_columns(self._reference(departures, state.grid, state.steps)))

    def step(self, state: SpeedyState, targets: Mapping[str, ArrayLike]) -> SpeedyState:
        """Add the target tendencies and the surface fluxes, then advance the dynamics one step.

        Only `ptend_t` and `ptend_q0001` act on the host. There is one limiter: where the
        physics would remove more vapour than a cell holds, it removes what is there. A value
        that is not finite passes through, so that the caller can report the blow-up.
        """
        heating, moistening = (self._tendency(targets, name) for name in TENDENCIES)
        spectral, limited = self._advance(
            state.spectral,
            state.grid,
            state.surface,
            *(x.T.reshape(LEVELS, *self._shape) for x in (heating, moistening)),
        )
        after = self.state_at(state.steps + 1, spectral)

        def change(name: str) -> NDArray[np.float32]:
            return (after.present[name] - state.present[name]) / np.float32(TIME_STEP)

        # Whatever is not the target counts as dynamics: the surface fluxes, the spectral
        # truncation of the target, the limiter and the floor on humidity.
        memory = {
            "state_t_dyn": change("state_t") - heating,
            "state_q0_dyn": change("state_q0001") - moistening,
            "state_u_dyn": change("state_u"),
            "state_t_prvphy": heating,
            "state_q0001_prvphy": moistening,
            **{f"tm_{name}": state.memory[name] for name in MEMORY},
        }
        humidity = after.present["state_q0001"]
        counts = {"drying": int(limited), "humidity_floor": int(np.count_nonzero(humidity == 0))}
        shares = {name: count / humidity.size for name, count in counts.items()}
        return replace(after, memory=memory, dried=int(limited), limited=shares)

    def save(self, state: SpeedyState, path: Path, *, compress: bool = False) -> None:
        """Write a restart file atomically. A run resumed from it is the same to the bit."""
        import jax

        arrays: dict[str, Any] = {"steps": state.steps, "limited": state.dried, **state.memory}
        write = np.savez_compressed if compress else np.savez
        with atomic_file(path) as temporary, temporary.open("wb") as file:
            write(file, *jax.tree.leaves(state.spectral), **arrays)

    def load(self, path: Path) -> SpeedyState:
        """Read a restart file."""
        import jax

        like, structure = jax.tree.flatten(self._rest)
        with np.load(path) as saved:
            leaves = [jax.numpy.asarray(saved[f"arr_{i}"]) for i in range(len(like))]
            state = self.state_at(int(saved["steps"]), jax.tree.unflatten(structure, leaves))
            memory = {name: saved[name] for name in state.memory}
            return replace(state, memory=memory, dried=int(saved["limited"]))

    def _tendency(self, targets: Mapping[str, ArrayLike], name: str) -> NDArray[np.float32]:
        if name not in targets:
            raise UserError(f"The host cannot step without {name}. Add it to the outputs.")
        values, shape = np.asarray(targets[name]).astype(np.float32), (self.latitude.size, LEVELS)
        if values.shape != shape:
            raise UserError(f"{name} has the shape {values.shape}. Give (column, level): {shape}.")
        return values

    def _forcing_at(self, steps: Any) -> Any:
        import jax_datetime
        from jcm.date import DateData

        # Whole numbers, because float32 seconds lose the time of day within a few years.
        days, within_day = divmod(steps, self.steps_per_day)
        elapsed = jax_datetime.Timedelta(days=days, seconds=within_day * TIME_STEP)
        date = DateData.set_date(
            model_time=self.model.start_time + elapsed, model_step=steps, dt_seconds=TIME_STEP
        )
        forcing = self.forcing.select(date)
        if self.sea_warming:
            warmer = forcing.sea_surface_temperature + self.sea_warming
            forcing = forcing.copy(sea_surface_temperature=warmer)
        return forcing

    def _trace_diagnose(self, spectral: Any, steps: Any) -> tuple[Any, Any, dict[str, Any]]:
        import jcm.constants
        from jcm.physics_interface import verify_state

        grid = verify_state(self.model.dycore.to_physics_state(spectral))
        surface, boundary = surface_exchange(self.model, grid, self._forcing_at(steps))
        present = {
            "state_t": grid.temperature,
            "state_q0001": grid.specific_humidity,
            "state_u": grid.u_wind,
            "state_v": grid.v_wind,
            "state_ps": grid.normalized_surface_pressure * jcm.constants.p0,
        }
        return grid, surface, {**present, **boundary}

    def _trace_reference(self, departures: Any, grid: Any, steps: Any) -> dict[str, Any]:
        return reference_targets(self.model, departures, grid, self._forcing_at(steps))

    def _trace_advance(
        self, spectral: Any, grid: Any, surface: Any, heating: Any, moistening: Any
    ) -> tuple[Any, Any]:
        wanted, floor = surface.specific_humidity + moistening, -grid.specific_humidity / TIME_STEP
        total = surface.copy(
            temperature=surface.temperature + heating, specific_humidity=wanted.clip(min=floor)
        )
        return self._dycore.step(spectral, total), (wanted < floor).sum()


def _to_columns(fields: Mapping[str, Any]) -> Fields:
    """Turn jcm's `([level,] lon, lat)` into `(column[, level])`."""
    arrays = {name: np.asarray(x, np.float32) for name, x in fields.items()}
    return {name: x.reshape(*x.shape[:-2], -1).T.copy() for name, x in arrays.items()}
