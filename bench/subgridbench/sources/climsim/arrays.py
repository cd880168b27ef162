"""ClimSim's official pre-normalised arrays (the hub dataset LEAP/subsampled_low_res).

An input is (x - mean) / (max - min) and a target is y * scale, level by level.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from subgridbench.data.source import Source
from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.sources.climsim import rows
from subgridbench.tasks.climsim_flat import LAYOUTS

_INPUTS = rows.sizes_of(LAYOUTS["climsim-v1"].inputs)
_TARGETS = rows.sizes_of(LAYOUTS["climsim-v1"].outputs)
_STATISTICS = ("input_mean.nc", "input_max.nc", "input_min.nc", "output_scale.nc")


def _named(files: Sequence[Path], name: str) -> Path | None:
    found = [path for path in files if path.name == name]
    if len(found) > 1:
        raise UserError(f"Both {found[0]} and {found[1]} are among the sources. Give one.")
    return found[0] if found else None


def _steps(official: str, files: Sequence[Path], columns: int) -> rows.Steps | None:
    names = (f"{official}_input.npy", f"{official}_target.npy", *_STATISTICS)
    found = [_named(files, name) for name in names]
    if not any(found[:2]):
        return None
    if missing := [name for name, path in zip(names, found, strict=True) if path is None]:
        raise UserError(
            f"The sources lack {listing(missing)}. Add them: the .nc files, which undo the "
            "normalisation, are in the ClimSim repository."
        )
    inputs, targets, *statistics, scales = filter(None, found)
    count = len(rows.open_array(inputs))
    for path, sizes in ((inputs, _INPUTS), (targets, _TARGETS)):
        shape, width = rows.open_array(path).shape, sum(sizes.values())
        if shape != (count, width) or count % columns or not count:
            raise UserError(
                f"{path} has the shape {shape}. The official arrays have {width} columns (v1), "
                f"and inputs and targets the same whole number of steps of {columns} rows."
            )
    mean, high, low = (rows.flat_statistic(path, _INPUTS) for path in statistics)
    scale = rows.flat_statistic(scales, _TARGETS)

    def read(which: NDArray[np.int64]) -> rows.Arrays:
        physical = rows.open_array(inputs)[which] * (high - low) + mean
        truth = rows.open_array(targets)[which] / scale
        return rows.by_variable(physical, _INPUTS) | rows.by_variable(truth, _TARGETS)

    return rows.Steps(official, np.arange(count // columns), read)


@contextmanager
def import_source(paths: Sequence[Path], name: str, like: Store | None) -> Iterator[Source]:
    files = rows.files_under(paths, (".npy", ".nc"))
    grid = rows.find_grid(files, like)
    held = {
        official: steps
        for official in ("scoring", "val", "train")
        if (steps := _steps(official, files, grid.columns))
    }
    if not held:
        raise UserError(
            f"{listing(paths)} holds no scoring_input.npy, val_input.npy or train_input.npy. "
            "Give the folder of the official arrays."
        )
    tested = next(iter(held))
    splits, notes = {"test": held[tested]}, [f"test is the official {tested} split."]
    if like is None and tested != "train" and "train" in held and len(held["train"].numbers) > 1:
        splits["train"], splits["val"] = rows.last_seventh(held["train"])
        notes.append(
            "val is the last seventh of the official train: the official val overlaps test."
        )
    yield rows.rows_source(name, "the pre-normalised v1 arrays", notes, splits, grid, files)
