import pickle
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from torch import nn
from torch.utils.data import DataLoader

import subgridbench as sb
from subgridbench.board.standings import load_board
from subgridbench.data.split import Split
from subgridbench.training.stream import Stream


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """The toy store is then read as 48 chunks."""
    monkeypatch.setattr("subgridbench.data.split.SAMPLES_PER_CHUNK", 24)


@pytest.fixture
def times_read(monkeypatch):
    read, times = Split.read, []

    def counted(split, span, *arguments):
        times.extend(range(span.start, span.stop) if split.name == "train" else ())
        return read(split, span, *arguments)

    monkeypatch.setattr(Split, "read", counted)
    return times


def seen(batches):
    return [value for inputs, _ in batches for value in inputs["LHF"].reshape(-1).tolist()]


def stored(toy):
    return toy.split("train").array("LHF")[:].ravel().tolist()


@pytest.mark.parametrize("batch_size", [None, 100])
def test_a_pass_has_every_sample_once_and_the_next_has_another_order(toy, batch_size):
    data = sb.TorchDataset(toy, batch_size=batch_size, normalise=False)
    first, second = list(data), list(data)
    assert len(first) == len(data)
    assert sorted(seen(first)) == sorted(seen(second)) == sorted(stored(toy))
    assert seen(first) != seen(second)
    data.set_epoch(0)
    assert seen(pickle.loads(pickle.dumps(data))) == seen(first)


@pytest.mark.skipif(sys.platform != "linux", reason="a spawned worker imports torch again")
@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
def test_workers_share_a_pass_out(toy):
    data = sb.TorchDataset(toy, batch_size=100, normalise=False, rank=1, world_size=2)
    loader = DataLoader(data, batch_size=None, num_workers=2)
    first, second = list(loader), list(loader)
    assert len(first) == len(loader) == 6
    assert sorted(seen(first)) == sorted(stored(toy)[576:])
    assert seen(first) != seen(second)


@pytest.mark.parametrize("ranks", [2, 5])
def test_ranks_get_as_many_batches_and_read_only_their_part(toy, ranks, times_read, monkeypatch):
    data, passes = sb.TorchDataset(toy, batch_size=23, normalise=False), []
    monkeypatch.setenv("WORLD_SIZE", str(ranks))
    for rank in range(ranks):
        monkeypatch.setenv("RANK", str(rank))
        times_read.clear()
        passes.append(list(data))
        assert len(times_read) <= 48 / ranks + 2
    assert {len(batches) for batches in passes} == {len(data)}
    values = [value for batches in passes for value in seen(batches)]
    assert set(values) == set(stored(toy))
    assert len(values) - len(stored(toy)) < ranks


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_each_rank_of_the_trainer_reads_its_share_once(toy, ranks, times_read):
    whole, values = Stream(toy.split("train"), ["LHF"], [], 1, 1 << 20), []
    for rank in range(ranks):
        times_read.clear()
        share = whole.share(rank, ranks)
        batches = share.shuffled(share.windows, seed=0)
        values += next(batches)[0].fields["LHF"].tolist()
        next(batches)
        assert len(times_read) <= 1.1 * 48 / ranks
    assert sorted(values) == sorted(stored(toy))


def test_a_stream_gives_exact_batches_across_its_buffers(toy):
    split, every = toy.split("train"), stored(toy)

    @given(st.integers(0, 1100), st.integers(0, 90), st.integers(1, 70), st.integers(1, 2000))
    def holds(start, count, batch_size, buffer):
        stream = Stream(split, ["LHF"], [], 1, buffer, part=range(start, start + count))
        batches = [w[0].fields["LHF"] for w in stream.once(batch_size, np.random.RandomState(0))]
        assert all(len(batch) == batch_size for batch in batches[:-1])
        assert sorted(v for b in batches for v in b.tolist()) == sorted(
            every[start : start + count]
        )

    holds()


def test_steps_are_consecutive_times_of_one_column(toy):
    data = sb.TorchDataset(toy, batch_size=1, steps=3, normalise=False, shuffle=False)
    inputs, targets = next(iter(data))
    assert inputs["LHF"].tolist() == [stored(toy)[:72:24]]
    assert targets["Q1"].shape == (1, 3, 4)


@pytest.mark.parametrize("normalise", [True, False, {"targets": "hu"}])
def test_the_loss_of_the_mean_is_one_and_a_fit_scores_alike_in_any_units(toy, tmp_path, normalise):
    data = sb.TorchDataset(toy, flat=True, normalise=normalise)
    inputs, targets = data.arrays()
    true = torch.from_numpy(targets)
    assert float(data.loss(true.mean(0), true)) == pytest.approx(1, abs=1e-3)
    assert len(data.arrays(100)[0]) == 100
    mean, std = inputs.mean(0, dtype="f8"), inputs.std(0, dtype="f8")
    fit = Ridge(1e-9).fit((inputs - mean) / std, targets)
    folder = sb.save_model(lambda x: fit.predict((x - mean) / std), data, tmp_path / "fit")
    linear = sb.train("linear", toy, out=tmp_path / "linear")
    own, shipped = (sb.evaluate(model, toy, only="offline") for model in (folder, linear))
    assert own.skill.value == pytest.approx(shipped.skill.value, abs=0.005)
    assert (own.ranked, own.model.parameters) == (True, None)


class Branching(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs) if inputs.abs().max() < 50 else 0 * super().forward(inputs)


class Remembering(nn.Module):
    state = {"memory": (4,)}

    def forward(self, inputs):
        return {"Q1": inputs["memory"], "Q2": inputs["qT"], "memory": inputs["sL"]}


@pytest.mark.parametrize(
    ("model", "file", "parameters"),
    [
        (nn.Sequential(nn.Linear(11, 8), nn.Dropout(0.5)), "network.pt", 96),
        (Branching(11, 8), "network.pickled", 96),
        (Remembering(), "network.pt", None),
    ],
)
def test_a_saved_module_is_verified_from_the_board(toy, tmp_path, cli, model, file, parameters):
    data = sb.TorchDataset(toy, flat=parameters is not None)
    folder, board = sb.save_model(model, data, tmp_path / "mine"), tmp_path / "board"
    assert model.training
    assert {path.name for path in folder.iterdir()} == {"model.yaml", file}
    result = sb.evaluate(folder, toy, only="offline")
    assert (result.model.name, result.model.parameters) == ("mine", parameters)
    assert bool(result.model.state) == (parameters is None)
    result.save(tmp_path / "result.json")
    assert cli("submit", tmp_path / "result.json", "--model", folder, "--board", board)[0] == 0
    shutil.rmtree(folder)
    verify = ("board", "verify", "--board", board, "--data", toy.location)
    assert "--trust-remote-code" in " ".join(cli(*verify)[1].split())
    assert cli(*verify, "--trust-remote-code", "--timeout", 0)[0] == 0
    assert load_board(board).tables[0].rows[0].status == "re-scored"


def test_mistakes_are_explained_and_leave_nothing(toy, tmp_path):
    data, out = sb.TorchDataset(toy, flat=True), tmp_path / "runs" / "mine"
    for message, call in {
        r"shape \(batch, 8\)": lambda: sb.save_model(nn.Linear(11, 5), data, out),
        "cannot be multiplied": lambda: sb.save_model(nn.Linear(3, 8), data, out),
        "Give the TorchDataset": lambda: sb.save_model(nn.Linear(11, 8), "toy", out),
        "batch_size is 0": lambda: sb.TorchDataset(toy, batch_size=0),
        "no 99 consecutive": lambda: sb.TorchDataset(toy, steps=99),
        "Give both": lambda: sb.TorchDataset(toy, rank=1),
        "Unknown scaling": lambda: sb.TorchDataset(toy, normalise={"targets": "climsim"}),
    }.items():
        with pytest.raises(sb.UserError, match=message):
            call()
    assert not list(tmp_path.glob("runs/*"))


@pytest.mark.parametrize(("name", "count"), [("own-loop", 2), ("models", 1)])
def test_the_manuals_examples_print_what_it_shows(tmp_path, monkeypatch, capsys, name, count):
    page = (Path(__file__).parents[2] / f"docs/{name}.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", page, re.DOTALL)
    monkeypatch.undo()
    monkeypatch.chdir(tmp_path)
    assert len(examples) == count
    for code, shown in examples:
        exec(code, {})
        printed, number = capsys.readouterr().out, r"\d\.\d+"
        assert re.sub(number, "", printed) == re.sub(number, "", shown), printed
        found, expected = ([*map(float, re.findall(number, text))] for text in (printed, shown))
        assert found == pytest.approx(expected, abs=0.02), printed


@pytest.mark.skipif(sys.platform != "linux", reason="a spawned worker imports torch again")
@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
@pytest.mark.parametrize("persistent", [False, True])
def test_a_worker_follows_set_epoch_and_counts_on_from_it(toy, persistent):
    def orders(**options):
        data = sb.TorchDataset(toy, batch_size=600, normalise=False)
        loader, found = DataLoader(data, batch_size=None, **options), []
        for epoch in (None, 7, None, 0):
            if epoch is not None:
                data.set_epoch(epoch)
            found.append(tuple(seen(list(loader))))
        return found

    alone = orders()
    assert (len(set(alone)), alone[0]) == (3, alone[3])
    assert orders(num_workers=1, persistent_workers=persistent) == alone


def test_a_loss_never_compares_one_sample_with_another(toy):
    data = sb.TorchDataset(toy, batch_size=8)
    _, targets = next(iter(data))
    flat = torch.cat([targets["Q1"], targets["Q2"]], 1)
    assert data.loss(flat, targets) == 0
    by_name = [
        {name: values[:, None] for name, values in targets.items()},
        {"Q1": targets["Q1"][:, :3], "Q2": torch.zeros(8, 5)},
    ]
    for outputs in (flat[:, None], flat[:1], flat[:, :1], *by_name):
        with pytest.raises(sb.UserError, match="shape"):
            data.loss(outputs, targets)
    for members in (flat, flat[None]):
        with pytest.raises(sb.UserError, match="2 or more members"):
            data.crps(members, targets)


def test_the_crps_of_a_dataset_is_the_fair_one_in_standard_deviations(toy):
    data = sb.TorchDataset(toy, batch_size=8, normalise=False)
    _, targets = next(iter(data))
    # Errors of 1, 2 and 4 deviations: mean |error| 7/3, and pair distances 6.
    errors = torch.tensor([1.0, 2.0, 4.0])[:, None, None]
    members = {name: values + errors * toy.spread(name) for name, values in targets.items()}
    assert float(data.crps(members, targets)) == pytest.approx(7 / 3 - 6 / 6, rel=1e-5)
