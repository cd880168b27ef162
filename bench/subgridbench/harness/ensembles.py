"""What repeated calls show about a random model, which no single call can."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel
from subgridbench.models.device import own_generators
from subgridbench.results.probabilistic import Members
from subgridbench.results.sections import Offline
from subgridbench.scoring.crps import group_mean
from subgridbench.tasks.step import Batch

_CALLS = 32
_SIGNIFICANT = 6  # standard errors
_LEAST_SHORTFALL = 0.05
_NOISE_CALLS, _NOISE_SAMPLES, _NOISE_CHUNKS = 4, 2048, 8
_NOTICEABLE_SKILL = 0.0005

DEPENDENT = (
    "The members are not independent draws: their mean changes less from call to call than their "
    "spread implies, as with fixed networks, quantiles or mirrored noise. So they are scored as "
    "they are, without the correction for a small ensemble, which would flatter them."
)


def _call(model: BoundModel, batch: Batch, seed: int) -> Mapping[str, Tensor]:
    with own_generators(model.device):
        torch.manual_seed(seed)
        outputs = model.predict(batch)
    return {name: outputs[name].cpu().double() for name in model.spec.targets}


def members_kind(model: BoundModel, batch: Batch) -> Members:
    """Whether the mean of M members varies between calls by their variance over M, as it should.

    The unbiased scores subtract that variance. Two members at +d and -d from one prediction would
    otherwise reach a perfect skill and CRPS, for the right d.
    """
    if not (count := model.members):
        return "independent"
    calls = [
        {name: torch.var_mean(values, 0) for name, values in _call(model, batch, seed).items()}
        for seed in range(_CALLS)
    ]
    for name in model.spec.targets:
        within, means = (torch.stack([c[name][side] for c in calls]).flatten(1) for side in (0, 1))
        between = count * (means - means.mean(0)).square() * _CALLS / (_CALLS - 1)
        # The variance of all draws is blind to their grouping, so the excess has a mean of zero.
        total = (count - 1) * within.sum(0) + between.sum(0) * (_CALLS - 1) / _CALLS
        varies = within.sum(0) > 0
        excess = ((between - within) / total)[:, varies].mean(1) * (count * _CALLS - 1)
        if -excess.mean() > max(_LEAST_SHORTFALL, _SIGNIFICANT * float(excess.std()) / _CALLS**0.5):
            return "dependent"
    return "independent"


def noise_warnings(model: BoundModel, store: Store, split: str, scores: Offline) -> list[str]:
    """For a model that draws random numbers and has no members: the skill that its noise costs."""
    if model.members or scores.skill.value is None:
        return []
    spec, costs = model.spec, {}
    batch = store.split(split).even_sample(
        _NOISE_SAMPLES, spec.inputs, store.stencil(spec.track), _NOISE_CHUNKS
    )
    calls = [_call(model, batch, seed) for seed in range(_NOISE_CALLS)]
    for name, own in scores.variables.items():
        if own.rmse and own.r2 is not None:
            noise = torch.stack([call[name] for call in calls]).var(0).reshape(len(batch), -1)
            mass = store.grid.nominal_layer_mass if noise.shape[1] > 1 else np.ones(1)
            weights = np.outer(batch.columns.area.numpy(), mass)
            costs[name] = np.average(noise.numpy(), weights=weights) / own.rmse**2 * (1 - own.r2)
    if (cost := group_mean(scores.skill.groups, costs) or 0.0) < _NOTICEABLE_SKILL:
        return []
    return [
        f"The model is random but declares no members, so one draw was scored. Its noise costs it "
        f"about {cost:.3f} of skill, and its spread earns no CRPS skill. Declare `members` and "
        "return that many draws along a first axis, or turn the noise off if it is not meant."
    ]
