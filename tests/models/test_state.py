"""Declared state, on a model whose right answer is known: it counts its own steps."""

import json

import numpy as np
import pytest
import torch
import xarray as xr

import subgridbench as sb
import synthetic
from subgridbench.models.contract import bind
from subgridbench.models.predictor import Predictor, independent_runs

RUNS = (5, 1, 3)
CPU = torch.device("cpu")


class Counter(torch.nn.Module):
    """Q1 is the number of steps so far, and Q2 the column's humidity one step ago."""

    def __init__(self, **state):
        super().__init__()
        self.state = state or {"age": (), "before": ("levels",)}

    def forward(self, inputs):
        age, before = inputs["age"], inputs["before"]
        return {
            "Q1": 1e-6 * age[:, None].expand_as(before),
            "Q2": 1e-6 * before,
            "age": age.add_(1),
            "before": inputs["qT"],
        }


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Runs of consecutive steps, four times a chunk, whose truth is what `Counter` predicts."""

    def split(day):
        parts = []
        for number, length in enumerate(RUNS):
            part = synthetic.aquaplanet(length, 1000, start_day=day + 2 * number, seed=day + number)
            part["Q1"] = part.Q1.copy(data=1e-6 * np.indices(part.Q1.shape)[0])
            part["Q2"] = part.Q2.copy(data=1e-6 * part.qT.shift(time=1, fill_value=0).values)
            parts.append(part)
        return xr.concat(parts, "time")

    splits = {"train": split(0), "val": split(100), "test": split(200)}
    return synthetic.store(tmp_path_factory.mktemp("runs") / "runs.zarr", splits)


def test_evaluate_carries_each_column_s_state_and_restarts_it_at_gaps(runs, tmp_path):
    result = sb.evaluate(Counter(), runs, only="offline,speed", batch_size=300)
    assert result.skill.value == pytest.approx(1, abs=1e-6)
    assert (result.ranked, result.model.faults) == (True, [])
    assert result.model.cold_share == pytest.approx(3 / 9)
    assert any("from zero at 3 of the 9 times" in text for text in result.warnings)
    result.save(tmp_path / "result.json")
    assert sb.Result.load(tmp_path / "result.json").model.state == {"age": (), "before": (4,)}


def test_workers_divide_a_split_only_where_the_state_restarts(runs):
    with bind(Counter(), runs, None, CPU) as model:
        split = runs.split("test")
        assert [len(run) for run in independent_runs(model, split)] == [3]
        vars(split)["continues"], kept = np.arange(9) != 3, split.continues
        assert [len(run) for run in independent_runs(model, split)] == [1, 2]
        vars(split)["continues"] = kept
        predict, (first, _, last) = Predictor(model, split), split.spans()
        for times in (first, last):  # a chunk that is left out is a gap too
            outputs = predict(times, split.read(times, model.spec.inputs))
        assert not outputs["Q1"].any()


def test_an_ensemble_has_one_state_for_all_its_members(runs, tmp_path):
    class Pair(Counter):
        members = 2

        def forward(self, inputs):
            outputs = super().forward(inputs)
            return outputs | {
                n: torch.stack([0 * outputs[n], 2 * outputs[n]]) for n in ("Q1", "Q2")
            }

    path = sb.export(Pair(), tmp_path / "pair.pt2", data=runs)
    result = sb.evaluate(path, runs, only="offline", batch_size=333)
    assert result.skill.value == pytest.approx(1, abs=1e-6)


def test_a_memory_that_is_not_declared_is_unranked(toy):
    class Hidden(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.state = {"calls": torch.zeros(())}

        def forward(self, inputs):
            self.state["calls"] += 1
            return {n: v * self.state["calls"] for n, v in synthetic.relaxation(inputs).items()}

    result = sb.evaluate(Hidden(), toy, only="offline")
    assert (result.ranked, result.model.state) == (False, None)
    assert "`state`" in result.model.faults[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda out: {"Q1": out["Q1"], "Q2": out["Q2"]}, "does not return it"),
        (lambda out: out | {"before": out["before"].T}, "Return (64, 4)"),
        (lambda out: out | {"age": out["age"].long()}, "Return a float tensor"),
        (lambda out: out | {"before": out["before"].roll(1, 0)}, "depends on the batch"),
        (lambda out: out | {"age": out["age"] / 0}, "non-finite"),
    ],
)
def test_check_finds_a_fault_in_the_state(toy, change, message):
    class Faulty(Counter):
        def forward(self, inputs):
            return change(super().forward(inputs))

    assert message in sb.check(Faulty(), toy)[0]


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"qT": (4,)}, "name of a variable"),
        ({"age": (-1, 4)}, "without the batch axis"),
        ({"age": (4096, 4096)}, "the limit is"),
        ({"age": ()}, "If it is the model's own state, declare"),
    ],
)
def test_a_wrong_declaration_is_refused(toy, state, message):
    with pytest.raises(sb.UserError, match=message):
        sb.evaluate(Counter(**state), toy)


@pytest.mark.parametrize(
    ("suffix", "flat"),
    [("pt", False), ("onnx", False), ("pt", True), ("pt2", True), ("onnx", True)],
)
def test_an_exported_file_takes_and_returns_the_state(runs, tmp_path, suffix, flat):
    layout = tmp_path / "layout.yaml"
    layout.write_text(
        json.dumps(
            {"task": "aquaplanet", "inputs": runs.tracks["standard"], "outputs": ["Q1", "Q2"]}
        )
    )
    path = sb.export(
        Counter(), tmp_path / f"m.{suffix}", data=runs, layout=layout if flat else None
    )
    result = sb.evaluate(path, runs, only="offline", batch_size=333)  # the last batch is of one
    assert result.skill.value == pytest.approx(1, abs=1e-6)
    if (suffix, flat) == ("pt", True):  # as a host without this package would call it
        _, age, _ = torch.jit.load(path)(torch.ones(3, 11), torch.full((3,), 7.0), torch.ones(3, 4))
        assert age.tolist() == [8, 8, 8]


def test_constraints_keep_the_state(runs):
    constrained = sb.constrain(Counter(), runs, ["water"])
    assert sb.evaluate(constrained, runs, only="offline").skill.value == pytest.approx(1, abs=1e-6)


def test_every_back_end_is_timed_with_the_state_and_gives_the_same_skill(runs):
    report = sb.measure_speed(
        Counter(), runs, batch_sizes=[1000], precisions=["fp32"], seconds=0.01,
        backends=["eager", "torchscript", "onnx"],
    )  # fmt: skip
    assert [variant.reason for variant in report.variants] == [None] * 3
    skills = [report.skill, *(variant.skill for variant in report.variants)]
    assert skills == pytest.approx([1] * 4, abs=1e-6)


def test_the_column_rollouts_carry_the_state(toy):
    seen = []

    class Watched(Counter):
        def forward(self, inputs):
            seen.append((int(inputs["age"][0]), inputs["before"].clone(), inputs["qT"].clone()))
            return super().forward(inputs) | synthetic.relaxation(inputs)

    forced = sb.evaluate(Watched(), toy, only="stability").stability.forced
    ages = [age for age, *_ in seen]
    last = ages.index(forced.steps - 1)
    assert ages[last - 3 : last] == list(range(forced.steps - 4, forced.steps - 1))
    torch.testing.assert_close(seen[last][1], seen[last - 1][2])
