"""From a high-resolution run to a store."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from subgridbench import __version__
from subgridbench.atomic import scratch_of
from subgridbench.data.calendars import time_units
from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Data, Store, open_store
from subgridbench.data.write import write_store
from subgridbench.errors import UserError
from subgridbench.sources.coarsen.coarse_run import CoarseRun, Saved
from subgridbench.sources.coarsen.mesh import Mask, Region, unwrap
from subgridbench.sources.coarsen.notes import notes, provenance, warnings
from subgridbench.sources.coarsen.opening import open_coarse_run
from subgridbench.sources.coarsen.period import Period
from subgridbench.sources.coarsen.splits import LEAST_TIMES, Seconds, cut_times
from subgridbench.sources.files import Origin, stamp

_Cut = dict[str, tuple[Seconds, Mask]]


def coarsen(
    sources: Origin | Sequence[Origin],
    task: str,
    factor: int,
    out: str | os.PathLike[str],
    *,
    name: str | None = None,
    region: Region | None = None,
    start: str | None = None,
    end: str | None = None,
    every: str | None = None,
    variables: Mapping[str, str] | None = None,
    like: Data | None = None,
    overwrite: bool = False,
) -> Store:
    """Average a run over blocks of `factor` x `factor` columns, and write a dataset for `task`.

    `region` is (south, north, west, east) in degrees. `start` and `end` are dates such as
    "2020-01-31", both included, and `every` is an interval such as "6h". `variables` maps a
    quantity to the source's name for it, to "-NAME" to reverse its sign, or to "" to leave it out.
    `like` makes a test-only store with that dataset's levels, statistics and regimes. The store's
    notes say what was left out, and why.
    """
    path, model = Path(out).expanduser(), None if like is None else open_store(like)
    listed = [sources] if isinstance(sources, str | os.PathLike | xr.Dataset) else list(sources)
    _check_apart(listed, path)
    period = Period(start, end, every)
    with open_coarse_run(
        listed, task, factor, variables=variables, like=model, region=region, period=period
    ) as coarse:
        if not (columns := coarse.usable(region)).any():
            raise UserError(
                f"A factor of {factor} leaves no block with eight neighbours. Use a smaller one."
            )
        whole = {"test": (coarse.seconds, columns)}
        cut, how = (whole, f"Test only, like {model.label}.") if model else _cut(coarse, columns)
        description = Description(
            name=name or path.resolve().name.removesuffix(".zarr"),
            task=task,
            provenance=provenance(coarse),
            time_step=coarse.time_step,
            notes=[how, *notes(coarse)],
            warnings=warnings(coarse, model),
        )
        seconds = coarse.needed(np.concatenate([times for times, _ in cut.values()]))
        saved = Saved(scratch_of(path), coarse.reach(columns)[1])
        averaged = replace(coarse, saved=saved)
        splits = {split: _split_source(averaged, *part) for split, part in cut.items()}
        files = stamp(coarse.files)
        key = files and f"{__version__} {files} {factor} {region} {variables}"
        prepare = partial(coarse.save_means, seconds, saved)
        source = Source(description, coarse.grid, splits, key, prepare)
        return write_store(source, path, like=model, overwrite=overwrite)


def _check_apart(sources: Sequence[Origin], out: Path) -> None:
    for source in sources:
        local = not isinstance(source, xr.Dataset)
        if local and Path(str(source)).expanduser().resolve().is_relative_to(out.resolve()):
            raise UserError(f"Writing {out} would replace the source {source}. Give another --out.")


def _cut(coarse: CoarseRun, columns: Mask) -> tuple[_Cut, str]:
    """The times and columns of each split, and a note that says how they were chosen."""
    plan, seconds = coarse.plan, coarse.seconds
    shares = dict(zip(("train", "val"), plan.shares, strict=True))
    shares |= {} if plan.halves else {"test": 1 - sum(plan.shares)}
    times = cut_times(seconds, shares, coarse.time_step * plan.looks_ahead)
    if times is None:
        return {"test": (seconds, columns)}, (
            f"Test only: {len(seconds)} times are too few for splits of at least {LEAST_TIMES} "
            "times with two days between them."
        )
    ratio = "/".join(f"{100 * share:.0f}" for share in shares.values())
    how = f"{'/'.join(shares)} are {ratio} % of the times, with two days between them"
    if unused := len(seconds) - sum(map(len, times.values())):
        how += f", which leaves out {unused:,} of the {len(seconds):,} times"
    if not plan.halves:
        return {name: (part, columns) for name, part in times.items()}, f"Splits: {how}."
    eastward, east = unwrap(coarse.blocks.longitude[columns])[0], columns.copy()
    east[columns] = eastward > np.median(eastward) + 1e-6
    if not east.any():
        raise UserError(
            "The region is one block wide, so it has no east half to train on. Widen it."
        )
    cut = {name: (part, east) for name, part in times.items()}
    cut["test"] = seconds, columns & ~east
    return cut, f"Splits: test is the west half. In the east half, {how}."


def _split_source(coarse: CoarseRun, seconds: Seconds, columns: Mask) -> SplitSource:
    calendar = coarse.run.calendar
    dates = cftime.num2date(seconds, time_units(calendar), calendar)
    return SplitSource(dates, lambda times: coarse.read(seconds[times], columns))
