"""Closing a column's budgets of water, momentum and energy.

Convection only moves these within the column, but for the rain that falls out and the radiation. A
network's errors break that, and a column that makes energy or water can feed its own storm.

Tendencies are (..., column, level), and `mass` is that of each layer in kg m-2.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from subgridbench.data.store import Store
from subgridbench.models.spec import Spec
from subgridbench.physics.constants import LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT
from subgridbench.tasks import get_task

CLOUD = ("liquid", "ice")
WATER = ("vapour", *CLOUD)
_SLABS = 4
_RIDGE = 1e-3
_LEAST_SPREAD = 0.1
_USUAL_SUN = 340.0  # W m-2
_FITTED_COLUMNS = 32_768
_LEAST_HEATING = 1e-5  # K s-1, so that a quiet column too has somewhere to put a correction
_TOP = 1e4  # Pa; above it the heating is radiation alone, and takes no correction


def integral(rate: Tensor, mass: Tensor) -> Tensor:
    return (rate * mass).sum(-1)


def closed_water(vapour: Tensor, gain: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """The tendency of vapour and the rain in kg m-2 s-1, given the tendency of all water.

    A column that would gain water has its moistening cut, since rain cannot be negative.
    """
    gained, moistening = integral(gain, mass), vapour.relu()
    cut = (gained.relu() / integral(moistening, mass).clamp(min=1e-15)).clamp(max=1)
    return vapour - cut[..., None] * moistening, (-gained).relu()


def with_integral(rate: Tensor, wanted: Tensor | float, shape: Tensor, mass: Tensor) -> Tensor:
    """`rate` plus the multiple of `shape` that gives it the `wanted` integral."""
    missing = (wanted - integral(rate, mass)) / integral(shape, mass)
    return rate + missing[..., None] * shape


def closed_momentum(rate: Tensor, mass: Tensor) -> Tensor:
    return with_integral(rate, 0.0, rate.abs() + 1e-10, mass)


class EnergyBudget(nn.Module):
    """Sets a column's gain of moist enthalpy to a fit of the radiation that it absorbs.

    The fit is a ridge regression on the scalar inputs, the temperature and water of four slabs of
    equal mass, and that water times the sunlight. It is too smooth to run away.
    """

    slabs: Tensor
    below_top: Tensor
    usual: Tensor
    mean: Tensor
    weights: Tensor
    offset: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        task, mass = get_task(spec.task), spec.layer_mass
        held = {each.role: each.name for each in task.prognostics if each.name in spec.inputs}
        self.temperature, self.vapour = held["temperature"], held["vapour"]
        self.cloud = [held[role] for role in CLOUD if role in held]
        self.scalars = [name for name, shape in spec.inputs.items() if not shape]
        self.sun = task.coupler.sun if task.coupler.sun in self.scalars else None
        middle = (mass.cumsum(0) - mass / 2) / mass.sum()
        slabs = ((_SLABS * middle).long()[:, None] == torch.arange(_SLABS)) * mass[:, None]
        self.register_buffer("slabs", slabs / slabs.sum(0).clamp(min=1))
        self.register_buffer("below_top", (spec.pressure > _TOP).float())
        vapour, *clouds = (
            torch.tensor(spec.statistics[name].mean) @ self.slabs
            for name in (self.vapour, *self.cloud)
        )
        usual = torch.cat([vapour, *(cloud.mean().expand(_SLABS) for cloud in clouds)])
        self.register_buffer("usual", usual.clamp(min=1e-12))
        size = _SLABS + len(self.usual) * (2 if self.sun else 1) + len(self.scalars)
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("weights", torch.zeros(size))
        self.register_buffer("offset", torch.zeros(()))

    def _features(self, inputs: Mapping[str, Tensor]) -> Tensor:
        slabs = [inputs[name] @ self.slabs for name in (self.vapour, *self.cloud)]
        amounts = torch.cat(slabs, dim=-1).relu()
        water = amounts / (amounts + self.usual)  # it saturates, as absorption does
        lit = [water * inputs[self.sun][:, None] / _USUAL_SUN] if self.sun else []
        scalars = [inputs[name][:, None] for name in self.scalars]
        return torch.cat([inputs[self.temperature] @ self.slabs, water, *lit, *scalars], dim=-1)

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """The radiation that each column absorbs, in W m-2."""
        return self.offset + ((self._features(inputs) - self.mean) * self.weights).sum(-1)

    def heating(self, heating: Tensor, vapour: Tensor, absorbed: Tensor, mass: Tensor) -> Tensor:
        """The correction goes to the levels that the model heats or cools most."""
        wanted = (absorbed - LATENT_HEAT_VAPORISATION * integral(vapour, mass)) / SPECIFIC_HEAT
        shape = (heating.abs() + _LEAST_HEATING) * self.below_top
        return with_integral(heating, wanted, shape, mass)

    def fit(self, store: Store, heating: str, vapour: str) -> None:
        """To the true tendencies of those names, on a sample of the training split."""
        names = [self.temperature, self.vapour, *self.cloud, *self.scalars, heating, vapour]
        sample = store.split("train").even_sample(_FITTED_COLUMNS, names)
        rates = SPECIFIC_HEAT * sample.fields[heating]
        gain = sample.columns.integrate(rates + LATENT_HEAT_VAPORISATION * sample.fields[vapour])
        features, gain = self._features(sample.fields).double(), gain.double()
        mean, std = features.mean(0), features.std(0)
        # What hardly varies in training, such as high liquid cloud, must not get a wild weight.
        scale = 1 / std.clamp(min=_LEAST_SPREAD)
        x = (features - mean) * scale
        normal = x.T @ x / len(x) + _RIDGE * torch.eye(len(mean))
        self.weights.copy_(scale * torch.linalg.solve(normal, x.T @ gain / len(x)))
        self.mean.copy_(mean)
        self.offset.copy_(gain.mean())
