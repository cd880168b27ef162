"""`coarsen` from files to a store: sameness, splits, subsets and refusals."""

import tempfile
import tracemalloc
from functools import cache
from pathlib import Path

import dask
import numpy as np
import pytest
import typer
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from fine_runs import axes, close, coarse, fill, globe, weather
from subgridbench import UserError, open_dataset
from subgridbench.cli.coarsen import coarsen as command
from subgridbench.sources.coarsen import averages, coarsen
from subgridbench.sources.coarsen.splits import cut_times

TASKS = ["mesoscale-flux", "aquaplanet", "nonlocal"]
DAY = 86400
RUN = weather(globe(20, times=3, levels=(300.0, 600.0, 900.0)))


def patch(**options):
    return weather(axes(np.arange(8), np.arange(8), **options))


def scaled(run, name, factor, units, offset=0.0):
    return run.assign({name: (run[name] * factor + offset).assign_attrs(units=units)})


CHANGES = {
    "g/kg": lambda run: scaled(run, "q", 1000, "g/kg"),
    "Celsius": lambda run: scaled(run, "T", 1, "degC", -273.15),
    "hPa per hour": lambda run: scaled(scaled(run, "omega", 36, "hPa/hour"), "ps", 0.01, "mb"),
    "geopotential": lambda run: scaled(run, "z", 9.80616, "m**2 s**-2"),
    "levels in Pa": lambda run: scaled(run, "level", 100, "Pa"),
    "north first": lambda run: run.isel(lat=slice(None, None, -1)),
    "bottom first": lambda run: run.isel(level=slice(None, None, -1)),
    "times unsorted": lambda run: run.isel(time=[2, 0, 1]),
    "transposed": lambda run: run.transpose("lon", "level", "lat", "time"),
    "from -180": lambda run: run.assign_coords(lon=(run.lon + 180) % 360 - 180).sortby("lon"),
    "first longitude twice": lambda run: run.isel(lon=[*range(run.sizes["lon"]), 0]),
    "a member axis": lambda run: run.expand_dims("member"),
    "standard names": lambda run: run.assign(
        u=run.u.assign_attrs(standard_name="eastward_wind")
    ).rename(u="var131"),
}
DIVISIONS = {
    "one": lambda run: [run],
    "by variable": lambda run: [run[[name]] for name in run.data_vars],
    "by time": lambda run: [run.isel(time=[0, 2]), run.isel(time=1)],
    "by level": lambda run: [
        run[["ps"]],
        *(run.drop_vars("ps").isel(level=level) for level in (1, [0, 2])),
    ],
}


@cache
def reference(task):
    return coarse(RUN, task, 2)


def same(found, task):
    assert set(found.variables) == set(reference(task).variables)
    for name, values in reference(task).variables.items():
        close(found[name], reference(task)[name], 0, 1e-9 * float(abs(values * 1.0).max()))


@pytest.mark.parametrize("change", CHANGES)
def test_each_other_form_of_a_run_gives_the_same_values(change):
    same(coarse(CHANGES[change](RUN), "aquaplanet", 2), "aquaplanet")


@settings(max_examples=10)
@given(
    st.sampled_from(TASKS),
    st.lists(st.sampled_from(list(CHANGES)), unique=True),
    st.sampled_from(list(DIVISIONS)),
)
def test_any_mix_of_forms_and_files_gives_the_same_values(task, changes, division):
    run = RUN
    for change in changes:
        run = CHANGES[change](run)
    with tempfile.TemporaryDirectory() as folder:
        for number, part in enumerate(DIVISIONS[division](run)):
            part.to_netcdf(Path(folder, f"{9 - number}.nc"))
        same(coarse(folder, task, 2), task)


@pytest.mark.parametrize("division", DIVISIONS)
def test_each_file_may_have_an_order_of_its_own(division):
    first, *rest = DIVISIONS[division](RUN)
    turned = CHANGES["from -180"](CHANGES["north first"](first))
    same(coarse([*rest, turned], "nonlocal", 2), "nonlocal")


def test_taking_one_level_at_a_time_changes_nothing(monkeypatch):
    expected = reference("nonlocal")
    monkeypatch.setattr(averages, "VALUES_PER_TASK", 1)
    xr.testing.assert_identical(coarse(RUN, "nonlocal", 2), expected)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr_and_netcdf_give_one_fingerprint_in_their_own_calendar(tmp_path):
    time = ("time", [0, 0.25, 0.5], {"units": "days since 0001-02-30", "calendar": "360_day"})
    RUN.assign_coords(time=time).to_zarr(tmp_path / "a.zarr")
    CHANGES["from -180"](RUN).assign_coords(time=time).to_netcdf(tmp_path / "b.nc")
    one, other = (
        coarsen(tmp_path / name, "aquaplanet", 2, tmp_path / f"from-{name}.zarr")
        for name in ("a.zarr", "b.nc")
    )
    assert one.metadata.fingerprint == other.metadata.fingerprint
    assert one.info()["splits"]["test"]["last"] == "0001-02-30T06:00:00"


def units(name, text):
    return lambda run: run.assign({name: run[name].assign_attrs(units=text)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda run: run.drop_vars("omega"), "no target of mesoscale-flux: it has no omega"),
        (units("q", "blorps"), "q in the dataset has units 'blorps'"),
        (lambda run: run.assign(u=run.u.drop_attrs(deep=False)), "u in the dataset has no units"),
        (lambda run: scaled(run, "q", 1000, "kg kg-1"), "Q is .* outside the plausible"),
        (units("level", "Pa"), "level in the dataset reaches 900 Pa"),
        (units("level", "m"), "pressure of the levels of u .* is unknown"),
        (
            lambda run: [run.drop_vars("v"), run[["v"]].isel(time=[0, 2])],
            r"v \(v\) is missing at 2000-01-01T06:00:00",
        ),
        (
            lambda run: [run.drop_vars("q"), run[["q"]].isel(level=0)],
            "missing on 2 of the 3 levels",
        ),
        (lambda run: [run, run.isel(time=[1])], "at 2000-01-01T06:00:00 is given more than once"),
        (
            lambda run: [run.drop_vars("v"), run[["v"]].assign_coords(lon=run.lon + 1)],
            "not on the horizontal grid",
        ),
        (lambda run: run.assign(T=run["T"].where(run.lat != 10)), "temperature has missing values"),
        (lambda run: run.assign(u=run.u.expand_dims(member=2)), "u in the dataset has the shape"),
        (lambda run: run.assign_coords(time=[0, 1, 2]), "has no dates"),
        (lambda run: run.drop_vars(["lat", "lon"]), "no latitude and longitude"),
        (lambda run: run.stack(cell=["lat", "lon"]).reset_index("cell"), "no areas"),
        (lambda run: run.isel(lat=[0, 1, 2]), "leaves 1 x 9 blocks"),
        (lambda run: "nowhere.nc", "nowhere.nc does not exist"),
        (lambda run: __file__, "cannot be opened as netCDF"),
    ],
)
def test_a_fault_in_the_source_is_named_and_nothing_is_written(spoil, message, tmp_path):
    with pytest.raises(UserError, match=message):
        coarsen(spoil(RUN), "mesoscale-flux", 2, tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "climsim"}, "not made by coarse-graining"),
        ({"factor": 1}, "2 or more"),
        ({"variables": {"temprature": "T"}}, "Did you mean 'temperature'"),
        ({"variables": {"temperature": "TT"}}, "Unknown variable 'TT'"),
        ({"region": (1, 2, 3, 4)}, "No block lies in the region"),
        ({"sources": "out.zarr", "overwrite": True}, "would replace the source"),
    ],
)
def test_a_bad_option_is_named(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=message):
        coarsen(**{"sources": RUN, "task": "nonlocal", "factor": 2, "out": "out.zarr"} | options)


def test_a_gap_is_named_and_no_tendency_crosses_it(tmp_path):
    store = coarsen(patch(times=7).drop_isel(time=3), "aquaplanet", 2, tmp_path / "out.zarr")
    assert (np.diff(store.split("test").seconds) // 3600).tolist() == [6, 18, 6]
    assert any("2000-01-01T12:00:00 to 2000-01-02T00:00:00" in n for n in store.metadata.notes)


@pytest.mark.parametrize(("task", "counts"), [(TASKS[0], [40, 5, 5]), (TASKS[2], [25, 5, 20])])
def test_splits_in_time_have_the_papers_shares(task, counts, tmp_path):
    store = coarsen(patch(times=52, hours=24, levels=[500]), task, 2, tmp_path / "out.zarr")
    train, val, test = (store.split(name).seconds for name in ("train", "val", "test"))
    assert [len(train), len(val), len(test)] == counts
    assert val[0] - train[-1] == test[0] - val[-1] == 2 * DAY


@given(st.lists(st.integers(1, 30), min_size=1, max_size=300), st.sampled_from([0, 3600]))
def test_splits_of_any_times_are_two_days_apart(hours, span):
    seconds = 3600 * np.cumsum(hours)
    cut = cut_times(seconds, {"train": 0.5, "val": 0.1, "test": 0.4}, span)
    if cut is None:
        assert len(seconds) < 40 + 2 * 49
    else:
        assert min(map(len, cut.values())) >= 4
        assert cut["val"][0] - cut["train"][-1] >= 2 * DAY + span
        assert cut["test"][0] - cut["val"][-1] >= 2 * DAY + span


def test_aquaplanet_trains_on_the_east_half_and_tests_on_the_west(tmp_path):
    run = weather(axes(np.arange(4), np.arange(-4, 4), times=30, hours=24))
    store = coarsen(run, "aquaplanet", 2, tmp_path / "out.zarr")
    train, val, test = (open_dataset(store, name) for name in ("train", "val", "test"))
    assert set(train.longitude.values) == set(val.longitude.values) == {0.5, 2.5}
    assert set(test.longitude.values) == {356.5, 358.5}
    assert val.time[0] - train.time[-1] == np.timedelta64(3, "D")


@pytest.mark.parametrize("task", [TASKS[0], TASKS[2]])
def test_a_region_holds_the_values_of_the_whole_and_ignores_holes_outside(task, tmp_path):
    run = weather(globe(10))
    holed = run.assign(u=run.u.where(run.lon != 180))
    part = open_dataset(coarsen(holed, task, 2, tmp_path / "a.zarr", region=(0, 40, -20, 30)))
    scored = part.isel(column=part.scored.values) if "scored" in part else part
    assert sorted(scored.longitude.values) == [5, 5, 25, 25, 345, 345]
    whole = coarse(run, task, 2).sel(column=part.column)
    for name in set(whole.data_vars) - {"neighbours", "scored"}:
        np.testing.assert_allclose(part[name], whole[name], rtol=1e-6)


def test_like_moves_to_its_levels_and_lends_its_statistics(tmp_path):
    model = coarsen(patch(levels=(400, 700)), "mesoscale-flux", 2, tmp_path / "model.zarr")
    grid = axes(np.arange(8), np.arange(8), times=60, hours=24, levels=(300, 500, 900))
    run = fill(grid, T=200 + 10 * np.log(grid.level))
    store = coarsen(run, "mesoscale-flux", 2, tmp_path / "out.zarr", like=model)
    assert store.metadata.splits == ["test"]
    assert store.metadata.statistics["T"] == model.metadata.statistics["T"]
    np.testing.assert_allclose(open_dataset(store)["T"][0, 0], 200 + 10 * np.log([400, 700]))
    with pytest.raises(UserError, match="Give a source that covers them"):
        coarsen(patch(levels=(800, 900)), "mesoscale-flux", 2, tmp_path / "b.zarr", like=model)


def test_like_warns_of_training_times_on_another_grid(tmp_path):
    run = fill(axes(np.arange(8), np.arange(8), times=60, hours=24))
    model = coarsen(run, "mesoscale-flux", 2, tmp_path / "model.zarr")
    again = coarsen(run, "mesoscale-flux", 4, tmp_path / "again.zarr", like=model)
    seen = sum(len(model.split(name).seconds) for name in ("train", "val"))
    assert any(
        text.startswith(f"{seen} of these 60 times have the date and place")
        for text in again.metadata.warnings
    )


def test_the_command_names_variables_and_says_what_the_store_lacks(tmp_path):
    patch().rename(T="TT").to_netcdf(tmp_path / "run.nc")
    app = typer.Typer()
    app.command()(command)
    options = "--task mesoscale-flux --factor 2 --variable temperature=TT --variable humidity="
    paths = [str(tmp_path / "run.nc"), "--out", str(tmp_path / "out.zarr")]
    text = CliRunner().invoke(app, [*paths, *options.split()], catch_exceptions=False).stdout
    assert "targets: OMEGAT_Flux, OMEGAU_Flux, OMEGAV_Flux\n" in text
    assert "without Q, OMEGAQ_Flux, LANDFRAC: the source has no humidity, land_fraction" in text
    assert "Test only" in text


def test_memory_does_not_grow_with_the_number_of_times(tmp_path):
    def peak(times):
        path = tmp_path / f"{times}.nc"
        grid = axes(np.arange(144) / 2, np.arange(144) / 2, times=times, hours=1, levels=[500])
        fill(grid)[["u", "omega"]].astype("float32").to_netcdf(path)
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            coarsen(path, "mesoscale-flux", 3, tmp_path / f"{times}.zarr")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)  # imports and caches
    assert peak(20) < 1.3 * peak(2)


def test_era5_matches_block_means_taken_by_xarray(real_data, tmp_path):
    files = sorted((real_data / "era5").glob("*0[12].nc"))
    store = coarsen(files, "mesoscale-flux", 4, tmp_path / "era5.zarr")
    assert store.targets == ["OMEGAQ_Flux", "OMEGAU_Flux", "OMEGAV_Flux"]
    assert (store.metadata.splits, store.metadata.regimes) == (["test"], {})
    assert store.grid.a_mid == (82500,)
    fine = xr.combine_by_coords(list(map(xr.load_dataset, files)), combine_attrs="drop")
    fine = fine.sortby("latitude")
    weight = np.cos(np.deg2rad(fine.latitude.astype(float))) * xr.ones_like(fine.w)

    def mean(values):
        parts = (values * weight, weight)
        total, area = (a.coarsen(latitude=4, longitude=4, boundary="trim").sum() for a in parts)
        return (total / area).values

    found = open_dataset(store).isel(level=0)
    flux = mean(fine.w * fine.q) - mean(fine.w) * mean(fine.q)
    np.testing.assert_allclose(found.OMEGAQ_Flux, flux.reshape(8, -1), rtol=1e-5, atol=1e-12)
    north = np.gradient(mean(fine.v), axis=1) / 111.2e3
    np.testing.assert_allclose(found.dV_dy, north.reshape(8, -1), rtol=2e-3, atol=1e-10)
