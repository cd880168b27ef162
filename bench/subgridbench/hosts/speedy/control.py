"""The host's own physics, called as a model is: the control that shows the test to be fair."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor, nn

from subgridbench.coupled.coupler import Physics, model_physics
from subgridbench.coupled.host import Fields, HostState
from subgridbench.coupled.world import World
from subgridbench.hosts.speedy.model import SpeedyState
from subgridbench.models.contract import BoundModel
from subgridbench.models.spec import Spec


class _OwnPhysics(nn.Module):
    def __init__(self, world: World, state: SpeedyState) -> None:
        super().__init__()
        self.host, self.state = world.host, state

    def forward(self, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        grid = self.state.grid
        names = {"temperature": "t", "specific_humidity": "q0001", "u_wind": "u", "v_wind": "v"}
        seen = {
            field: inputs[f"state_{name}"].numpy().T.reshape(grid.temperature.shape)
            for field, name in names.items()
        }
        targets = self.host.own_physics(replace(self.state, grid=grid.copy(**seen)))
        return {name: torch.from_numpy(values) for name, values in targets.items()}


def control_model(world: World, spec: Spec, state: HostState) -> BoundModel:
    """Its profiles are the rounded inputs that a model gets.

    It takes from `state` only what those do not give back: the date, the surface and the
    geopotential.
    """
    assert isinstance(state, SpeedyState)
    whole = len(world.share)
    return BoundModel(_OwnPhysics(world, state), spec, torch.device("cpu"), batch_size=whole)


def control_physics(world: World, spec: Spec) -> Physics:
    def targets(state: HostState) -> Fields:
        return model_physics(world, control_model(world, spec, state)).first_targets(state)

    return Physics.without_memory(targets)
