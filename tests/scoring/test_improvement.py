import json

import numpy as np
import pytest
import xarray as xr

import subgridbench as sb
import synthetic

SOUTH, EQUATOR, NORTH = 5, 9, 13  # the bands of 35 S, 5 N and 45 N


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    """Three columns and three levels. Q1, in 2**-16 K/s, alternates about a mean.

    column    truth at the three levels    variance over the column    errors of A    of B
    35 S      0 +- 1, 3 +- 2, 6 +- 2       3 + 6 = 9                   1, 0, 3        2, 3, 0
    5 N       0 +- 2**-14 twice, 0 +- 3    3                           1, 1, 0        2, 2, 3
    45 N      0, 0 +- 2**-14 twice         next to none                1, 1, 1        2, 2, 2
    """
    folder, unit, tiny = tmp_path_factory.mktemp("improvement"), 2.0**-16, 2.0**-14
    mean = np.array([[0, 3, 6], [0, 0, 0], [0, 0, 0]])
    swing = np.array([[1, 2, 2], [tiny, tiny, 3], [0, tiny, tiny]])
    splits = synthetic.aquaplanet_splits(times=8, columns=3, levels=3)
    for split in splits.values():
        split["Q1"].values = unit * (mean + swing * (-1) ** np.arange(8)[:, None, None])
        split["PS"].values[:] = 1e5
        split["latitude"] = ("column", [-35.0, 5.0, 45.0])
    synthetic.store(folder / "toy.zarr", splits, simulated=True)
    truth = sb.open_dataset(folder / "toy.zarr", "test")[["Q1", "Q2"]]
    errors = {"a": [[1, 0, 3], [1, 1, 0], [1, 1, 1]], "b": [[2, 3, 0], [2, 2, 3], [2, 2, 2]]}
    for name, error in errors.items():
        predicted = truth.assign(Q1=truth.Q1 + unit * np.array(error))
        sb.score(predicted, folder / "toy.zarr", name=name).save(folder / f"{name}.json")
    return folder / "a.json", folder / "b.json", folder / "toy.zarr"


def index(a, b, data):
    return sb.compare(a, b, data=data).improvement.variables["Q1"]


def test_the_index_divides_by_the_variance_over_the_whole_column(scored):
    a, b, data = scored
    found, worked = index(a, b, data), np.array([4 - 1, 9 - 0, 0 - 9]) / 9
    assert found.by_latitude_and_level[SOUTH] == pytest.approx(worked, abs=1e-5)
    mass = synthetic.sigma_grid(3).nominal_layer_mass
    assert found.by_latitude[SOUTH] == pytest.approx(np.average(worked, weights=mass), abs=1e-5)
    assert index(b, a, data).by_latitude_and_level[SOUTH] == pytest.approx(-worked, abs=1e-5)
    assert index(a, a, data).by_latitude_and_level[SOUTH] == [0, 0, 0]


def test_constant_cells_and_bands_are_null_and_an_r2_of_minus_1e8_does_no_harm(scored):
    assert sb.Result.load(scored[0]).variables["Q1"].by_latitude.r2_by_level[EQUATOR][0] < -1e8
    found = index(*scored)
    assert found.by_latitude_and_level[EQUATOR][0] == pytest.approx(3 / 3, abs=1e-4)
    assert found.by_latitude_and_level[EQUATOR][2] == pytest.approx(9 / 3, abs=1e-4)
    # Its mean is far from the split's first sample, so rounding spoils this cell's variance.
    assert found.by_latitude_and_level[EQUATOR][1] is None
    mass = synthetic.sigma_grid(3).nominal_layer_mass
    assert found.by_latitude[EQUATOR] == pytest.approx(np.average([1, 1, 3], weights=mass), 1e-4)
    for band in (0, NORTH):
        assert (found.by_latitude[band], found.by_latitude_and_level[band]) == (None, [None] * 3)


def test_the_command_prints_and_writes_the_index(scored, cli, tmp_path):
    a, b, data = scored
    files = "--out", tmp_path / "index.nc", "--plot", tmp_path / "index.png"
    code, out, _ = cli("compare", a, b, "--data", data, *files)
    assert code == 0
    assert "3.000 at 5°N" in out
    assert "-1.000 at 35°S" in out
    maps = xr.load_dataset(tmp_path / "index.nc")
    assert maps.Q1.sel(latitude=-35).values == pytest.approx([1 / 3, 1, -1], abs=1e-5)
    assert maps.title == "Improvement index of a over b, on toy (simulated)"
    assert (tmp_path / "index.png").read_bytes().startswith(b"\x89PNG")
    printed = json.loads(cli("compare", a, b, "--data", data, "--json")[1])["improvement"]
    assert printed["variables"]["Q1"]["by_latitude"][SOUTH] == maps.Q1_column[SOUTH]


def test_a_named_dataset_is_found_and_a_scalar_has_its_difference_of_r2():
    truth = sb.open_dataset("climsim-mini", "val")
    a, b = (sb.score(factor * truth, "climsim-mini", split="val") for factor in (0.9, 0.5))
    found = sb.compare(a, b).improvement.variables["cam_out_PRECC"]
    r2_a, r2_b = (result.variables["cam_out_PRECC"].by_latitude.r2[EQUATOR] for result in (a, b))
    assert found.by_latitude[EQUATOR] == pytest.approx(r2_a - r2_b, rel=1e-5)
    assert found.by_latitude_and_level is None


def test_without_the_dataset_there_is_a_reason_and_no_file(scored, cli, refused, toy, tmp_path):
    a, b, data = scored
    assert sb.compare(a, b).improvement is None
    assert "--data" in cli("compare", a, b)[1]
    out = tmp_path / "index.nc"
    assert "--data" in refused("compare", a, b, "--out", out)
    assert "scored on" in refused("compare", a, b, "--data", toy.location, "--out", out)
    assert ".png" in refused("compare", a, b, "--data", data, "--out", out, "--plot", "index.txt")
    assert "replace the result" in refused("compare", a, b, "--data", data, "--out", a)
    assert not list(tmp_path.iterdir())
