"""The physical constraints of Hu et al. 2025, as a wrapper for any finished model."""

from collections.abc import Mapping, Sequence
from typing import get_args

import torch
from torch import Tensor, nn

from subgridbench.data.store import Data, open_store
from subgridbench.errors import unknown
from subgridbench.models.card import Constraint, ModelCard
from subgridbench.models.device import usual_settings
from subgridbench.models.loading.code import Companions
from subgridbench.models.loading.identity import stated_card
from subgridbench.models.spec import Spec, spec_of
from subgridbench.models.state import declared_state
from subgridbench.physics.constants import REFERENCE_PRESSURE
from subgridbench.physics.thermodynamics import above_tropopause, liquid_fraction
from subgridbench.progress import notice
from subgridbench.tasks import get_task

CONSTRAINTS: tuple[str, ...] = get_args(Constraint)
_WATER = ("vapour", "liquid", "ice")


def _roles(spec: Spec) -> dict[str, tuple[str, str]]:
    """For each role, the input that holds it and the target that is its tendency."""
    return {
        state.role: (state.name, state.tendency)
        for state in get_task(spec.task).prognostics
        if state.name in spec.inputs and state.tendency and state.tendency in spec.targets
    }


def _precipitation(spec: Spec) -> list[str]:
    return [name for name in get_task(spec.task).precipitation if name in spec.targets]


def applicable(spec: Spec, wanted: Sequence[str]) -> list[str]:
    """Those of the constraints that the track's inputs and the dataset's targets allow."""
    for name in set(wanted) - set(CONSTRAINTS):
        raise unknown("constraint", name, CONSTRAINTS)
    roles = set(_roles(spec))
    cloud = {"temperature", "liquid", "ice"} <= roles
    allowed = {
        "phase": cloud,
        "tropopause": cloud,
        "water": bool(roles & set(_WATER)),
        "precipitation": bool(_precipitation(spec)),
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

    Water that a correction adds or removes is not balanced elsewhere, as in the paper.
    """

    card: ModelCard
    code: bytes
    companions: Companions

    def __init__(self, model: nn.Module, spec: Spec, constraints: Sequence[str]) -> None:
        super().__init__()
        self.model, self.spec, self.state = model, spec, declared_state(model)
        self.constraints = applicable(spec, constraints)
        self.roles, self.precipitation = _roles(spec), _precipitation(spec)
        self.surface_pressure = get_task(spec.task).surface_pressure

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        # The copies are taken first, as the model may edit its inputs.
        state = {role: inputs[name].clone() for role, (name, _) in self.roles.items()}
        surface = inputs[self.surface_pressure].clone() if self.surface_pressure in inputs else None
        outputs = dict(self.model(inputs))
        rates = {role: outputs[target] for role, (_, target) in self.roles.items()}
        dt = self.spec.time_step
        if "phase" in self.constraints:
            cloud = state["liquid"] + state["ice"] + dt * (rates["liquid"] + rates["ice"])
            share = liquid_fraction(state["temperature"] + dt * rates["temperature"])
            rates["liquid"] = (share * cloud - state["liquid"]) / dt
            rates["ice"] = ((1 - share) * cloud - state["ice"]) / dt
        if "tropopause" in self.constraints:
            temperature = state["temperature"]
            if surface is None:
                surface = torch.full_like(temperature[:, 0], REFERENCE_PRESSURE)
            aloft = above_tropopause(temperature, self.spec.grid.pressure(surface))
            for role in ("liquid", "ice"):
                rates[role] = torch.where(aloft, -state[role] / dt, rates[role])
        if "water" in self.constraints:
            for role in (role for role in _WATER if role in rates):
                rates[role] = torch.maximum(rates[role], -state[role] / dt)
        if "precipitation" in self.constraints:
            outputs |= {name: outputs[name].clamp(min=0) for name in self.precipitation}
        return outputs | {target: rates[role] for role, (_, target) in self.roles.items()}


@usual_settings()
def constrain(
    model: nn.Module,
    data: Data,
    constraints: Sequence[str] = CONSTRAINTS,
    *,
    track: str | None = None,
) -> nn.Module:
    """Wrap a finished model so that its outputs obey physical constraints.

    Only the constraints that the dataset's variables allow are applied, and a message says which.

    Args:
        model: A finished model, such as one from `load_model`.
        data: The name of a dataset, or the path or URL of a store.
        constraints: Any of "phase", which splits the total cloud into liquid and ice by the updated
            temperature; "tropopause", which removes cloud above the tropopause; and "water" and
            "precipitation", which keep those from becoming negative.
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
    if card := stated_card(model):
        name = f"{card.name}-constrained"
        wrapped.card = card.model_copy(update={"name": name, "constraints": wrapped.constraints})
    return wrapped
