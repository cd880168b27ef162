"""Physical constraints as a wrapper for any model: Hu et al.'s, caps on water, and budgets."""

from collections.abc import Mapping, Sequence
from typing import get_args

import torch
from torch import Tensor, nn

from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import unknown
from subgridbench.models.budgets import CLOUD, WATER, EnergyBudget, closed_momentum, closed_water
from subgridbench.models.card import Constraint, ModelCard
from subgridbench.models.device import usual_settings
from subgridbench.models.loading.code import Companions
from subgridbench.models.loading.identity import stated_card
from subgridbench.models.spec import Spec, spec_of
from subgridbench.models.state import declared_state
from subgridbench.physics.constants import (
    LATENT_HEAT_VAPORISATION,
    REFERENCE_PRESSURE,
    SPECIFIC_HEAT,
    WATER_DENSITY,
)
from subgridbench.physics.tensors import constant
from subgridbench.physics.thermodynamics import above_tropopause, liquid_fraction, relative_humidity
from subgridbench.physics.vertical import Columns
from subgridbench.progress import notice
from subgridbench.tasks import get_task

CONSTRAINTS: tuple[str, ...] = get_args(Constraint)
HU_ET_AL = CONSTRAINTS[:4]
_MOST_HUMIDITY = 1.2  # ClimSim's own cold air is often a little above saturation
_FALL_TIME = 3600.0  # s, in which the water above a cap falls out

Roles = dict[str, Tensor]


def _tendencies(spec: Spec) -> dict[str, str]:
    """For each role but the wind, the target that is its tendency."""
    return {
        state.role: state.tendency
        for state in get_task(spec.task).prognostics
        if state.tendency and state.tendency in spec.targets and state.role != "wind"
    }


def _winds(spec: Spec) -> list[str]:
    own = (state.tendency for state in get_task(spec.task).prognostics if state.role == "wind")
    return [name for name in own if name and name in spec.targets]


def _held(spec: Spec) -> dict[str, str]:
    """For each of those roles, the input that holds it, if the track has it."""
    roles, states = _tendencies(spec), get_task(spec.task).prognostics
    return {s.role: s.name for s in states if s.role in roles and s.name in spec.inputs}


def _precipitation(spec: Spec) -> list[str]:
    return [name for name in get_task(spec.task).precipitation if name in spec.targets]


def applicable(spec: Spec, wanted: Sequence[str]) -> list[str]:
    """Those of the constraints that the track's inputs and the dataset's targets allow."""
    for name in set(wanted) - set(CONSTRAINTS):
        raise unknown("constraint", name, CONSTRAINTS)
    roles, rains = set(_held(spec)), get_task(spec.task).rain in spec.targets
    cloud = {"temperature", "liquid", "ice"} <= roles
    allowed = {
        "phase": cloud,
        "tropopause": cloud,
        "water": bool(roles & set(WATER)),
        "precipitation": bool(_precipitation(spec)),
        "cloud_cap": bool(roles & set(CLOUD)),
        "saturation": {"temperature", "vapour"} <= roles,
        "water_budget": rains and "vapour" in roles,
        "momentum_budget": bool(_winds(spec)),
        "energy_budget": {"temperature", "vapour"} <= roles,
    }
    return [name for name in CONSTRAINTS if name in wanted and allowed[name]]


def announce(spec: Spec, wanted: Sequence[str]) -> None:
    applied = applicable(spec, wanted)
    if left := [name for name in wanted if name not in applied]:
        notice(
            f"Constraints that apply here: {', '.join(applied) or 'none'}. Left out, since their "
            f"variables or tendencies are not among these inputs and targets: {', '.join(left)}."
        )


class Constrained(nn.Module):
    """Corrects a model's tendencies by the state that they would give after one step.

    Water that Hu et al.'s constraints add or remove is balanced only by `water_budget`.
    """

    card: ModelCard
    code: bytes
    companions: Companions

    def __init__(self, model: nn.Module, spec: Spec, constraints: Sequence[str]) -> None:
        super().__init__()
        self.model, self.spec, self.state = model, spec, declared_state(model)
        self.constraints, task = applicable(spec, constraints), get_task(spec.task)
        self.tendencies, self.winds = _tendencies(spec), _winds(spec)
        self.held, self.precipitation = _held(spec), _precipitation(spec)
        self.surface_pressure, self.rain = task.surface_pressure, task.rain
        capped = [role for role in CLOUD if role in self.held and "cloud_cap" in self.constraints]
        self.caps = {role: tuple(spec.statistics[self.held[role]].max) for role in capped}
        self.energy = EnergyBudget(spec) if "energy_budget" in self.constraints else None

    def fit(self, store: Store) -> None:
        """Find what the constraints need from the training data."""
        if self.energy is not None:
            self.energy.fit(store, self.tendencies["temperature"], self.tendencies["vapour"])

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        # All that is read from the inputs is taken first, as the model may edit them.
        state = {role: inputs[name].clone() for role, name in self.held.items()}
        surface = self._surface(inputs)
        inputs, excess = self._capped(inputs, state, surface)
        absorbed = None if self.energy is None else self.energy(inputs)
        outputs = dict(self.model(inputs))
        rates = {role: outputs[target] for role, target in self.tendencies.items()}
        falling = max(_FALL_TIME, self.spec.time_step)
        rates |= {role: rates[role] - each / falling for role, each in excess.items()}
        if "vapour" in excess:
            condensing = LATENT_HEAT_VAPORISATION / SPECIFIC_HEAT * excess["vapour"] / falling
            rates["temperature"] = rates["temperature"] + condensing
        rates = self._possible(state, rates, surface)
        if "precipitation" in self.constraints:
            outputs |= {name: outputs[name].clamp(min=0) for name in self.precipitation}
        mass = self.spec.grid.layer_mass(surface)
        if "water_budget" in self.constraints and self.rain:
            gain = torch.stack([rates[role] for role in WATER if role in rates]).sum(0)
            rates["vapour"], rain = closed_water(rates["vapour"], gain, mass)
            rain = rain / WATER_DENSITY
            outputs |= {name: outputs[name].minimum(rain) for name in self.precipitation}
            outputs[self.rain] = rain
        if "momentum_budget" in self.constraints:
            outputs |= {name: closed_momentum(outputs[name], mass) for name in self.winds}
        if self.energy is not None and absorbed is not None:
            heating = self.energy.heating(rates["temperature"], rates["vapour"], absorbed, mass)
            rates = self._in_phase(state, rates | {"temperature": heating})
        return outputs | {target: rates[role] for role, target in self.tendencies.items()}

    def _capped(
        self, inputs: Mapping[str, Tensor], state: Roles, surface: Tensor
    ) -> tuple[dict[str, Tensor], Roles]:
        """The inputs that the model sees, and the water that is hidden from it."""
        seen = {r: state[r].minimum(constant(cap, state[r])) for r, cap in self.caps.items()}
        if "saturation" in self.constraints:
            pressure = self.spec.grid.pressure(surface)
            humidity = relative_humidity(state["temperature"], state["vapour"], pressure)
            seen["vapour"] = state["vapour"] / (humidity / _MOST_HUMIDITY).clamp(min=1)
        changed = {self.held[role]: values for role, values in seen.items()}
        given, nowhere = {**inputs, **changed}, torch.zeros_like(surface)
        columns = Columns(self.spec.grid, self.spec.time_step, surface, nowhere, nowhere)
        for name, rule in get_task(self.spec.task).derived.items():
            if name in given and set(rule.needs) & set(changed):
                given[name] = rule.compute(given, columns)
        return given, {role: state[role] - values for role, values in seen.items()}

    def _surface(self, inputs: Mapping[str, Tensor]) -> Tensor:
        if self.surface_pressure in inputs:
            return inputs[self.surface_pressure].clone()
        some = inputs[next(iter(self.spec.inputs))]
        return torch.full_like(some.reshape(some.shape[0], -1)[:, 0], REFERENCE_PRESSURE)

    def _in_phase(self, state: Roles, rates: Roles) -> Roles:
        if "phase" not in self.constraints:
            return rates
        dt = self.spec.time_step
        cloud = state["liquid"] + state["ice"] + dt * (rates["liquid"] + rates["ice"])
        share = liquid_fraction(state["temperature"] + dt * rates["temperature"])
        after = {"liquid": share * cloud, "ice": (1 - share) * cloud}
        return rates | {role: (after[role] - state[role]) / dt for role in CLOUD}

    def _possible(self, state: Roles, rates: Roles, surface: Tensor) -> Roles:
        rates, dt = dict(self._in_phase(state, rates)), self.spec.time_step
        if "tropopause" in self.constraints:
            aloft = above_tropopause(state["temperature"], self.spec.grid.pressure(surface))
            for role in CLOUD:
                rates[role] = torch.where(aloft, -state[role] / dt, rates[role])
        if "water" in self.constraints:
            for role in (role for role in WATER if role in state):
                rates[role] = torch.maximum(rates[role], -state[role] / dt)
        return rates


@usual_settings()
def constrain(
    model: nn.Module,
    data: Data,
    constraints: Sequence[str] = HU_ET_AL,
    *,
    track: str | None = None,
) -> nn.Module:
    """Wrap a finished model so that its outputs obey physical constraints.

    Only the constraints that the dataset's variables allow are applied, and a message says which.

    Args:
        model: A finished model, such as one from `load_model`.
        data: The name of a dataset, or the path or URL of a store.
        constraints: By default Hu et al.'s four: "phase" splits the total cloud into liquid and ice
            by the updated temperature, "tropopause" removes cloud above the tropopause, and
            "water" and "precipitation" keep those from becoming negative. You can also name
            "cloud_cap" and "saturation", which rain out excess cloud and vapour, and
            "water_budget", "momentum_budget" and "energy_budget", which close those budgets.
        track: The set of inputs that the model sees. By default it is the one that the model was
            trained on, or else the dataset's first.

    Returns:
        A finished model that calls `model`, and corrects its outputs.

    Raises:
        UserError: If a constraint is unknown.

    Examples:
        >>> model = sb.constrain(sb.load_model("runs/mlp"), "climsim-mini", ["water"])
        >>> result = sb.evaluate(model, "climsim-mini")
    """
    store = open_store(data)
    own: Spec | None = getattr(model, "spec", None)
    spec = own if isinstance(own, Spec) else spec_of(store, store.track(track))
    announce(spec, constraints)
    wrapped = Constrained(model, spec, constraints)
    wrapped.fit(store)
    if card := stated_card(model):
        name = f"{card.name}-constrained"
        wrapped.card = card.model_copy(update={"name": name, "constraints": wrapped.constraints})
    return wrapped
