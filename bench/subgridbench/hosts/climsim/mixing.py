"""The boundary layer: the surface fluxes, mixed upwards as in Holtslag and Boville (1993).

ClimSim's targets leave this out, since E3SM does it after the cloud-resolving model has run.
"""

from collections.abc import Mapping

import numpy as np

from subgridbench.compiled import kernel
from subgridbench.hosts.climsim.archive import Array
from subgridbench.physics.constants import (
    DRY_GAS_CONSTANT,
    GRAVITY,
    LATENT_HEAT_VAPORISATION,
    SPECIFIC_HEAT,
    VAPOUR_GAS_CONSTANT,
)
from subgridbench.physics.vertical import VerticalGrid

HIGHEST = 5.5e4  # Pa; levels above this nominal pressure are not mixed
_VON_KARMAN = 0.4
_CRITICAL_RICHARDSON = 0.3
_MIXING_LENGTH = 30.0  # m, above the boundary layer
_VIRTUAL = VAPOUR_GAS_CONSTANT / DRY_GAS_CONSTANT - 1
_SCALARS, _WINDS = ("state_q0001", "state_q0002", "state_q0003"), ("state_u", "state_v")


def mixed(
    air: Mapping[str, Array],
    fluxes: Mapping[str, Array],
    drag: Array,
    grid: VerticalGrid,
    time_step: float,
) -> dict[str, Array]:
    """`air` after one step. Each column gains exactly the heat and water of the `fluxes`."""
    count = int((grid.nominal_pressure > HIGHEST).sum())
    low = {name: air[name][:, -count:].T[::-1].copy() for name in ("state_t", *_SCALARS, *_WINDS)}

    def upwards(a: tuple[float, ...], b: tuple[float, ...], size: int) -> Array:
        return np.array(a[::-1][:size])[:, None] + np.outer(b[::-1][:size], air["state_ps"])

    # From here on arrays are (level, column), with the lowest level first.
    pressure = upwards(grid.a_mid, grid.b_mid, count)
    mass = -np.diff(upwards(grid.a_interface, grid.b_interface, count + 1), axis=0) / GRAVITY
    virtual = low["state_t"] * (1 + _VIRTUAL * low["state_q0001"])
    density = pressure / (DRY_GAS_CONSTANT * virtual)
    tops = np.cumsum(mass / density, 0)
    height = tops - mass / density / 2
    theta = virtual * (air["state_ps"] / pressure) ** (DRY_GAS_CONSTANT / SPECIFIC_HEAT)

    heat = fluxes["pbuf_SHFLX"] / SPECIFIC_HEAT
    vapour = fluxes["pbuf_LHFLX"] / LATENT_HEAT_VAPORISATION
    friction = np.sqrt(np.hypot(fluxes["pbuf_TAUX"], fluxes["pbuf_TAUY"]) / density[0]).clip(0.01)
    buoyancy = (heat + _VIRTUAL * theta[0] * vapour) / density[0]
    # Single precision is enough for a diffusivity. The budgets are closed in double.
    given = theta, low["state_u"], low["state_v"], height, tops[:-1], friction, buoyancy
    for_wind, for_scalars, nonlocal_factor = _diffusivity(*(x.astype(np.float32) for x in given))
    conductance = time_step * (density[1:] + density[:-1]) / 2 / np.diff(height, axis=0)

    geopotential = GRAVITY / SPECIFIC_HEAT * height
    scalars = np.stack([low["state_t"] + geopotential, *(low[name] for name in _SCALARS)], 1)
    content = mass[:, None] * scalars
    # Large eddies carry a part of the surface flux upwards whatever the local gradient is.
    carried = np.vstack([np.ones_like(heat), for_scalars * nonlocal_factor, np.zeros_like(heat)])
    content[:, :2] -= time_step * np.diff(carried, axis=0)[:, None] * np.stack([heat, vapour])
    scalars = _solve(mass, conductance * for_scalars, content)
    scalars[:, 0] -= geopotential

    slowed = mass.copy()
    slowed[0] += time_step * drag  # implicit, so that no drag can reverse the wind
    momentum = mass[:, None] * np.stack([low[name] for name in _WINDS], 1)
    winds = _solve(slowed, conductance * for_wind, momentum)

    after = dict(air)
    for name, values in zip(low, np.concatenate([scalars, winds], 1).swapaxes(0, 1), strict=True):
        after[name] = np.hstack([air[name][:, :-count], values[::-1].T])
    return after


def _diffusivity(
    theta: Array, u: Array, v: Array, height: Array, edges: Array, friction: Array, buoyancy: Array
) -> tuple[Array, Array, Array]:
    """At the `edges`: K for wind and for scalars (m2 s-1), and the nonlocal term's factor.

    `theta` is the virtual potential temperature and `buoyancy` its surface flux (K m s-1).
    """
    spacing = np.diff(height, axis=0)
    shear = ((np.diff(u, axis=0) ** 2 + np.diff(v, axis=0) ** 2) / spacing**2).clip(1e-12)
    richardson = GRAVITY * np.log1p(np.diff(theta, axis=0) / theta[:-1]) / spacing / shear
    stable = richardson.clip(min=0)
    free = np.sqrt(shear * (1 - 18 * richardson.clip(max=0))) / (1 + 10 * stable * (1 + 8 * stable))
    free *= _MIXING_LENGTH**2

    inverse_obukhov = -_VON_KARMAN * GRAVITY * buoyancy / (theta[0] * friction**3)
    rising, instability = buoyancy.clip(min=0), (-inverse_obukhov).clip(min=0)
    stirring = (u - u[0]) ** 2 + (v - v[0]) ** 2 + 100 * friction**2
    per_kelvin = GRAVITY * (height - height[0]) / (theta[0] * stirring)
    depth = _crossing(per_kelvin * (theta - theta[0]), height)
    thermal = theta[0] + 8.5 * rising / (friction * np.cbrt(1 + 1.5 * depth * instability))
    depth = np.maximum(_crossing(per_kelvin * (theta - thermal), height), 700 * friction)

    # The similarity functions keep above the surface layer the value that they have at its top.
    outer = edges >= 0.1 * depth
    root = np.exp(np.log(1 + 15 * np.minimum(edges, 0.1 * depth) * instability) / 3)
    velocity = friction * root
    convective = 7.2 * np.cbrt(GRAVITY * rising * depth / theta[0]) / velocity * outer
    prandtl = 1 / np.sqrt(root) + 0.1 * _VON_KARMAN * convective
    stability = edges * inverse_obukhov.clip(min=0)
    velocity = velocity / np.where(stability <= 1, 1 + 5 * stability, 5 + stability)
    profile = _VON_KARMAN * velocity * edges * (1 - edges / depth).clip(0) ** 2
    nonlocal_factor = convective / (depth * velocity) * (edges < depth)
    return np.maximum(profile, free), np.maximum(profile / prandtl, free), nonlocal_factor


def _crossing(richardson: Array, height: Array) -> Array:
    """The height at which the bulk Richardson number, zero at the ground, first gets critical."""
    beyond = richardson >= _CRITICAL_RICHARDSON
    above, columns = beyond.argmax(0).clip(1), np.arange(height.shape[1])
    lower, upper = richardson[above - 1, columns], richardson[above, columns]
    share = (_CRITICAL_RICHARDSON - lower) / (upper - lower).clip(1e-12)
    found = (1 - share) * height[above - 1, columns] + share * height[above, columns]
    return np.where(beyond.any(0), found, height[-1])


@kernel
def _solve(mass: Array, conductance: Array, content: Array) -> Array:
    """Backward-Euler diffusion of `content`, which is (level, variable, column), per unit mass."""
    levels, variables, columns = content.shape
    diagonal, result = mass.copy(), content.copy()
    diagonal[1:] += conductance
    diagonal[:-1] += conductance
    for level in range(1, levels):
        ratio = conductance[level - 1] / diagonal[level - 1]
        diagonal[level] -= ratio * conductance[level - 1]
        for variable in range(variables):
            for column in range(columns):
                result[level, variable, column] += (
                    ratio[column] * result[level - 1, variable, column]
                )
    result[-1] /= diagonal[-1]
    for level in range(levels - 2, -1, -1):
        for variable in range(variables):
            for column in range(columns):
                from_above = conductance[level, column] * result[level + 1, variable, column]
                result[level, variable, column] += from_above
                result[level, variable, column] /= diagonal[level, column]
    return result
