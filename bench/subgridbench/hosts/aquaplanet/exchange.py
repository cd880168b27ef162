"""For each task, the part of the planet's physics that its targets replace, and what a model sees.

The compiled step calls `own`, `replaced` and `state` on JAX's arrays for the whole globe. The rest
works on the band's columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch

from subgridbench.coupled.host import Fields
from subgridbench.hosts.aquaplanet.planet import MOIST, RADIATION, Arrays, total_of
from subgridbench.hosts.aquaplanet.reference import read_lifting
from subgridbench.physics.constants import (
    DRY_GAS_CONSTANT,
    EARTH_RADIUS,
    GRAVITY,
    LATENT_HEAT_VAPORISATION,
    SPECIFIC_HEAT,
    VAPOUR_GAS_CONSTANT,
)
from subgridbench.physics.fluxes import at_interfaces
from subgridbench.physics.vertical import Columns
from subgridbench.tasks import get_task

HEAT, WATER, EAST, NORTH = "temperature", "specific_humidity", "u_wind", "v_wind"


class Exchange(ABC):
    """Tendencies have jcm's names.

    Attributes:
        dataset: The one whose columns and levels the band has.
        join: The model's share of the physics in each row, from the equator to the band's edge.
        bounds: Those of the task's state.
        forced: The inputs that the dataset gives after a step's advection, with what moves them.
    """

    dataset: ClassVar[str]
    join: ClassVar[tuple[float, ...]]
    bounds: ClassVar[Mapping[str, tuple[float, float]]]
    forced: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def own(self, parts: Mapping[str, Any]) -> Arrays:
        """The rates of the planet's own schemes that the targets replace."""

    @abstractmethod
    def replaced(self, own: Arrays) -> Arrays:
        """The tendencies that those stand for."""

    def as_targets(self, own: Fields, columns: Columns) -> Fields:
        """Holds the targets that give those tendencies. Any that it lacks are zero."""
        return own

    @abstractmethod
    def state(self, grid: Any, omega: Any, pressure: Any, latitude: Any) -> Arrays:
        """The task's profiles. `latitude` is in radians."""

    @abstractmethod
    def tendencies(self, present: Fields, targets: Fields, columns: Columns) -> Fields:
        """What a model's targets do to the planet."""

    @abstractmethod
    def rain(self, present: Fields, targets: Fields, columns: Columns) -> Any:
        """The precipitation that they imply, in kg m-2 s-1."""


class ApparentSources(Exchange):
    """Q1 and Q2 hold all of the physics, surface fluxes too. The planet keeps only its friction."""

    dataset = "aquaplanet-mini"
    join = (1.0, 1.0, 0.5)
    bounds: ClassVar = {"sL": (200.0, 500.0), "qT": (0.0, 0.06)}
    forced: ClassVar = {"sL": HEAT, "qT": WATER}

    def own(self, parts: Mapping[str, Any]) -> Arrays:
        total = total_of(parts)
        return {"Q1": total.temperature, "Q2": total.specific_humidity}

    def replaced(self, own: Arrays) -> Arrays:
        return {HEAT: own["Q1"], WATER: own["Q2"]}

    def state(self, grid: Any, omega: Any, pressure: Any, latitude: Any) -> Arrays:
        import jcm.constants

        height = grid.geopotential / jcm.constants.grav
        return {
            "sL": grid.temperature + GRAVITY / SPECIFIC_HEAT * height,
            "qT": grid.specific_humidity,
        }

    def tendencies(self, present: Fields, targets: Fields, columns: Columns) -> Fields:
        return self.replaced(targets)

    def rain(self, present: Fields, targets: Fields, columns: Columns) -> Any:
        moistening = columns.integrate(torch.tensor(targets["Q2"])).numpy()
        return present["LHF"] / LATENT_HEAT_VAPORISATION - moistening


class FluxesAndSources(Exchange):
    """The targets replace radiation, convection and condensation.

    The planet keeps its surface fluxes and its vertical diffusion. The band's last row serves only
    as a neighbour.

    SPEEDY's convection takes vapour near the surface and releases its latent heat aloft, which no
    target says. So the host lifts that heat, by a fixed linear function of `qp_microphysics`.
    The planet's own convection cannot do this job: without its drying, it never stops.
    """

    dataset = "nonlocal-mini"
    join = (*[1.0] * 7, 0.5, 0.0)
    bounds: ClassVar = {
        "T": (100.0, 400.0),
        "qT": (0.0, 0.06),
        "u": (-300.0, 300.0),
        "v": (-300.0, 300.0),
    }

    def own(self, parts: Mapping[str, Any]) -> Arrays:
        return {
            "qp_microphysics": -sum(parts[name].specific_humidity for name in MOIST),
            "radiative_heating": sum(parts[name].temperature for name in RADIATION),
            "moist_heating": sum(parts[name].temperature for name in MOIST),
        }

    def replaced(self, own: Arrays) -> Arrays:
        heating = own["radiative_heating"] + own["moist_heating"]
        return {HEAT: heating, WATER: -own["qp_microphysics"]}

    def as_targets(self, own: Fields, columns: Columns) -> Fields:
        """Heating that the fixed lifting does not give becomes a flux of energy."""
        latent = LATENT_HEAT_VAPORISATION / SPECIFIC_HEAT * own["qp_microphysics"]
        rest = own["moist_heating"] - latent - own["qp_microphysics"] @ read_lifting()
        between = SPECIFIC_HEAT * (rest * columns.layer_mass.numpy()).cumsum(1)[:, :-1]
        unit = torch.eye(rest.shape[1])[:, None]
        interpolation = at_interfaces(unit, columns.map(lambda x: x[:1]))[:, 0].numpy()
        return own | {"energy_flux": between @ np.linalg.pinv(interpolation)}

    def state(self, grid: Any, omega: Any, pressure: Any, latitude: Any) -> Arrays:
        import jax.numpy as jnp

        moist = 1 + (VAPOUR_GAS_CONSTANT / DRY_GAS_CONSTANT - 1) * grid.specific_humidity
        weight = GRAVITY * pressure / (DRY_GAS_CONSTANT * grid.temperature * moist)
        # Centred differences, as in the dataset.
        u, cosine = grid.u_wind, np.cos(latitude)
        east = (jnp.roll(u, -1, 1) - jnp.roll(u, 1, 1)) * u.shape[1] / (4 * np.pi)
        north = jnp.gradient(grid.v_wind * cosine, axis=2) / np.gradient(latitude)
        return {
            "T": grid.temperature,
            "qT": grid.specific_humidity,
            "u": u,
            "v": grid.v_wind,
            "w": -omega / weight,
            "divergence": (east + north) / (EARTH_RADIUS * cosine),
        }

    def tendencies(self, present: Fields, targets: Fields, columns: Columns) -> Fields:
        rule = get_task("nonlocal").tendencies
        names = {"T": HEAT, "qT": WATER, "u": EAST, "v": NORTH}
        assert rule is not None
        rates = rule({name: torch.tensor(x) for name, x in targets.items()}, columns)
        given = {names[name]: rate.numpy() for name, rate in rates.items()}
        return given | {HEAT: given[HEAT] + targets["qp_microphysics"] @ read_lifting()}

    def rain(self, present: Fields, targets: Fields, columns: Columns) -> Any:
        return columns.integrate(torch.tensor(targets["qp_microphysics"])).numpy()


EXCHANGES: dict[str, Exchange] = {"aquaplanet": ApparentSources(), "nonlocal": FluxesAndSources()}
