"""Coarse-graining gives the analytic answer on each kind of grid."""

import numpy as np
import pytest
import xarray as xr

from fine_runs import axes, close, coarse, fill, globe
from subgridbench.physics.constants import EARTH_RADIUS, GRAVITY, SPECIFIC_HEAT
from subgridbench.sources.coarsen import open_coarse_run


def sin(degrees):
    return np.sin(np.deg2rad(degrees))


def cos(degrees):
    return np.cos(np.deg2rad(degrees))


def eddies(grid, wave):
    """Where `wave` has unit variance, the fluxes of q, T, u and v are -2e-4, -0.4, 0.6 and -1."""
    return fill(
        grid,
        omega=0.1 - 0.2 * wave,
        q=0.01 + 1e-3 * wave,
        T=280 + 2 * wave,
        u=10 - 3 * wave,
        v=5 * wave,
    )


def check_fluxes(found, variance=1.0, rtol=1e-9):
    for of, flux in {"Q": -2e-4, "T": -0.4, "U": 0.6, "V": -1.0}.items():
        close(found[f"OMEGA{of}_Flux"], flux * variance, rtol)


def tilted(grid):
    """A temperature that rises along the axis through 0 N, 0 E, and so slopes across the poles."""
    return fill(grid, T=280 + 20 * cos(grid.lat) * cos(grid.lon))


def check_slope(found, tolerance):
    close(found.dT_dx * EARTH_RADIUS / 20, -sin(found.longitude), 0, tolerance)
    expected = -sin(found.latitude) * cos(found.longitude)
    close(found.dT_dy * EARTH_RADIUS / 20, expected, 0, tolerance)


def polar_cap(size=48):
    x, y = np.meshgrid(*[0.25 * (np.arange(size) - size / 2 + 0.3)] * 2)
    lat, lon = 90 - np.hypot(x, y), np.rad2deg(np.arctan2(y, x))
    return axes(lat, lon, dims=[("y", "x")] * 2)


def spiral(count, copies=1):
    """Evenly spread points, each given `copies` times, with areas as 1 to 3 to 5 ..."""
    n = np.repeat(np.arange(count), copies)
    lat, lon = np.rad2deg(np.arcsin(1 - (2 * n + 1) / count)), n * 137.50776405 % 360 - 180
    area = np.tile(2 * np.arange(copies) + 1, count) * 4 * np.pi / (count * copies**2)
    return axes(lat, lon, dims=["cell"] * 2).assign(area=("cell", area, {"units": "sr"}))


@pytest.mark.parametrize(("factor", "blocks"), [(3, 12 * 24), (5, 7 * 14)])
def test_a_wave_within_each_block_of_the_globe_gives_its_covariance(factor, blocks):
    grid = globe()
    found = coarse(eddies(grid, 2**0.5 * cos(72 * grid.lon / factor)), "mesoscale-flux", factor)
    assert found.sizes["column"] == blocks
    check_fluxes(found)
    close(found.U, 10)


def test_rows_at_the_poles_weigh_what_their_caps_do():
    grid = axes(np.linspace(-90, 90, 10), np.arange(0, 360, 20))
    found = coarse(eddies(grid, 1.0 * (abs(grid.lat) == 90)), "mesoscale-flux", 2)
    share = (1 - sin(80)) / (1 - sin(60))
    check_fluxes(found, share * (1 - share) * (abs(found.latitude) > 60))
    assert found.area.sum() == pytest.approx(4 * np.pi * EARTH_RADIUS**2)


def test_stated_latitude_bounds_set_the_weights():
    grid = axes([10, 20, 30, 40], [0, 1, 2, 3])
    grid["edges"] = ("lat", "two"), [[0, 11], [11, 25], [25, 35], [35, 45]]
    grid.lat.attrs["bounds"] = "edges"
    found = coarse(fill(grid, u=1.0 * (grid.lat == 10)), "mesoscale-flux", 2)
    close(found.U.isel(column=0), sin(11) / sin(25))


@pytest.mark.parametrize("west", [171, -9])
def test_a_region_across_the_date_line_or_greenwich_is_one_piece(west):
    lon = west + np.arange(20.0)
    grid = axes(np.arange(8.0), np.sort((lon + 180) % 360 - 180))
    run = fill(grid, T=280 + (grid.lon - west) % 360, omega=(grid.lon - west) % 360)
    found = coarse(run, "mesoscale-flux", 4)
    close(found.longitude[:5], xr.DataArray(lon.reshape(5, 4).mean(1) % 360, dims="column"))
    close(found.OMEGAT_Flux, np.var([0, 1, 2, 3]))
    close(found.dT_dx, 180 / np.pi / EARTH_RADIUS / cos(found.latitude), 2e-3)


def test_derivatives_hold_at_the_poles_and_across_the_seam():
    check_slope(coarse(tilted(globe(2)), "mesoscale-flux", 2), 0.01)


def test_a_projected_grid_over_the_pole():
    grid = polar_cap()
    check_slope(coarse(tilted(grid), "mesoscale-flux", 4), 2e-3)
    check_fluxes(coarse(eddies(grid, (-1.0) ** grid.x), "mesoscale-flux", 4), rtol=1e-5)
    with open_coarse_run([tilted(grid)], "mesoscale-flux", 4) as run:
        assert run.blocks.latitude[~run.usable()].min() > 89


def test_a_projected_grid_may_be_stored_in_any_orientation():
    y, x = np.mgrid[:9, :13]
    run = tilted(axes(40 + y + 0.2 * x, 175 + x - 0.2 * y, dims=[("y", "x")] * 2))
    turned = run.isel(x=slice(None, None, -1), y=slice(None, None, -1)).transpose("x", "y", ...)
    xr.testing.assert_allclose(coarse(turned, "nonlocal", 2), coarse(run, "nonlocal", 2))


def test_unstructured_columns_are_weighted_by_their_areas():
    grid = spiral(3000, copies=2)
    found = coarse(eddies(grid, grid.cell % 2), "mesoscale-flux", 5)
    check_fluxes(found, 3 / 16)
    close(found.V, 5 * 3 / 4)
    assert found.area.sum() == pytest.approx(4 * np.pi * EARTH_RADIUS**2)
    assert found.sizes["column"] == pytest.approx(6000 / 25, rel=0.1)


def test_derivatives_on_unstructured_columns():
    check_slope(coarse(tilted(spiral(40000)), "mesoscale-flux", 4), 0.05)


def test_unstructured_columns_may_be_shuffled_and_have_their_grid_in_another_file():
    run = tilted(spiral(2000))
    mixed = run.isel(cell=np.random.default_rng(0).permutation(2000))
    grid = mixed[["area"]].assign_coords(
        {
            name: ("cell", np.deg2rad(mixed[name].values), {"units": "rad"})
            for name in ("lat", "lon")
        }
    )
    parts = [mixed.drop_vars(["lat", "lon", "area"]), grid]
    xr.testing.assert_allclose(coarse(parts, "nonlocal", 4), coarse(run, "nonlocal", 4))


@pytest.mark.parametrize("grid", [globe(2), spiral(40000)], ids=["rectilinear", "unstructured"])
def test_divergence_includes_the_convergence_of_the_meridians(grid):
    found = coarse(fill(grid, u=9 * cos(grid.lat), v=cos(grid.lat)), "nonlocal", 3)
    inner = found.isel(column=abs(found.latitude) < 80)
    close(inner.divergence * EARTH_RADIUS, -2 * sin(inner.latitude), 0, 0.06)


def test_nonlocal_fluxes_are_upward_and_per_unit_area():
    grid = globe(10)
    wave = cos(18 * grid.lon)
    run = eddies(grid, wave).merge(
        fill(grid, z=3000 + 10 * wave, qc=1e-4 * (1 + wave))[["z", "qc"]]
    )
    found = coarse(run, "nonlocal", 2)
    up = 0.2 / GRAVITY
    close(found.qT_flux, up * 1.1e-3)
    close(found.u_flux, up * -3)
    close(found.v_flux, up * 5)
    close(found.energy_flux, up * (2 * SPECIFIC_HEAT + 10 * GRAVITY - 2.501e6 * 1e-4))
    sinking = coarse(fill(grid, omega=0.1, q=0.0), "nonlocal", 2).w.isel(level=0)
    close(sinking, -0.1 * 287.04 * 280 / (5e4 * GRAVITY))


def test_neighbours_run_south_to_north_and_west_to_east_round_the_globe():
    found = coarse(fill(axes(np.arange(-55, 60, 10), np.arange(5, 360, 10))), "nonlocal", 2)
    around = found.neighbours.values[18]
    assert found.longitude.values[around].tolist() == [[350, 10, 30]] * 3
    np.testing.assert_allclose(found.latitude.values[around[:, 0]], [-50, -30, -10], atol=0.6)


def test_q2_is_what_advection_leaves_of_the_change():
    grid = axes(
        np.arange(-7.5, 8), np.arange(0, 360, 0.5), times=3, hours=1, levels=(500, 600, 800)
    )
    seconds = (grid.time - grid.time[0]) / np.timedelta64(1, "s")
    phase = grid.lon - np.rad2deg(20 * seconds / EARTH_RADIUS)
    q = 0.002 * sin(3 * phase) + 1e-7 * (100 * grid.level + 0.05 * seconds) + 2e-9 * seconds
    run = fill(grid, u=20 * cos(grid.lat), omega=-0.05, q=q, z=9000 - 9 * grid.level)
    found = coarse(run, "aquaplanet", 2)
    assert abs(found.qT_forcing).max() > 2e-8
    close(found.Q2, 2e-9, 0.01)
    # Rising air cools, and the temperature is steady, so something heats it.
    close(found.Q1, 0.05 * 0.09 * GRAVITY / SPECIFIC_HEAT)
    replayed = found.qT[0] + 3600 * (found.Q2[0] + found.qT_forcing[1])
    close(replayed, found.qT[1])


@pytest.mark.parametrize("form", ["sigma", "hybrid", "field"])
def test_wind_along_pressure_surfaces_advects_nothing_on_levels_that_follow_terrain(form):
    grid = axes(np.arange(8), np.arange(8), times=2, levels=(0.9, 0.6, 0.3))
    ps = 1e5 - 1500 * grid.lon
    run = fill(grid, u=10, ps=ps, q=1e-7 * grid.level * ps)
    run.level.attrs = {}
    if form == "sigma":
        run.level.attrs["formula_terms"] = "sigma: level ps: ps"
    elif form == "hybrid":
        run = run.assign(hyam=0 * run.level, hybm=run.level + 0, P0=1e5).rename(ps="aps")
        run.level.attrs = {"formula_terms": "a: hyam b: hybm p0: P0 ps: aps", "units": "hPa"}
    else:
        run["pres"] = (run.level * run.ps).assign_attrs(units="Pa")
    with open_coarse_run([run], "aquaplanet", 2) as opened:
        np.testing.assert_allclose(opened.grid.b_mid, [0.3, 0.6, 0.9])
    found = coarse(run, "aquaplanet", 2)
    close(found.qT_forcing, 0, atol=1e-18)
    close(found.qT.isel(level=0), 3e-8 * found.PS)
    # With no height given, an isothermal column stands on a scale height of R T / g.
    before = found.sL - 6 * 3600 * found.sL_forcing
    close(before.isel(level=0), 280 * (1 - 287.04 / SPECIFIC_HEAT * np.log(0.3)))
