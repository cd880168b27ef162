"""Make the starts and the true climate of the host `aquaplanet`, from a run of aquaplanet_run.py.

It also keeps one step of the true targets, on which the tests close the host's budgets.
"""

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jcm.constants
import numpy as np
import xarray as xr
from aquaplanet_minis import (
    FACTOR,
    LEVELS,
    STEPS_PER_DAY,
    coarsened,
    every_block,
    open_fine,
)
from dinosaur.coordinate_systems import get_spectral_interpolate_fn
from jcm.physics_interface import PhysicsState
from scipy.interpolate import CubicSpline
from scipy.signal import detrend

from subgridbench.atomic import atomic_file
from subgridbench.coupled.protocol import MONTH
from subgridbench.coupled.water import RAIN_EDGES
from subgridbench.hosts.aquaplanet import reference
from subgridbench.hosts.aquaplanet.coarse import Spectral
from subgridbench.hosts.aquaplanet.exchange import EXCHANGES
from subgridbench.hosts.aquaplanet.host import coarse_planet
from subgridbench.hosts.aquaplanet.planet import Planet, total_of
from subgridbench.hosts.speedy.physics import KEEP_BARRIERS
from subgridbench.physics.constants import (
    DAY,
    GRAVITY,
    LATENT_HEAT_VAPORISATION,
    SPECIFIC_HEAT,
    WATER_DENSITY,
)
from subgridbench.tasks import get_task

RIDGE = 0.01  # so that a model's small errors at levels that vary together are not amplified
PROFILES = {"T": "T", "qT": "q", "u": "u", "v": "v"}


def fine_state(fine: xr.Dataset, planet: Planet, step: int) -> Any:
    """The core's state at a step of the run. `planet` has the run's resolution."""

    def centred(values: Any) -> Any:
        """Turned to the west, so that the host's longitudes fall on the centres of the blocks."""
        waves = np.fft.rfft(values)
        turn = np.pi * (FACTOR - 1) / values.shape[-1] * np.arange(waves.shape[-1])
        return np.fft.irfft(waves * np.exp(1j * turn)).astype(np.float32).swapaxes(-1, -2)

    at = {name: centred(fine[name][step].values) for name in (*PROFILES.values(), "ps")}
    grid = PhysicsState.zeros(
        at["T"].shape,
        u_wind=at["u"],
        v_wind=at["v"],
        temperature=at["T"],
        specific_humidity=at["q"],
        normalized_surface_pressure=at["ps"] / jcm.constants.p0,
    )
    return planet.model.initial_state(grid)


def truncated(planet: Planet, state: Any) -> Spectral:
    coarse = coarse_planet("nonlocal").planet.model.coords
    state = get_spectral_interpolate_fn(planet.model.coords, coarse)(state)
    return list(map(np.asarray, jax.tree.leaves(coarse.horizontal.clip_wavenumbers(state))))


def lifting(fine: xr.Dataset, planet: Planet) -> Any:
    """By ridge regression on the band's blocks, in one step of every fifth val day."""

    def combine(grid: Any, parts: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        return planet.limited(grid, total_of(parts)), EXCHANGES["nonlocal"].own(parts)

    advance = jax.jit(partial(planet.interval, combine=combine), compiler_options=KEEP_BARRIERS)
    days, rows = reference.DAYS["val"][::5], len(coarse_planet("nonlocal").rows)
    found = [advance(fine_state(fine, planet, day * STEPS_PER_DAY))[1] for day in days]

    def samples(name: str) -> Any:
        values = np.array([each[name][-LEVELS:] for each in found], float)
        margin = (values.shape[-1] - FACTOR * rows) // 2
        blocks = values[..., margin:-margin].reshape(len(days), LEVELS, -1, FACTOR, rows, FACTOR)
        return np.moveaxis(blocks.mean((3, 5)), 1, -1).reshape(-1, LEVELS)

    removal = samples("qp_microphysics")
    lifted = samples("moist_heating") - LATENT_HEAT_VAPORISATION / SPECIFIC_HEAT * removal
    squares = removal.T @ removal
    fit = np.linalg.solve(squares + RIDGE * np.diag(np.diag(squares)), removal.T @ lifted)
    mass = np.diff(fine["level_bnds"].values[-LEVELS:])[:, 0]
    fit -= np.average(fit, 1, mass)[:, None]
    left, whole = (x.var(0) @ mass for x in (lifted - removal @ fit, lifted))
    print(f"The lifting has an R2 of {1 - left / whole:.2f}.")
    return fit.astype(np.float32)


def block_means(fine: xr.Dataset, day: int) -> dict[str, Any]:
    """A day's scored fields in the widest band, as (step, latitude, longitude[, level])."""
    own = fine.isel(time=slice(day * STEPS_PER_DAY, (day + 1) * STEPS_PER_DAY))
    own = own.isel(level=slice(-LEVELS, None))
    fields = xr.Dataset({name: own[source] for name, source in PROFILES.items()}).load()
    fields["sL"] = fields["T"] + GRAVITY / SPECIFIC_HEAT * own["z"]
    fields["PS"], fields["rain"] = own["ps"], own["precipitation"] / WATER_DENSITY
    weight = xr.DataArray(np.diff(np.sin(np.deg2rad(fine["lat_bnds"].values)))[:, 0], dims="lat")
    means = (fields * weight).coarsen(lat=FACTOR, lon=FACTOR).mean()
    means = means / weight.coarsen(lat=FACTOR).mean()
    means["heavy_rain"] = reference.heavy(means["rain"])
    return {str(name): x.transpose("time", "lat", "lon", ...).values for name, x in means.items()}


def climate(fine: xr.Dataset) -> xr.Dataset:
    days = [block_means(fine, day) for day in range(reference.DAYS["test"].stop)]
    series = {name: np.array([day[name] for day in days], np.float32) for name in days[0]}
    blocks, rows = fine["lat"].coarsen(lat=FACTOR).mean().values, coarse_planet("nonlocal").rows
    nearest = abs(blocks[:, None] - rows).argmin(0)

    def at_rows(values: Any) -> Any:
        """The blocks' centres lie up to 0.6 degrees from the host's latitudes."""
        return CubicSpline(blocks, values, axis=1)(rows)

    def variance(values: Any, split: range) -> Any:
        """About a straight line through each month, as a run's is measured."""
        months = [values[first : first + MONTH] for first in {split.start, split.stop - MONTH}]
        steps = [month.reshape(-1, *month.shape[2:]) for month in months]
        return np.mean([detrend(each, 0).var(0).mean(1) for each in steps], 0)

    def shares(split: range) -> Any:
        rain = WATER_DENSITY * DAY * series["rain"][split]
        classes = np.searchsorted(RAIN_EDGES, np.moveaxis(rain, 2, 0)[nearest], "right")
        return [np.bincount(x.ravel(), minlength=len(RAIN_EDGES) + 1) / x.size for x in classes]

    splits = reference.DAYS.values()
    data: dict[str, Any] = {"rain_shares": (("split", "latitude", "class"), [*map(shares, splits)])}
    for name, values in series.items():
        daily = at_rows(values.mean((1, 3), dtype=float)).astype(np.float32)
        data[name] = (("day", "latitude", "level")[: daily.ndim], daily)
        if daily.ndim == 3:
            spread = at_rows(np.array([variance(values, split) for split in splits])).clip(0)
            data[f"variance_{name}"] = (("split", "latitude", "level"), spread)
    return xr.Dataset(data, {"split": list(reference.DAYS), "latitude": rows})


def write_reference(fine: xr.Dataset, planet: Planet) -> None:
    days = [day for split in reference.STARTS.values() for day in split]
    starts = [truncated(planet, fine_state(fine, planet, day * STEPS_PER_DAY)) for day in days]
    file = climate(fine).assign_coords(start=days)
    file["lifting"] = (("source", "level"), lifting(fine, planet))
    for number, values in enumerate(map(np.array, zip(*starts, strict=True))):
        axes = [f"axis_{size}" for size in values.shape[1:]]
        file[f"spectral_{number}"] = (("start", *axes), values)
    file.attrs = {
        "format_version": reference.FORMAT_VERSION,
        "spectral_arrays": len(starts[0]),
        "source": "simulated with jcm 3.0.0 by datasets/recipes/aquaplanet_run.py",
    }
    encoding = {name: {"zlib": True, "complevel": 9, "fletcher32": True} for name in file}
    reference.reference_file().parent.mkdir(exist_ok=True)
    with atomic_file(reference.reference_file()) as temporary:
        file.to_netcdf(temporary, engine="netcdf4", encoding=encoding)


def write_true_step(fine: xr.Dataset, path: Path) -> None:
    """For the tests: each task's true targets at the last val start, and the true change."""
    step, data = reference.STARTS["val"][-1] * STEPS_PER_DAY, dict[str, Any]()
    for task, exchange in EXCHANGES.items():
        with coarsened(fine, task) as coarse:
            margin = (len(coarse.blocks) - len(coarse_planet(task).share)) // 2
            both = every_block(coarse, np.array([step, step + 1]))
        both = both.isel(column=slice(margin, -margin), level=slice(-LEVELS, None))
        for name in exchange.forced:
            both[name] = both[name] - coarse.time_step * both[f"{name}_forcing"]
        found = {name: both[name][0] for name in get_task(task).targets if name in both}
        found |= {name: both[name][1] - both[name][0] for name in exchange.bounds}
        data |= {f"{task}.{name}": ((task, "level"), x.values) for name, x in found.items()}
    packed = {"dtype": "float32", "zlib": True, "complevel": 9, "significant_digits": 2}
    with atomic_file(path) as temporary:
        xr.Dataset(data).to_netcdf(temporary, encoding=dict.fromkeys(data, packed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="aquaplanet.zarr, with 90 days")
    args = parser.parse_args()
    fine = open_fine(args.run)
    write_reference(fine, Planet(85))
    write_true_step(fine, Path(__file__).resolve().parents[2] / "tests/hosts/aquaplanet-step.nc")


if __name__ == "__main__":
    main()
