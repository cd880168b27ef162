"""HEALPix grids: blocks, neighbours and derivatives, however a file describes the cells."""

import healpix
import numpy as np
import pytest
import xarray as xr

from fine_runs import axes, close, coarse, fill, weather
from subgridbench import UserError
from subgridbench.physics.constants import EARTH_RADIUS
from subgridbench.sources.coarsen import healpix_grid
from subgridbench.sources.coarsen.mesh import inside, unit_vectors


def sphere(nside):
    lon, lat = healpix.pix2ang(nside, np.arange(12 * nside**2), nest=True, lonlat=True)
    return axes(lat, lon, dims=("cell", "cell"))


def described(run, **attrs):
    return run.assign(crs=((), 0, {"grid_mapping_name": "healpix", **attrs}))


def nested(run, nside=8):
    return described(run.drop_vars(["lat", "lon"]), healpix_nside=nside, healpix_order="nest")


RUN = weather(sphere(8))
RING = RUN.isel(cell=healpix.ring2nest(8, np.arange(768)))
NUMBERED = nested(RUN).assign_coords(cell=np.arange(768))


@pytest.mark.parametrize(
    "run",
    [
        nested(RUN),
        described(RING, healpix_nside=8, healpix_order="ring"),
        described(RUN, refinement_level=3, indexing_scheme="nested"),
        NUMBERED.isel(cell=slice(None, None, -1)),
    ],
    ids=["nested", "ring", "CF", "reversed"],
)
def test_a_block_is_the_plain_mean_of_consecutive_nested_cells(run):
    def mean(values):
        return values.coarsen(cell=4).mean().transpose("time", "cell", "level").values

    found = coarse(run, "mesoscale-flux", 2)
    flux = mean(RUN.omega * RUN.q) - mean(RUN.omega) * mean(RUN.q)
    np.testing.assert_allclose(found.OMEGAQ_Flux, flux, atol=1e-15)
    np.testing.assert_allclose(found.latitude, sphere(4).lat, atol=1e-8)
    assert float(found.area.sum()) == pytest.approx(4 * np.pi * EARTH_RADIUS**2)


def test_a_part_of_the_globe_keeps_its_whole_blocks():
    found = coarse(NUMBERED.isel(cell=slice(2, 130)), "mesoscale-flux", 2)
    whole = coarse(nested(RUN), "mesoscale-flux", 2)
    # Blocks 0 and 32 are incomplete, and three at corners have no neighbour on either side.
    assert set(range(33)) - set(found.column.values) == {0, 32} | {10, 16, 21}
    xr.testing.assert_equal(found.OMEGAU_Flux, whole.OMEGAU_Flux.sel(column=found.column))


@pytest.mark.parametrize("nside", [2, 8])
def test_neighbours_are_mutual_near_and_the_right_way_round(nside):
    cells = np.arange(12 * nside**2)
    around = healpix_grid.neighbours(nside, cells)
    assert (around < 0).sum() == 24
    pairs = {(a, b) for a, row in enumerate(around.reshape(-1, 9).tolist()) for b in row if b >= 0}
    assert pairs == {(b, a) for a, b in pairs}
    assert len(pairs) == around.size - 24
    latitude, longitude = healpix_grid.centres(nside, cells)
    east, north, up = unit_vectors(latitude, longitude)
    step = (up[around] - up[:, None, None]) * (around >= 0)[..., None]
    assert np.linalg.norm(step, axis=-1).max() < 2.3 / nside
    away = abs(latitude) < 60
    assert (((step[:, 1, 2] - step[:, 1, 0]) * east).sum(-1)[away] > 0).all()
    assert (((step[:, 2, 1] - step[:, 0, 1]) * north).sum(-1)[away] > 0).all()


def test_gradients_are_eastward_and_northward():
    grid = sphere(32)
    lat, lon = np.deg2rad(grid.lat), np.deg2rad(grid.lon)
    found = coarse(nested(fill(grid, T=280 + np.cos(lat) * np.sin(lon)), 32), "mesoscale-flux", 2)
    lat, lon = np.deg2rad(found.latitude), np.deg2rad(found.longitude)
    close(found.dT_dx * EARTH_RADIUS, np.cos(lon), atol=0.03)
    close(found.dT_dy * EARTH_RADIUS, -np.sin(lat) * np.sin(lon), atol=0.05)


@pytest.mark.parametrize("region", [(80, 90, 0, 360), (-90, -70, 100, 130), (-5, 50, 170, -170)])
def test_the_search_for_a_region_finds_every_cell_in_it(region):
    every = inside(*healpix_grid.centres(32, np.arange(12 * 32**2)), region)
    assert healpix_grid.cells_in(32, region).tolist() == np.flatnonzero(every).tolist()


@pytest.mark.parametrize(
    ("run", "factor", "message"),
    [
        (nested(RUN), 3, "power of two"),
        (nested(RUN), 8, "too few blocks"),
        (nested(RUN, 16), 2, "3,072 cells .* but the file has 768"),
        (nested(RUN, 16).assign_coords(cell=np.arange(768)), 2, "but the file has 768"),
        (described(RUN, healpix_nside=8), 2, "healpix_order"),
        (described(RING, healpix_nside=8, healpix_order="nest"), 2, "not the centres"),
    ],
)
def test_a_grid_that_does_not_add_up_is_refused(run, factor, message):
    with pytest.raises(UserError, match=message):
        coarse(run, "mesoscale-flux", factor)
