"""`score`: the offline metrics of predictions that were made elsewhere."""

from pathlib import Path

import xarray as xr

from subgridbench.board.result import Result
from subgridbench.board.sections import ModelSection
from subgridbench.data.store import Data, open_store
from subgridbench.harness.assemble import assemble
from subgridbench.scoring.offline import Scorer, score_split
from subgridbench.sources.predictions import AlignedPredictions, PredictionSource, open_predictions


def score(
    predictions: PredictionSource,
    data: Data,
    *,
    split: str = "test",
    track: str | None = None,
    name: str | None = None,
    partial: bool = False,
) -> Result:
    """Score a netCDF file, a Zarr store or an xarray dataset, aligned by its coordinates.

    It holds each target on (time, column[, level]) in any order, and `member` for an ensemble.
    A `units` attribute is honoured; without one, the dataset's units are assumed. `track` only
    labels the result. With `partial`, missing targets are allowed, and there is no skill.
    """
    store = open_store(data)
    track = None if track is None else store.track(track)
    with open_predictions(predictions) as dataset:
        aligned = AlignedPredictions(dataset, store, store.split(split), partial=partial)
        scorer = Scorer(store, split, aligned.targets, aligned.members)
        sections = score_split(scorer, aligned)
    model = ModelSection(
        name=name
        or ("predictions" if isinstance(predictions, xr.Dataset) else Path(predictions).stem),
        sha256=aligned.digest.hexdigest(),
        parameters=None,
        kind="predictions",
        members=aligned.members,
    )
    reasons = dict.fromkeys(("stability", "speed"), "it needs the model, not its predictions")
    return assemble(model, store, track, split, sections, reasons, scorer.warnings())
