"""No error and no change of settings costs a run its checkpoint or its finished seeds."""

from contextlib import contextmanager

import pytest

import subgridbench as sb
from subgridbench.training.losses import Objective

BRIEF = {"options": {"hidden": [8]}, "max_steps": 10}


@pytest.fixture
def steps(monkeypatch):
    """A block that lists the training steps, and fails as a model would at one of them."""

    @contextmanager
    def counted(failing=None):
        original, taken = Objective.__call__, []

        def call(self, window, *, training, **more):
            taken.extend([training] * training)
            if len(taken) == failing:
                raise sb.UserError("The model's forward pass failed: out of memory.")
            return original(self, window, training=training, **more)

        with monkeypatch.context() as patch:
            patch.setattr(Objective, "__call__", call)
            yield taken

    return counted


def test_an_error_keeps_the_finished_seeds_and_the_checkpoint(toy, tmp_path, steps):
    with steps(failing=18), pytest.raises(sb.UserError, match="out of memory"):
        sb.train("mlp", toy, out=tmp_path / "set", seeds=2, **BRIEF)
    with pytest.raises(sb.UserError, match=r"had seeds 2 \(now 3\)"):
        sb.train("mlp", toy, out=tmp_path / "set", seeds=3, **BRIEF)
    with steps() as taken:
        sb.train("mlp", toy, out=tmp_path / "set", seeds=2, **BRIEF)
    assert len(taken) == 3
    whole = sb.train("mlp", toy, out=tmp_path / "whole", seed=1, **BRIEF)
    files = (folder / "weights.safetensors" for folder in (whole, tmp_path / "set" / "seed-1"))
    assert next(files).read_bytes() == next(files).read_bytes()


def test_other_settings_discard_a_checkpoint_only_when_told_to(toy, tmp_path, steps, capsys):
    out = tmp_path / "run"
    with steps(failing=5), pytest.raises(sb.UserError):
        sb.train("mlp", toy, out=out, **BRIEF)
    with pytest.raises(sb.UserError, match=r"batch_size 256 \(now 64\).*--overwrite"):
        sb.train("mlp", toy, out=out, batch_size=64, **BRIEF)
    assert list(tmp_path.rglob("checkpoint.pt"))
    with steps() as taken:
        sb.train("mlp", toy, out=out, batch_size=64, overwrite=True, **BRIEF)
    assert (len(taken), "It is discarded" in capsys.readouterr().err) == (10, True)
