import pytest
import torch

import subgridbench as sb
from subgridbench.data.store import open_store
from subgridbench.models.card import Normalisation
from subgridbench.models.spec import spec_of

CODE = """
import torch
from torch.nn.functional import relu, softplus

class Net(torch.nn.Linear):
    def __init__(self, spec):
        super().__init__(spec.input_size, spec.output_size)
        self.spec = spec

    def forward(self, inputs):
        outputs = self.spec.unflatten(super().forward(self.spec.flatten(inputs)))
        return outputs | {{"{target}": {function}(outputs["{target}"])}}

build = Net
"""


@pytest.fixture(scope="module")
def climsim():
    return open_store("climsim-mini")


def architecture(folder, function, target, targets="null"):
    (folder / "model.py").write_text(CODE.format(function=function, target=target))
    (folder / "model.yaml").write_text(f"name: net\nnormalisation: {{targets: {targets}}}")
    return folder


def test_each_scaling_is_the_published_one(climsim):
    spec = spec_of(climsim, climsim.track(None))
    ones = {name: torch.ones(1, *shape) for name, shape in spec.targets.items()}

    def restored(targets, name):
        return sb.Normaliser(spec, Normalisation(targets=targets)).restore(ones)[name].flatten()

    flux, vapour = (spec.statistics[name] for name in ("cam_out_FLWDS", "ptend_q0001"))
    for targets, expected in [
        (None, flux.mean[0] + flux.std[0]),
        ("std", flux.std[0]),
        ("hu", flux.std[0]),
        ("climsim", 1 / 0.005),
        ("none", 1),
        ({"cam_out_FLWDS": 0.25}, 4),
        ({"ptend_t": "hu"}, flux.mean[0] + flux.std[0]),
    ]:
        assert float(restored(targets, "cam_out_FLWDS")) == pytest.approx(expected)
    floored = [
        max(std, 3e-10) if std else mean for std, mean in zip(vapour.std, vapour.mean, strict=True)
    ]
    assert restored("hu", "ptend_q0001").tolist() == pytest.approx(floored, rel=1e-6, abs=0)
    with pytest.raises(sb.UserError, match="Did you mean 'cam_out_FLWDS'"):
        restored({"cam_out_FLWD": "hu"}, "ptend_t")


@pytest.mark.parametrize("function", ["relu", "softplus", "torch.tanh", "torch.exp", "abs"])
def test_check_notices_an_output_that_cannot_reach_its_target(toy, tmp_path, function):
    (fault,) = sb.check(architecture(tmp_path, function, "Q2"), toy)
    assert "cannot reach the true values of Q2 (" in fault
    assert "Q1" not in fault


@pytest.mark.parametrize(
    ("function", "targets"), [("relu", "hu"), ("relu", "climsim"), ("+", "null")]
)
def test_an_output_that_can_reach_its_target_passes(climsim, tmp_path, function, targets):
    assert sb.check(architecture(tmp_path, function, "cam_out_FLWDS", targets), climsim) == []


def test_train_and_evaluate_warn_and_leave_the_weights_alone(toy, tmp_path, capsys):
    folder = sb.train(architecture(tmp_path, "relu", "Q2"), toy, out=tmp_path / "run", epochs=1)
    assert "below the mean" in " ".join(capsys.readouterr().err.split())
    model = sb.load_model(folder)
    first, second = (sb.evaluate(model, toy, only="offline") for _ in range(2))
    assert any("below the mean" in warning for warning in first.warnings)
    assert first.model.sha256 == second.model.sha256
