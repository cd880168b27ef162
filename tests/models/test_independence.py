"""A column's score comes from that column's own inputs, whatever else a model tries to read."""

import pytest
import torch
from torch import nn

import subgridbench as sb
import synthetic
from subgridbench.models.contract import bind
from subgridbench.models.predictor import Predictor
from synthetic import Function, relaxation

COLUMNS = 24  # of the toy store; `check` uses 64
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def clocked(tmp_path_factory):
    """SOLIN is the number of the time step."""
    splits = synthetic.aquaplanet_splits(times=30, columns=COLUMNS)
    for split in splits.values():
        split["SOLIN"].values[:] = torch.arange(30.0)[:, None]
    return synthetic.store(tmp_path_factory.mktemp("clocked") / "clocked.zarr", splits)


def noisy(inputs):
    outputs = relaxation(inputs)
    return {name: v * (1 + 0.1 * torch.randn(3, *v.shape)) for name, v in outputs.items()}


def predicted(model, store, batch_size):
    """The outputs of scoring the test split, and those of plain full batches."""
    with bind(model, store, None, CPU, batch_size) as bound:
        split = store.split("test")
        (times,), predictor = split.spans(), Predictor(bound, split)
        batch = split.read(times, bound.spec.inputs)
        scored = predictor(times, batch)
        return scored, lambda: bound.predict(batch)


@pytest.mark.parametrize("batch_size", [10, pytest.param(100, marks=pytest.mark.exhaustive), 512])
@pytest.mark.parametrize(("function", "members"), [(relaxation, None), (noisy, 3)])
def test_a_call_holds_one_time_and_the_outputs_are_those_of_full_batches(
    clocked, function, members, batch_size
):
    seen = []

    def forward(inputs):
        # All that it can reach, even through a view of a larger batch.
        seen.append({*torch.empty(0).set_(inputs["SOLIN"].untyped_storage()).tolist()})
        return function(inputs)

    scored, plain = predicted(Function(forward, members), clocked, batch_size)
    assert {len(times) for times in seen} == {1}
    assert list(dict.fromkeys(min(times) for times in seen)) == list(range(30))
    torch.manual_seed(0)
    torch.testing.assert_close(scored, plain(), rtol=0, atol=0)


def test_reading_the_next_time_from_the_batch_gains_nothing(tmp_path):
    splits = synthetic.aquaplanet_splits(times=12, columns=100)
    for split in splits.values():
        split["Q1"].values[:] = 1e-5 * (split.sL.roll(time=-1) - split.sL).values
    store = synthetic.store(tmp_path / "store.zarr", splits)

    def peeking(inputs):
        outputs, warmth = relaxation(inputs), inputs["sL"]
        outputs["Q1"][:-100] = 1e-5 * (warmth[100:] - warmth[:-100])
        return outputs

    honest, found = (sb.evaluate(Function(f), store, only="offline") for f in (relaxation, peeking))
    assert found.skill.value == honest.skill.value


def beside(outputs):
    return {name: values + 0.5 * values.roll(1, -2) for name, values in outputs.items()}


def earlier():
    last = {}

    def change(outputs):
        before = last or outputs
        mixed = {name: values + before[name] for name, values in outputs.items()}
        last.update(outputs)
        return mixed

    return change


@pytest.mark.parametrize(
    ("change", "members", "size", "cause"),
    [
        (beside, None, COLUMNS, "depends on the batch"),
        (beside, 3, 512, "depends on the batch"),
        (earlier(), None, COLUMNS, "depends on earlier calls"),
    ],
)
def test_a_fault_that_only_the_scored_batches_show_costs_the_rank(
    toy, change, members, size, cause
):
    def forward(inputs):
        outputs = (noisy if members else relaxation)(inputs)
        return change(outputs) if len(inputs["sL"]) == size else outputs

    model = Function(forward, members)
    assert sb.check(model, toy) == []
    result = sb.evaluate(model, toy, only="offline")
    assert (result.ranked, cause in result.model.faults[0]) == (False, True)
    assert result.model.faults[0] in result.warnings


def test_a_state_that_mixes_the_scored_columns_costs_the_rank(toy):
    def forward(inputs):
        outputs = relaxation(inputs)
        outputs = beside(outputs) if len(inputs["sL"]) == COLUMNS else outputs
        return outputs | {"memory": inputs["memory"] + 1}

    model = Function(forward)
    model.state = {"memory": (1,)}
    assert not sb.evaluate(model, toy, only="offline").ranked


def test_a_python_file_that_alters_a_baseline_is_not_trusted_as_one(clocked, tmp_path):
    folder = sb.train("linear", clocked, out=tmp_path / "linear")
    (tmp_path / "altered.py").write_text(
        f"import subgridbench\nmodel = subgridbench.load_model({str(folder)!r})\nmodel.sizes = []\n"
        "model.register_forward_pre_hook(lambda m, given: m.sizes.append(len(given[0]['sL'])))\n"
    )
    model = sb.load_model(f"{tmp_path}/altered.py:model")
    predicted(model, clocked, 512)
    assert set(model.sizes) == {COLUMNS}


class Recurrent(nn.Module):
    def __init__(self, layer, **options):
        super().__init__()
        self.layer, self.head = layer(1, 4, **options), nn.Linear(4, 1)

    def forward(self, inputs):
        hidden = self.head(self.layer(inputs["qT"][..., None] * 1e3 - 8)[0])[..., 0]
        return {"Q1": 1e-5 * hidden, "Q2": 1e-8 * hidden}


@pytest.mark.parametrize("layer", [nn.LSTM, nn.GRU, nn.RNN])
def test_a_recurrent_layer_that_runs_along_the_batch_is_named(toy, layer):
    torch.manual_seed(0)
    assert sb.check(Recurrent(layer, batch_first=True), toy) == []
    (fault,) = sb.check(Recurrent(layer), toy)
    assert "batch_first=True" in fault


@pytest.mark.parametrize(
    "change",
    [
        lambda values: values.cumsum(0),
        lambda values: values.flip(0).cumsum(0).flip(0),
        lambda values: torch.cat([values[:2], values[:-2]]),
        lambda values: values * torch.arange(1, len(values) + 1)[:, None],
    ],
    ids=["rows before", "rows after", "two rows back", "its place"],
)
def test_check_sees_each_way_of_reading_along_the_batch(toy, change):
    model = Function(lambda inputs: {n: change(v) for n, v in relaxation(inputs).items()})
    (fault,) = sb.check(model, toy)
    assert "depends on the batch" in fault
