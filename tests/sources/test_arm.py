"""Observed column budgets."""

import numpy as np
import pytest
import xarray as xr

import subgridbench
from subgridbench import open_dataset
from subgridbench.errors import UserError
from subgridbench.sources.prepare import import_data

pytestmark = pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
HOUR = 3600


def forcing_file(**changes):
    """CAM's names. The state is steady, so each source is minus its advection."""
    level = np.array([1e5, 8e4, 5e4, 2e4])
    profiles = {
        "T": (np.full(4, 250.0), "K"),
        "q": (level * 1e-7, "kg/kg"),
        "omega": (np.full(4, -0.1), "Pa/s"),
        "divT": (np.full(4, 2e-5), "K/s"),
        "vertdivT": (np.full(4, 1.0), "K/s"),
        "divq": (np.full(4, 1e-8), "kg/kg/s"),
    }
    dims = ("time", "lev", "lat", "lon")
    variables = {
        name: (dims, np.tile(values[:, None, None], (8, 1, 1, 1)), {"units": units})
        for name, (values, units) in profiles.items()
    } | {
        name: (("time", "lat", "lon"), np.full((8, 1, 1), value), {"units": units})
        for name, value, units in (
            ("Ps", 1e5, "Pa"),
            ("shflx", 9.0, "W/m2"),
            ("lhflx", 90.0, "W/m2"),
            ("solin", 400.0, "W/m2"),
        )
    }
    variables |= {"bdate": 970618, "tsec": ("time", 1200 * np.arange(8))}
    axes = {"lev": ("lev", level, {"units": "Pa"}), "lat": [36.6], "lon": [262.5]}
    return xr.Dataset(variables | changes, axes)


def imported(dataset, folder, **options):
    dataset.to_netcdf(folder / "iop.nc")
    return import_data("arm", [folder / "iop.nc"], folder / "iop.zarr", overwrite=True, **options)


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
    # Theirs is centred on a time, and ours spans a step: two of our changes make one of theirs.
    for source, state, stated, advection in (
        ("Q1", "sL", q1, terms[0] + terms[1]),
        ("Q2", "qT", -q2 * 1004.64 / 2.501e6, (terms[2] + terms[3]) / 1000),
    ):
        change = (ours[source] + ours[f"{state}_forcing"]).values
        centred = (change[1:] + change[:-1]) / 2 - advection
        misfit = np.linalg.norm(centred - stated) / np.linalg.norm(stated)
        plain = (ours[source].values[1:] + ours[source].values[:-1]) / 2
        assert misfit < 0.002
        assert np.corrcoef(plain.ravel(), stated.ravel())[0, 1] > 0.97


def test_mislabelled_rates_are_caught_by_the_files_own_q1(real_data, tmp_path):
    (path,) = (real_data / "arm").glob("twp*")
    with xr.open_dataset(path, decode_times=False, mask_and_scale=False) as file:
        file["s_adv_v"].attrs["units"] = "K/day"
        with pytest.raises(UserError, match="own Q1"):
            imported(file, tmp_path)


def test_cam_names_use_omega_and_never_the_vertical_advection_of_t(tmp_path):
    ours = open_dataset(imported(forcing_file(), tmp_path)).load().squeeze()
    assert ours.time.values[1] == np.datetime64("1997-06-18T00:20")
    static = 250 * (1 + 287.04 / 1004.64 * np.log(1000 / ours.level.values))
    rising = 0.1 * np.gradient(static, 100 * ours.level.values)
    assert ours.Q1.values == pytest.approx(np.tile(-2e-5 - rising, (7, 1)), rel=1e-5)
    assert ours.Q2.values == pytest.approx(np.full((7, 4), -2e-8), rel=1e-5)
    assert ours.sL.values[0] == pytest.approx(static + 1200 * (2e-5 + rising))


def test_fills_remove_a_level_or_the_samples_that_touch_them(tmp_path):
    dataset = forcing_file()
    dataset["q"][:, 0] = -9999
    dataset["divT"][3, 2] = -9999
    store = imported(dataset, tmp_path)
    assert store.grid.levels == 3
    assert (np.diff(store.split("test").seconds) // 1200).tolist() == [1, 3, 1, 1]
    with pytest.raises(UserError, match=r"no q horizontal .*divq"):
        imported(dataset.drop_vars("divq"), tmp_path)


def test_like_moves_observations_to_a_models_levels_and_says_what_is_not_data(toy, tmp_path):
    dataset = forcing_file().assign_coords(lev=("lev", [1e5, 8e4, 4e4, 2.5e4], {"units": "Pa"}))
    store = imported(dataset, tmp_path, like=toy)
    ours = open_dataset(store).load().squeeze()
    assert ours.Q1.values[:, 0] == pytest.approx(toy.metadata.statistics["Q1"].mean[0])
    state = (ours.qT - 1200 * ours.qT_forcing).values[0, 1:]
    between = np.interp(np.log(ours.level[1:]), np.log([250, 400, 800, 1000]), [2, 5, 8, 10])
    assert state == pytest.approx(between / 1000, rel=1e-5)
    model = subgridbench.train("climatology", toy, out=tmp_path / "model")
    assert "is not data" in subgridbench.evaluate(model, store, only="offline").warnings[0]
    with pytest.raises(UserError, match=r"miss 69% of the mass"):
        imported(dataset.isel(lev=[0, 1]), tmp_path, like=toy)
