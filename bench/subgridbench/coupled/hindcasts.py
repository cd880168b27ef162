"""Short runs from several states of the reference run, compared with its own next days.

Two days are too few for the weather to diverge by chance, so nearly all of the error is the
model's.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from subgridbench.coupled.climate import MOVED, rmse
from subgridbench.coupled.host import Experiment, Hindcast, Host, Means
from subgridbench.coupled.run import HostRun, Physics, run
from subgridbench.results.coupled import HindcastError, Hindcasts

LEAD_DAYS = 2


def run_hindcasts(experiment: Experiment, physics: Physics, folder: Path) -> list[HostRun]:
    """One run for each of the reference's hindcasts. They resume from `folder`."""
    starts = experiment.hindcast_starts()
    return [
        run(experiment.host, physics, start, LEAD_DAYS, folder / f"hindcast-{number}", "hindcast")
        for number, start in enumerate(starts)
    ]


def score_hindcasts(host: Host, runs: Sequence[HostRun], truths: Sequence[Hindcast]) -> Hindcasts:
    """If any run failed there are no errors, since the others alone would flatter the model."""
    failed = sum(each.failure is not None for each in runs)
    section = Hindcasts(days=LEAD_DAYS, starts=len(runs), failed=failed)
    if not failed:
        ends = [each.day(LEAD_DAYS) for each in runs]
        section.errors = {name: _errors(host, ends, truths, name) for name in MOVED}
    return section


def _errors(
    host: Host, ends: Sequence[Means], truths: Sequence[Hindcast], name: str
) -> HindcastError:
    pairs = [(own, truth.means) for own, truth in zip(ends, truths, strict=True)]
    return HindcastError(
        rmse=_root_mean_square([rmse(host, own, true, name) for own, true in pairs]),
        climatology=_root_mean_square([truth.climatology[name] for truth in truths]),
        largest=max(float(np.abs(own[name] - true[name]).max()) for own, true in pairs),
    )


def _root_mean_square(values: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
