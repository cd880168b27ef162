"""The values of a result's coupled runs that follow from its others."""

import math
from collections.abc import Iterator

import numpy as np

from subgridbench.board.outline import outline_of
from subgridbench.coupled.impossible import impossible
from subgridbench.results.coupled import Coupled
from subgridbench.results.result import Result

_WEIGHTS = 1.15
"""How far weights from nominal pressures and latitudes may move an RMSE. On ClimSim it is 3 %."""


def coupled_faults(result: Result) -> Iterator[str]:
    run = result.stability.coupled if result.stability else None
    if run:
        yield from _length(run)
        yield from _errors(run, result)
        yield from _seeds(run, result)
    if result.online:
        yield from impossible(result.online, result)


def _length(run: Coupled) -> Iterator[str]:
    if run.failure is None:
        fits = math.isclose(run.days_survived, run.days) and run.rmse is not None
    else:
        ended = run.days_survived <= run.failure.day <= run.days_survived + 1
        fits = ended and 0 <= run.days_survived < run.days and run.rmse is None
    if not fits:
        yield "stability.coupled.days_survived does not fit its failure and its errors"
    recorded = {len(each.get("model", ())) - 1 for each in run.budgets.values()}
    if recorded != {math.floor(run.days_survived + 1e-6)}:
        yield "stability.coupled.budgets do not have a value for each day that it survived"
    if max([run.window_days or 0, *run.error_growth.lead_days]) > run.days:
        yield "stability.coupled is scored on more days than it ran"


def _errors(run: Coupled, result: Result) -> Iterator[str]:
    """The error of a mean is at least that of its zonal mean, which the maps of bias hold."""
    errors, maps = run.rmse or {}, run.zonal_mean_bias or {}
    heat = outline_of(result.dataset.task).temperature
    if heat in errors and heat not in maps:
        yield f"stability.coupled has an error of {heat}, and no map of its bias"
    if any(error.model < 0 for error in errors.values()):
        yield "stability.coupled.rmse holds a negative error"
    pressure = 100 * np.array(result.dataset.levels)
    for name in (name for name in maps if name in errors and len(pressure) > 1):
        mass = np.gradient(pressure) * (pressure > run.top_pressure)
        weights = np.outer(mass, np.cos(np.radians(run.latitudes)))
        zonal, stated = np.sqrt(np.average(np.square(maps[name]), weights=weights)), errors[name]
        if stated.model * _WEIGHTS < zonal or (run.zonal and stated.model > zonal * _WEIGHTS):
            yield f"stability.coupled.rmse.{name} does not follow from its zonal_mean_bias"


def _seeds(run: Coupled, result: Result) -> Iterator[str]:
    lasted = [seed.coupled_days for seed in result.seeds if seed.coupled_days is not None]
    if lasted and (max(lasted) > run.days or run.days_survived not in lasted):
        yield "the seeds' coupled_days do not fit stability.coupled"
    elif lasted and not result.online and min(lasted) < run.days_survived:
        yield "stability.coupled is not the run of the seed that lasted least"
