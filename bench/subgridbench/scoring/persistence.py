"""Skill over persistence, on tracks whose inputs hold the targets' own earlier values.

Tendencies change little in one time step, so copying those inputs earns a high R2 with nothing
learned. This score is the share of the copy's squared error that a model removes.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from subgridbench.data.store import Store
from subgridbench.results.sections import BlockSums, Offline, OverPersistence
from subgridbench.results.seeds import Seed
from subgridbench.scoring.bootstrap import interval
from subgridbench.scoring.offline import Scorer, score_split
from subgridbench.scoring.seeds import Scatter, widened
from subgridbench.scoring.skill import r2_and_draws, skill_of
from subgridbench.tasks.definition import Fields, Task
from subgridbench.tasks.step import Batch


def over_persistence(
    store: Store, split: str, track: str | None, model: Offline
) -> OverPersistence | None:
    """None if the track has nothing to copy, or the model has no skill."""
    remembered = store.task.remembered(store.tracks[track], store.targets) if track else {}
    if not remembered or model.skill.value is None or model.bootstrap is None:
        return None

    def predict(times: slice, batch: Batch) -> Fields:
        return {
            target: torch.stack([batch.fields[name] for name in sources]).mean(0)
            for target, sources in remembered.items()
        }

    scorer = Scorer(store, split, list(remembered), skill_only=True)
    inputs = [name for sources in remembered.values() for name in sources]
    copy = score_split(scorer, predict, inputs, label="scoring persistence").bootstrap
    errors = {name: sums.error for name, sums in copy.sums.items()} if copy else {}
    return from_sums(store.task, model.bootstrap.sums, errors)


def from_sums(
    task: Task,
    model: Mapping[str, BlockSums],
    errors: Mapping[str, Sequence[float | None]],
    seeds: Sequence[Seed] = (),
) -> OverPersistence | None:
    """From the squared errors of the model and of persistence, in each block of time.

    Targets that do not vary, or that persistence gets exactly right, are left out.
    """
    kept = {
        name: [error or 0.0 for error in own]
        for name, own in errors.items()
        if any(own) and any(model[name].variance)
    }
    if not kept:
        return None
    gains = {name: r2_and_draws(model[name].error, own) for name, own in kept.items()}
    values = skill_of(task.skill_groups(kept), gains)
    if not np.isfinite(values[0]):
        return None
    reach = Scatter.of([seed.over_persistence for seed in seeds]).reach()
    low, high = widened(values[0], interval(values[1:]), reach) or (None, None)
    return OverPersistence(
        value=float(values[0]),
        low=low,
        high=high,
        variables={name: float(gain[0]) for name, gain in gains.items()},
        r2={name: 1 - sum(own) / sum(model[name].variance) for name, own in kept.items()},
        errors=kept,
    )
