"""Make the starts and the reference of climsim-mini's coupled run.

The start is the restart file that climsim_mini.py left in `--work`, or else the one that `--out`
already has. The runs are kept in `--work`, and the same command resumes them. They take about half
an hour on one core. `--only seasons` makes just the second year, which the protocols need.

The folder datasets/climsim-mini/coupled/ then holds these. Its netCDF files carry the dataset's
fingerprint and a format_version.

- start.npz, hindcast-N.npz and val-N.npz are first states.
- reference.nc has the test year's means over 18 lengths of run, its budgets, and the errors of the
  next year and of the climatology run.
- seasons.nc has the next year's zonal means every five days, its variability and its distribution
  of rain.
"""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import torch
from climsim_mini import TEST, restart_file

import subgridbench
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.data import HostData
from subgridbench.coupled.hindcasts import LEAD_DAYS
from subgridbench.coupled.host import HostState
from subgridbench.coupled.own_runs import own_run
from subgridbench.coupled.run import HostRun, run
from subgridbench.coupled.world import World
from subgridbench.data.store import Store, open_store
from subgridbench.hosts.speedy.host import SpeedyHost
from subgridbench.hosts.speedy.model import SpeedyModel
from subgridbench.hosts.speedy.precision import rounded
from subgridbench.hosts.speedy.reference import (
    CLIMATE_FILE,
    FOLDER,
    START_FILE,
    bare_start,
    hindcast_file,
    write_climate,
)
from subgridbench.hosts.speedy.seasons import SEASONS_FILE, STARTS, write_seasons
from subgridbench.models.contract import bind

YEAR = 365
WINDOWS = (1, 2, 3, 5, 7, 10, 14, 20, 30, 45, 60, 90, 130, 180, 225, 270, 320, YEAR)
LEADS = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30)
HINDCAST_DAYS = (122, 243, YEAR)
"""Days of the reference run: the end of May, of September and of January."""


def check_against_store(host: SpeedyModel, reference: HostRun, store: Store) -> None:
    """The reference must begin as the run that the store recorded. Rounding parts them later."""
    recorded = subgridbench.open_dataset(store, "rollout")["state_t"]
    first = recorded.isel(time=slice(1, host.steps_per_day + 1))
    found = reference.day(1)["state_t"][recorded["column"].values]
    if np.abs(found - first.values.mean(0, dtype=np.float64)).max() > 0.05:
        raise SystemExit("The run is not the store's. Make both from one --work.")


def keeping_starts(
    world: World, first: HostState, starts: Mapping[int, Path], work: Path
) -> HostRun:
    """A year of the host's own physics. Its states after those days are written as starts."""
    model = cast(SpeedyHost, world.host).model
    for days, path in starts.items():
        if not (kept := work.with_name(f"{work.name}-after-{days}.npz")).exists():
            world.host.save(own_run(world, first, days, work).last, kept)
        state = model.load(kept)
        model.save(model.state_at(state.steps, state.spectral), path, compress=True)
    return own_run(world, first, YEAR, work)


def make_reference(world: World, store: Store, folder: Path, work: Path) -> None:
    host = cast(SpeedyHost, world.host).model
    start = host.load(folder / START_FILE)
    starts = {days: folder / hindcast_file(number) for number, days in enumerate(HINDCAST_DAYS)}
    reference = keeping_starts(world, start, starts, work / "reference")
    check_against_store(host, reference, store)
    members = [reference, make_seasons(world, store, folder, work)]

    model = subgridbench.train("climatology", store, out=work / "model", overwrite=True)
    with bind(subgridbench.load_model(model), store, None, torch.device("cpu")) as bound:
        constant, hindcasts = model_physics(world, bound), []
        climatology = run(world, constant, start, YEAR, work / "climatology")
        for number in range(len(HINDCAST_DAYS)):
            first, name = bare_start(folder, host, hindcast_file(number)), f"hindcast-{number}"
            rival = run(world, constant, first, LEAD_DAYS, work / f"climatology-{name}")
            hindcasts.append((own_run(world, first, LEAD_DAYS, work / name), rival))
    path = folder / CLIMATE_FILE
    write_climate(path, world, members, climatology, WINDOWS, LEADS, about(store), hindcasts)


def make_seasons(world: World, store: Store, folder: Path, work: Path) -> HostRun:
    """The seasons repeat, so the next year has the same climate and unrelated weather."""
    first, *later = (folder / file for file in STARTS["val"].values())
    starts = dict(zip(HINDCAST_DAYS, later, strict=False))
    year = keeping_starts(world, world.host.load(first), starts, work / "next-year")
    write_seasons(folder / SEASONS_FILE, world, year, about(store))
    return year


def about(store: Store) -> dict[str, str]:
    title = f"The reference of the coupled run of {store.label}"
    return {"title": title, "fingerprint": store.metadata.fingerprint}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="folder of the runs")
    parser.add_argument("--out", type=Path, required=True, help="folder of the store and card")
    parser.add_argument("--only", choices=["seasons"])
    args = parser.parse_args()
    host, store, folder = SpeedyModel(), open_store(args.out / "data.zarr"), args.out / FOLDER
    if (restart := restart_file(args.work, TEST.start)).is_file():
        start = host.load(restart)
        start = replace(start, memory=rounded(start.memory))  # as models see it, and far smaller
        host.save(start, folder / START_FILE, compress=True)
    if not (folder / START_FILE).is_file():
        raise SystemExit(f"{restart} does not exist. Run climsim_mini.py with this --work first.")
    world = World.of(SpeedyHost(HostData(store, "test"), host), store)
    (make_seasons if args.only else make_reference)(world, store, folder, args.work)


if __name__ == "__main__":
    main()
