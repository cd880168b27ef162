"""A model's outputs over a split, with its state carried along consecutive times."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.data.split import Split
from subgridbench.models.contract import BoundModel, Outputs, joined
from subgridbench.models.device import seed_generators
from subgridbench.models.independence import Call, among_copies
from subgridbench.models.loading.identity import is_baseline
from subgridbench.models.state import State
from subgridbench.tasks.step import Batch

# A published network with memory takes six steps to reach its skill, and starts below zero.
_NOTICEABLE = 0.01
_CHECKED_CALLS = 16  # on average, in a split; the chance that none is checked is 1 in 9 million
_UNFORESEEN = random.SystemRandom()  # it picks what is checked, and never changes a score
_MOST_PADDING = 32  # times the work; with fewer columns than that allows, a model gets other draws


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
    # A held result is fresh at a cold start, so there is nothing to fill.
    if not model.state or model.steps_per_cycle > 1 or cold.mean() < _NOTICEABLE:
        return []
    return [
        f"The model's state started from zero at {cold.sum():,} of the {len(cold):,} times of "
        f"the {split.name} split, because no step comes just before them. A memory can take "
        "several steps to fill, so the model may score much better on a long run of consecutive "
        "steps."
    ]


@dataclass
class Predictor:
    """Call it on a split's chunks in time order. The state restarts wherever a step is left out.

    A column's next time step holds the answer for this one, so a call holds the columns of one time
    alone, and times are given in order. Other columns could still help, so some of the calls that
    were scored are made again among other columns, and `faults` says what that showed.
    """

    model: BoundModel
    split: Split
    faults: list[str] = field(default_factory=list)
    _next: dict[int, State] = field(default_factory=dict)
    """The state for the time after the last one, if that follows without a gap."""
    _calls: list[Call] = field(default_factory=list)
    _chance: float = 0.0
    """That the next call is one of those to be made again."""

    @cached_property
    def _is_trusted(self) -> bool:
        """Baselines read no other row, and faster variants are unranked. Both get full batches."""
        return self.model.native or is_baseline(self.model.module)

    @torch.no_grad()
    def __call__(self, times: slice, batch: Batch) -> Outputs:
        model, split = self.model, self.split
        # An ensemble's draws must not depend on who scores a chunk.
        seed_generators(model.device, times.start)
        calls = len(split.seconds) * math.ceil(len(split.scored) / model.batch_size)
        self._chance = 0.0 if self._is_trusted or self.faults else _CHECKED_CALLS / calls
        if model.state:
            parts = [outputs for _, outputs in self.steps(times, batch)]
        else:
            parts = [model.predict(batch)] if self._is_trusted else self._time_by_time(batch)
        while self._calls:
            call = self._calls.pop()
            kept = torch.tensor(_UNFORESEEN.sample(range(call.count), max(1, call.count // 2)))
            self.faults = self.faults or call.faults([among_copies(call.count, kept)])
        return joined(parts, 1 if model.members else 0)

    def steps(self, times: slice, batch: Batch) -> Iterator[tuple[State, Outputs]]:
        """For each time, the state that the model is given, and its outputs."""
        model, columns = self.model, len(self.split.scored)
        for time, now in enumerate(batch.split(columns), times.start):
            state = self._next.get(time) or model.first_state(columns)
            with torch.no_grad():
                outputs, after = self._carry(self._inputs(now), state)
            self._next = {time + 1: after} if self.split.continues[time] else {}
            yield state, outputs

    def _time_by_time(self, batch: Batch) -> list[Outputs]:
        columns, inputs, parts = len(self.split.scored), self._inputs(batch), []
        for start in range(0, len(batch), columns):
            generator = torch.get_rng_state()
            parts.append(self._carry(_take(inputs, slice(start, start + columns)), {})[0])
            is_random = not start and not torch.equal(generator, torch.get_rng_state())
            if is_random and self.model.batch_size <= _MOST_PADDING * columns:
                torch.set_rng_state(generator)
                return self._in_full_batches(inputs, len(batch))
        return parts

    def _in_full_batches(self, inputs: Outputs, count: int) -> list[Outputs]:
        """For a random model, whose draws depend on a row's place in a batch of a given size.

        Each row keeps its place in a full batch, so it gets the draws that a baseline would. The
        batch is run once for each of its times, with copies in place of the rows of other times.
        """
        axis, parts = 1 if self.model.members else 0, []
        for block in torch.arange(count).split(self.model.batch_size):
            generator, time = torch.get_rng_state(), block // len(self.split.scored)
            for now in time.unique():
                rows, kept = among_copies(len(block), (time == now).nonzero()[:, 0])
                torch.set_rng_state(generator)
                outputs, _ = self._carry(_take(inputs, block[rows]), {})
                parts.append({name: v.index_select(axis, kept) for name, v in outputs.items()})
        return parts

    def _inputs(self, batch: Batch) -> Outputs:
        return {n: batch.stencils.get(n, batch.fields[n]) for n in self.model.spec.inputs}

    def _carry(self, inputs: Outputs, state: State) -> tuple[Outputs, State]:
        """As the model's own `carry`, but `inputs` are left as they are."""
        model, count = self.model, len(next(iter(inputs.values())))
        blocks = [slice(at, at + model.batch_size) for at in range(0, count, model.batch_size)]
        outputs, states = zip(
            *(self._call(_take(inputs, rows), _take(state, rows)) for rows in blocks), strict=True
        )
        return joined(outputs, 1 if model.members else 0), joined(states, 0)

    def _call(self, inputs: Outputs, state: State) -> tuple[Outputs, State]:
        model, generator = self.model, torch.get_rng_state()

        def run(rows: Tensor) -> Outputs:
            return model.carry(_take(inputs, rows), _take(state, rows))[0]

        # A copy and not a view, through which the model could reach the rest of the chunk.
        outputs, after = model.carry({name: v.clone() for name, v in inputs.items()}, state)
        if _UNFORESEEN.random() < self._chance:
            count = len(next(iter(inputs.values())))
            self._calls.append(Call(model, run, count, generator, outputs, model.noise.position()))
        return outputs, after


def _take(fields: Outputs, rows: slice | Tensor) -> Outputs:
    return {name: values[rows] for name, values in fields.items()}
