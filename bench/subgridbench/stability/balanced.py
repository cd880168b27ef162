"""The balanced test, which finds slow runaways where a dataset has no long record.

A column is forced by minus the model's own tendency for it, so that it stays as it is. Its twin
gets the same forcing, and so moves only by the model's response to the difference between them.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from subgridbench.data.split import evenly
from subgridbench.data.store import Store
from subgridbench.physics.constants import DAY
from subgridbench.progress import progress
from subgridbench.results.stability import Balanced
from subgridbench.scoring.moments import plain
from subgridbench.stability.blow_up import Watch
from subgridbench.stability.forcing import samples
from subgridbench.stability.rollout import CURVE_POINTS
from subgridbench.stability.trajectory import Scheme, guarded
from subgridbench.stability.twins import Twins, doubled, halves, joined
from subgridbench.tasks.step import Batch, ColumnStep, State, floored

BALANCED_DAYS = 20.0
_PASSES = 92_160  # columns x steps: 64 columns at a 20-minute step
_LEG_STEPS = 36
_SLOWING = 1.5
"""A doubling takes as long as the last in a runaway, and twice as long in a steady drift."""
_CLOUD = ("liquid", "ice")
"""Not judged: the fixed forcing goes on making cloud, which piles up under sound networks too."""
_FAR = 8.0
"""Twins that get this many times the limit apart have blown up, however they got there."""


class _Runaways:
    """Tells twins that part by feedback from twins that part by drift.

    A convecting column soon leaves its balance, even under a sound model. The fixed forcing then
    no longer matches the model's tendency, and carries the twin past the limit at a steady pace.
    """

    def __init__(self, columns: int) -> None:
        self.steps_within = {part: torch.zeros(columns) for part in (0.25, 0.5, 1.0)}

    def __call__(self, farthest: Tensor) -> Tensor:
        """`farthest` is (step, column), as a share of the limit, for each leg in turn."""
        for part, steps in self.steps_within.items():
            steps += (farthest <= part).sum(0)
        quarter, half, whole = self.steps_within.values()
        speeds_up = whole - half < _SLOWING * (half - quarter + 1)
        return (farthest > 1) & speeds_up | (farthest > _FAR)


def _twin_states(twins: Twins, record: Batch) -> Iterator[State]:
    """The twins after each step."""
    step, both, floors = twins.step, doubled(record), twins.step.floors(record.fields)
    base, twin = halves(twins.start(record))
    # Without noise or memory, the model gives the balanced column the same outputs at every step.
    varies = twins.noisy or bool(step.carried) or len(base) > len(step.prognostics)
    forcing = None
    while True:
        if varies or forcing is None:
            steady, outputs = halves(twins(joined([base, twin]), both))
            forcing = {name: -rate for name, rate in step.tendencies(base, steady, record).items()}
            base = guarded(step, step.advance(base, steady, record, forcing), floors)
        else:
            outputs = dict(twins.scheme(twin, record))
        moved = step.advance(twin, outputs, record, forcing)
        yield floored(moved, floors)
        twin = guarded(step, moved, floors)


@torch.no_grad()
def balanced(store: Store, step: ColumnStep, scheme: Scheme, track: str, split: str) -> Balanced:
    step_days = store.metadata.time_step / DAY
    steps = max(1, round(BALANCED_DAYS / step_days))
    record = samples(store, track, split, steps, _PASSES)
    twins, watch = (
        Twins.of(store, step, scheme, record),
        Watch(store, "balanced", len(record), steps),
    )
    run, runaways = _twin_states(twins, record), _Runaways(len(record))
    names = [p.name for p in step.prognostics if p.role not in _CLOUD]
    cloudless = replace(twins, limits={name: twins.limits[name] for name in names})
    with progress("balanced test", steps) as advance:
        for start in range(0, steps, _LEG_STEPS):
            if len(watch.events) == len(record):
                break
            leg = list(islice(run, min(_LEG_STEPS, steps - start)))
            states = {name: torch.stack([state[name] for state in leg]) for name in twins.limits}
            broken = {name: (~values.isfinite()).int() for name, values in states.items()}
            lost = torch.stack([each.bool().any(-1) for each in broken.values()]).any(0)
            watch.note("not finite", lost, broken)
            distances = cloudless.distances(record.fields, states)
            watch.twins(distances, ~lost, judged=twins.share_noise, diverged=runaways)
            advance(len(leg))
    kept = evenly(range(steps + 1), CURVE_POINTS)
    return Balanced(
        blow_up=watch.summary(kept),
        lead_days=plain([each * step_days for each in kept], 6),
        twin_distance=watch.twin_distance(kept),
    )
