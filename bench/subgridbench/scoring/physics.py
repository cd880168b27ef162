"""A task's physical diagnostics, for the model and for the truth."""

from typing import Any

import numpy as np

from subgridbench.physics.histogram import histogram, percentile
from subgridbench.scoring.moments import plain
from subgridbench.tasks.definition import Diagnostic, Fields
from subgridbench.tasks.step import Batch


class Physics:
    """Means are weighted by area. Percentiles count samples, with negative values as zero."""

    def __init__(self, diagnostic: Diagnostic) -> None:
        self.diagnostic = diagnostic
        self.area = 0.0
        self.sums = {"model": 0.0, "truth": 0.0}
        self.histograms = {side: histogram(np.empty(0)) for side in self.sums if self._ranks}

    @property
    def _ranks(self) -> bool:
        return self.diagnostic.reduce == "p99.9"

    def add(self, truth: Batch, predicted: Fields) -> None:
        area = truth.columns.area.numpy()
        self.area += area.sum()
        for side, fields in (("truth", truth.fields), ("model", {**truth.fields, **predicted})):
            values = self.diagnostic.compute(fields, truth.columns).double().numpy()
            self.sums[side] += area @ (values**2 if self.diagnostic.reduce == "rms" else values)
            if self._ranks:
                self.histograms[side] += histogram(values.clip(min=0))

    def finish(self, *, finite: bool) -> dict[str, Any]:
        """Unless the predictions were `finite`, the model has no figure: NaN breaks no bound."""
        figures = {side: total / self.area for side, total in self.sums.items()}
        if self._ranks:
            figures = {side: percentile(counts, 0.999) for side, counts in self.histograms.items()}
        elif self.diagnostic.reduce == "rms":
            figures = {side: value**0.5 for side, value in figures.items()}
        return {
            "description": self.diagnostic.description,
            "units": self.diagnostic.units,
            "model": plain(figures["model"]) if finite else None,
            "truth": plain(figures["truth"]),
            "reason": None if finite else "some predictions are not finite",
        }
