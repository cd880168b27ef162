"""Scoring a model's predictions over a split, here or on the workers of a cluster."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgridbench import cluster
from subgridbench.data.split import Split
from subgridbench.data.store import Store, open_store
from subgridbench.errors import UserError
from subgridbench.models.check import probe
from subgridbench.models.contract import BoundModel, bind
from subgridbench.models.device import has_spare_core, resolve_device
from subgridbench.models.loading.imports import PREFIX
from subgridbench.models.loading.load import LoadedModel, Origin
from subgridbench.models.predictor import Predictor, independent_runs
from subgridbench.progress import progress
from subgridbench.results.sections import Offline
from subgridbench.scoring.calibration import Rule
from subgridbench.scoring.offline import Scorer, add_spans, score_split
from subgridbench.speed.accelerate import PLAIN, Choice

_PARTS_PER_WORKER = 4


def score_model(
    scorer: Scorer, model: BoundModel, loaded: LoadedModel, choice: Choice = PLAIN
) -> tuple[Offline, list[str]]:
    """The offline sections of a result, and any fault that the scored calls showed.

    Workers load the model again, from its origin.
    """
    store, split, spec = scorer.store, scorer.split, model.spec
    if not (workers := cluster.workers()):
        stencil, overlap = store.stencil(spec.track), has_spare_core(model.device)
        with choice.applied(model, store, _columns_at_once(model, split)) as model:
            predictor = Predictor(model, split)
            offline = score_split(scorer, predictor, spec.inputs, stencil, overlap=overlap)
            return offline, predictor.faults
    job = _Job(
        sendable(loaded),
        store.location,
        (store.metadata.fingerprint, loaded.sha256),
        split.name,
        spec.track,
        str(model.device),
        model.batch_size,
        choice,
        scorer.rule,
        partial=set(spec.targets) != set(store.targets),
    )
    runs, faults = independent_runs(model, split), list[str]()
    count = min(len(runs), _PARTS_PER_WORKER * workers)
    shares = (runs[len(runs) * n // count : len(runs) * (n + 1) // count] for n in range(count))
    parts = [[span for run in share for span in run] for share in shares]
    with (
        progress(f"scoring {split.name}", count) as advance,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        for sums, found in cluster.each(job, parts):
            faults = faults or found
            for total, part in zip(scorer.sums(), sums, strict=True):
                total += part
            advance()
        return scorer.finish(), faults


def _columns_at_once(model: BoundModel, split: Split) -> int:
    return len(split.scored) * (1 if model.state else split.spans()[0].stop)


def sendable(model: LoadedModel) -> Origin | LoadedModel:
    """Where a worker can load the model from, or else the model itself."""
    if model.origin is not None:
        return model.origin
    import cloudpickle

    # A worker cannot import the classes of a model.py, so their code goes with them.
    for name in [name for name in sys.modules if name.startswith(PREFIX) and "." not in name]:
        cloudpickle.register_pickle_by_value(sys.modules[name])
    return model


def check_as_sent(store: Store, model: LoadedModel, hashes: tuple[str, str]) -> None:
    """`hashes` are the fingerprint and the model's hash in the process that sent the job."""
    if (store.metadata.fingerprint, model.sha256) != hashes:
        raise UserError(
            "A worker found another model or dataset at the same path. Put both on a file "
            "system that all workers share, and do not change them during a run."
        )


@dataclass(frozen=True)
class _Job:
    """Gives the sums of some chunks, and any fault that their calls showed."""

    model: Origin | LoadedModel
    location: str
    hashes: tuple[str, str]
    split: str
    track: str
    device: str
    batch_size: int
    choice: Choice
    rule: Rule
    partial: bool

    def __call__(self, spans: Sequence[slice]) -> tuple[list[NDArray[Any]], list[str]]:
        store = open_store(self.location)
        loaded = self.model.load() if isinstance(self.model, Origin) else self.model
        with bind(loaded, store, self.track, resolve_device(self.device), self.batch_size) as model:
            check_as_sent(store, loaded, self.hashes)
            model = model.narrowed(probe(store, model.spec)) if self.partial else model
            scorer = Scorer(
                store, self.split, list(model.spec.targets), model.members, rule=self.rule
            )
            split, stencil = scorer.split, store.stencil(self.track)
            with self.choice.applied(model, store, _columns_at_once(model, split)) as fast:
                predictor = Predictor(fast, split)
                add_spans(scorer, spans, predictor, model.spec.inputs, stencil)
        return scorer.sums(), predictor.faults
