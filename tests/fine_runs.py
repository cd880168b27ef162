"""Made-up high-resolution runs for the tests of coarse-graining."""

import numpy as np
import xarray as xr

from subgridbench.sources.coarsen import open_coarse_run

UNITS = {
    "u": "m s-1",
    "v": "m s-1",
    "omega": "Pa s-1",
    "T": "K",
    "q": "kg kg-1",
    "z": "m",
    "ps": "Pa",
    "qc": "kg kg-1",
}
CALM = {"u": 0.0, "v": 0.0, "omega": 0.0, "T": 280.0, "q": 0.005}


def axes(lat, lon, times=1, hours=6, levels=(500.0, 850.0), dims=("lat", "lon")):
    """Coordinates alone. `dims` holds the dimensions of latitude, and those of longitude."""
    return xr.Dataset(
        coords={
            "time": np.datetime64("2000-01-01", "s") + 3600 * hours * np.arange(times),
            "level": ("level", list(levels), {"units": "hPa"}),
            "lat": (dims[0], np.asarray(lat, float), {"units": "degrees_north"}),
            "lon": (dims[1], np.asarray(lon, float), {"units": "degrees_east"}),
        }
    )


def globe(step=5, **options):
    return axes(np.arange(-90, 90.1, step), np.arange(0, 360, step), **options)


def fill(grid, **fields):
    """A run on `grid`, calm but for `fields`."""
    run = grid.copy()
    for name, values in (CALM | fields).items():
        over = [grid.time, *([] if name == "ps" else [grid.level]), grid.lat, grid.lon]
        zeros = xr.zeros_like(xr.broadcast(*over)[0], float)
        run[name] = zeros.dims, (zeros + values).values, {"units": UNITS[name]}
    return run


def weather(grid, seed=0):
    """Random fields of a plausible size."""
    random, run = np.random.default_rng(seed), fill(grid, z=9000 - 9 * grid.level, ps=1e5)
    spread = {"u": 5, "v": 5, "omega": 0.3, "T": 2, "q": 1e-3, "z": 10, "ps": 300}
    for name, size in spread.items():
        run[name].values += size * random.normal(size=run[name].shape)
    return run


def coarse(sources, task, factor, **options):
    """Every block at every time, in float64."""
    sources = sources if isinstance(sources, list) else [sources]
    with open_coarse_run(sources, task, factor, **options) as run:
        return run.read(run.seconds, np.ones(len(run.blocks), bool))


def close(found, expected, rtol=1e-9, atol=1e-12):
    found, expected = xr.broadcast(found, xr.DataArray(expected))
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol)
