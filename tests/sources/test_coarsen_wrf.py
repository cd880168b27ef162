import numpy as np
import pytest
import xarray as xr

from fine_runs import close, coarse
from subgridbench import UserError, open_dataset
from subgridbench.physics.constants import DRY_GAS_CONSTANT, EARTH_RADIUS, GRAVITY
from subgridbench.sources.coarsen import coarsen

DX = 10_000.0
COS, SIN = np.cos(0.5), np.sin(0.5)


def wrf(shift=0):
    """13 x 12 points on the equator at the date line, with x turned 0.5 rad north of east."""
    sizes = {"Time": 2, "bottom_top": 3, "south_north": 12, "west_east": 13}
    run = xr.Dataset({"Times": ("Time", [b"2005-08-28_12:00:00", b"2005-08-28_15:00:00"])})

    def add(name, units, formula, stagger="", surface=False):
        shape = {d + "_stag" * (d == stagger): n + (d == stagger) for d, n in sizes.items()}
        t, k, j, i = np.meshgrid(
            *(np.arange(n) - 0.5 * d.endswith("_stag") for d, n in shape.items()), indexing="ij"
        )
        values = formula(k, j - 6, i - 6 + shift * t) + 0 * k
        run[name] = list(shape), values, {"units": units}
        if surface:
            run[name] = run[name].isel(bottom_top=0)

    degrees = np.rad2deg(DX / EARTH_RADIUS)
    add("XLAT", "degree_north", lambda k, j, i: degrees * (i * SIN + j * COS), surface=True)
    add("XLONG", "degree_east", lambda k, j, i: degrees * (i * COS - j * SIN) % 360 - 180, "", True)
    add("PSFC", "Pa", lambda k, j, i: 1e5, surface=True)
    add("PB", "Pa", lambda k, j, i: 9e4 - 2e4 * k)
    add("P", "Pa", lambda k, j, i: 500)
    add("T", "K", lambda k, j, i: 10 * k)
    add("QVAPOR", "kg kg-1", lambda k, j, i: 0.01)
    add("U", "m s-1", lambda k, j, i: 10 + i, "west_east")
    add("V", "m s-1", lambda k, j, i: 2 * j, "south_north")
    add("W", "m s-1", lambda k, j, i: 0.1 * i * (k + 1), "bottom_top")
    return run.assign_attrs(DX=DX, DY=DX)


@pytest.mark.parametrize("stated_angle", [False, True])
def test_staggered_turned_and_perturbed_fields_give_the_analytic_answer(stated_angle):
    run = wrf(shift=3)
    if stated_angle:
        run = run.assign(COSALPHA=COS + 0 * run.XLAT, SINALPHA=SIN + 0 * run.XLAT)
    found = coarse(run, "mesoscale-flux", 4)
    k = xr.DataArray([2, 1, 0], dims="level")
    pressure, vapour = 90500 - 2e4 * k, 0.01 / 1.01
    temperature = (300 + 10 * k) * (pressure / 1e5) ** (2 / 7)
    close(found["T"], temperature)
    close(found.Q, vapour)
    x, y = (np.deg2rad(a) * EARTH_RADIUS / DX for a in (found.longitude - 180, found.latitude))
    u, v = 10 + x * COS + y * SIN, 2 * (y * COS - x * SIN)
    close(found.U, u * COS - v * SIN, 0, 5e-3)
    close(found.V, u * SIN + v * COS, 0, 5e-3)
    close(found.dU_dx + found.dV_dy, 3 / DX, 1e-3)
    density = pressure / (DRY_GAS_CONSTANT * temperature * (1 + 0.6078 * vapour))
    along_x = -density * GRAVITY * 0.1 * (k + 1) * np.var([0, 1, 2, 3])
    close(found.OMEGAU_Flux, along_x * COS, 1e-3)
    close(found.OMEGAV_Flux, along_x * SIN, 1e-3)
    close(x[1] - x[0], 3 * COS, 1e-3)


def test_budgets_need_a_nest_that_stays_in_place():
    assert coarse(wrf(), "aquaplanet", 4).sizes["time"] == 1
    with pytest.raises(UserError, match="this nest moves"):
        coarse(wrf(shift=1), "aquaplanet", 4)


def test_files_may_come_in_any_order_but_not_repeat_or_mix_domains():
    run = wrf(shift=1)
    parts = [run.isel(Time=[1]), run.isel(Time=[0])]
    xr.testing.assert_identical(coarse(parts, "nonlocal", 3), coarse(run, "nonlocal", 3))
    with pytest.raises(UserError, match="2005-08-28T15:00:00 is in both"):
        coarse([run, parts[0]], "nonlocal", 3)
    with pytest.raises(UserError, match="not of one WRF domain"):
        coarse([parts[0], parts[1].assign_attrs(DX=3000.0)], "nonlocal", 3)
    with pytest.raises(UserError, match="lacks QVAPOR"):
        coarse([parts[0], parts[1].drop_vars("QVAPOR")], "nonlocal", 3)


def test_katrina_matches_block_means_taken_by_xarray(real_data, tmp_path):
    store = coarsen(real_data / "wrf", "mesoscale-flux", 5, tmp_path / "katrina.zarr")
    assert store.metadata.splits == ["test"]
    assert len(store.targets) == 4
    found = open_dataset(store).isel(time=3, level=-5)
    with xr.open_dataset(real_data / "wrf" / "wrfout_katrina.nc") as file:
        fine = file.isel(Time=3).load()
    level = fine.isel(bottom_top=4)
    pressure = (level.P + level.PB).values.astype(float)
    temperature = (level["T"].values + 300) * (pressure / 1e5) ** (2 / 7)
    q = (level.QVAPOR / (1 + level.QVAPOR)).values.astype(float)
    u = (level.U.values[:, 1:] + level.U.values[:, :-1]) / 2
    omega = -9.81 * pressure / (287 * temperature * (1 + 0.61 * q)) * fine.W.values[4:6].mean(0)

    def mean(values):
        parts = (values / fine.MAPFAC_M**2, 1 / fine.MAPFAC_M.astype(float) ** 2)
        total, weight = (
            a.coarsen(south_north=5, west_east=5, boundary="trim").sum() for a in parts
        )
        return (total / weight).values.ravel()

    np.testing.assert_allclose(found["T"], mean(temperature), rtol=1e-6)
    np.testing.assert_allclose(found.latitude, mean(fine.XLAT), atol=2e-3)
    for name, values in (("Q", q), ("U", u)):
        flux = mean(omega * values) - mean(omega) * mean(values)
        np.testing.assert_allclose(found[f"OMEGA{name}_Flux"], flux, atol=2e-3 * abs(flux).max())
    assert not store.split("test").continues.any()
