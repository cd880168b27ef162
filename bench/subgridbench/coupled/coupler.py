"""A model of the contract as the host's physics."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor, nn

from subgridbench.coupled.run import Physics
from subgridbench.coupled.speedy.host import Host, HostState
from subgridbench.coupled.speedy.precision import Fields
from subgridbench.models.contract import BoundModel
from subgridbench.models.spec import Spec
from subgridbench.physics.vertical import Columns
from subgridbench.tasks import get_task


def model_inputs(host: Host, state: HostState, spec: Spec) -> dict[str, Tensor]:
    """The track's inputs for every column, as new tensors, rounded and derived as in the store."""
    derived = get_task(spec.task).derived
    rules = {name: derived[name] for name in spec.inputs if name in derived}
    needed = {"state_ps", *spec.inputs, *(need for rule in rules.values() for need in rule.needs)}
    given = host.inputs(state, needed - set(rules))
    fields = {name: torch.from_numpy(values) for name, values in given.items()}
    places = (torch.tensor(values, dtype=torch.float32) for values in (host.latitude, host.area))
    columns = Columns(spec.grid, spec.time_step, fields["state_ps"], *places)
    fields |= {name: rule.compute(fields, columns) for name, rule in rules.items()}
    return {name: fields[name] for name in spec.inputs}


def model_physics(host: Host, model: BoundModel) -> Physics:
    """The model's outputs, or an ensemble's mean, exactly as it gives them."""

    @torch.no_grad()
    def physics(state: HostState) -> Fields:
        # A seed for each step makes a stochastic model's draws the same in a resumed run.
        torch.default_generator.manual_seed(state.steps)
        if model.device.type == "cuda":
            torch.cuda.manual_seed_all(state.steps)
        outputs = model.mean(model_inputs(host, state, model.spec))
        return {name: values.detach().float().numpy() for name, values in outputs.items()}

    return physics


class _OwnPhysics(nn.Module):
    def __init__(self, host: Host, state: HostState) -> None:
        super().__init__()
        self.host, self.state = host, state

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        grid = self.state.grid
        names = {"temperature": "t", "specific_humidity": "q0001", "u_wind": "u", "v_wind": "v"}
        seen = {
            field: inputs[f"state_{name}"].numpy().T.reshape(grid.temperature.shape)
            for field, name in names.items()
        }
        targets = self.host.reference_physics(replace(self.state, grid=grid.copy(**seen)))
        return {name: torch.from_numpy(values) for name, values in targets.items()}


def control_physics(host: Host, spec: Spec) -> Physics:
    """The host's own physics, called as a model is: the control that shows the test to be fair.

    Its profiles are the rounded inputs that a model gets. It takes from the host only what those
    do not give back: the date, the surface and the geopotential.
    """

    def physics(state: HostState) -> Fields:
        whole = host.latitude.size
        model = BoundModel(_OwnPhysics(host, state), spec, torch.device("cpu"), batch_size=whole)
        return model_physics(host, model)(state)

    return physics
