"""Small made-up datasets whose right answers are known."""

import cftime
import numpy as np
import torch
import xarray as xr

from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.write import write_store
from subgridbench.models.loading.folder import baseline_names
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.tasks import get_task

STEP = 10800
IN_TORCH = [name for name in baseline_names() if name not in ("conventional", "host-physics")]
ANY_TRACK = [name for name in IN_TORCH if name not in ("persistence", "invariant")]
"""The baselines that work on every track."""


def sigma_grid(levels):
    edges = np.linspace(0, 1, levels + 1) ** 1.3
    return VerticalGrid.of(np.zeros(levels), (edges[1:] + edges[:-1]) / 2, 0 * edges, edges)


def dates(count, start_day=0, step=STEP, calendar="noleap"):
    seconds = start_day * 86400 + step * np.arange(count)
    return cftime.num2date(seconds, "seconds since 0001-01-01", calendar)


def dataset(task, times, **variables):
    """A split from arrays on (time, column[, level]), in the task's own units."""
    known = get_task(task).variables
    columns = next(iter(variables.values())).shape[1]
    return xr.Dataset(
        {
            name: (("time", "column", "level")[: values.ndim], values, {"units": known[name].units})
            for name, values in variables.items()
        },
        coords={
            "time": times,
            "latitude": ("column", np.linspace(-40, 40, columns)),
            "longitude": ("column", np.linspace(0, 350, columns)),
            "area": ("column", np.linspace(1, 2, columns)),
        },
    )


def aquaplanet(times=24, columns=12, levels=4, start_day=0, seed=0, **options):
    """A split whose sources relax the state, with a nonlinear term and noise."""
    random = np.random.default_rng(seed)
    shape = (times, columns, levels)
    warm, moist = random.normal(size=(2, *shape))
    return dataset(
        "aquaplanet",
        dates(times, start_day, **options),
        sL=300 + 5 * np.arange(levels)[::-1] + warm,
        qT=0.008 + 0.001 * moist,
        SHF=random.normal(10, 3, shape[:2]),
        LHF=random.normal(100, 20, shape[:2]),
        SOLIN=random.uniform(0, 1000, shape[:2]),
        PS=random.normal(1e5, 1e3, shape[:2]),
        Q1=1e-5 * (-warm + np.abs(moist) + 0.1 * random.normal(size=shape)),
        Q2=1e-8 * (-moist + np.abs(warm) - 1 + 0.1 * random.normal(size=shape)),
    )


def aquaplanet_splits(**options):
    starts = {"train": 0, "val": 1000, "test": 2000}
    return {name: aquaplanet(start_day=day, seed=day, **options) for name, day in starts.items()}


def source(splits, task="aquaplanet", grid=None, key=None, **description):
    description = {"time_step": STEP, "block_days": 0.5, "name": "toy"} | description
    return Source(
        Description(task=task, provenance="made up for a test", **description),
        grid or sigma_grid(splits["test"].sizes["level"]),
        {name: SplitSource.of(split) for name, split in splits.items()},
        key,
    )


def store(path, splits=None, **options):
    return write_store(source(splits or aquaplanet_splits(), **options), path)


class Function(torch.nn.Module):
    """A finished model from a function of the inputs."""

    def __init__(self, function, members=None):
        super().__init__()
        self.function, self.members = function, members

    def forward(self, inputs):
        return self.function(inputs)


def relaxation(inputs):
    """The linear part of the sources of `aquaplanet`."""
    levels = inputs["sL"].shape[-1]
    warm = inputs["sL"] - 300 - 5 * torch.arange(levels, device=inputs["sL"].device).flip(0)
    return {"Q1": -1e-5 * warm, "Q2": -1e-5 * (inputs["qT"] - 0.008)}
