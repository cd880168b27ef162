"""`score`: the offline metrics of predictions that were made elsewhere."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from subgridbench.data.store import Data, Store, open_store
from subgridbench.errors import UserError
from subgridbench.harness.assemble import assemble
from subgridbench.models.device import usual_settings
from subgridbench.models.screen import size_warnings
from subgridbench.predictions.aligned import AlignedPredictions, open_aligned
from subgridbench.predictions.checks import Checks
from subgridbench.predictions.files import PredictionSource, open_predictions
from subgridbench.predictions.flat import FlatPredictions, flat_array, is_table, open_flat
from subgridbench.report.result import Result
from subgridbench.results.sections import ModelSection, PaperFigure
from subgridbench.scoring.offline import Scorer, score_split
from subgridbench.tasks.definition import Fields
from subgridbench.tasks.step import Batch


@usual_settings()
def score(
    predictions: PredictionSource,
    data: Data,
    *,
    split: str = "test",
    track: str | None = None,
    name: str | None = None,
    partial: bool = False,
    scale: str | os.PathLike[str] | None = None,
) -> Result:
    """Score predictions that were made elsewhere, with the offline metrics of `evaluate`.

    Args:
        predictions: One array for each target: an xarray Dataset or named DataArray, a dict of
            arrays or tensors, or a netCDF, Zarr, .npz or .pt file. An array is on (time, column[,
            level]) or (sample[, level]), with `member` for an ensemble. An axis with coordinates
            may be in any order; one without must be in the split's order, top level first. A
            `units` attribute is converted; without one, the dataset's units are assumed. ClimSim's
            flat rows (an array, .npy or .h5) and Kaggle submissions are read too.
        data: The name of a dataset, or the path or URL of a store.
        split: The split that was predicted.
        track: The inputs that the predictions were made from. This only labels the result.
        name: The model's name in the result. By default it is the file's.
        partial: Allow missing targets. The result then has no skill.
        scale: For flat rows and Kaggle files, the file of the factors that the values were
            multiplied by: output_scale.nc, or sample_submission.csv.

    Returns:
        The offline scores. They are unranked, since predictions do not show which inputs were used.

    Raises:
        UserError: If the predictions cannot be read, or do not cover the split.

    Examples:
        >>> zeros = 0 * sb.open_dataset("aquaplanet-mini")[["Q1", "Q2"]]
        >>> print(sb.score(zeros, "aquaplanet-mini").to_pandas())
    """
    store = open_store(data)
    track = None if track is None else store.track(track)
    warnings: list[str] = []
    checks = Checks(store)

    def predict(times: slice, batch: Batch) -> Fields:
        values = aligned(times, batch)
        checks.see(values, batch.fields, times.stop - times.start, aligned.levels_are_labelled)
        # The last times show a job that changed its units, or stopped and left fill values.
        if times.start == 0 or (times.stop == len(store.split(split).seconds) and not warnings):
            warnings.extend(size_warnings(values, batch.fields, store))
        return values

    with _aligned(predictions, store, split, scale, partial=partial) as aligned:
        scorer = Scorer(store, split, aligned.targets, aligned.members)
        offline = score_split(scorer, predict)
    if isinstance(aligned, FlatPredictions):
        offline.paper |= {k: PaperFigure(**v) for k, v in aligned.figures().items()}
        if warnings and scale is None:
            warnings.append("For scaled values, give --scale output_scale.nc or Kaggle's weights.")
    else:
        warnings += aligned.warnings
    warnings += checks.warnings()
    saved = Path(predictions).stem if isinstance(predictions, str | os.PathLike) else None
    model = ModelSection(
        name=name or saved or "predictions",
        sha256=aligned.digest.hexdigest(),
        parameters=None,
        kind="predictions",
        members=aligned.members,
    )
    reasons = dict.fromkeys(("stability", "speed"), "it needs the model, not its predictions")
    return assemble(model, store, track, split, offline, reasons, warnings + scorer.warnings())


@contextmanager
def _aligned(
    predictions: PredictionSource,
    store: Store,
    split: str,
    scale: str | os.PathLike[str] | None,
    *,
    partial: bool,
) -> Iterator[AlignedPredictions | FlatPredictions]:
    part, factors = store.split(split), Path(scale) if scale else None
    if is_table(predictions):
        path = Path(str(predictions)).expanduser()
        with open_flat(path, store, part, factors, partial=partial) as flat:
            yield flat
        return
    with open_predictions(predictions) as dataset:
        if (rows := flat_array(dataset, store)) is not None:
            with open_flat(rows, store, part, factors, partial=partial) as flat:
                yield flat
        elif scale is not None:
            raise UserError("--scale is for flat rows. Give named arrays a `units` attribute.")
        else:
            with open_aligned(dataset, store, part, partial=partial) as aligned:
                yield aligned
