import pytest
from torch import nn

import subgridbench as sb
from stand_in_gpu import Gpu


@pytest.fixture
def gpu(monkeypatch):
    return Gpu(monkeypatch)


@pytest.fixture(scope="session")
def linear(toy, tmp_path_factory):
    return sb.train("linear", toy, out=tmp_path_factory.mktemp("speed") / "linear")


class Hooked(nn.Module):
    def __init__(self, model, hook):
        super().__init__()
        self.model, self.hook = model, hook

    def forward(self, inputs):
        outputs = self.model(inputs)
        self.hook(inputs, outputs)
        return outputs


@pytest.fixture
def hooked(linear):
    """Makes the linear model, with a function of its inputs and outputs run in each call."""
    return lambda hook: Hooked(sb.load_model(linear), hook)
