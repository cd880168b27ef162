"""A perceptron on the climate-invariant inputs of Beucler et al. (2024).

Three inputs whose distributions shift with warming are replaced by ones that shift far less:
specific humidity by relative humidity, temperature by the buoyancy of a plume from the lowest
level, and the latent heat flux by that flux over the saturation deficit at the lowest level.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from subgridbench import Spec, UserError

GRAVITY, HEAT_CAPACITY, LATENT_HEAT = 9.80616, 1004.64, 2.501e6
DRY_GAS, VAPOUR_GAS = 287.04, 461.5
LEAST_DEFICIT = 1e-4  # kg/kg
CLIP = 10.0  # standard deviations

NEEDED = ("state_t", "state_q0001", "state_ps", "pbuf_LHFLX")
REPLACED = ("state_t", "state_q0001", "state_rh", "pbuf_LHFLX")


def saturation_humidity(temperature: Tensor, pressure: Tensor) -> Tensor:
    """In kg/kg, over liquid water (Bolton 1980)."""
    vapour_pressure = 611.2 * torch.exp(17.67 * (temperature - 273.15) / (temperature - 29.65))
    return DRY_GAS / VAPOUR_GAS * (vapour_pressure / pressure).clamp(max=1)


def plume_buoyancy(temperature: Tensor, humidity: Tensor, pressure: Tensor) -> Tensor:
    """In m s-2, of air from the lowest level that keeps its moist static energy as it rises."""
    saturation = saturation_humidity(temperature, pressure)
    virtual = temperature * (1 + (VAPOUR_GAS / DRY_GAS - 1) * humidity)
    layers = (virtual[:, 1:] + virtual[:, :-1]) / 2 * (pressure[:, 1:] / pressure[:, :-1]).log()
    geopotential = DRY_GAS * nn.functional.pad(layers.flip(1).cumsum(1).flip(1), (0, 1))
    plume = HEAT_CAPACITY * temperature[:, -1:] + LATENT_HEAT * humidity[:, -1:]
    around = HEAT_CAPACITY * temperature + LATENT_HEAT * saturation + geopotential
    kappa = 1 + LATENT_HEAT**2 / (VAPOUR_GAS * HEAT_CAPACITY) * saturation / temperature**2
    return GRAVITY * (plume - around) / (kappa * HEAT_CAPACITY * temperature)


class Physical(nn.Module):
    """Undoes the standardisation of one input."""

    mean: Tensor
    std: Tensor

    def __init__(self, spec: Spec, name: str) -> None:
        super().__init__()
        self.compressed = name in spec.compressed
        self.register_buffer("mean", torch.tensor(spec.statistics[name].mean))
        self.register_buffer("std", torch.tensor(spec.statistics[name].std))

    def forward(self, values: Tensor) -> Tensor:
        return self.mean + self.std * (values.sinh() if self.compressed else values)


class Invariant(nn.Module):
    a: Tensor
    b: Tensor

    def __init__(self, spec: Spec, hidden: Sequence[int], dropout: float = 0.0) -> None:
        super().__init__()
        if lacking := [name for name in NEEDED if name not in spec.inputs]:
            raise UserError(
                f"The climate-invariant inputs are made from {', '.join(lacking)}, which this "
                "track lacks. Use a dataset of the climsim task, such as climsim-mini."
            )
        self.spec = spec
        kept = {name: shape for name, shape in spec.inputs.items() if name not in REPLACED}
        self.kept = spec.model_copy(update={"inputs": kept})
        self.physical = nn.ModuleDict({name: Physical(spec, name) for name in NEEDED})
        self.register_buffer("a", torch.tensor(spec.grid.a_mid, dtype=torch.float32))
        self.register_buffer("b", torch.tensor(spec.grid.b_mid, dtype=torch.float32))
        # The new inputs have no training statistics, so they are learned as running means.
        self.standardise = nn.BatchNorm1d(2 * spec.levels + 1, affine=False, momentum=0.01)
        layers: list[nn.Module] = []
        for before, after in pairwise([self.kept.input_size + 2 * spec.levels + 1, *hidden]):
            layers += [nn.Linear(before, after), nn.GELU(), nn.Dropout(dropout)]
        self.layers = nn.Sequential(*layers, nn.Linear(hidden[-1], spec.output_size))

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        temperature, humidity, surface, flux = (self.physical[n](inputs[n]) for n in NEEDED)
        temperature = temperature.clamp(100, 400)
        pressure = self.a + self.b * surface[:, None]
        saturation = saturation_humidity(temperature, pressure)
        deficit = (saturation - humidity)[:, -1].clamp(min=LEAST_DEFICIT)
        invariant = [
            (humidity / saturation).clamp(0, 2),
            plume_buoyancy(temperature, humidity, pressure),
            (100 * flux / (LATENT_HEAT * deficit)).asinh()[:, None],  # it has long tails
        ]
        both = self.standardise(torch.cat(invariant, 1)), self.kept.flatten(inputs)
        return self.spec.unflatten(self.layers(torch.cat(both, 1).clamp(-CLIP, CLIP)))


build = Invariant
