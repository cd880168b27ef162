"""A task's physical diagnostics, for the model and for the truth."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from subgridbench.physics.histogram import BINS, magnitude_bins, percentile
from subgridbench.physics.vertical import Columns
from subgridbench.results.sections import PhysicsFigure
from subgridbench.scoring.bootstrap import Array
from subgridbench.scoring.kernels import integrals
from subgridbench.scoring.moments import plain
from subgridbench.tasks.definition import Diagnostic, Fields
from subgridbench.tasks.diagnostics import ColumnFunction, TwoSteps
from subgridbench.tasks.step import Batch

_SIDES = ("truth", "model")
_SAMPLES_AT_ONCE = 4096  # smaller pieces fit a cache better, but lose more to each call's overhead


class Physics:
    """Means are weighted by area. Percentiles count samples, with negative values as zero."""

    def __init__(self, diagnostic: Diagnostic) -> None:
        self.diagnostic = diagnostic
        self.area, self.sums = np.zeros(1), np.zeros(len(_SIDES))
        self.histograms = np.zeros((len(_SIDES), BINS if self._ranks else 0), np.int64)

    @property
    def _ranks(self) -> bool:
        return self.diagnostic.reduce == "p99.9"

    def add(self, area: Array, sides: Array) -> None:
        """From the diagnostic's values for the truth, and then for each of the model's draws."""
        self.area += area.sum()
        for row, values in enumerate(sides):
            side, draws = (1, len(sides) - 1) if row else (0, 1)
            total = area @ (values**2 if self.diagnostic.reduce == "rms" else values)
            self.sums[side] += total / draws
            if self._ranks:
                np.add.at(self.histograms[side], magnitude_bins(values.clip(min=0)), 1)

    def finish(self, *, finite: bool) -> PhysicsFigure:
        """Unless the predictions were `finite`, the model has no figure: NaN breaks no bound."""
        values = self.sums / self.area
        if self._ranks:
            values = np.array([percentile(counts, 0.999) for counts in self.histograms])
        elif self.diagnostic.reduce == "rms":
            values = np.sqrt(values)
        figures = dict(zip(_SIDES, values, strict=True))
        return PhysicsFigure(
            description=self.diagnostic.description,
            units=self.diagnostic.units,
            model=plain(figures["model"]) if finite else None,
            truth=plain(figures["truth"]),
            reason=None if finite else "some predictions are not finite",
        )


class _Precise(Mapping[str, Tensor]):
    """Some rows of `fields` in float64, each converted when it is first asked for.

    `others` gives the variables that `fields` lacks.
    """

    def __init__(self, fields: Fields, rows: slice, others: Fields) -> None:
        self._fields, self._rows, self._others = fields, rows, others
        self._made: dict[str, Tensor | None] = dict.fromkeys([*others, *fields])

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._fields:
            return self._others[name]
        if (values := self._made[name]) is None:
            values = self._made[name] = self._fields[name][self._rows].double()
        return values

    def __contains__(self, name: object) -> bool:
        return name in self._made

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)


@dataclass(frozen=True)
class _QuickColumns(Columns):
    """Integrals take one pass over a profile, with no table of layer masses and no gradient."""

    terms: tuple[Array, Array]

    def integrate(self, profile: Tensor) -> Tensor:
        if profile.shape != (len(self), self.grid.levels):
            return super().integrate(profile)
        values = np.ascontiguousarray(profile.numpy(), float)
        return torch.from_numpy(integrals(values, self.surface_pressure.numpy(), *self.terms))


def _values(computes: Collection[ColumnFunction], fields: Fields, columns: Columns) -> list[Tensor]:
    @cache
    def once(step: Callable[[Fields, Columns], Any]) -> Any:
        return step(fields, columns)

    return [
        c.then(once(c.first), columns) if isinstance(c, TwoSteps) else once(c) for c in computes
    ]


def add_physics(diagnostics: Collection[Physics], truth: Batch, draws: Sequence[Fields]) -> None:
    """An ensemble's members are checked one by one, since a host gets one and never their mean.

    Diagnostics that differ only in how they reduce share their values.
    """
    computes = {physics.diagnostic.compute for physics in diagnostics}
    parts = {compute: np.empty((1 + len(draws), len(truth))) for compute in computes}
    whole, terms = truth.columns.map(Tensor.double), truth.columns.grid.layer_mass_terms
    for start in range(0, len(truth), _SAMPLES_AT_ONCE):
        rows = slice(start, start + _SAMPLES_AT_ONCE)
        places = whole.surface_pressure[rows], whole.latitude[rows], whole.area[rows]
        columns = _QuickColumns(whole.grid, whole.time_step, *places, terms)
        true = _Precise(truth.fields, rows, {})
        for side, predicted in enumerate(({}, *draws)):
            fields = _Precise(predicted, rows, true)
            for kept, values in zip(parts.values(), _values(parts, fields, columns), strict=True):
                kept[side, rows] = values.numpy()
    area = whole.area.numpy()
    for physics in diagnostics:
        physics.add(area, parts[physics.diagnostic.compute])
