"""What the harness costs, beside the least work that each job needs."""

import subprocess
import sys

import netCDF4
import torch

import subgridbench as sb
from subgridbench.data.metadata import read_card
from subgridbench.data.write import write_store
from subgridbench.models.card import Override
from subgridbench.models.check import fresh_model
from subgridbench.models.contract import BATCH_SIZE, bind
from subgridbench.models.folder import ModelFolder
from subgridbench.sources.climsim import hub_path, named_source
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

    assert ratio(prepare, plain_read, rounds=5, units=len(stamps)) <= 4.5
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    print(f"the store holds {size / len(stamps):,.0f} bytes a pair")


def test_evaluate_against_the_bare_forward_pass_of_the_paper_mlp(ratio, repeated):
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

    assert 1 / ratio(evaluate, bare, rounds=3, units=split.samples) >= 0.70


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
