"""Make climsim-mini-warm: the test split of climsim-mini over a warmer sea, and its coupled run.

It starts from climsim-mini's shipped state. The runs are kept in `--work`, and resume from there.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch

from subgridbench.atomic import write_text
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.data import HostData
from subgridbench.coupled.own_runs import own_run, sampled_run
from subgridbench.coupled.run import run
from subgridbench.coupled.world import World
from subgridbench.data.metadata import Card, card_folder
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import open_store
from subgridbench.data.write import write_store
from subgridbench.documents import to_yaml
from subgridbench.hosts.speedy.host import SpeedyHost
from subgridbench.hosts.speedy.model import TIME_STEP, SpeedyModel, SpeedyState
from subgridbench.hosts.speedy.precision import rounded
from subgridbench.hosts.speedy.reference import (
    CLIMATE_FILE,
    FOLDER,
    START_FILE,
    read_start,
    write_climate,
)
from subgridbench.hosts.speedy.weather import earlier
from subgridbench.models.contract import bind
from subgridbench.models.loading.load import load_for

DATASET = "climsim-mini"
SPIN_UP_DAYS = 30
WINDOWS = (1, 3, 7, 14, 30)
LEADS = (1, 5, 30)

CARD = Card(
    name=f"{DATASET}-warm",
    task="climsim",
    summary=f"Simulated: {DATASET} with a sea 4 K warmer, to test models in another climate.",
    provenance=(
        "Simulated by datasets/recipes/climsim_mini_warm.py with jcm 3.0.0 (Apache-2.0): the host "
        f"and the physics of {DATASET}, with 4 K added to the sea surface temperature."
    ),
    licence="Apache-2.0",
    simulated=True,
    time_step=TIME_STEP,
    like=DATASET,
    sea_warming=4.0,
    notes=[
        f"It is for testing only. Train on {DATASET}, whose notes also hold here.",
        "Only the sea is warmed. The soil temperature, the sea ice, the snow and the carbon "
        "dioxide keep their values.",
        f"The atmosphere had {SPIN_UP_DAYS} days to adjust to the warmer sea.",
    ],
    splits={"test": f"The 40 dates and the 192 columns of {DATASET}'s test split."},
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="folder of the runs")
    parser.add_argument("--out", type=Path, required=True, help="folder for the store and card")
    args = parser.parse_args()
    host, like = SpeedyModel(sea_warming=CARD.sea_warming), open_store(DATASET)
    world = World.of(SpeedyHost(HostData(like, "test"), host), like)
    today = earlier(host, read_start(card_folder(DATASET) / FOLDER, host), SPIN_UP_DAYS)
    start = own_run(world, today, SPIN_UP_DAYS, args.work / "spin-up").last
    assert isinstance(start, SpeedyState)
    start = replace(start, memory=rounded(start.memory))  # as models see it, and far smaller
    host.save(start, args.out / FOLDER / START_FILE, compress=True)

    test = like.split("test")
    days, columns = len(test.seconds), test.array("column")[:]
    reference, split = sampled_run(world, start, days, columns, args.work / "reference")
    source = Source(CARD.description(), host.grid, {"test": SplitSource.of(split)})
    store = write_store(source, args.out / "data.zarr", like=like, overwrite=True, compact=True)
    pinned = store.metadata.model_dump(include={"fingerprint", "regimes", "block_days"})
    write_text(args.out / "card.yaml", to_yaml(Card(**CARD.model_dump() | pinned)))

    # The end of the reference, set back to the first date, has other weather in the same climate.
    other = own_run(world, earlier(host, reference.last, days), WINDOWS[-1], args.work / "other")
    with bind(load_for("climatology", like, None), store, None, torch.device("cpu")) as model:
        constant = model_physics(world, model)
        climatology = run(world, constant, start, WINDOWS[-1], args.work / "climatology")
    about = {
        "title": f"The reference of the coupled run of {store.label}",
        "fingerprint": store.metadata.fingerprint,
    }
    path = args.out / FOLDER / CLIMATE_FILE
    write_climate(path, world, [reference, other], climatology, WINDOWS, LEADS, about)


if __name__ == "__main__":
    main()
