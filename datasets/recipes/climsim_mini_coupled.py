"""Make the start and the reference of climsim-mini's coupled run.

It needs the restart files that climsim_mini.py left in `--work`, and keeps its own runs there.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from climsim_mini import TEST, restart_file

import subgridbench
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.run import HostRun, Physics, perturbed, run
from subgridbench.coupled.speedy.host import SpeedyHost
from subgridbench.coupled.speedy.precision import rounded
from subgridbench.coupled.speedy.reference import (
    CLIMATE_FILE,
    FOLDER,
    PERTURBATION,
    START_FILE,
    write_climate,
)
from subgridbench.data.store import Store, open_store
from subgridbench.models.contract import bind

DAYS = 30
WINDOWS = (1, 5, 10, 20, 30)
LEADS = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30)
SEEDS = (1, 2)


def check_against_store(host: SpeedyHost, reference: HostRun, store: Store) -> None:
    """The unperturbed run must be the one that the store recorded."""
    recorded = subgridbench.open_dataset(store, "rollout")["state_t"]
    last = recorded.isel(time=slice(1, DAYS * host.steps_per_day + 1))[-host.steps_per_day :]
    found = reference.day(DAYS)["state_t"][recorded["column"].values]
    if np.abs(found - last.values.mean(0, dtype=np.float64)).max() > 1e-3:
        raise SystemExit("The run is not the store's. Make both on one machine, from one --work.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="folder of the restart files")
    parser.add_argument("--out", type=Path, required=True, help="folder of the store and card")
    args = parser.parse_args()
    restart = restart_file(args.work, TEST.start)
    if not restart.is_file():
        raise SystemExit(f"{restart} does not exist. Run climsim_mini.py with this --work first.")
    host, store = SpeedyHost(), open_store(args.out / "data.zarr")
    start = host.load(restart)
    start = replace(start, memory=rounded(start.memory))  # as models see it, and far smaller

    own = Physics.without_memory(host.reference_physics)
    schemes = [perturbed(host, own, start, PERTURBATION, s) for s in SEEDS]
    members = [
        run(host, physics, start, DAYS, args.work / f"reference-{index}")
        for index, physics in enumerate([own, *schemes])
    ]
    if failures := [member.failure for member in members if member.failure]:
        raise SystemExit(f"A reference run failed: {failures[0]}")
    check_against_store(host, members[0], store)

    folder = subgridbench.train("climatology", store, out=args.work / "model", overwrite=True)
    with bind(subgridbench.load_model(folder), store, None, torch.device("cpu")) as model:
        climatology = run(host, model_physics(host, model), start, DAYS, args.work / "climatology")

    about = {
        "title": f"The reference of the coupled run of {store.label}",
        "fingerprint": store.metadata.fingerprint,
        "perturbation": PERTURBATION,
    }
    host.save(start, args.out / FOLDER / START_FILE, compress=True)
    path = args.out / FOLDER / CLIMATE_FILE
    write_climate(path, host, members, climatology, WINDOWS, LEADS, about)


if __name__ == "__main__":
    main()
