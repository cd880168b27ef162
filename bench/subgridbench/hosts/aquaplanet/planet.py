"""SPEEDY on a planet without land, under a fixed sea and the sun of the March equinox.

At T85 it is the fine run behind the aquaplanet datasets, and at T21 it is their host. Arrays are
JAX's, laid out as in jcm: `([level,] lon, lat)`, top first. jcm is imported when a planet is built.
"""

from collections.abc import Callable, Mapping
from typing import Any

from subgridbench.hosts.compiled import keep_compiled_code
from subgridbench.hosts.speedy.physics import run_schemes

LEVELS = 16
INTERVAL_MINUTES = 180
"""The datasets' time step."""
EQUINOX = "2001-03-21"
RADIATION = ("radiation_lw_down", "radiation_lw_up", "radiation_sw")
MOIST = ("convection", "condensation")

Arrays = dict[str, Any]
Combine = Callable[[Any, Mapping[str, Any]], tuple[Any, Arrays]]
"""From the state on the grid and each scheme's tendency: the one to apply, and rates to average."""


class Planet:
    """The dynamical core, its sea and its physics.

    Attributes:
        model: The `jcm.model.Model` whose parts are used.
        seconds: The length of the core's own step.
    """

    def __init__(self, truncation: int, step_minutes: int = 20) -> None:
        from jcm.forcing import default_forcing
        from jcm.model import Model
        from jcm.physics.speedy.speedy_coords import get_speedy_coords
        from jcm.physics.speedy.speedy_terms import speedy_physics

        from subgridbench.hosts.speedy.dynamics import faster

        keep_compiled_code()
        self.model = model = Model(
            coords=get_speedy_coords(layers=LEVELS, spectral_truncation=truncation),
            time_step=step_minutes,
            physics=speedy_physics(checkpoint_terms=False, diagnose_omega=True),
            start_time=EQUINOX,
        )
        self.seconds, self._steps = 60.0 * step_minutes, INTERVAL_MINUTES // step_minutes
        self._dycore = faster(model.dycore)
        self._sea = default_forcing(model.coords.horizontal).select(model.date_from_sim_time(0.0))
        speedy = (term for term in model.physics.terms if type(term).__name__.startswith("Speedy"))
        self._schemes = [term.category for term in speedy]
        # SPEEDY refreshes shortwave heating and the layers' transmissivity every third step. Each
        # interval starts these afresh, so that a checkpoint needs the core's state alone.
        first = model.initial_physics_carry()
        self._fresh = {key: first[key] for key in ("_shortwave_rad", "_mod_radcon")}

    def interval(self, state: Any, combine: Combine) -> tuple[Any, Arrays]:
        """The state three hours on, and the means of the surface's and of `combine`'s rates.

        It is meant to be compiled, with the options `KEEP_BARRIERS`.
        """
        import jax
        from jcm.physics_interface import verify_state

        def step(carry: tuple[Any, Arrays], _: None) -> tuple[tuple[Any, Arrays], Arrays]:
            state, kept = carry
            grid = verify_state(self._dycore.to_physics_state(state))
            parts, found = run_schemes(self.model, self._schemes, grid, self._sea, kept)
            total, rates = combine(grid, parts)
            surface = found["surface_exchange"]
            rates |= {
                "precipitation": surface.precipitation,
                "shf": surface.sensible_heat_flux,
                "lhf": surface.latent_heat_flux,
                "solin": found["_shortwave_rad"].fsol,
            }
            return (self._dycore.step(state, total), {key: found[key] for key in kept}), rates

        (state, _), rates = jax.lax.scan(step, (state, self._fresh), length=self._steps)
        return state, {name: each.mean(0) for name, each in rates.items()}

    def limited(self, grid: Any, tendency: Any) -> Any:
        """The tendency, with drying cut to the vapour that is there."""
        floor = -grid.specific_humidity / self.seconds
        return tendency.copy(specific_humidity=tendency.specific_humidity.clip(min=floor))


def total_of(parts: Mapping[str, Any]) -> Any:
    first, *rest = parts.values()
    return sum(rest, first)
