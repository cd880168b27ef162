"""How each task's variables follow from block means, and how its paper splits the samples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from subgridbench.physics.constants import DRY_GAS_CONSTANT, GRAVITY, SPECIFIC_HEAT
from subgridbench.sources.coarsen.averages import FLUX
from subgridbench.sources.coarsen.blocks import Blocks
from subgridbench.sources.coarsen.quantities import Array


@dataclass(frozen=True)
class Coarse:
    """The coarse state at one time."""

    blocks: Blocks
    means: Mapping[str, Array]
    pressure: Array
    surface_pressure: Array


@dataclass(frozen=True)
class Step:
    now: Coarse
    later: Coarse
    """One step on; the same as `now` for a task that does not look ahead."""
    seconds: float


@dataclass(frozen=True)
class Formula:
    needs: tuple[str, ...]
    compute: Callable[[Step], Array]
    uses: tuple[str, ...] = ()
    """Averages that it takes if the source has them."""


@dataclass(frozen=True)
class Plan:
    formulas: Mapping[str, Formula]
    shares: tuple[float, float]
    """Of the times, for train and val. The rest are for test."""
    halves: bool = False
    """Whether train and val take the east half, and test all times of the west half."""
    looks_ahead: bool = False
    """Whether a sample needs the next time too."""


def _mean(name: str, factor: float = 1.0) -> Formula:
    return Formula((name,), lambda step: factor * step.now.means[name])


def _upward_flux(name: str) -> Formula:
    return _mean(FLUX + name, -1 / GRAVITY)


def _derivative(name: str, axis: int) -> Formula:
    return Formula((name,), lambda step: step.now.blocks.gradient(step.now.means[name])[axis])


def _divergence(step: Step) -> Array:
    return step.now.blocks.divergence(step.now.means["u"], step.now.means["v"])


def _static_energy(state: Coarse) -> Array:
    """sL in K. Without a height, the air stands hydrostatically on a surface at sea level."""
    height = state.means.get("height")
    if height is None:
        temperature = state.means["temperature"]
        below = np.c_[(temperature[:, 1:] + temperature[:, :-1]) / 2, temperature[:, -1]]
        depths = below * np.diff(np.log(np.c_[state.pressure, state.surface_pressure]))
        height = DRY_GAS_CONSTANT / GRAVITY * depths[:, ::-1].cumsum(1)[:, ::-1]
    return state.means["liquid_temperature"] + GRAVITY / SPECIFIC_HEAT * height


def _advection(state: Coarse, field: Array) -> Array:
    """-(u d/dx + v d/dy + omega d/dp), with x and y derivatives at constant pressure."""
    wind = np.stack([state.means["u"], state.means["v"]])
    along, slope = ((wind * state.blocks.gradient(x)).sum(0) for x in (field, state.pressure))
    vertical = np.gradient(field, axis=1) / np.gradient(state.pressure, axis=1)
    return np.asarray(-along - (state.means["omega"] - slope) * vertical)


_Scalar = Callable[[Coarse], Array]


def _forcing(of: _Scalar, step: Step) -> Array:
    return (_advection(step.now, of(step.now)) + _advection(step.later, of(step.later))) / 2


def _forced(of: _Scalar, step: Step) -> Array:
    return of(step.now) + step.seconds * _forcing(of, step)


def _source(of: _Scalar, step: Step) -> Array:
    return (of(step.later) - _forced(of, step)) / step.seconds


def _budget(
    state: str, source: str, of: _Scalar, needs: tuple[str, ...], uses: tuple[str, ...] = ()
) -> dict[str, Formula]:
    terms = {state: _forced, source: _source, f"{state}_forcing": _forcing}
    needs = (*needs, "u", "v", "omega")
    return {name: Formula(needs, partial(term, of), uses) for name, term in terms.items()}


_MESOSCALE = {"U": "u", "V": "v", "T": "temperature", "Q": "humidity"}

PLANS = {
    "mesoscale-flux": Plan(
        {name: _mean(quantity) for name, quantity in _MESOSCALE.items()}
        | {f"OMEGA{name}_Flux": _mean(FLUX + quantity) for name, quantity in _MESOSCALE.items()}
        | {
            f"d{name}_d{letter}": _derivative(_MESOSCALE[name], axis)
            for name in "UVT"
            for axis, letter in enumerate("xy")
        }
        | {
            "OMEGA": _mean("omega"),
            "PS": _mean("surface_pressure"),
            "LANDFRAC": _mean("land_fraction"),
        },
        shares=(0.8, 0.1),
    ),
    "aquaplanet": Plan(
        _budget("sL", "Q1", _static_energy, ("liquid_temperature", "temperature"), ("height",))
        | _budget("qT", "Q2", lambda state: state.means["total_water"], ("total_water",))
        | {
            "SHF": _mean("sensible_heat_flux"),
            "LHF": _mean("latent_heat_flux"),
            "SOLIN": _mean("insolation"),
            "PS": _mean("surface_pressure"),
        },
        shares=(0.85, 0.15),
        halves=True,
        looks_ahead=True,
    ),
    "nonlocal": Plan(
        {
            "T": _mean("temperature"),
            "qT": _mean("total_water"),
            "u": _mean("u"),
            "v": _mean("v"),
            "w": _mean("w"),
            "divergence": Formula(("u", "v"), _divergence),
            "PS": _mean("surface_pressure"),
            "precipitation": _mean("precipitation"),
            "qp_microphysics": _mean("microphysics"),
            "qT_flux": _upward_flux("total_water"),
            "qT_sedimentation": _mean("sedimentation"),
            "radiative_heating": _mean("radiative_heating"),
            "energy_flux": _upward_flux("static_energy"),
            "diffusivity": _mean("diffusivity"),
            "u_flux": _upward_flux("u"),
            "v_flux": _upward_flux("v"),
        },
        shares=(0.5, 0.1),
    ),
}
