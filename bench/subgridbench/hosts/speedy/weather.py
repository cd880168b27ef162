"""Other weather on the same date."""

from pathlib import Path
from typing import cast

import numpy as np

from subgridbench.coupled.host import Fields, HostState
from subgridbench.coupled.own_runs import own_run
from subgridbench.coupled.world import World
from subgridbench.hosts.speedy.model import SpeedyModel, SpeedyState
from subgridbench.physics.constants import DAY

_STIRRED_DAYS, _SETTLING_DAYS = 4, 6
_STIRRING = 4.0  # K/day, the standard deviation of the random heating
_WAVES = 24


def earlier(host: SpeedyModel, state: HostState, days: int) -> SpeedyState:
    """The same atmosphere with the calendar set back, so that a spin-up ends on its date."""
    return host.state_at(state.steps - days * host.steps_per_day, cast(SpeedyState, state).spectral)


def stirred(
    world: World, host: SpeedyModel, start: HostState, seed: int, folder: Path
) -> HostState:
    """A state on the date of `start`, with other weather.

    Small errors grow too slowly at this resolution to part two runs within weeks. So the
    troposphere is heated by random large waves for some days, and is then left to settle.
    """
    first = earlier(host, start, _STIRRED_DAYS + _SETTLING_DAYS)
    random = np.random.RandomState(seed)  # whose stream NumPy never changes
    zonal, meridional = random.randint(1, 8, (2, _WAVES, 1))
    east, north = random.uniform(0, 2 * np.pi, (2, _WAVES, 1))
    longitude, latitude = np.deg2rad([host.longitude, host.latitude])
    waves = np.sin(zonal * longitude + east) * np.sin(meridional * latitude + north)
    pattern = waves.sum(0) * np.cos(latitude)
    profile = np.sin(np.pi * np.clip((np.array(host.grid.b_mid) - 0.2) / 0.8, 0, 1))
    heating = np.float32(_STIRRING / DAY * np.outer(pattern / pattern.std(), profile))

    def physics(state: HostState) -> Fields:
        targets = world.host.own_physics(state)
        if state.steps < first.steps + _STIRRED_DAYS * host.steps_per_day:
            targets["ptend_t"] = targets["ptend_t"] + heating
        return targets

    return own_run(world, first, _STIRRED_DAYS + _SETTLING_DAYS, folder, physics).last
