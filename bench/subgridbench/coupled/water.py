"""What a step's targets do to the water: the rain reported, the water removed, and any made up."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from subgridbench.coupled.host import Fields, Means
from subgridbench.coupled.world import MM_PER_DAY, WATER, World
from subgridbench.physics.constants import DAY
from subgridbench.physics.vertical import Columns

RAIN_EDGES = np.array([float(f"{edge:.2g}") for edge in 0.1 * 10 ** (np.arange(19) / 5)])
"""Between the classes of rain, in mm/day: five to a factor of ten, from 0.1 to 400."""
RAIN_SUMS = ("reported", "removed", "reported_squared", "removed_squared", "product")
WATER_SUMS = (*RAIN_SUMS, "added_water")


def tendencies(world: World, fields: Means, targets: Means) -> Means:
    """The rate of change that the targets give each variable that they move."""
    task = world.task
    if task.tendencies is None:
        own = {p.name: p.tendency for p in task.prognostics if p.tendency}
        return {name: targets[target] for name, target in own.items() if target in targets}
    given = {name: torch.tensor(values) for name, values in {**fields, **targets}.items()}
    places = (world.surface_pressure(fields), world.host.latitude, world.host.area)
    columns = Columns(world.grid, world.time_step, *(torch.tensor(x).float() for x in places))
    return {name: rate.numpy() for name, rate in task.tendencies(given, columns).items()}


def water_sums(world: World, fields: Fields, targets: Fields) -> dict[str, float]:
    """Global means, in mm/day. The added water is what a floor at zero has to make up."""
    rates, mass = tendencies(world, fields, targets), world.layer_mass(fields)
    gain, lacking = np.zeros((2, *mass.shape), np.float32)
    for name in (name for name in world.named(*WATER) if name in rates):
        gain += rates[name]
        lacking += np.minimum(fields[name] / np.float32(world.time_step) + rates[name], 0)
    removed, added = (-DAY * np.einsum("ck,ck->c", mass, each) for each in (gain, lacking))
    rain = MM_PER_DAY * targets.get(world.rain or "", np.zeros(len(mass))).astype(float)
    sums = np.array([rain, removed, rain**2, removed**2, rain * removed, added]) @ world.share
    return dict(zip(WATER_SUMS, sums.tolist(), strict=True))


def rain_shares(world: World, rain: NDArray[Any]) -> NDArray[np.float64]:
    """The share of the area in each class, from rain in m s-1 as ([time,] column)."""
    classes = np.searchsorted(RAIN_EDGES, MM_PER_DAY * rain, "right")
    weights = np.broadcast_to(world.share, rain.shape) * (len(world.share) / rain.size)
    return np.bincount(classes.ravel(), weights.ravel(), len(RAIN_EDGES) + 1).astype(np.float64)
