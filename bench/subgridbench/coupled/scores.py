"""The `stability.coupled` section of a result: a run of the host, beside the reference."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from subgridbench.coupled.reference import Reference
from subgridbench.coupled.run import HostRun
from subgridbench.coupled.world import BUDGETS, World
from subgridbench.physics.constants import DAY
from subgridbench.results.coupled import Coupled, CoupledError, Drift, ErrorGrowth, Limiter

_OF_THE_WINDOW = (
    "window_days",
    "rmse",
    "zonal_mean_bias",
    "precipitation",
    "mean_precipitation",
    "drift",
)


def summarise(
    world: World, reference: Reference, run: HostRun, days: int, hardware: str
) -> Coupled:
    """Means cover the longest of the reference's windows that fits in `days`, on both sides."""
    host = world.host
    budgets = {name: {"model": run.budgets[name].tolist()} for name in BUDGETS}
    for name, series in reference.budgets.items():
        budgets[name]["reference"] = series[: days + 1].tolist()
    section = Coupled(
        host=host.name,
        host_version=host.version,
        caveat=host.caveat,
        same_weather=reference.same_weather,
        zonal=reference.zonal,
        top_pressure=reference.top,
        reference_snapshots=reference.snapshots,
        days=days,
        days_survived=run.steps / world.steps_per_day,
        failure=run.failure,
        reference_runs=reference.runs,
        hardware=hardware,
        latitudes=world.map.latitudes.round(3).tolist(),
        longitudes=world.map.longitudes.tolist(),
        error_growth=_error_growth(world, run, days, reference),
        budgets=budgets,
    )
    if run.steps:
        section.days_per_second = section.days_survived / run.seconds
        _add_limiters(section, world, run, reference)
    else:
        absent = ("days_per_second", "limiter_days", "limiters")
        section.reasons |= dict.fromkeys(absent, "the first step failed")
    if run.failure:
        # The mean of the days before a blow-up is close to the start, and so would look good.
        section.reasons |= dict.fromkeys(_OF_THE_WINDOW, "a run that failed has no climate")
    else:
        _add_time_means(section, world, run, reference)
    return section


def _add_limiters(section: Coupled, world: World, run: HostRun, reference: Reference) -> None:
    shared = min([run.steps, *map(len, reference.limited.values())])
    section.limiter_days = shared / world.steps_per_day
    section.limiters = {
        name: Limiter(
            model=run.limited[name][:shared].mean(),
            reference=reference.limited[name][:shared].mean() if reference.limited else None,
            whole_run=run.limited[name].mean(),
            description=description,
            units=units,
        )
        for name, (description, units) in world.host.limiters.items()
    }


def _add_time_means(section: Coupled, world: World, run: HostRun, reference: Reference) -> None:
    section.window_days = window = max(n for n in reference.windows if n <= section.days)
    climate, own = reference.windows[window], run.mean(window)
    true = climate.means
    section.rmse = {
        name: CoupledError(
            model=world.rmse(own, true, name, reference.zonal, reference.top),
            noise_floor=float(np.mean(floor)),
            noise_floor_max=max(floor),
            climatology=None if np.isnan(climate.climatology[name]) else climate.climatology[name],
        )
        for name, floor in climate.noise_floor.items()
    }
    if any(error.climatology is None for error in section.rmse.values()):
        section.reasons["climatology"] = reference.no_climatology
    grouped = [name for names in world.groups.values() for name in names]
    section.zonal_mean_bias = {
        name: _short(world.map.zonal_mean(own[name] - true[name]))
        for name in grouped
        if own[name].ndim == 2
    }
    if world.rain:
        rain = {"model": own[world.rain], "reference": true[world.rain]}
        section.mean_precipitation = {who: float(world.share @ x) for who, x in rain.items()}
        section.precipitation = {who: _short(world.map.on_grid(x)) for who, x in rain.items()}
    section.drift = {
        name: Drift(
            model=factor * _drift(run.budgets[name], window),
            reference=factor * _drift(reference.budgets[name], window),
        )
        for name, factor in (("water", DAY), ("energy", 1.0))
    }


def _error_growth(world: World, run: HostRun, days: int, reference: Reference) -> ErrorGrowth:
    leads = {lead: climate for lead, climate in reference.days.items() if lead <= days}

    def own(lead: int, name: str) -> float:
        if lead > run.days:
            return np.nan
        return world.rmse(run.day(lead), leads[lead].means, name, reference.zonal, reference.top)

    curves = {
        name: {
            "model": _short([own(lead, name) for lead in leads]),
            "noise_floor": _short([np.mean(each.noise_floor[name]) for each in leads.values()]),
            "climatology": _short([each.climatology[name] for each in leads.values()]),
        }
        for name in world.thermodynamic
    }
    return ErrorGrowth(lead_days=list(leads), rmse=curves)


def _drift(series: NDArray[Any], days: int) -> float:
    """The mean rate of change per second, over `days`, of a quantity recorded once a day."""
    return float(series[days] - series[0]) / (days * DAY)


def _short(values: ArrayLike) -> Any:
    """Nested lists of four significant figures, with None for NaN."""
    array = np.asarray(values, float)
    if array.ndim:
        return [_short(part) for part in array]
    return None if np.isnan(array) else float(f"{array:.4g}")
