"""Whether a model lets the climate change, or pulls the state back to the climate that it knows.

Real physics loses energy from a warmer column only by radiating more, and hardly notices a uniform
change of wind. A pull to the climate undoes both within days.
"""

import numpy as np
import torch

from subgridbench.coupled.coupler import Change, Tensors, host_fields, model_inputs, one_draw
from subgridbench.coupled.host import HostState, Means
from subgridbench.coupled.water import tendencies
from subgridbench.coupled.world import HEAT, World
from subgridbench.models.contract import BoundModel
from subgridbench.models.device import seed_generators
from subgridbench.physics.constants import DAY, LATENT_HEAT_VAPORISATION, SPECIFIC_HEAT
from subgridbench.physics.thermodynamics import relative_humidity
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.coupler import SPIN_UP_CALLS

WARMINGS = (-4.0, -2.0, -1.0, 1.0, 2.0, 4.0)  # K; several, since a network need not be linear
WIND_CHANGE = 4.0  # m s-1
TOP = 1.5e4  # Pa; the levels above it are left as they are
_MOISTENING = 0.07  # of the vapour for each K, where the state does not give the temperature


def warming_response(world: World, model: BoundModel, state: HostState) -> dict[str, float]:
    """For each warming at the same relative humidity, the loss of moist enthalpy in W m-2 K-1."""
    if not world.named(*HEAT):
        return {}
    factors = dict.fromkeys(world.named(*HEAT), SPECIFIC_HEAT)
    factors |= dict.fromkeys(world.named("vapour"), LATENT_HEAT_VAPORISATION)
    mass = world.layer_mass(state.present) * world.share[:, None]

    def gain(warming: float) -> float:
        rates = _rates(world, model, state, _warmer(world, warming))
        return float(sum(factors[n] * np.vdot(mass, rates[n]) for n in factors if n in rates))

    plain = gain(0.0)
    return {f"{warming:g}": (plain - gain(warming)) / warming for warming in WARMINGS}


def wind_drag(world: World, model: BoundModel, state: HostState) -> float | None:
    """The share of a uniform change of a scored wind that is removed in a day. None if no wind."""
    scored = {name for names in world.groups.values() for name in names}
    moved = {p.name for p in world.task.prognostics if set(p.moved_by) & set(model.spec.targets)}
    lower = world.grid.nominal_pressure > TOP
    mass = world.layer_mass(state.present) * world.share[:, None] * lower

    def gain(name: str, change: float) -> float:
        added = torch.from_numpy(change * lower).float()
        rates = _rates(world, model, state, lambda fields, _: {name: fields[name] + added})
        return float(np.average(rates[name], weights=mass))

    winds = [name for name in world.named("wind") if name in scored & moved]
    drags = [(gain(n, -WIND_CHANGE) - gain(n, WIND_CHANGE)) / (2 * WIND_CHANGE) for n in winds]
    return DAY * max(drags) if drags else None


def _warmer(world: World, warming: float) -> Change:
    added = torch.from_numpy(warming * (world.grid.nominal_pressure > TOP)).float()

    def change(fields: Tensors, columns: Columns) -> Tensors:
        factor = (_MOISTENING * added).exp()
        for name in world.named("temperature"):
            before, after = (
                relative_humidity(each, torch.ones_like(each), columns.pressure)
                for each in (fields[name], fields[name] + added)
            )
            factor = before / after
        warmer = {name: fields[name] + added for name in world.named(*HEAT)}
        return warmer | {name: fields[name] * factor for name in world.named("vapour")}

    return change


@torch.no_grad()
def _rates(world: World, model: BoundModel, state: HostState, change: Change) -> Means:
    """The tendencies once the model's own state has settled. Earlier outputs stay as they are."""
    carried = [each.name for each in world.task.prognostics if each.name in world.host.bounds]
    batch = host_fields(world, state, {*model.spec.inputs, *carried}, change)
    memory = model.first_state(len(batch))
    for _ in range(1 + SPIN_UP_CALLS * bool(model.state)):
        seed_generators(model.device, state.steps)
        inputs = model_inputs(world, batch, model.spec)
        outputs, memory = one_draw(world, model, batch, inputs, memory)
    given, used = ({n: x.numpy() for n, x in each.items()} for each in (batch.fields, outputs))
    return tendencies(world, given, used)
