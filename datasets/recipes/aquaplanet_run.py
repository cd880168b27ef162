"""Simulate a SPEEDY aquaplanet at T85 with 16 levels and write it as CF Zarr.

The sea surface temperature is fixed and zonally uniform, and the sun is held at the March
equinox, so the climate does not drift between the splits that are later cut from the run.
The run is spun up at T21, interpolated to T85 and spun up again before anything is written.

Run the same command again to resume, or with a larger ``--days`` to extend.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jcm.constants
import numpy as np
import xarray as xr
import zarr
from dinosaur.coordinate_systems import get_spectral_interpolate_fn
from jcm.initial_states.injectors import jw_state
from jcm.model import Model

from subgridbench.hosts.aquaplanet.planet import (
    INTERVAL_MINUTES,
    MOIST,
    RADIATION,
    Planet,
    total_of,
)
from subgridbench.hosts.speedy.physics import KEEP_BARRIERS

RECORDS_PER_DAY = 24 * 60 // INTERVAL_MINUTES
COARSE_TRUNCATION = 21

Fields = dict[str, Any]


@dataclass(frozen=True)
class Output:
    """One variable of the file."""

    standard_name: str
    units: str
    long_name: str
    profile: bool
    averaged: bool


def _snapshot(standard_name: str, units: str, long_name: str, *, profile: bool = True) -> Output:
    return Output(standard_name, units, long_name, profile, averaged=False)


def _mean(standard_name: str, units: str, long_name: str, *, profile: bool = False) -> Output:
    return Output(standard_name, units, long_name, profile, averaged=True)


OUTPUTS = {
    "u": _snapshot("eastward_wind", "m s-1", "zonal wind"),
    "v": _snapshot("northward_wind", "m s-1", "meridional wind"),
    "T": _snapshot("air_temperature", "K", "temperature"),
    "q": _snapshot("specific_humidity", "kg kg-1", "specific humidity, not clipped at zero"),
    "omega": _snapshot("lagrangian_tendency_of_air_pressure", "Pa s-1", "pressure velocity"),
    "z": _snapshot("geopotential_height", "m", "geopotential height"),
    "ps": _snapshot("surface_air_pressure", "Pa", "surface pressure", profile=False),
    "precipitation": _mean("precipitation_flux", "kg m-2 s-1", "total precipitation"),
    "shf": _mean("surface_upward_sensible_heat_flux", "W m-2", "sensible heat flux"),
    "lhf": _mean("surface_upward_latent_heat_flux", "W m-2", "latent heat flux"),
    "solin": _mean("toa_incoming_shortwave_flux", "W m-2", "insolation, no daily cycle"),
    "dTdt_physics": _mean(
        "tendency_of_air_temperature_due_to_model_physics",
        "K s-1",
        "heating by all physics, surface fluxes included",
        profile=True,
    ),
    "dqdt_physics": _mean(
        "tendency_of_specific_humidity_due_to_model_physics",
        "kg kg-1 s-1",
        "moistening by all physics, evaporation included",
        profile=True,
    ),
    "dTdt_radiation": _mean(
        "tendency_of_air_temperature_due_to_radiative_heating",
        "K s-1",
        "shortwave and longwave heating",
        profile=True,
    ),
    "dqdt_convection": _mean(
        "tendency_of_specific_humidity_due_to_convection",
        "kg kg-1 s-1",
        "moistening by deep convection, transport included",
        profile=True,
    ),
    "dqdt_condensation": _mean(
        "tendency_of_specific_humidity_due_to_stratiform_cloud_and_precipitation",
        "kg kg-1 s-1",
        "moistening by large-scale condensation",
        profile=True,
    ),
}


def record_function(planet: Planet) -> Callable[[Any], tuple[Any, Fields]]:
    """Return the function from a state to the state 3 hours later and that interval's record."""
    dycore = planet.model.dycore

    def combine(grid: Any, parts: Mapping[str, Any]) -> tuple[Any, Fields]:
        total = planet.limited(grid, total_of(parts))
        return total, {
            "dTdt_physics": total.temperature,
            "dqdt_physics": total.specific_humidity,
            "dTdt_radiation": sum(parts[name].temperature for name in RADIATION),
            **{f"dqdt_{name}": parts[name].specific_humidity for name in MOIST},
        }

    def record(state: Any) -> tuple[Any, Fields]:
        grid = dycore.to_physics_state(state)
        snapshot = {
            "u": grid.u_wind,
            "v": grid.v_wind,
            "T": grid.temperature,
            "q": grid.specific_humidity,
            "omega": dycore.physics_fields(state, grid)["omega"],
            "z": grid.geopotential / jcm.constants.grav,
            "ps": grid.normalized_surface_pressure * jcm.constants.p0,
        }
        state, means = planet.interval(state, combine)
        # jcm's arrays end in (lon, lat).
        return state, {name: x.swapaxes(-1, -2) for name, x in {**snapshot, **means}.items()}

    return jax.jit(record, compiler_options=KEEP_BARRIERS)


def coarse_spin_up(model: Model, days: int) -> Any:
    """Return a state on the model's grid, interpolated from ``days`` of a T21 run."""
    coarse = Planet(COARSE_TRUNCATION)
    advance = record_function(coarse)
    state, _ = coarse.model.bootstrap_state(jw_state(coarse.model))
    for _ in range(days * RECORDS_PER_DAY):
        state, _ = advance(state)
    return get_spectral_interpolate_fn(coarse.model.coords, model.coords)(state)


def empty_dataset(model: Model, step_minutes: int) -> xr.Dataset:
    """Return the file's coordinates and attributes, with no time written."""
    grid = model.coords.horizontal
    lat = np.rad2deg(np.asarray(grid.latitudes, np.float64))
    lon = np.arange(grid.nodal_shape[0]) * 360.0 / grid.nodal_shape[0]
    # These edges give each cell the area of its Gaussian quadrature weight.
    weights = np.polynomial.legendre.leggauss(lat.size)[1]
    lat_edges = np.rad2deg(np.arcsin(np.r_[-1.0, np.cumsum(weights)[:-1] - 1.0, 1.0]))
    lon_edges = np.r_[lon, 360.0] - lon[1] / 2
    interfaces = np.asarray(model.coords.vertical.boundaries, np.float64)

    def bounds(edges: np.ndarray) -> np.ndarray:
        return np.stack([edges[:-1], edges[1:]], axis=1)

    def axis(name: str, values: np.ndarray, standard: str, units: str, **more: str) -> Any:
        return name, values, {"standard_name": standard, "units": units, **more}

    dataset = xr.Dataset(
        {
            "lat_bnds": (("lat", "bnds"), bounds(lat_edges)),
            "lon_bnds": (("lon", "bnds"), bounds(lon_edges)),
            "level_bnds": (
                ("level", "bnds"),
                bounds(interfaces),
                {"formula_terms": "sigma: level_bnds ps: ps ptop: ptop"},
            ),
            "ptop": ((), 0.0, {"standard_name": "air_pressure_at_top_of_atmosphere_model"}),
        },
        coords={
            "time": axis(
                "time",
                np.zeros(0, np.int64),
                "time",
                "hours since 2001-01-01 00:00:00",
                calendar="proleptic_gregorian",
                comment="The dates only count time: the sun stays at the March equinox.",
            ),
            "level": axis(
                "level",
                bounds(interfaces).mean(axis=1),
                "atmosphere_sigma_coordinate",
                "1",
                positive="down",
                bounds="level_bnds",
                formula_terms="sigma: level ps: ps ptop: ptop",
            ),
            "lat": axis("lat", lat, "latitude", "degrees_north", bounds="lat_bnds"),
            "lon": axis("lon", lon, "longitude", "degrees_east", bounds="lon_bnds"),
        },
        attrs={
            "Conventions": "CF-1.10",
            "title": "Simulated SPEEDY aquaplanet at perpetual equinox",
            "source": "simulated with jcm 3.0.0 by datasets/recipes/aquaplanet_run.py",
            "time_step_seconds": 60 * step_minutes,
        },
    )
    dataset["ptop"].attrs["units"] = "Pa"
    for name, output in OUTPUTS.items():
        dims = ("time", "level", "lat", "lon") if output.profile else ("time", "lat", "lon")
        attrs = {
            "standard_name": output.standard_name,
            "long_name": output.long_name,
            "units": output.units,
            "cell_methods": "time: point",
        }
        if output.averaged:
            attrs["cell_methods"] = "time: mean (comment: over the 3 hours after the time stamp)"
        shape = [dataset.sizes[dim] for dim in dims]
        dataset[name] = (dims, np.zeros(shape, np.float32), attrs)
    return dataset


def create_store(path: Path, dataset: xr.Dataset) -> None:
    """Write the empty store: a chunk a time, uncompressed, since full floats barely shrink."""
    encoding: dict[str, Any] = {
        name: {"chunks": (1, *dataset[name].shape[1:]), "compressors": None} for name in OUTPUTS
    }
    encoding["time"] = {"chunks": (4096,)}
    dataset.to_zarr(path, mode="w", encoding=encoding, zarr_format=3, consolidated=True)


def write_record(path: Path, index: int, fields: Fields) -> None:
    """Write record ``index``. Readers of the consolidated metadata see whole records only."""
    group = zarr.open_group(path, mode="r+", use_consolidated=False)
    for name, values in {**fields, "time": np.int64(index * INTERVAL_MINUTES // 60)}.items():
        array = group[name]
        assert isinstance(array, zarr.Array)
        array.resize((max(index + 1, array.shape[0]), *array.shape[1:]))
        array[index] = values
    zarr.consolidate_metadata(path)


def save_checkpoint(path: Path, state: Any, index: int) -> None:
    """Save, atomically, the state from which record ``index`` starts."""
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, *jax.tree.leaves(state), index=index)
    partial.replace(path)


def load_checkpoint(path: Path, template: Any) -> tuple[Any, int]:
    """Return the saved state and the index of the next record."""
    leaves, structure = jax.tree.flatten(template)
    with np.load(path) as saved:
        arrays = [jnp.asarray(saved[f"arr_{i}"]) for i in range(len(leaves))]
        return jax.tree.unflatten(structure, arrays), int(saved["index"])


def main() -> None:
    """Start or resume the run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for aquaplanet.zarr")
    parser.add_argument("--days", type=int, default=76, help="days written, after spin-up")
    parser.add_argument("--truncation", type=int, default=85)
    parser.add_argument("--step-minutes", type=int, default=20, choices=(10, 12, 15, 20, 30))
    parser.add_argument("--coarse-days", type=int, default=120, help="spin-up at T21")
    parser.add_argument("--spin-up-days", type=int, default=5, help="spin-up at full resolution")
    args = parser.parse_args()

    args.out.mkdir(parents=True, exist_ok=True)
    store, checkpoint = args.out / "aquaplanet.zarr", args.out / "aquaplanet_checkpoint.npz"
    planet = Planet(args.truncation, args.step_minutes)
    model = planet.model
    if not checkpoint.exists():
        first = -args.spin_up_days * RECORDS_PER_DAY
        save_checkpoint(checkpoint, coarse_spin_up(model, args.coarse_days), first)
    state, first = load_checkpoint(checkpoint, model.bootstrap_state(None)[0])
    if first <= 0:
        create_store(store, empty_dataset(model, args.step_minutes))
    elif (written := zarr.open_group(store).attrs["time_step_seconds"]) != 60 * args.step_minutes:
        parser.error(f"{store} has a step of {written} s: resume it with that step")

    advance = record_function(planet)
    clock = time.monotonic()
    for index in range(first, args.days * RECORDS_PER_DAY):
        state, record = advance(state)
        fields = {name: np.asarray(values, np.float32) for name, values in record.items()}
        if broken := [name for name, values in fields.items() if not np.isfinite(values).all()]:
            raise SystemExit(f"record {index} is not finite in {broken}: use a shorter step")
        if index >= 0:
            write_record(store, index, fields)
        if (index + 1) % RECORDS_PER_DAY == 0:
            save_checkpoint(checkpoint, state, index + 1)
            print(
                f"day {(index + 1) // RECORDS_PER_DAY}: {time.monotonic() - clock:.1f} s, "
                f"strongest wind {np.hypot(fields['u'], fields['v']).max():.0f} m/s",
                flush=True,
            )
            clock = time.monotonic()


if __name__ == "__main__":
    main()
