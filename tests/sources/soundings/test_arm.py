"""ARM's analyses and CAM's forcing files."""

import numpy as np
import pytest
import xarray as xr

import subgridbench
from sounding_files import (
    GROUND,
    PRESSURE,
    STEP,
    assert_same,
    forcing_file,
    plain_file,
    samples_of,
    scaled,
    source_of,
)
from subgridbench import open_dataset
from subgridbench.errors import UserError
from subgridbench.sources.prepare import import_data

pytestmark = pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
HOUR = 3600


def imported(dataset, folder, **options):
    dataset.to_netcdf(folder / "iop.nc")
    return import_data("arm", [folder / "iop.nc"], folder / "iop.zarr", overwrite=True, **options)


def relabelled(dataset, name, factor, units):
    return dataset.assign(
        {name: (dataset[name].dims, factor * dataset[name].values, units and {"units": units})}
    )


def timed(dataset, values, **attrs):
    return dataset.drop_vars(["tsec", "bdate"]).assign_coords(time=("time", values, attrs))


def hybrid(dataset, **more):
    """The same pressures, under a level coordinate that is only their value over 1000 hPa."""
    b = np.linspace(0.9, 0, len(PRESSURE))
    a = (PRESSURE - b * GROUND) / 1e5
    level = "lev", 1000 * (a + b), {"units": "hPa"}
    return dataset.assign(hyam=("lev", a), hybm=("lev", b), **more).assign_coords(lev=level)


DATES = np.datetime64("2008-03-21T00:00:00") + STEP * np.arange(17)


@pytest.mark.parametrize(
    ("pattern", "names", "first", "latitude"),
    [
        ("twp*", ("q1", "q2", "s_adv_h", "s_adv_v", "q_adv_h", "q_adv_v"), "2006-01-17T03", -12.43),
        (
            "sgp*",
            (
                *("Q1", "Q2", "Horizontal_s_Advec", "Vertical_s_Advec"),
                *("Horizontal_q_Advec", "Vertical_q_Advec"),
            ),
            "1997-06-18T23",
            36.61,
        ),
    ],
)
def test_real_files_give_their_own_q1_and_q2(real_data, tmp_path, pattern, names, first, latitude):
    (path,) = (real_data / "arm").glob(pattern)
    ours = open_dataset(import_data("arm", [path], tmp_path / "arm.zarr")).load().squeeze()
    assert ours.time.values[0] == np.datetime64(first)
    assert float(ours.latitude) == pytest.approx(latitude, abs=0.01)
    ours = ours.sel(level=slice(100, None)).astype("f8")
    with xr.open_dataset(path, decode_times=False) as file:
        own = file.squeeze().sel(lev=ours.level.values).isel(time=slice(1, -1))
        q1, q2, *terms = (own[name].values / HOUR for name in names)
        ratio = own["q" if "q" in own else "H2O_Mixing_Ratio"].values / 1000
    # Theirs is centred on a time, and ours spans a step: two of our changes make one of theirs.
    specific = (1 + ratio) ** -2
    for source, state, stated, advection in (
        ("Q1", "sL", q1, terms[0] + terms[1]),
        ("Q2", "qT", -specific * q2 * 1004.64 / 2.501e6, specific * (terms[2] + terms[3]) / 1000),
    ):
        change = (ours[source] + ours[f"{state}_forcing"]).values
        centred = (change[1:] + change[:-1]) / 2 - advection
        misfit = np.linalg.norm(centred - stated) / np.linalg.norm(stated)
        plain = (ours[source].values[1:] + ours[source].values[:-1]) / 2
        assert misfit < 0.002
        assert np.corrcoef(plain.ravel(), stated.ravel())[0, 1] > 0.97


def test_a_sample_is_the_state_after_its_forcing_and_the_rest_of_the_change():
    file = forcing_file().isel(lev=slice(None, None, -1))
    ours = samples_of(file)
    for state, target, own, advection in (
        ("sL", "Q1", file.s, file.divT + file.vertdivs),
        ("qT", "Q2", file.q, file.divq + file.vertdivq),
    ):
        forcing = (advection.values[1:] + advection.values[:-1]) / 2
        assert ours[state].values == pytest.approx(own.values[:-1] + STEP * forcing)
        change = np.diff(own, axis=0) / STEP
        assert ours[target].values == pytest.approx(change - forcing, abs=1e-15)


def test_s_is_built_hydrostatically_and_the_vertical_advection_of_t_is_never_used():
    file = plain_file()
    file["T"].values[:] = 250 + 0.1 * np.arange(17)[:, None]
    ours = samples_of(file).isel(time=0)
    static = 250 * (1 + 287.04 / 1004.64 * np.log(GROUND / PRESSURE[::-1]))
    assert (ours.sL - STEP * ours.sL_forcing).values == pytest.approx(static)
    assert abs(ours.Q1).max() < 1e-3


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.drop_vars(["vertdivs", "vertdivq"]),
        lambda d: d.isel(lev=[3, 0, 8, 1, 2, 7, 6, 4, 5], time=slice(None, None, -1)),
        lambda d: d.transpose("lev", "time").set_coords(["lat", "lon"]).expand_dims(["lon", "lat"]),
        lambda d: relabelled(relabelled(d, "q", 1e3, "g/kg"), "divq", 8.64e7, "g/kg/day"),
        lambda d: relabelled(relabelled(d, "s", 1004.64, "J/kg"), "omega", 36, "mb/hr"),
        lambda d: relabelled(d, "lhflx", 1, "W/m"),
        lambda d: relabelled(d, "lev", 1, "mb"),
        lambda d: relabelled(d, "lev", 0.01, None),
        lambda d: relabelled(d, "tsec", 1 / HOUR, "hours"),
        lambda d: relabelled(d, "lon", 1, "degrees_west"),
        lambda d: d.assign(bdate=80321),
        lambda d: timed(d, DATES.astype(str)),
        lambda d: timed(d, (80 + np.arange(17) / 8).astype("f4"), units="days since 2008-01-01"),
        lambda d: timed(d, 20080321 + np.arange(17) / 8, units="day as %Y%m%d.%f"),
        lambda d: hybrid(d, P0=1e5),
        lambda d: hybrid(d),
        lambda d: d.assign(divT3d=(d.divT + d.vertdivs).assign_attrs(units="K/s")).drop_vars(
            ["divT", "vertdivs"]
        ),
        lambda d: scaled(d, -1, "lhflx", "shflx"),
        lambda d: d.assign(shflx=(-d.shflx).assign_attrs(units="W/m2", positive="down")),
        lambda d: xr.concat(
            [d.isel(time=slice(9)), d.isel(time=slice(8, None))], "time", data_vars="all"
        ),
    ],
)
def test_other_forms_of_a_file_give_the_same_samples(change):
    assert_same(samples_of(change(forcing_file())), samples_of(forcing_file()))


def test_files_are_joined_by_their_own_base_dates_and_a_repeat_is_noted():
    whole = forcing_file()
    later = whole.isel(time=slice(8, None), lev=slice(None, None, -1))
    later = later.assign(bdate=20080322, tsec=later.tsec - 86400)
    parts = later, whole.isel(time=slice(9))
    assert_same(samples_of(*parts), samples_of(whole))
    assert "1 repeated times" in " ".join(source_of(*parts).description.notes)


def test_omega_on_the_edges_of_layers_is_moved_to_their_middles():
    edges = 1e5 - 1e4 * (np.arange(10) - 0.5)
    file = plain_file().assign_coords(lev=("lev", 1e5 - 1e4 * np.arange(9), {"units": "Pa"}))
    twin = file.assign(
        omega=(file.omega.dims, np.tile(-1e-6 * file.lev, (17, 1)), {"units": "Pa/s"})
    )
    file["omega"] = ("time", "ilev"), np.tile(-1e-6 * edges[::-1], (17, 1)), {"units": "Pa/s"}
    assert_same(samples_of(file.assign_coords(ilev=edges[::-1])), samples_of(twin))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop_vars("divq"), "no horizontal advection of humidity.*divq"),
        (lambda d: d.assign(bdate=56218), "bdate in iop.nc is 56218, which is not a date"),
        (
            lambda d: relabelled(d, "lev", 1, "Pa").assign_coords(lev=("lev", PRESSURE[::-1])),
            "upside down",
        ),
        (
            lambda d: hybrid(d).assign(
                hyam=("lev", hybrid(d).hyam.values[::-1]), hybm=("lev", hybrid(d).hybm.values[::-1])
            ),
            "other way from hyam",
        ),
        (lambda d: relabelled(d, "q", 1e3, "kg/kg"), "^q in iop.nc .* not the humidity"),
        (lambda d: relabelled(d, "q", 1, "g/kg"), "^q in iop.nc .* not the humidity"),
        (
            lambda d: d.assign(T=d["T"].copy(data=d["T"].values - 273)),
            "^T in iop.nc .* not the temp",
        ),
        (lambda d: relabelled(d, "Ps", 1, "hPa"), "^Ps in iop.nc .* not a surface pressure"),
        (lambda d: d.assign(lhflx=d.lhflx.assign_attrs(positive="down")), "lhflx .* declared"),
        (lambda d: d.isel(lev=slice(4, None)), "ends at 600 hPa"),
        (lambda d: d.isel(time=[0]), "two or more times"),
        (lambda d: d.assign(tsec=d.tsec.clip(max=15 * STEP)), "2008-03-22T21:00:00 is repeated"),
        (lambda d: d.assign(q=d.q.expand_dims(site=2)), "q in iop.nc has the shape"),
        (lambda d: d.assign(divT=d.divT.where(d.tsec % (2 * STEP) > 0)), "missing values in divT"),
    ],
)
def test_a_wrong_file_is_refused_by_the_name_of_its_wrong_variable(change, message):
    with pytest.raises(UserError, match=message):
        samples_of(change(plain_file()))


def test_fills_remove_a_level_or_the_samples_that_touch_them():
    file = forcing_file(8)
    file["q"][:, 0], file["divq"][:, -1], file["divT"][3, 2] = -9999, -999, -9999
    source = source_of(file)
    assert source.grid.levels == 7
    assert (np.diff(source.splits["test"].times).astype(int) // STEP).tolist() == [1, 3, 1, 1]
    assert "2 of 7 steps are left out" in source.description.notes[-1]


def test_levels_far_above_the_ground_do_not_take_the_mass_beneath_them():
    assert source_of(forcing_file()).grid.a_interface[-1] == GROUND
    assert source_of(forcing_file().isel(lev=slice(4, None))).grid.a_interface[-1] == 65000


def test_missing_insolation_is_computed():
    file = forcing_file()
    twin = samples_of(file).SOLIN.values
    gappy = file.assign(solin=file.solin.where(file.tsec != 2 * STEP))
    for changed in (file.drop_vars("solin"), scaled(file, np.nan, "solin"), gappy):
        assert samples_of(changed).SOLIN.values == pytest.approx(twin, abs=5)


def test_a_shortwave_flux_is_the_insolation_only_if_it_is_as_large():
    file = forcing_file()
    twin = samples_of(file).SOLIN.values
    named = file.rename(solin="TOA_SWdn").assign(lon=80.0)
    assert samples_of(scaled(named, 1.05, "TOA_SWdn")).SOLIN.values == pytest.approx(1.05 * twin)
    net = scaled(file.rename(solin="TOA_SWdn"), 0.8, "TOA_SWdn")
    assert samples_of(net).SOLIN.values == pytest.approx(twin, abs=5)


def test_times_that_are_not_utc_show_in_the_sun():
    local = forcing_file().assign(lon=0.0)
    assert "not in UTC" in source_of(local).description.warnings[0]
    with pytest.raises(UserError, match="insolation cannot be computed"):
        samples_of(scaled(local.rename(solin="sw_net_toa"), 0.7, "sw_net_toa"))


def test_like_moves_observations_to_a_models_levels_and_says_what_is_not_data(toy, tmp_path):
    dataset = forcing_file().isel(lev=slice(-1))
    store = imported(dataset, tmp_path, like=toy)
    ours = open_dataset(store).load().squeeze()
    assert ours.Q1.values[:, 0] == pytest.approx(toy.metadata.statistics["Q1"].mean[0])
    state = (ours.qT - STEP * ours.qT_forcing).values[0, 1:]
    pressure = ours.a_mid + ours.b_mid * GROUND
    between = np.interp(np.log(pressure[1:]), np.log(dataset.lev[::-1]), dataset.q[0, ::-1])
    assert state == pytest.approx(between, rel=1e-5)
    model = subgridbench.train("climatology", toy, out=tmp_path / "model")
    assert "is not data" in subgridbench.evaluate(model, store, only="offline").warnings[0]
    with pytest.raises(UserError, match=r"miss \d+% of the mass"):
        imported(dataset.isel(lev=[0, 1, 2]), tmp_path, like=toy)


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("H2O_Mixing_Ratio", {}),
        ("q", {"long_name": "W.V. Mixing Ratio"}),
        ("q", {"standard_name": "humidity_mixing_ratio"}),
    ],
)
def test_a_mixing_ratio_and_its_advection_become_specific_humidity(name, attrs):
    twin = forcing_file().drop_vars("Q2")
    file = scaled(twin, 1 / (1 - twin.q.values) ** 2, "divq", "vertdivq")
    file = scaled(file, 1 / (1 - twin.q.values), "q")
    file.q.attrs.update(attrs)
    assert_same(samples_of(file.rename(q=name)), samples_of(twin))


def test_an_offset_counts_from_the_hour_that_its_units_give():
    twin = forcing_file()
    later = ("time", twin.tsec.values / 3600 - 6, {"units": "hours since 2008-03-21 06"})
    base = ((), 0, {"units": "days since 2008-03-21"})
    assert_same(samples_of(twin.assign(tsec=later)), samples_of(twin))
    file = twin.drop_vars(["tsec", "bdate"]).assign(base_time=base, time_offset=twin.tsec)
    assert_same(samples_of(file), samples_of(twin))


def test_a_surface_flux_under_an_unknown_name_is_named():
    file = forcing_file().rename(lhflx="E")
    file.E.attrs["long_name"] = "Surface latent heat flux"
    assert "E looks like LHF" in source_of(file).description.warnings[0]
