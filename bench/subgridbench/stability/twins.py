"""Twin columns: each column again, started a little apart and given the same random numbers.

Bias and noise move both twins alike, so only feedback can part them. Convection parts them too,
but up to a bounded distance, which lies well inside the limits here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from subgridbench.data.store import Store
from subgridbench.stability.trajectory import Scheme
from subgridbench.tasks.definition import Fields, Prognostic
from subgridbench.tasks.step import Batch, ColumnStep, State

GROWTH = 40.0
"""Twins start this many times closer than the limit. E-folding in 5 days, that takes 18.4 days."""
_LIMITS = {"temperature": 20.0, "static_energy": 20.0, "wind": 40.0}
# Water spans orders of magnitude with height, so its limit is this many of a level's training
# standard deviations, kept within a range in kg/kg.
_WATER_DEVIATIONS = 10.0
_WATER_LIMITS = {"vapour": (1e-3, 1e-2), "liquid": (2e-3, 1e-2), "ice": (2e-3, 1e-2)}


def doubled(batch: Batch) -> Batch:
    return batch.rows(torch.arange(len(batch)).repeat(2))


def joined(states: Sequence[Fields]) -> State:
    return {name: torch.cat([state[name] for state in states]) for name in states[0]}


def halves(fields: Fields) -> tuple[State, State]:
    pairs = {name: values.chunk(2) for name, values in fields.items()}
    return {n: pair[0] for n, pair in pairs.items()}, {n: pair[1] for n, pair in pairs.items()}


def _separations(store: Store, prognostic: Prognostic) -> tuple[Tensor, Tensor]:
    """How far apart twins start at each level, and how far apart they may get."""
    deviation = torch.tensor(store.metadata.statistics[prognostic.name].std, dtype=torch.float64)
    if prognostic.role in _LIMITS:
        limit = torch.full_like(deviation, _LIMITS[prognostic.role])
        return limit / GROWTH, limit
    least, most = _WATER_LIMITS[prognostic.role]
    limit = (_WATER_DEVIATIONS * deviation).clamp(max=most)
    return limit / GROWTH, limit.clamp(min=least)


def _alike(one: Fields, other: Fields) -> bool:
    """Whether two sets of outputs differ by no more than a GPU's rounding from call to call."""
    sizes = {name: float(values.nan_to_num(0, 0, 0).abs().max()) for name, values in one.items()}
    return all(one[n].allclose(other[n], 0, 1e-5 * sizes[n], equal_nan=True) for n in one)


@dataclass(frozen=True)
class Twins:
    """A scheme for a batch whose second half holds the twins of its first half."""

    step: ColumnStep
    scheme: Scheme
    offsets: Mapping[str, Tensor]
    limits: Mapping[str, Tensor]
    noisy: bool = False
    share_noise: bool = True
    """False if the model has a source of random numbers that cannot be made to repeat."""

    @classmethod
    def of(cls, store: Store, step: ColumnStep, scheme: Scheme, start: Batch) -> "Twins":
        sizes = {p.name: _separations(store, p) for p in step.prognostics}
        offsets, limits = ({name: pair[i] for name, pair in sizes.items()} for i in (0, 1))
        twins, state = cls(step, scheme, offsets, limits), step.start(start)
        if _alike(scheme(state, start), scheme(state, start)):
            return twins
        twins = replace(twins, noisy=True)
        return replace(
            twins, share_noise=_alike(*halves(twins(joined([state] * 2), doubled(start))))
        )

    @property
    def reasons(self) -> dict[str, str]:
        why = "the model's random numbers cannot be repeated, so twins were not judged"
        return {} if self.share_noise else {"twin_distance": why}

    def __call__(self, state: State, record: Batch) -> Fields:
        if not self.noisy:
            return self.scheme(state, record)
        seed, outputs = int(torch.randint(1 << 62, ())), []
        for part, rows in zip(halves(state), record.split(len(record) // 2), strict=True):
            torch.manual_seed(seed)  # a bound model ties its other generators to torch's
            outputs.append(self.scheme(part, rows))
        return joined(outputs)

    def start(self, record: Batch) -> State:
        """The columns of `record`, followed by their twins."""
        state, random = self.step.start(record), np.random.RandomState(0)
        twin = dict(state)
        for name, offset in self.offsets.items():
            # The sign of a random walk gives deep layers in some columns and thin ones in others.
            signs = np.sign(random.randn(*state[name].shape).cumsum(1))
            change = offset * torch.from_numpy(signs)
            if name in self.step.water:  # the floor would stop a drier twin before the limit
                change = torch.where(state[name] > self.limits[name], change, offset)
            twin[name] = state[name] + change
        return joined([state, twin])

    def distances(self, states: Fields, twins: Fields) -> dict[str, Tensor]:
        """The distance between twins at each level, as a share of the limit."""
        return {name: (twins[name] - states[name]).abs() / at for name, at in self.limits.items()}
