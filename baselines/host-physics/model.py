"""The targets as the host's own physics gives them, on the track that has them as inputs."""

import torch
from torch import Tensor, nn

from subgridbench import Spec, UserError

PREFIX = "host_"


class HostPhysics(nn.Module):
    """Inputs and outputs are normalised, each by its own mean and standard deviation."""

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.targets = list(spec.targets)
        if not any(PREFIX + name in spec.inputs for name in self.targets):
            raise UserError(
                f"The track '{spec.track}' does not give a host's own physics. This baseline needs "
                "no training: run `subgridbench couple host-physics --data aquaplanet-mini`."
            )
        for name in self.targets:
            target, given = spec.statistics[name], spec.statistics.get(PREFIX + name)
            mean, std = torch.tensor([target.mean, target.std], dtype=torch.float64)
            unit = torch.where(std > 0, 1 / std, 0.0)
            own = torch.tensor([given.mean, given.std] if given else [[0.0], [0.0]])
            self.register_buffer(f"{name}_gain", (own[1] * unit).float())
            self.register_buffer(f"{name}_offset", ((own[0] - mean) * unit).float())

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        nothing = torch.zeros_like(next(iter(inputs.values())))
        return {
            name: getattr(self, f"{name}_offset")
            + getattr(self, f"{name}_gain") * inputs.get(PREFIX + name, nothing)
            for name in self.targets
        }


build = HostPhysics
