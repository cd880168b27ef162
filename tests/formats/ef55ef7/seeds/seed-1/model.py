import torch
from torch import nn


class Network(nn.Module):
    def __init__(self, spec):
        super().__init__()
        self.spec, self.layer = spec, nn.Linear(spec.input_size + 2, spec.output_size + 2)

    def forward(self, inputs):
        y = self.layer(torch.cat([self.spec.flatten(inputs), inputs["memory"]], 1))
        return self.spec.unflatten(y[:, 2:]) | {"memory": y[:, :2].tanh()}


def build(spec):
    return Network(spec)
