"""A model's outputs over a split, with its state carried along consecutive times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray

from subgridbench.data.split import Split
from subgridbench.models.contract import BoundModel, Outputs, joined
from subgridbench.models.state import State
from subgridbench.tasks.step import Batch

# A published network with memory takes six steps to reach its skill, and starts below zero.
_NOTICEABLE = 0.01


def cold_starts(split: Split) -> NDArray[np.bool_]:
    """For each time, whether a state starts from zero there: no step comes just before it."""
    return ~np.append(False, split.continues[:-1])


def independent_runs(model: BoundModel, split: Split) -> list[list[slice]]:
    """The split's chunks, in the smallest groups that do not need one another's state."""
    cold, runs = cold_starts(split), list[list[slice]]()
    for span in split.spans():
        if model.state and not cold[span.start]:
            runs[-1].append(span)
        else:
            runs.append([span])
    return runs


def cold_warnings(model: BoundModel, split: Split) -> Sequence[str]:
    """A warning if so many times start cold that the score understates the model."""
    cold = cold_starts(split)
    if not model.state or cold.mean() < _NOTICEABLE:
        return []
    return [
        f"The model's state started from zero at {cold.sum():,} of the {len(cold):,} times of "
        f"the {split.name} split, because no step comes just before them. A memory can take "
        "several steps to fill, so the model may score much better on a long run of consecutive "
        "steps."
    ]


@dataclass
class Predictor:
    """Call it on a split's chunks in time order. The state restarts wherever a step is left out."""

    model: BoundModel
    split: Split
    _next: dict[int, State] = field(default_factory=dict)
    """The state for the time after the last one, if that follows without a gap."""

    def __call__(self, times: slice, batch: Batch) -> Outputs:
        torch.manual_seed(times.start)  # an ensemble's draws must not depend on who scores a chunk
        if not self.model.state:
            return self.model.predict(batch)
        outputs = [outputs for _, outputs in self.steps(times, batch)]
        return joined(outputs, 1 if self.model.members else 0)

    def steps(self, times: slice, batch: Batch) -> Iterator[tuple[State, Outputs]]:
        """For each time, the state that the model is given, and its outputs."""
        model, columns = self.model, len(self.split.scored)
        for time, now in enumerate(batch.split(columns), times.start):
            state = self._next.get(time) or model.first_state(columns)
            with torch.no_grad():
                outputs, after = model.carry(now.inputs(list(model.spec.inputs)), state)
            self._next = {time + 1: after} if self.split.continues[time] else {}
            yield state, outputs
