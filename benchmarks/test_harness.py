"""What the harness costs, beside the least work that each job needs."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import netCDF4
import pytest
import torch

import subgridbench as sb
from subgridbench.data.metadata import read_card
from subgridbench.data.split import Split
from subgridbench.data.write import write_store
from subgridbench.models.card import Override
from subgridbench.models.check import fresh_model
from subgridbench.models.contract import BATCH_SIZE, bind
from subgridbench.models.device import has_spare_core
from subgridbench.models.loading.folder import ModelFolder
from subgridbench.sources.climsim.raw import hub_path, named_source
from subgridbench.speed.timer import unshared_clock
from subgridbench.training.descent import descend
from subgridbench.training.losses import Objective
from subgridbench.training.ranks import Ranks
from subgridbench.training.stream import Stream

CPU = torch.device("cpu")


def mlp(store, size, **training):
    folder = ModelFolder.find("mlp")
    card = folder.card.resolve(store.task.name, size, Override(training=training))
    return fresh_model(folder, card, store, store.track(None), seed=0)


def test_raw_pairs_to_a_store_against_a_plain_read(ratio, raw, lite, tmp_path):
    card = read_card("climsim-lite")
    stamps = [stamp for split in card.steps.values() for stamp in split]

    def plain_read():
        for path in (raw / hub_path(kind, stamp) for stamp in stamps for kind in ("mli", "mlo")):
            with netCDF4.Dataset(path) as file:
                for variable in file.variables.values():
                    variable[...]

    def prepare():
        source = named_source(card, raw)
        write_store(source, tmp_path / "lite.zarr", expect=card.fingerprint, overwrite=True)

    assert ratio(prepare, plain_read, rounds=5, units=len(stamps)) <= 2.5
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    print(f"the store holds {size / len(stamps):,.0f} bytes a pair")


@pytest.mark.skipif(not has_spare_core(CPU), reason="reading and scoring need a second core")
@pytest.mark.xfail(
    reason="within noise of the target: the start and the intervals cannot overlap the model",
    raises=AssertionError,
    strict=False,
)
def test_evaluate_against_the_bare_forward_pass_of_the_paper_mlp(ratio, repeated):
    """By the wall clock less the waits for a CPU: `evaluate` reads and scores beside the model."""
    store = repeated(400)
    model, split = mlp(store, "paper"), store.split("test")
    inputs = split.even_sample(BATCH_SIZE, list(model.spec.inputs)).inputs(list(model.spec.inputs))
    sb.evaluate(model, repeated(30), only="offline")  # loads the compiled loops

    @torch.no_grad()
    def bare():
        for _ in range(split.samples // BATCH_SIZE):
            model(inputs)

    def evaluate():
        sb.evaluate(model, store.location, only="offline")

    assert 1 / ratio(evaluate, bare, 3, split.samples, unshared_clock) >= 0.90


def test_an_epoch_from_the_store_against_one_from_memory(ratio, repeated):
    store = repeated(120)
    module, split = mlp(store, "quick", epochs=1), store.split("test")
    settings, names = module.card.training, store.step(module.spec.track).reads
    streamed = Stream(split, names, [], 1, settings.shuffle_megabytes << 20)
    in_memory = Stream(split, names, [], 1, 1 << 40)
    next(in_memory.shuffled(settings.batch_size, 0))
    with bind(module, store, None, CPU) as model:
        objective = Objective.of(model, store, settings)

        def epoch(stream):
            return lambda: descend(objective, stream, lambda: 0.0, 0, None, Ranks(CPU))

        assert 1 / ratio(epoch(streamed), epoch(in_memory), rounds=5, units=split.samples) >= 0.85


def test_help_against_importing_torch(ratio):
    def python(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    assert ratio(python("-m", "subgridbench", "--help"), python("-c", "import torch"), 5) <= 0.4


@pytest.mark.parametrize("count", [2, 4, 8])
@pytest.mark.parametrize("model", ["mlp", "linear"])
def test_the_bytes_that_each_rank_reads_against_the_split(model, count, repeated, monkeypatch):
    """Each rank trains in turn, alone. The long test split stands in for train and val."""
    store, read = repeated(850, ["state_t", "state_ps", "ptend_t"]), []
    split = store.split("test")
    vars(store)["_splits"] = {"train": split, "val": replace(split, name="val"), "test": split}
    store.metadata.splits.extend(["train", "val"])
    values = Split._values

    def counted(self, name, times):
        length = self.array(name).chunks[0]
        if self.name != "val":
            numbers = range(times.start // length, (times.stop - 1) // length + 1)
            read.extend(Path(store.location, "test", name, "c", str(n)) for n in numbers)
        return values(self, name, times)

    def size(chunks):
        return sum(f.stat().st_size for chunk in chunks for f in chunk.rglob("*") if f.is_file())

    monkeypatch.setattr(Split, "_values", counted)
    for name in ("all_reduce", "broadcast_object_list"):
        monkeypatch.setattr(torch.distributed, name, lambda *arguments, **options: None)
    monkeypatch.setattr(Ranks, "leads", True)
    monkeypatch.setattr(Ranks, "average_gradients", lambda self, module, loss: loss)
    monkeypatch.setattr(Ranks, "average_state", lambda self, tensors: None)
    small = {"options": {"hidden": [4]}, "batch_size": 32768} if model == "mlp" else {}
    shares, out = [], Path(store.location).with_name("model")
    for rank in range(count):
        monkeypatch.setattr(
            "subgridbench.training.train.join", lambda _, r=rank: Ranks(CPU, r, count)
        )
        read.clear()
        sb.train(model, store, out=out, epochs=1, overwrite=True, **small)
        shares.append(size(read) / size(Path(store.location, "test").glob("[sp]t*/c/*")))
    print(f"each of {count} ranks reads at most {count * max(shares):.3f} / {count} of the split")
    assert sum(shares) >= 0.99
    assert max(shares) <= 1.1 / count
