"""Learning a state, on data whose heating follows the temperature of one step ago."""

import re
from pathlib import Path

import pytest
import torch

import subgridbench as sb
import synthetic
from subgridbench.models.card import Training
from subgridbench.models.contract import bind
from subgridbench.models.loading.folder import normalised
from subgridbench.training.losses import Objective
from subgridbench.training.train import _stream

PAGE = Path(__file__).parents[2] / "docs" / "state.md"
BRIEF = {"max_steps": 120, "batch_size": 64, "learning_rate": 0.02}


@pytest.fixture(scope="module")
def lagging(tmp_path_factory):
    splits = synthetic.aquaplanet_splits(times=40, columns=24)
    for name, split in splits.items():
        anomaly = (split.sL - split.sL.mean(["time", "column"])).shift(time=1, fill_value=0)
        split["Q1"] = split.Q1.copy(data=1e-5 * anomaly.values)
        splits[name] = split.drop_isel(time=[20]) if name == "train" else split
    return synthetic.store(tmp_path_factory.mktemp("lagging") / "lagging.zarr", splits)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The folder that the manual shows."""
    folder, text = tmp_path_factory.mktemp("example"), PAGE.read_text(encoding="utf-8")
    for name, language in (("model.py", "python"), ("model.yaml", "yaml")):
        (folder / name).write_text(re.search(rf"```{language}\n(.*?)```", text, re.DOTALL)[1])
    return folder


def heating_r2(folder, store):
    return sb.evaluate(folder, store, split="val", only="offline").variables["Q1"].r2


@pytest.fixture(scope="module")
def trained(example, lagging, tmp_path_factory):
    return sb.train(example, lagging, out=tmp_path_factory.mktemp("trained") / "model", **BRIEF)


def test_a_state_is_learned_through_consecutive_steps(trained, lagging):
    assert heating_r2(trained, lagging) > 0.8


def test_without_a_rollout_it_is_not_and_train_says_so(example, lagging, tmp_path, capsys):
    folder = sb.train(example, lagging, out=tmp_path / "model", rollout_steps=0, **BRIEF)
    assert "state is always zero in this training" in capsys.readouterr().err
    assert heating_r2(folder, lagging) < 0.1


@pytest.mark.parametrize(("forcing", "restarts"), [("replayed", 3), ("recorded", 0)])
def test_each_step_of_a_window_gets_the_last_one_s_state_or_zero_after_a_gap(
    trained, lagging, forcing, restarts
):
    settings, calls = Training(rollout_steps=3, rollout_forcing=forcing), []
    with bind(sb.load_model(trained), lagging, None, torch.device("cpu")) as model:
        normalised(model.module).network.register_forward_hook(
            lambda _, given, returned: calls.append((given[0]["memory"], returned["memory"]))
        )
        (window,) = _stream(lagging, "train", "standard", settings).fixed(10**4, 10**4)
        Objective.of(model, lagging, settings)(window, training=True)
    given, returned = (torch.stack(side) for side in zip(*calls, strict=True))
    cold = ~given[1:].any(-1)
    assert not given[0].any()
    assert int(cold.sum()) == 24 * restarts  # three windows of each column span the one gap
    assert torch.equal(given[1:][~cold], returned[:-1][~cold])
