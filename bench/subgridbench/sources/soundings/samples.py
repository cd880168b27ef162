"""From soundings to samples of the aquaplanet task.

With s the dry static energy over cp and g its advection, a sample is
x* = s[n] + dt (g[n] + g[n+1]) / 2, with Q1 = (s[n+1] - x*) / dt; likewise for vapour. The files'
own Q1 is a centred difference, which holds the next state, so it serves only as a check.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from subgridbench.data.calendars import GREGORIAN, time_units
from subgridbench.data.metadata import Description
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.physics.vertical import VerticalGrid
from subgridbench.sources.coarsen.levels import from_mid_levels
from subgridbench.sources.coarsen.splits import time_step
from subgridbench.sources.files import File, open_files
from subgridbench.sources.relevel import on_levels_of
from subgridbench.sources.soundings.arm import read_arm
from subgridbench.sources.soundings.budgets import check_budgets
from subgridbench.sources.soundings.dephy import is_dephy, read_dephy
from subgridbench.sources.soundings.sounding import (
    NEAR_GROUND,
    Sounding,
    joined,
    on_fixed_levels,
    with_specific_humidity,
    with_upward_fluxes,
)
from subgridbench.sources.soundings.sunlight import add_insolation
from subgridbench.tasks.aquaplanet import TASK

_STATES = {"s": ("sL", "Q1"), "q": ("qT", "Q2")}
_SERIES = ("SHF", "LHF", "SOLIN", "PS", "latitude", "longitude")


def read_sounding(files: Sequence[File], *, keep_mixing_ratio: bool = False) -> Sounding:
    """The files of one campaign, checked in their own measure of humidity."""
    parts = [with_upward_fluxes((read_dephy if is_dephy(f) else read_arm)(f), f) for f in files]
    sounding = on_fixed_levels(joined(parts))
    check_budgets(sounding)
    add_insolation(sounding)
    return sounding if keep_mixing_ratio else with_specific_humidity(sounding)


def budget_source(sounding: Sounding, name: str) -> Source:
    """One test split, with a sample for each step between two complete times."""
    step, notes = time_step(sounding.seconds), list(sounding.notes)
    if absent := [key for key in ("SHF", "LHF") if key not in sounding.fields]:
        notes.append(f"The file has no {listing(absent)}, so models that need it cannot be scored.")
    description = Description(
        name=name,
        task=TASK.name,
        provenance=f"observed column budgets, {sounding.file}",
        time_step=step,
        notes=[
            "sL is the dry static energy over cp and qT the vapour: no condensate is observed.",
            *notes,
        ],
        warnings=list(sounding.warnings),
    )
    samples = _samples(sounding, step)
    if lost := len(sounding.seconds) - 1 - samples.sizes["time"]:
        (description.warnings if lost > samples.sizes["time"] else description.notes).append(
            f"{lost} of {len(sounding.seconds) - 1} steps are left out, because they are not "
            f"{step} s long or have a missing value."
        )
    return Source(description, _grid(sounding, samples), {"test": SplitSource.of(samples)})


def _samples(sounding: Sounding, step: int) -> xr.Dataset:
    fields, seconds = sounding.fields, sounding.seconds
    used = [f"{of}{part}" for of in _STATES for part in ("", "_horizontal", "_vertical")]
    used += [key for key in _SERIES if key in fields]
    complete = {key: np.isfinite(fields[key]).reshape(len(seconds), -1).all(1) for key in used}
    whole = np.all(list(complete.values()), axis=0)
    now = np.flatnonzero((np.diff(seconds) == step) & whole[:-1] & whole[1:])
    if not len(now):
        gappy = [key for key, known in complete.items() if not known.all()]
        gappy = [key for key in gappy if key in sounding.names] or ["T", "omega"]
        raise UserError(
            f"No two consecutive times are free of missing values in {sounding.label(*gappy)}. "
            "Fill them, or leave out the levels that have them."
        )
    values = {key: fields[key][now] for key in _SERIES if key in fields}
    for of, (state, target) in _STATES.items():
        advection = fields[f"{of}_horizontal"] + fields[f"{of}_vertical"]
        forcing = (advection[now] + advection[now + 1]) / 2
        values |= {TASK.forcing[target]: forcing, state: fields[of][now] + step * forcing}
        values[target] = (fields[of][now + 1] - values[state]) / step
    places = {key: values.pop(key) for key in ("latitude", "longitude")}
    moves = any(np.ptp(place) for place in places.values())
    dims, calendar = ("time", "column", "level"), sounding.calendar
    return xr.Dataset(
        {
            key: (dims[: array.ndim + 1], array[:, None], {"units": TASK.variables[key].units})
            for key, array in values.items()
        },
        {
            "time": seconds[now].astype("datetime64[s]")
            if calendar == GREGORIAN
            else cftime.num2date(seconds[now], time_units(calendar), calendar),
            "area": ("column", [1.0]),
            **{
                k: (dims[:2], v[:, None]) if moves else ("column", v[:1]) for k, v in places.items()
            },
        },
    )


def _grid(sounding: Sounding, samples: xr.Dataset) -> VerticalGrid:
    pressure = sounding.pressure
    grid = from_mid_levels(pressure, np.zeros_like(pressure))
    if "PS" in samples and 0 < (ground := float(samples["PS"].mean())) - pressure[-1] < NEAR_GROUND:
        return replace(grid, a_interface=(*grid.a_interface[:-1], round(ground, 0)))
    return grid


@contextmanager
def import_source(paths: Sequence[Path], name: str, like: Store | None) -> Iterator[Source]:
    """One campaign, as a test split."""
    with open_files(paths) as files:
        yield on_levels_of(budget_source(read_sounding(files), name), like)
