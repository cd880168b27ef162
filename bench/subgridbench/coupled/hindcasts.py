"""Short runs from several states of the reference run, compared with its own next days.

Two days are too few for the weather to diverge by chance, so nearly all of the error is the
model's.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from subgridbench.coupled.coupler import Physics
from subgridbench.coupled.host import HostState, Means
from subgridbench.coupled.protocol import root_mean_square
from subgridbench.coupled.reference import Hindcast
from subgridbench.coupled.run import HostRun, run
from subgridbench.coupled.world import World
from subgridbench.results.coupled import HindcastError, Hindcasts

LEAD_DAYS = 2


def run_hindcasts(
    world: World, physics: Physics, starts: Sequence[HostState], folder: Path
) -> list[HostRun]:
    """They resume from `folder`."""
    return [
        run(world, physics, start, LEAD_DAYS, folder / f"hindcast-{number}", "hindcast")
        for number, start in enumerate(starts)
    ]


def score_hindcasts(world: World, runs: Sequence[HostRun], truths: Sequence[Hindcast]) -> Hindcasts:
    """If any run failed there are no errors, since the others alone would flatter the model."""
    failed = sum(each.failure is not None for each in runs)
    section = Hindcasts(days=LEAD_DAYS, starts=len(runs), failed=failed)
    if not failed:
        ends = [each.day(LEAD_DAYS) for each in runs]
        section.errors = {name: _errors(world, ends, truths, name) for name in world.thermodynamic}
    return section


def _errors(
    world: World, ends: Sequence[Means], truths: Sequence[Hindcast], name: str
) -> HindcastError:
    pairs = [(own, truth.means) for own, truth in zip(ends, truths, strict=True)]
    return HindcastError(
        rmse=root_mean_square([world.rmse(*pair, name, zonal=False, top=0) for pair in pairs]),
        climatology=root_mean_square([truth.climatology[name] for truth in truths]),
        largest=max(float(np.abs(own[name] - true[name]).max()) for own, true in pairs),
    )
