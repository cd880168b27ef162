"""Two worker processes give what one process gives, also if one of them is killed."""

import json
import os
import socket
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import fine_runs
import subgridbench as sb
import synthetic
from subgridbench import cluster
from subgridbench.data.metadata import read_card
from subgridbench.data.verify import verify
from subgridbench.data.write import write_store

distributed = pytest.importorskip("distributed")

# An ensemble that draws random numbers, and that kills the second worker to run it.
MODEL = """
import os, signal, torch
from pathlib import Path

class Noisy(torch.nn.Module):
    members = 3

    def forward(self, inputs):
        if os.getpid() != {pid}:
            calls = Path({calls!r})
            with calls.open("a") as file:
                file.write(f"{{os.getpid()}} ")
            if len(calls.read_text().split()) >= 20 and not calls.with_suffix(".dead").exists():
                calls.with_suffix(".dead").touch()
                os._exit(9)
        warm = inputs["sL"] - 300 - 5 * torch.arange(4).flip(0)
        noise = torch.randn(3, *warm.shape)
        return {{"Q1": 1e-5 * (noise - warm), "Q2": 1e-8 * noise}}

model = Noisy()
"""


@pytest.fixture(scope="module")
def address():
    with (
        mock.patch.dict(os.environ),  # the workers' nannies set variables in this process
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
        ) as local,
    ):
        yield local.scheduler_address


@pytest.fixture(scope="module")
def splits():
    return synthetic.aquaplanet_splits(times=15, columns=1400)  # eight chunks each, the last short


@pytest.fixture(scope="module")
def alone(splits, tmp_path_factory):
    return synthetic.store(tmp_path_factory.mktemp("alone") / "toy.zarr", splits)


def with_hook(source, hook):
    train = source.splits["train"]
    hooked = replace(train, read=lambda times: (hook(times), train.read(times))[1])
    return replace(source, splits={**source.splits, "train": hooked})


def files(store):
    root = Path(store.location)
    return {p.relative_to(root): p.read_bytes() for p in root.rglob("*") if p.is_file()}


def leaves(data):
    if isinstance(data, dict):
        return [value for key in data if key != "created" for value in leaves(data[key])]
    return [value for item in data for value in leaves(item)] if isinstance(data, list) else [data]


def test_a_store_is_the_same_when_a_worker_is_killed(address, splits, alone, tmp_path):
    def hook(times):
        (tmp_path / f"{os.getpid()}.pid").touch()
        if times.start == 8 and not (tmp_path / "dead").exists():
            (tmp_path / "dead").touch()
            os._exit(9)

    with cluster.connect(address):
        store = write_store(with_hook(synthetic.source(splits), hook), tmp_path / "toy.zarr")
    assert (tmp_path / "dead").exists()
    assert len(list(tmp_path.glob("*.pid"))) >= 3  # this process, and two workers
    assert store.metadata == alone.metadata
    assert files(store).keys() == files(alone).keys()
    verify(store)


def test_scores_are_the_same_when_a_worker_is_killed(address, alone, cli, tmp_path):
    (tmp_path / "m.py").write_text(MODEL.format(pid=os.getpid(), calls=str(tmp_path / "calls")))
    command = ["evaluate", f"{tmp_path}/m.py:model", "--data", alone.location, "--only", "offline"]
    here, there = (cli(*command, "--json", *flags) for flags in ([], ["--scheduler", address]))
    assert there[0] == 0, there[2]
    assert (tmp_path / "calls.dead").exists()
    assert len(set((tmp_path / "calls").read_text().split())) >= 2
    for one, two in zip(*(leaves(json.loads(run[1])) for run in (here, there)), strict=True):
        assert two == (pytest.approx(one, rel=1e-9, abs=0) if isinstance(one, float) else one)


def test_a_model_in_memory_is_sent_with_its_code(address, toy, tmp_path):
    model = sb.load_model(sb.train("linear", toy, out=tmp_path / "linear"))
    here, there = (sb.evaluate(model, toy, only="offline", scheduler=s) for s in (None, address))
    assert there.variables == here.variables


def test_coarsening_relative_paths(address, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fine_runs.weather(fine_runs.globe(step=3, times=5)).to_netcdf("run.nc")
    command = ["data", "coarsen", "run.nc", "--task", "mesoscale-flux", "--factor", 2]
    assert cli(*command, "--out", "a.zarr")[0] == 0
    assert cli(*command, "--out", "b.zarr", "--scheduler", address)[0] == 0
    here, there = (json.loads(cli("data", "info", f"{n}.zarr", "--json")[1]) for n in "ab")
    assert here["fingerprint"] == there["fingerprint"]


def test_prepare_gives_the_fingerprint_of_one_process(
    address, cli, full_size, full_size_files, monkeypatch
):
    card, (folder, steps) = read_card("climsim-lite"), full_size_files
    card = card.model_copy(update={"steps": steps, "fingerprint": full_size.metadata.fingerprint})
    monkeypatch.setattr("subgridbench.sources.prepare.read_card", lambda name: card)
    code, _, err = cli("data", "prepare", card.name, "--source", folder, "--scheduler", address)
    assert code == 0, err


@pytest.mark.exhaustive
def test_prepare_gives_the_card_s_fingerprint(address, cli, real_data):
    source = ["--source", real_data / "ClimSim_low-res"]
    assert cli("data", "prepare", "climsim-lite", *source, "--scheduler", address)[0] == 0
    assert cli("data", "verify", "climsim-lite")[0] == 0


def test_bad_input_on_a_worker_is_one_message_and_leaves_nothing(address, splits, tmp_path):
    test = splits["test"].copy(deep=True)
    test["Q1"][6, 0, 0] = np.nan
    with cluster.connect(address), pytest.raises(sb.UserError, match=r"^Q1 is nan at"):
        synthetic.store(tmp_path / "toy.zarr", {"test": test})
    assert not list(tmp_path.iterdir())


def test_a_run_that_lost_its_first_chunk_resumes(address, splits, alone, tmp_path):
    def hook(times):
        if times == slice(0, 2) and not (tmp_path / "mended").exists():
            while not list(tmp_path.rglob("scratch/train-*")):
                time.sleep(0.05)  # until the other worker has written a later chunk
            raise OSError("the disk went away")

    source = with_hook(synthetic.source(splits, key="same"), hook)
    with cluster.connect(address):
        cluster._client.get().wait_for_workers(2)
        with pytest.raises(sb.UserError, match="the disk went away"):
            write_store(source, tmp_path / "toy.zarr")
    (tmp_path / "mended").touch()
    store = write_store(source, tmp_path / "toy.zarr")
    assert store.metadata == alone.metadata
    verify(store)


def test_no_scheduler_is_one_message(cli, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        code, _, err = cli("data", "prepare", "climsim-lite", "--scheduler", address)
    assert code == 2
    assert "No dask scheduler answers" in err
