"""Real columns to time a model on, and to take each variant's skill from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from subgridbench.data.split import evenly
from subgridbench.data.store import Store
from subgridbench.models.contract import BoundModel, joined
from subgridbench.models.predictor import Predictor
from subgridbench.models.state import State
from subgridbench.scoring.offline import Scorer
from subgridbench.tasks.step import Batch

_CHUNKS = 8


@dataclass(frozen=True)
class Sample:
    """The whole validation split if it is small, or else a few chunks that are spread over it."""

    model: BoundModel
    store: Store
    spans: list[slice]
    batch: Batch
    state: State
    """What each column remembers from the consecutive steps before it in the sample."""

    @classmethod
    def of(cls, model: BoundModel, store: Store) -> "Sample":
        split, spec = store.split(store.tuning_split), model.spec
        spans, names = evenly(split.spans(), _CHUNKS), {*spec.inputs, *spec.targets}
        parts = [split.read(span, names, store.stencil(spec.track)) for span in spans]
        predictor, chunks = Predictor(model, split), zip(spans, parts, strict=True)
        states = [state for chunk in chunks if model.state for state, _ in predictor.steps(*chunk)]
        return cls(model, store, spans, Batch.concatenate(parts), joined(states or [{}], 0))

    def inputs(self, size: int, start: int = 0) -> dict[str, Tensor]:
        """`size` columns from `start`, going round again if there are too few."""
        rows, batch = torch.arange(start, start + size) % len(self.batch), self.batch
        return {
            name: batch.stencils.get(name, batch.fields[name]).index_select(0, rows)
            for name in self.model.spec.inputs
        } | {name: values.index_select(0, rows) for name, values in self.state.items()}

    def skill(
        self,
        predict: Callable[[Mapping[str, Tensor]], Mapping[str, Tensor]],
        size: int,
        seed: int = 0,
    ) -> float | None:
        """From `predict` on batches of exactly `size` columns. None if it is undefined."""
        targets, axis = list(self.model.spec.targets), 1 if self.model.members else 0
        torch.manual_seed(seed)
        parts = []
        for start in range(0, len(self.batch), size):
            outputs = predict(self.inputs(size, start))
            parts.append({name: outputs[name].to("cpu", copy=True) for name in targets})
        whole = {name: torch.cat([part[name] for part in parts], axis) for name in targets}
        scorer = Scorer(
            self.store, self.store.tuning_split, targets, self.model.members, skill_only=True
        )
        start = 0
        with np.errstate(over="ignore", invalid="ignore"):
            for span in self.spans:
                count = (span.stop - span.start) * len(scorer.split.scored)
                predictions = {name: v.narrow(axis, start, count) for name, v in whole.items()}
                scorer.add(span, self.batch.rows(slice(start, start + count)), predictions)
                start += count
            return scorer.skill().value
