"""The conventions of real models: each gives the values of a plain twin, or a refusal."""

import sys
import zipfile

import numpy as np
import pytest
import xarray as xr

from fine_runs import axes, coarse, weather
from subgridbench import UserError
from subgridbench.physics.constants import EARTH_RADIUS
from subgridbench.sources.coarsen import open_coarse_run

A, B = np.array([0.15, 0.24, 0.2, 0.08, 0]), np.array([0, 0.08, 0.37, 0.72, 1])
A_MID, B_MID = (A[1:] + A[:-1]) / 2, (B[1:] + B[:-1]) / 2
BACK = slice(None, None, -1)


def plain(levels=(250.0, 500.0, 700.0, 925.0)):
    run = weather(axes(np.arange(4), np.arange(4), times=3, hours=1, levels=levels))
    run["T"].values += (run.level.values[:, None, None] - 850) / 10
    run["ps"].values -= 5000 * np.arange(4)
    return run


def hybrid():
    run = plain(1000 * (A_MID + B_MID)).assign(P0=((), 1e5, {"units": "Pa"}))
    run.level.attrs["formula_terms"] = "a: hyam b: hybm p0: P0 ps: ps"
    coefficients = {"hyam": A_MID, "hybm": B_MID, "hyai": A, "hybi": B}
    return run.assign({n: ("level" if n[3] == "m" else "ilev", v) for n, v in coefficients.items()})


PLAIN, HYBRID = plain(), hybrid()


def result(run, task="mesoscale-flux", **options):
    with open_coarse_run([run], task, 2, **options) as opened:
        return opened.read(opened.seconds, np.ones(len(opened.blocks), bool)), opened


def assert_same(run, twin, task="mesoscale-flux", rtol=1e-9, pascals=1e-3, **options):
    (found, one), (expected, other) = result(run, task, **options), result(twin, task)
    assert one.seconds.tolist() == other.seconds.tolist()
    for surface in (1e5, 7e4):
        levels = (np.array(r.grid.a_mid) + surface * np.array(r.grid.b_mid) for r in (one, other))
        np.testing.assert_allclose(*levels, atol=pascals)
    assert set(found.data_vars) == set(expected.data_vars)
    for name, values in expected.data_vars.items():
        size = float(abs(1.0 * values).max())
        np.testing.assert_allclose(found[name], values, 0, rtol * size, err_msg=name)


def labelled(run, name, values=None, **attrs):
    """With other attributes, and perhaps other values, for one variable."""
    variable = run[name].dims, run[name].values if values is None else values, attrs
    return (
        run.assign_coords({name: variable}) if name in run.coords else run.assign({name: variable})
    )


def as_cdo(numbers=True):
    """The coefficients lie on dimensions of their own, so tools leave them as they are."""
    run = HYBRID.assign(hyam=("nhym", 1e5 * A_MID, {"units": "Pa"}), hybm=("nhym", B_MID))
    run = run.assign(hyai=("nhyi", 1e5 * A, {"units": "Pa"}), hybi=("nhyi", B)).drop_vars("P0")
    values, units = (1.0 + np.arange(4), "level") if numbers else (None, "hPa")
    return labelled(run, "level", values, units=units, formula_terms="ap: hyam b: hybm ps: ps")


def as_fv3():
    run = HYBRID.drop_vars(["hyam", "hybm", "hyai", "hybi", "P0"])
    return labelled(run, "level", units="mb", long_name="ref full pressure level")


FV3 = as_fv3().assign(pk=("phalf", 1e5 * A, {"units": "pascal"}), bk=("phalf", B))
ON_HYBRID_LEVELS = {
    "joined along time": xr.concat([HYBRID.isel(time=[n]) for n in range(3)], "time", "all"),
    "no P0": HYBRID.drop_vars("P0"),
    "no P0 or formula": labelled(HYBRID.drop_vars("P0"), "level", units="mb"),
    "P0 in hPa": HYBRID.assign(P0=((), 1e3, {"units": "hPa"})),
    "FV3": FV3,
    "FV3, reversed": FV3.isel(level=BACK),
    "UFS": as_fv3().assign_attrs(ak=1e5 * A, bk=B),
    "CDO": as_cdo(),
    "CDO, reversed": as_cdo().isel(level=BACK),
    "pressure labels, reversed": as_cdo(numbers=False).isel(level=BACK),
    "only the coefficients reversed": HYBRID.assign(
        hyam=("level", A_MID[BACK]), hybm=("level", B_MID[BACK])
    ),
}


@pytest.mark.parametrize("form", ON_HYBRID_LEVELS)
def test_hybrid_levels_are_found_in_each_form(form):
    assert_same(ON_HYBRID_LEVELS[form], HYBRID)
    assert result(ON_HYBRID_LEVELS[form])[1].grid.b_interface == pytest.approx(B)


@pytest.mark.parametrize("levels", [[2, 3], [0, 2], [3, 1, 0]])
@pytest.mark.parametrize("run", [HYBRID, FV3, as_cdo()], ids=["CAM", "FV3", "CDO"])
def test_a_subset_of_levels_keeps_its_own_coefficients(run, levels):
    grid = result(run.isel(level=levels))[1].grid
    assert grid.a_mid == pytest.approx(1e5 * A_MID[sorted(levels)])
    assert grid.b_mid == pytest.approx(B_MID[sorted(levels)])


def test_a_field_of_pressure_overrules_a_reference_coordinate():
    run = labelled(as_fv3(), "level", units="hPa")
    pressure = (HYBRID.hyam * 1e5 + HYBRID.hybm * HYBRID.ps).transpose(*run.u.dims)
    assert_same(run.assign(p=(run.u.dims, pressure.values, {"units": "Pa"})), HYBRID, pascals=200)


CLOUDY = PLAIN.assign(qc=PLAIN.q.copy(data=PLAIN.q.values / 20))
ON_PRESSURE_LEVELS = {
    "levels without units": labelled(CLOUDY, "level"),
    "Hectopascal(hPa)": labelled(CLOUDY, "level", units="Hectopascal(hPa)"),
    "Pascals/sec": labelled(CLOUDY, "omega", units="Pascals/sec"),
    "ECMWF's w": CLOUDY.rename(omega="w"),
    "placeholder": labelled(CLOUDY, "qc", units="kg/kg", standard_name="unknown"),
    "own name": labelled(CLOUDY, "qc", units="kg/kg", standard_name="qc"),
    "stamps": CLOUDY.drop_vars("time").assign(
        xtime=("time", [b"2000-01-01_0%d:00:00  " % hour for hour in range(3)])
    ),
    "ICON's dates": labelled(
        CLOUDY, "time", 20000101 + np.arange(3) / 24, units="day as %Y%m%d.%f"
    ),
    "float32 days": labelled(
        CLOUDY, "time", np.float32(36524 + np.arange(3) / 24), units="days since 1900-01-01"
    ),
    "leftover coefficients": CLOUDY.assign(hyam=("nhym", A), hybm=("nhym", B)),
}


@pytest.mark.parametrize("form", ON_PRESSURE_LEVELS)
def test_names_units_and_times_are_read_in_each_form(form):
    assert_same(ON_PRESSURE_LEVELS[form], CLOUDY, "aquaplanet")


def with_w(values, dim):
    return HYBRID.drop_vars("omega").assign(
        w=(("time", dim, "lat", "lon"), values, {"units": "m/s"})
    )


W = np.random.default_rng(1).normal(size=(3, 5, 4, 4))


@pytest.mark.parametrize("order", [slice(None), BACK])
def test_w_on_interfaces_is_brought_to_the_levels(order):
    run = with_w(W, "ilev").assign_coords(ilev=("ilev", 1000 * (A + B), {"units": "hPa"}))
    assert_same(run.isel(ilev=order), with_w((W[:, 1:] + W[:, :-1]) / 2, "level"))


def test_w_that_is_counted_downward_is_reversed():
    run = labelled(with_w(-W[:, 1:], "level"), "w", units="m/s", positive="down")
    assert_same(run, with_w(W[:, 1:], "level"))


def with_fluxes(sign, names=("hfls", "hfss"), **attrs):
    fluxes = (sign * mean + 0 * PLAIN.ps.values for mean in (120, 15))
    attrs["units"] = "W m-2"
    return PLAIN.assign({n: (PLAIN.ps.dims, x, attrs) for n, x in zip(names, fluxes, strict=True)})


NAMED = {"latent_heat_flux": "a", "sensible_heat_flux": "b"}


@pytest.mark.parametrize(
    ("run", "variables"),
    [
        (with_fluxes(-1), {}),
        (with_fluxes(-1, positive="down"), {}),
        (with_fluxes(-1, ("lhfl_s", "shfl_s")), {}),
        (with_fluxes(-1, "ab"), NAMED),
        (with_fluxes(-1, "ab", long_name="downward heat flux"), NAMED),
        (with_fluxes(-1, "ab", positive="up"), {key: f"-{name}" for key, name in NAMED.items()}),
        (with_fluxes(1, "ab"), NAMED),
    ],
)
def test_surface_fluxes_are_stored_upward(run, variables):
    found = result(run, "aquaplanet", variables=variables)[0]
    assert (float(found.LHF.mean()), float(found.SHF.mean())) == pytest.approx((120, 15))


def on_turned_grid(degrees, **attrs):
    """A grid on the equator whose x axis is turned anticlockwise, with winds along it or not."""
    y, x = np.mgrid[:4, :4] / 100
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    run = PLAIN.rename(lat="y", lon="x").drop_vars(["y", "x"])
    run = run.assign_coords(
        lat=(("y", "x"), x * sin + y * cos), lon=(("y", "x"), x * cos - y * sin)
    )
    if not attrs:
        return run
    u, v = run.u.values, run.v.values
    for name, values, axis in (("u", u * cos + v * sin, "x"), ("v", v * cos - u * sin, "y")):
        own = {key: value.format(axis) for key, value in attrs.items()}
        run = labelled(run, name, values, units="m/s", **own)
    return run


@pytest.mark.parametrize("attrs", [{"standard_name": "{}_wind"}, {"GRIB_uvRelativeToGrid": "1"}])
@pytest.mark.parametrize(
    "save", [lambda run: run, lambda run: run.transpose(..., "x", "y").isel(y=BACK)]
)
def test_winds_along_a_grid_are_turned_to_east_and_north(attrs, save):
    assert_same(save(on_turned_grid(30, **attrs)), on_turned_grid(30), rtol=1e-5)


def test_winds_that_may_lie_along_a_turned_grid_give_a_warning():
    assert "turned by up to 30 degrees" in result(on_turned_grid(30))[1].run.warnings[0]


def test_x_and_y_alone_make_a_plane():
    metres = 3000.0 * np.arange(4)
    run = PLAIN.rename(lat="y", lon="x")
    run = labelled(labelled(run, "x", metres, units="m"), "y", metres / 1000, units="km")
    run["T"].values[:] = 280 + 1e-4 * metres - 2e-4 * metres[:, None]
    found = result(run)[0]
    np.testing.assert_allclose([found.dT_dx.max(), found.dT_dy.min()], [1e-4, -2e-4])
    np.testing.assert_allclose(found.area, 6000**2)
    np.testing.assert_allclose(abs(found.latitude), np.rad2deg(3000 / EARTH_RADIUS))


UPSIDE_DOWN = HYBRID.assign({n: HYBRID[n].copy(data=HYBRID[n].values[:, BACK]) for n in "Tqz"})


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (as_fv3(), "level in the dataset are hybrid levels.* lacks the hybrid coefficients"),
        (HYBRID.drop_vars("ps"), "no surface pressure"),
        (UPSIDE_DOWN, "is upside down"),
        (HYBRID.assign(hybm=HYBRID.hybm * xr.DataArray([1, 1, 0.9], dims="time")), "changes with"),
        (with_w(W[:, :3], "half"), "w in the dataset is on other levels"),
        (with_fluxes(-1, positive="up"), "hfls in the dataset is declared positive upward"),
        (with_fluxes(1, positive="down"), "hfls in the dataset is declared positive downward"),
        (with_fluxes(-1).drop_vars("hfls"), "sign of hfss in the dataset is unclear"),
        (labelled(with_fluxes(1), "hfls", units="J m-2"), "hfls in the dataset is accumulated"),
        (on_turned_grid(30, standard_name="{}_wind").drop_vars("v"), "both u and v are needed"),
    ],
)
def test_metadata_that_the_values_contradict_is_refused(run, message):
    with pytest.raises(UserError, match=message):
        result(run, "aquaplanet")


def test_a_zip_of_several_files_is_read_under_any_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.nc", "w") as archive:
        for name, part in (("upper.nc", PLAIN.drop_vars("ps")), ("surface.nc", PLAIN[["ps"]])):
            part.to_netcdf(tmp_path / name)
            archive.write(tmp_path / name, f"data/{name}")
    assert_same(tmp_path / "download.nc", PLAIN)


@pytest.mark.parametrize(
    ("content", "cause"), [(b"\x1f\x8b\x08", "gzip"), (b"\n<!DOCTYPE html>", "web page")]
)
def test_another_kind_of_file_under_the_name_is_identified(tmp_path, content, cause):
    (tmp_path / "run.nc").write_bytes(content)
    with pytest.raises(UserError, match=cause):
        result(tmp_path / "run.nc")


def test_a_usual_name_with_another_standard_name_is_passed_over_with_a_warning():
    run = labelled(CLOUDY, "qc", units="1", standard_name="cloud_area_fraction")
    assert "--variable cloud_liquid=qc" in result(run, "aquaplanet")[1].run.warnings[0]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zeros_in_a_zarr_store_are_read_and_a_deleted_chunk_is_not(tmp_path, zarr_format):
    run = CLOUDY.assign(v=CLOUDY.v.copy(data=0 * CLOUDY.v.values))
    run.to_zarr(tmp_path / "run", zarr_format=zarr_format, consolidated=False)
    assert_same(tmp_path / "run", run, "aquaplanet")
    next(path for path in (tmp_path / "run" / "qc").rglob("*0") if path.is_file()).unlink()
    with pytest.raises(UserError, match=r"chunk .*qc.* is missing"):
        coarse(tmp_path / "run", "aquaplanet", 2)


def write_grib(path, run, on_hybrid_levels):
    """GRIB 2, as ECMWF writes it, with a wind at 10 m that must not be taken for a level."""
    eccodes = pytest.importorskip("eccodes")
    grid = {"Ni": 4, "Nj": 4, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    for end, (north, east) in (("First", (3, 0)), ("Last", (0, 3))):
        grid[f"latitudeOf{end}GridPointInDegrees"] = north
        grid[f"longitudeOf{end}GridPointInDegrees"] = east
    kind = "hybrid" if on_hybrid_levels else "isobaricInhPa"
    levels = range(1, 5) if on_hybrid_levels else run.level.values.astype(int).tolist()
    messages = [("sp", {}, run.ps), ("10u", {}, run.u[:, 0])] + [
        (short, {"typeOfLevel": kind, "level": level}, run[name][:, row])
        for name, short in {"u": "u", "v": "v", "omega": "w", "T": "t", "q": "q"}.items()
        for row, level in enumerate(levels)
    ]
    with path.open("wb") as file:
        for short, level, values in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = grid | {"dataDate": 20000101, "dataTime": 0, **level, "shortName": short}
            for key, value in (keys | {"bitsPerValue": 24}).items():
                eccodes.codes_set(message, key, value)
            if level and on_hybrid_levels:
                eccodes.codes_set(message, "PVPresent", 1)
                eccodes.codes_set_array(message, "pv", np.r_[1e5 * A, B])
            for hour in range(values.sizes["time"]):
                eccodes.codes_set(message, "step", hour)
                eccodes.codes_set_values(message, values[hour].values[BACK].ravel())
                eccodes.codes_write(message, file)
            eccodes.codes_release(message)


@pytest.mark.parametrize("twin", [PLAIN, HYBRID], ids=["pressure", "hybrid"])
def test_grib_is_read_and_leaves_no_index_behind(tmp_path, twin):
    (tmp_path / "in").mkdir()
    twin = twin.isel(time=[0, 1] if twin is PLAIN else [0])
    write_grib(tmp_path / "in" / "era5.nc", twin, "hyam" in twin)
    assert_same(tmp_path / "in", twin, rtol=1e-4, pascals=0.1)
    assert [path.name for path in (tmp_path / "in").iterdir()] == ["era5.nc"]


def test_grib_without_its_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    (tmp_path / "run.grb").write_bytes(b"GRIB\0\0\0\2")
    with pytest.raises(UserError, match=r"run.grb is a GRIB file.*subgridbench\[grib\]"):
        result(tmp_path / "run.grb")
