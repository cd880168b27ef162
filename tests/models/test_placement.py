"""Moving TorchScript to a device, here one that holds no values."""

import pytest
import torch
from torch import nn

from subgridbench.models.placement import placed

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.scales = nn.LSTM(2, 3), {"out": torch.ones(3)}

    def forward(self, x):
        return self.lstm(x)[0] * self.scales["out"]


def test_tensors_in_lists_and_dicts_move_with_a_script():
    script = torch.jit.script(Recurrent().eval())
    with placed(script, torch.device("meta")) as moved:
        held = [*moved.lstm._flat_weights, moved.scales["out"]]
        assert {values.device.type for values in held} == {"meta"}
    assert script.lstm._flat_weights[0].is_cpu
