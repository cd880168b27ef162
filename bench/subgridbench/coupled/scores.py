"""The `stability.coupled` section of a result: a run of the host, beside the reference."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subgridbench.coupled.climate import MOVED, SCORED, drift, on_grid, rmse
from subgridbench.coupled.reference import Reference
from subgridbench.coupled.run import BUDGETS, LIMITERS, PRECIPITATION, HostRun
from subgridbench.coupled.speedy.host import Host
from subgridbench.physics.constants import DAY

_OF_THE_WINDOW = ("window_days", "rmse", "zonal_mean_bias", "precipitation", "drift")
_ZONAL = (*MOVED, "state_u")


def summarise(host: Host, run: HostRun, days: int, reference: Reference) -> dict[str, Any]:
    """Means cover the longest of the reference's windows that fits in `days`, on both sides."""
    survived, climate = run.steps / host.steps_per_day, reference.climate
    section: dict[str, Any] = {
        "days": days,
        "days_survived": survived,
        "failure": run.failure,
        "reference_runs": int(climate.attrs["runs"]),
        "latitudes": np.unique(host.latitude).round(3).tolist(),
        "longitudes": np.unique(host.longitude).tolist(),
        "error_growth": _error_growth(host, run, days, reference),
        "budgets": {
            name: {
                "model": run.budgets[name].tolist(),
                "reference": climate[name].values[: days + 1].tolist(),
            }
            for name in BUDGETS
        },
        "reasons": {},
    }
    if run.steps:
        shared = min(run.steps, climate.sizes["step"])
        section["days_per_second"] = survived / run.seconds
        section["limiter_days"] = shared / host.steps_per_day
        section["limiters"] = {
            name: {
                "model": run.limited[name][:shared].mean(),
                "reference": climate[name].values[:shared].mean(),
                "whole_run": run.limited[name].mean(),
            }
            for name in LIMITERS
        }
    else:
        absent = ("days_per_second", "limiter_days", "limiters")
        section["reasons"] |= dict.fromkeys(absent, "the first step failed")
    if run.failure:
        # The mean of the days before a blow-up is close to the start, and so would look good.
        section["reasons"] |= dict.fromkeys(_OF_THE_WINDOW, "a run that failed has no climate")
        return section
    window = max(window for window in reference.windows if window <= days)
    if (lived := float(climate["climatology_days"])) < window:
        section["reasons"]["climatology"] = f"the climatology run failed after {lived:.4g} days"
    return section | _time_means(host, run, window, reference)


def _time_means(host: Host, run: HostRun, window: int, reference: Reference) -> dict[str, Any]:
    own, true = run.mean(window), reference.mean(window)
    climate = reference.climate.sel(window=window)

    def errors(name: str) -> dict[str, float | None]:
        floor = climate["noise_floor"].sel(scored=name).values
        climatology = float(climate["climatology"].sel(scored=name))
        return {
            "model": rmse(host, own, true, name),
            "noise_floor": floor.mean(),
            "noise_floor_max": floor.max(),
            "climatology": None if np.isnan(climatology) else climatology,
        }

    return {
        "window_days": window,
        "rmse": {name: errors(name) for name in SCORED},
        "zonal_mean_bias": {
            name: _short(on_grid(host, own[name] - true[name]).mean(-1)) for name in _ZONAL
        },
        "precipitation": {
            "model": _short(on_grid(host, own[PRECIPITATION])),
            "reference": _short(on_grid(host, true[PRECIPITATION])),
        },
        "drift": {
            name: {
                "model": factor * drift(run.budgets[name], window),
                "reference": factor * drift(climate[name].values, window),
            }
            for name, factor in (("water", DAY), ("energy", 1.0))
        },
    }


def _error_growth(host: Host, run: HostRun, days: int, reference: Reference) -> dict[str, Any]:
    leads = [lead for lead in reference.leads if lead <= days]
    climate = reference.climate.sel(lead=leads)

    def curves(name: str) -> dict[str, Any]:
        own = [
            rmse(host, run.day(lead), reference.day(lead), name) if lead <= run.days else np.nan
            for lead in leads
        ]
        return {
            "model": _short(own),
            "noise_floor": _short(climate["daily_noise_floor"].sel(moved=name).mean("pair")),
            "climatology": _short(climate["daily_climatology"].sel(moved=name)),
        }

    return {"lead_days": leads, "rmse": {name: curves(name) for name in MOVED}}


def _short(values: ArrayLike) -> Any:
    """Nested lists of four significant figures, with None for NaN."""
    array = np.asarray(values, float)
    if array.ndim:
        return [_short(part) for part in array]
    return None if np.isnan(array) else float(f"{array:.4g}")
