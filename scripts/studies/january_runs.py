"""Run a network from 1 January, and measure each month as Ukkonen did in E3SM.

python -m scripts.studies.january_runs NAME --out DIR --trust-remote-code [--source FOLDER]
                                       [--months 12] [--device cuda]

An error is the RMSE of a monthly mean, cell by cell and on all levels, weighted by area and mass.
climsim-lite has no snapshot of 1 January, so its nearest one is given that date. The errors go to
leaderboard/e3sm/NAME.json after each month, and the same command resumes from DIR.
"""

import argparse
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from subgridbench.atomic import write_text
from subgridbench.coupled.checks import root_mean_square
from subgridbench.coupled.coupler import model_physics
from subgridbench.coupled.protocol import MONTHS, short
from subgridbench.coupled.registry import set_up
from subgridbench.coupled.run import run
from subgridbench.coupled.truth import YEAR, truth_of
from subgridbench.data.store import open_store
from subgridbench.documents import Document
from subgridbench.harness.coupled_runs import Fitted, Settings
from subgridbench.hosts.climsim.archive import Archive
from subgridbench.hosts.climsim.host import STATE, TENDENCIES
from subgridbench.locations import content
from subgridbench.models.loading.load import load
from subgridbench.results.coupled import CoupledFailure
from subgridbench.speed.accelerate import Choice

DATA, FOLDER = "climsim-lite", content("leaderboard") / "e3sm"
QUANTITIES = {  # the fields that each one sums, and the factor to K, g/kg and mg/kg
    "temperature": (("state_t",), 1.0),
    "vapour": (("state_q0001",), 1e3),
    "cloud": (("state_q0002", "state_q0003"), 1e6),
}


class JanuaryRun(Document):
    """`errors` has a value for each whole month. `floors` are the reference's own errors."""

    format_version: int = 1
    sha256: str
    host: str
    host_version: int
    hardware: str
    failure: CoupledFailure | None
    errors: dict[str, list[float]]
    floors: dict[str, list[float]]


def january_start(world):
    host, year = world.host, YEAR * world.steps_per_day
    archive = Archive.read(host.data, (*STATE, *TENDENCIES.values()))
    new_years = np.round(archive.steps / year).astype(np.int64) * year
    nearest = int(abs(archive.steps - new_years).argmin())
    return host.after_snapshot(replace(archive, steps=new_years), nearest)


def cell_error(world, means, true, quantity):
    names, factor = QUANTITIES[quantity]
    own, other = ({**x, quantity: sum(x[name] for name in names)} for x in (means, true))
    return factor * world.rmse(own, other, quantity, zonal=False, top=0.0)


def month_by_month(world, physics, months, folder):
    """After each month, the failure if there is one, and the errors and the floors so far."""
    start, truth = january_start(world), truth_of(world)
    errors, floors = ({quantity: [] for quantity in QUANTITIES} for _ in range(2))
    for after, end in pairwise(MONTHS[: months + 1]):
        ended = run(world, physics, start, end, folder)
        if ended.failure:
            yield ended.failure, errors, floors
            return
        own, true = ended.mean(end, after), truth.mean(after, end - after)
        others = truth.alternatives(after, end - after)
        for quantity in QUANTITIES:
            errors[quantity] += short([cell_error(world, own, true, quantity)])
            chance = [cell_error(world, other, true, quantity) for other in others]
            floors[quantity] += short([root_mean_square(chance)])
        yield None, errors, floors


def main(name, out, months, device, backend, **loading):
    store, model = open_store(DATA), load(name, **loading)
    world, how = set_up(store), Settings(YEAR, device=device, choice=Choice.of(backend, "fp32"))
    host = world.host
    about = {"sha256": model.sha256, "host": host.name, "host_version": host.version}
    folder = out / "-".join(map(str, (*about.values(), device, backend)))
    folder.mkdir(parents=True, exist_ok=True)
    with Fitted.of(model, store, type(host), None, how).bound(world, how) as bound:
        physics = model_physics(world, bound)
        for failure, errors, floors in month_by_month(world, physics, months, folder):
            found = JanuaryRun(
                **about, hardware=how.hardware, failure=failure, errors=errors, floors=floors
            )
            write_text(FOLDER / f"{model.card.name}.json", found.model_dump_json(indent=1) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--months", type=int, choices=range(1, 13), default=12)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--backend", default="eager")
    parser.add_argument("--trust-remote-code", action="store_true", help="They are programs.")
    parser.add_argument("--source", type=Path, help="A folder with copies of the files.")
    main(**vars(parser.parse_args()))
