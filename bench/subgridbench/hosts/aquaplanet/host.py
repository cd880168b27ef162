"""The host of aquaplanet-mini and nonlocal-mini.

Its columns are the band that the dataset covers, so that is where a model acts and is scored. The
rest of the globe is hidden in the state, and runs under the planet's own physics.
"""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
import torch

from subgridbench.coupled.data import HostData
from subgridbench.coupled.host import Fields, Host, HostState
from subgridbench.coupled.truth import KeepsTruth, Truth
from subgridbench.coupled.world import World
from subgridbench.data.metadata import read_card
from subgridbench.hosts.aquaplanet.coarse import CoarsePlanet, Spectral
from subgridbench.hosts.aquaplanet.exchange import EXCHANGES
from subgridbench.hosts.aquaplanet.reference import STARTS, FineClimate, heavy, read_start
from subgridbench.physics.constants import DAY, WATER_DENSITY
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.definition import FROM_HOST

LIMITERS = {"drying": ("drying cut to the vapour that is there", "share")}
_RAIN = dict.fromkeys(("rain", "heavy_rain"), (-np.inf, np.inf))
_SURFACE = {"SHF": "shf", "LHF": "lhf", "SOLIN": "solin"}
_SPECTRAL, _FORCING = "spectral-", "forcing-"


@cache
def coarse_planet(task: str) -> CoarsePlanet:
    """One for the process, since each compiles for itself."""
    return CoarsePlanet(EXCHANGES[task])


class AquaplanetHost(Host, KeepsTruth):
    name = "aquaplanet"
    version = 1
    epoch = "2001-01-01"
    harmonics = 0
    limiters = LIMITERS
    steady_inputs = {
        FROM_HOST + name: {name: 1.0}
        for name in ("Q1", "Q2", "qp_microphysics", "radiative_heating", "energy_flux")
    }

    def __init__(self, data: HostData) -> None:
        super().__init__(data)
        self.exchange, self.model = EXCHANGES[data.task], coarse_planet(data.task)
        model = self.model
        self.latitude, self.longitude, self.area = model.latitude, model.longitude, model.area
        self.bounds = {**self.exchange.bounds, "PS": (5e4, 1.2e5), **_RAIN}
        self.caveat = (
            f"The model acts within {model.latitude[model.share > 0].max():.0f} degrees of the "
            "equator, and all means are over the dataset's band of latitudes."
        )
        self.first_state(self.starts()[0])  # so that no run's time has compiling in it

    @classmethod
    def serves(cls, data: HostData) -> bool:
        exchange = EXCHANGES.get(data.task)
        return exchange is not None and read_card(exchange.dataset).fingerprint == data.fingerprint

    def starts(self) -> Sequence[str]:
        return [f"day-{day}" for day in STARTS[self.data.split]]

    def first_state(self, start: str) -> HostState:
        """There was no last step, so a trial step under the planet's own physics stands in."""
        day = int(start.removeprefix("day-"))
        steps, spectral = round(day * DAY / self.data.time_step), read_start(day)
        fields = self.model.fields(spectral)
        after, means = self.model.advance(spectral)
        forcing = self._forcing(fields, self.model.fields(after), means)
        return self._state(steps, spectral, fields, forcing, means, means["precipitation"])

    def inputs(self, state: HostState, names: Iterable[str]) -> Fields:
        fields, names = dict(state.present), list(names)
        for name in self.exchange.forced:
            advected = np.float32(self.data.time_step) * state.hidden[_FORCING + name]
            fields[name] = fields[name] + advected
        if any(name.startswith(FROM_HOST) for name in names):
            _, means = self.model.advance(_spectral(state))
            own = self.exchange.as_targets(means, self._columns(state.present))
            fields |= {FROM_HOST + name: values for name, values in own.items()}
        return {name: fields[name] for name in names}

    def step(self, state: HostState, targets: Fields) -> HostState:
        columns = self._columns(state.present)
        given = self.exchange.tendencies(state.present, targets, columns)
        spectral, means = self.model.advance(_spectral(state), given)
        fields, share = self.model.fields(spectral), self.model.share
        rain = share * self.exchange.rain(state.present, targets, columns)
        rain += (1 - share) * means["precipitation"]
        forcing = self._forcing(state.present, fields, means)
        return self._state(state.steps + 1, spectral, fields, forcing, means, rain)

    def truth(self, world: World) -> Truth:
        return FineClimate.read(world)

    def _columns(self, fields: Fields) -> Columns:
        places = (torch.tensor(x).float() for x in (fields["PS"], self.latitude, self.area))
        return Columns(self.data.grid, self.data.time_step, *places)

    def _forcing(self, before: Fields, after: Fields, means: Fields) -> Fields:
        """All of a step's change that the physics did not make."""
        step = np.float32(self.data.time_step)
        return {
            _FORCING + name: (after[name] - before[name]) / step - means[source]
            for name, source in self.exchange.forced.items()
        }

    def _state(
        self,
        steps: int,
        spectral: Spectral,
        fields: Fields,
        forcing: Fields,
        means: Fields,
        rain: np.ndarray,
    ) -> HostState:
        surface = {name: means[own] for name, own in _SURFACE.items()}
        rain = (rain / WATER_DENSITY).astype(np.float32)
        return HostState(
            steps,
            fields | surface | {"rain": rain, "heavy_rain": heavy(rain)},
            {f"{_SPECTRAL}{number}": x for number, x in enumerate(spectral)} | forcing,
            {"drying": float(means["drying"].mean())},
        )


def _spectral(state: HostState) -> Spectral:
    count = sum(name.startswith(_SPECTRAL) for name in state.hidden)
    return [state.hidden[f"{_SPECTRAL}{number}"] for number in range(count)]
