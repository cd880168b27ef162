"""The three archives, on files written to their documented layouts."""

import numpy as np
import pytest
import xarray as xr

import archive_files as files
import raw_climsim
from subgridbench import open_dataset
from subgridbench.data.metadata import Stride, read_card
from subgridbench.errors import UserError
from subgridbench.sources import natl
from subgridbench.sources.climsim import raw as climsim
from subgridbench.sources.files import File
from subgridbench.sources.prepare import import_data, prepare
from subgridbench.sources.relevel import centred
from subgridbench.sources.sam.grid import SamGrid

NATL = natl.ARCHIVE.names[0]


def test_the_climsim_card_has_the_official_steps():
    """ClimSim sorts the files of its months, drops the last one, and strides."""
    steps = climsim.card_steps(read_card("climsim-low-res"))
    days = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
    every = [
        f"{year:04d}-{month:02d}-{day:02d}-{second:05d}"
        for year in range(1, 10)
        for month, length in enumerate(days, start=1)
        for day in range(1, length + 1)
        for second in range(0, 86400, 1200)
    ]
    training = [name for name in every if "0001-02" <= name[:7] <= "0008-01"]
    scoring = [name for name in every if "0008-02" <= name[:7] <= "0009-01"]
    assert steps["train"] + steps["val"] == training[:-1:7]
    assert steps["val"][0].startswith("0007-02-01")
    assert steps["test"] == scoring[:-1:6]
    assert steps["rollout"] == scoring[: 30 * 72 + 1]


def test_climsim_states_its_size_first_and_fetches_only_its_steps(hub, tmp_path, monkeypatch, cli):
    stamps = [f"0001-02-01-{1200 * n:05d}" for n in range(12)]
    raw_climsim.write_archive(tmp_path / "raw", stamps)
    held = {p.relative_to(tmp_path / "raw").as_posix(): p for p in (tmp_path / "raw").rglob("*.nc")}
    hub.commit("dataset", climsim.REPOSITORY, held)
    firsts = {"train": stamps[0], "val": stamps[1], "test": stamps[2]}
    strides = {name: Stride(first=first, count=2, stride=7) for name, first in firsts.items()}
    card = read_card("climsim-low-res").model_copy(update={"strides": strides})
    monkeypatch.setattr("subgridbench.sources.prepare.read_card", lambda name: card)
    hub.faults["mlo.0001-02-01-08400.nc"] = [429, 500, "cut"]
    code, _, err = cli("data", "prepare", "climsim-low-res")
    assert code == 0
    assert err.startswith("Download: 18 MB. Disk: about 25 MB")
    assert len(hub.served) == 1 + 2 * 6
    fetched = prepare("climsim-low-res").metadata.fingerprint
    local = prepare("climsim-low-res", tmp_path / "raw", overwrite=True)
    assert local.metadata.fingerprint == fetched


@pytest.fixture(scope="module")
def aqua(tmp_path_factory):
    return files.write_ng_aqua(tmp_path_factory.mktemp("aqua") / "data" / "raw" / "2" / "NG")


def test_ng_aqua_has_the_papers_rows_halves_and_budgets(aqua):
    store = prepare("ng-aqua", aqua.parents[2])
    assert "not the paper's dataset" in store.metadata.warnings[0]
    assert store.grid.nominal_layer_mass == pytest.approx(files.LAYER_MASS[::-1])
    train, val, test = (open_dataset(store, name).load() for name in ("train", "val", "test"))
    assert set(test.column.values) == {8 * y + x for y in range(1, 17) for x in range(4)}
    assert set(train.column.values) == set(val.column.values) == set(test.column.values + 4)
    assert (val.time[0] - train.time[-1]).values >= np.timedelta64(2, "D")
    assert float(test.latitude.mean()) == pytest.approx(0, abs=1e-5)

    x, z, w = test.column.values[:, None] % 8, files.HEIGHTS[::-1], np.array([1, 1, 1, 0.5]) / 100
    along = np.cos(np.pi * x / 4) * np.sin(np.pi / 4) / files.SPACING
    forcing = -(10 * along + 2 * 2e-6 + w * (9.81 / 1004 - 0.0065))
    assert test.Q1.values == pytest.approx(np.tile(files.HEATING - forcing, (47, 1, 1)), abs=1e-10)
    assert test.Q2.values == pytest.approx(np.tile(w * -2e-6, (47, 64, 1)), rel=1e-5)
    temperature = 290 - 0.0065 * z + 2e-6 * files.SPACING
    static = temperature + (9.81 * z - 2.5104e6 * 0.3e-3) / 1004
    assert test.sL.values[0, 0] == pytest.approx(static + 10800 * forcing[0], abs=1e-4)
    assert test.qT.values[0, 0] == pytest.approx((10.1 - 2e-3 * z) / 1000 + 10800 * w * 2e-6)
    assert test.LHF.values[:, 1] == pytest.approx(101.625 + 0.125 * np.arange(47))


def test_sam_layer_masses_are_those_of_the_real_run(real_data):
    with xr.open_dataset(real_data / "ng-aqua" / "zonal_mean.nc", decode_times=False) as real:
        file = File("zonal_mean.nc", real.assign_coords(x=[0.0, 1.6e5, 3.2e5]))
        grid = SamGrid.read(file, file).vertical().reversed()
        assert grid.nominal_layer_mass[::-1] == pytest.approx(real.layer_mass.values, rel=1e-5)
    grid, edges = centred(grid), np.array(grid.a_interface)
    assert ((edges[:-1] < grid.nominal_pressure) & (grid.nominal_pressure < edges[1:])).all()


def test_sam_names_what_is_missing(aqua, tmp_path):
    with pytest.raises(UserError, match=r"stat\.nc"):
        import_data("sam", [aqua / "coarse"], tmp_path / "out.zarr")
    assert not list(tmp_path.glob("*out*"))


def test_sam_snapshots_give_fluxes_on_mid_levels_with_neighbours(tmp_path):
    store = import_data("sam", [files.write_snapshots(tmp_path / "in")], tmp_path / "out.zarr")
    assert (store.task.name, store.metadata.time_step) == ("nonlocal", 10800)
    test, mid = open_dataset(store).load().isel(time=0, column=6), np.array([1, 2.5, 2, 0.5])
    for name, expected in {
        "qT_flux": mid / 1000,
        "energy_flux": mid * 1004.64,
        "u_flux": mid,
        "v_flux": -mid,
        "qp_microphysics": 1e-6,
        "radiative_heating": -1e-5,
        "qT": 5.5e-3,
        "u": 1.5,
        "divergence": 1 / files.SPACING,
    }.items():
        assert test[name].values == pytest.approx(expected, rel=1e-5), name
    batch = store.split("test").read(slice(0, 1), ["T"], ["T"])
    assert len(batch) == 10
    assert (batch.stencils["T"][5, :, :, 0] - 280).tolist() == [
        [14, 10, 11],
        [24, 20, 21],
        [34, 30, 31],
    ]


def test_a_momentum_tendency_that_is_no_flux_is_left_out(tmp_path):
    folder = files.write_snapshots(tmp_path / "in", count=1, unbalanced=1e-3)
    store = import_data("sam", [folder], tmp_path / "out.zarr")
    assert "u_flux" not in store.targets
    assert any("No u_flux" in note for note in store.metadata.notes)


def test_natl_keeps_the_lowest_22_levels_in_any_order_and_splits_in_time(tmp_path):
    dataset = files.natl()
    dataset.to_netcdf(tmp_path / NATL)
    store = prepare("natl", tmp_path)
    assert [len(store.split(name).seconds) for name in ("train", "val", "test")] == [16, 2, 2]
    assert store.split("train").continues.tolist() == [*[True] * 9, False, *[True] * 5, False]
    test = open_dataset(store).load()
    for name in ("OMEGAT_Flux", "dU_dx", "T"):
        given = dataset[name][18:, 10:].transpose("time", "lat", "lon", "lev").values
        assert np.array_equal(test[name], given.reshape(2, 12, 22).astype("f4"))
    backwards = dataset.isel({dim: slice(None, None, -1) for dim in ("time", "lev", "lat")})
    backwards.assign_coords(lon=dataset.lon - 360).transpose().to_netcdf(tmp_path / "other.nc")
    other = prepare("natl", tmp_path / "other.nc", overwrite=True)
    assert other.metadata.fingerprint == store.metadata.fingerprint


def test_natl_gradients_in_other_units_are_made_again(tmp_path):
    files.natl(gradient_unit=1000).to_netcdf(tmp_path / NATL)
    store = prepare("natl", tmp_path)
    assert any("not per metre" in note for note in store.metadata.notes)
    assert open_dataset(store).dT_dy.values == pytest.approx(2 / np.radians(files.RADIUS))


def test_natl_names_a_missing_variable_and_a_cut_file(tmp_path, refused, home):
    files.natl().drop_vars("Q").to_netcdf(tmp_path / NATL)
    assert "lacks Q" in refused("data", "prepare", "natl", "--source", tmp_path)
    files.natl().to_netcdf(tmp_path / "cut.nc", format="NETCDF3_64BIT")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "cut.nc").read_bytes()[:-100])
    assert "truncated" in refused("data", "prepare", "natl", "--source", tmp_path / "cut.nc")
    assert not (home / "datasets" / "natl.zarr").exists()


def edited(folder, name, change):
    change(xr.load_dataset(folder / name, decode_times=False)).to_netcdf(folder / name)


def test_sam_reverses_downward_fluxes_and_counts_the_times_it_leaves_out(tmp_path):
    run = files.write_ng_aqua(tmp_path / "run", times=4)
    edited(run, "coarse/2d/all.nc", lambda d: -d[["LHF", "SHF"]].sortby("time").isel(time=slice(3)))
    store = import_data("sam", [run], tmp_path / "out.zarr")
    test = open_dataset(store)
    assert (float(test.LHF[0, 0]), float(test.SHF[0, 0])) == (100.625, 10)
    assert any(note.startswith("Times left out") and "1." in note for note in store.metadata.notes)
    edited(run, "stat.nc", lambda d: d.assign(p=("z", d.p.values[::-1])))
    with pytest.raises(UserError, match=r"p in stat\.nc does not fall with height"):
        import_data("sam", [run], tmp_path / "other.zarr")
