"""Make the starts and the reference of climsim-mini's coupled run.

The start is the restart file that climsim_mini.py left in `--work`, or else the one that `--out`
already has. The runs are kept in `--work`, and the same command resumes them. They take about half
an hour on one core.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import torch
from climsim_mini import TEST, restart_file

import subgridbench
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.hindcasts import LEAD_DAYS
from subgridbench.coupled.host import State
from subgridbench.coupled.run import HostRun, Physics, run
from subgridbench.data.store import Store, open_store
from subgridbench.hosts.speedy.host import HostState, SpeedyHost
from subgridbench.hosts.speedy.precision import rounded
from subgridbench.hosts.speedy.reference import (
    CLIMATE_FILE,
    FOLDER,
    START_FILE,
    hindcast_file,
    hindcast_start,
    write_climate,
)
from subgridbench.models.contract import bind

YEAR = 365
WINDOWS = (1, 2, 3, 5, 7, 10, 14, 20, 30, 45, 60, 90, 130, 180, 225, 270, 320, YEAR)
LEADS = (1, 2, 3, 5, 7, 10, 15, 20, 25, 30)
HINDCAST_DAYS = (122, 243, YEAR)
"""Days of the reference run: the end of May, of September and of January."""


def check_against_store(host: SpeedyHost, reference: HostRun, store: Store) -> None:
    """The reference must begin as the run that the store recorded. Rounding parts them later."""
    recorded = subgridbench.open_dataset(store, "rollout")["state_t"]
    first = recorded.isel(time=slice(1, host.steps_per_day + 1))
    found = reference.day(1)["state_t"][recorded["column"].values]
    if np.abs(found - first.values.mean(0, dtype=np.float64)).max() > 0.05:
        raise SystemExit("The run is not the store's. Make both from one --work.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="folder of the runs")
    parser.add_argument("--out", type=Path, required=True, help="folder of the store and card")
    args = parser.parse_args()
    host, store, folder = SpeedyHost(), open_store(args.out / "data.zarr"), args.out / FOLDER
    if (restart := restart_file(args.work, TEST.start)).is_file():
        start = host.load(restart)
        start = replace(start, memory=rounded(start.memory))  # as models see it, and far smaller
        host.save(start, folder / START_FILE, compress=True)
    if not (folder / START_FILE).is_file():
        raise SystemExit(f"{restart} does not exist. Run climsim_mini.py with this --work first.")
    start = host.load(folder / START_FILE)

    def own(first: State, days: int, name: str) -> HostRun:
        physics = Physics.without_memory(host.reference_physics)
        ended = run(host, physics, first, days, args.work / name)
        if ended.failure:
            raise SystemExit(f"A reference run failed: {ended.failure}")
        return ended

    for number, days in enumerate(HINDCAST_DAYS):
        if not (kept := args.work / f"reference-after-{days}.npz").exists():
            host.save(cast(HostState, own(start, days, "reference").last), kept)
        state = host.load(kept)
        bare = host.state_at(state.steps, state.spectral)
        host.save(bare, folder / hindcast_file(number), compress=True)
    reference = own(start, YEAR, "reference")
    check_against_store(host, reference, store)
    # The seasons repeat, so the next year has the same climate and unrelated weather.
    members = [reference, own(reference.last, YEAR, "next-year")]

    model = subgridbench.train("climatology", store, out=args.work / "model", overwrite=True)
    with bind(subgridbench.load_model(model), store, None, torch.device("cpu")) as bound:
        constant, hindcasts = model_physics(host, bound), []
        climatology = run(host, constant, start, YEAR, args.work / "climatology")
        for number in range(len(HINDCAST_DAYS)):
            first, name = hindcast_start(folder, host, number), f"hindcast-{number}"
            rival = run(host, constant, first, LEAD_DAYS, args.work / f"climatology-{name}")
            hindcasts.append((own(first, LEAD_DAYS, name), rival))

    about = {
        "title": f"The reference of the coupled run of {store.label}",
        "fingerprint": store.metadata.fingerprint,
    }
    path = folder / CLIMATE_FILE
    write_climate(path, host, members, climatology, WINDOWS, LEADS, about, hindcasts)


if __name__ == "__main__":
    main()
