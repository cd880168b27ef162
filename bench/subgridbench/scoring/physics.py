"""A task's physical diagnostics, for the model and for the truth."""

from collections.abc import Collection, Sequence

import numpy as np
from torch import Tensor

from subgridbench.physics.histogram import BINS, magnitude_bins, percentile
from subgridbench.results.sections import PhysicsFigure
from subgridbench.scoring.bootstrap import Array
from subgridbench.scoring.moments import plain
from subgridbench.tasks.definition import Diagnostic, Fields
from subgridbench.tasks.step import Batch

_SIDES = ("truth", "model")
_SAMPLES_IN_CACHE = 1024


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


def add_physics(diagnostics: Collection[Physics], truth: Batch, draws: Sequence[Fields]) -> None:
    """An ensemble's members are checked one by one, since a host gets one and never their mean.

    Diagnostics that differ only in how they reduce share their values.
    """
    computes = {physics.diagnostic.compute for physics in diagnostics}
    parts = {compute: np.empty((1 + len(draws), len(truth))) for compute in computes}
    for start in range(0, len(truth), _SAMPLES_IN_CACHE):
        rows = slice(start, start + _SAMPLES_IN_CACHE)
        piece = truth.rows(rows).map(Tensor.double)
        for side, predicted in enumerate(({}, *draws)):
            fields = {**piece.fields, **{name: v[rows].double() for name, v in predicted.items()}}
            for compute, values in parts.items():
                values[side, rows] = compute(fields, piece.columns).numpy()
    area = truth.columns.area.double().numpy()
    for physics in diagnostics:
        physics.add(area, parts[physics.diagnostic.compute])
