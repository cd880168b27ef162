import numpy as np
import psutil
import pytest
import torch
import xarray as xr

import subgridbench as sb
import synthetic
from subgridbench.sources.npy import lazy_array


@pytest.fixture(scope="module")
def guess(toy):
    truth = sb.open_dataset(toy)[toy.targets].load()
    return (0.7 * truth + 0.3 * truth.roll(column=1)).astype("f8").drop_vars("layer_mass")


def bare(dataset):
    return dataset.drop_vars(list(dataset.coords))


def unnamed(dataset):
    return xr.Dataset({name: xr.DataArray(array.values) for name, array in dataset.items()})


def stacked(dataset, order=("time", "column")):
    return dataset.stack(sample=order).reset_index("sample").transpose(..., "sample", "level")


def shuffled(dataset, dim="sample"):
    return dataset.isel({dim: np.random.default_rng(0).permutation(dataset.sizes[dim])})


def without_places(dataset, *more):
    return dataset.drop_vars(["latitude", "longitude", *more])


@pytest.fixture(scope="module")
def twin(toy, guess):
    return sb.score(guess, toy)


@pytest.mark.parametrize(
    ("change", "by_position"),
    [
        (lambda d: shuffled(stacked(d)), False),
        (lambda d: d.stack(row=("column", "time")), False),
        (lambda d: shuffled(stacked(d)).reset_coords().rename_dims(sample="index"), False),
        (lambda d: shuffled(stacked(d)).drop_vars("column"), False),
        (lambda d: shuffled(d, "column").drop_vars("column"), False),
        (lambda d: d.rename(time="Time", level="plev").expand_dims(ensemble=1), False),
        (lambda d: d.assign_coords(level=100 * d.level.values), False),
        (bare, True),
        (lambda d: bare(d).transpose("level", "column", "time"), True),
        (lambda d: unnamed(d.transpose("column", "level", "time", ...)), True),
        (
            lambda d: d.assign_coords(time=range(48), level=range(1, 5)).isel(level=[2, 0, 3, 1]),
            True,
        ),
        (lambda d: bare(stacked(d)), True),
        (lambda d: shuffled(bare(stacked(d)).assign_coords(sample=range(1152))), True),
        (lambda d: without_places(stacked(shuffled(d, "time")), "column"), True),
        (lambda d: stacked(shuffled(d, "column"), ("column", "time")).drop_vars("time"), True),
    ],
)
def test_other_layouts_score_the_same_and_say_what_was_assumed(
    toy, guess, twin, change, by_position
):
    result = sb.score(change(guess), toy)
    assert (result.variables, result.model.sha256) == (twin.variables, twin.model.sha256)
    assert any("by position" in text for text in result.warnings) == by_position


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def save_tensors(path, arrays):
    torch.save({name: torch.tensor(values) for name, values in arrays.items()}, path)


@pytest.mark.parametrize("save", [save_npz, save_tensors])
@pytest.mark.parametrize("shape", [(48, 24, 4), (1152, 4), (1, 1152, 4)])
def test_plain_arrays_score_the_same_under_any_name(toy, guess, twin, tmp_path, save, shape):
    save(tmp_path / "guess.nc", {name: x.values.reshape(shape) for name, x in guess.items()})
    assert sb.score(tmp_path / "guess.nc", toy).variables == twin.variables


def test_an_npz_file_may_hold_labels_and_an_ensemble(toy, guess, tmp_path):
    ensemble = xr.concat([guess, 0.5 * guess, 2 * guess], "member")
    table = shuffled(stacked(ensemble))
    arrays = {name: table[name].values for name in ("Q1", "Q2", "column")}
    save_npz(tmp_path / "guess.npz", arrays | {"time": table.time.values.astype(str)})
    result = sb.score(tmp_path / "guess.npz", toy)
    assert (result.model.members, result.variables) == (3, sb.score(ensemble, toy).variables)


def test_pickled_objects_are_not_loaded(toy, tmp_path):
    np.savez(tmp_path / "guess.npz", {"Q1": 0})
    torch.save(torch.nn.Linear(1, 1), tmp_path / "guess.pt")
    for name, message in (
        ("guess.npz", "not a plain array"),
        ("guess.pt", "not a dict of tensors"),
    ):
        with pytest.raises(sb.UserError, match=message):
            sb.score(tmp_path / name, toy)


def test_columns_are_found_on_a_grid_or_counted_from_zero():
    truth = sb.open_dataset("aquaplanet-mini", "val")[["Q1"]].load()
    guess = (0.7 * truth).drop_vars(["layer_mass", "area"])
    grid = guess.set_index(column=["latitude", "longitude"]).unstack("column")
    grid = grid.assign_coords(longitude=grid.longitude - 360)
    forms = guess, grid, without_places(guess).assign_coords(column=range(guess.sizes["column"]))
    hashes = {sb.score(f, "aquaplanet-mini", split="val", partial=True).model.sha256 for f in forms}
    assert len(hashes) == 1


@pytest.mark.parametrize(("units", "factor"), [("kg m-2 s-1", 1e3), ("mm/day", 8.64e7)])
def test_precipitation_may_be_a_mass_flux_or_a_depth(units, factor):
    truth = sb.open_dataset("climsim-mini", "val")[["cam_out_PRECC"]].load().astype("f8")
    guess = truth.assign(cam_out_PRECC=(factor * truth.cam_out_PRECC).assign_attrs(units=units))
    result = sb.score(guess, "climsim-mini", split="val", partial=True)
    assert result.variables["cam_out_PRECC"].r2 == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.isel(column=np.random.default_rng(0).permutation(24)),
        lambda d: d.isel(time=slice(None, None, -1), level=slice(None, None, -1)),
        lambda d: d.transpose("level", "time", "column", ...),
        lambda d: d.rename(column="ncol", level="lev"),
        lambda d: d.assign(Q1=(d.Q1 * 86400).assign_attrs(units="K/day")),
        lambda d: d.assign_coords(level=(d.level * 100).astype("f4").assign_attrs(units="Pa")),
    ],
)
@pytest.mark.parametrize("name", ["guess.nc", "guess.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_predictions_are_aligned_by_label(toy, guess, tmp_path, change, name):
    changed = change(guess)
    (changed.to_netcdf if name.endswith(".nc") else changed.to_zarr)(tmp_path / name)
    result = sb.score(tmp_path / name, toy)
    assert result.skill.value == pytest.approx(sb.score(guess, toy).skill.value, abs=1e-12)
    assert (result.model.name, result.ranked) == ("guess", False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(column=slice(12)), "lack 12 of the split's 24 columns"),
        (lambda d: d.isel(time=slice(1, None)), "lack 1 of the split's 48 times: 0006-06-25"),
        (lambda d: d.isel(column=[0, *range(24)]), "repeat the column 0"),
        (lambda d: bare(d).isel(column=slice(12)), "12 columns and the test split has 24"),
        (lambda d: bare(d).isel(level=slice(None, None, -1)), "upside down"),
        (lambda d: unnamed(d.isel(time=slice(5))), r"\(dim_0: 5, dim_1: 24, dim_2: 4\)"),
        (lambda d: d.assign_coords(level=d.level + 1), "lack 4 of the split's 4 levels"),
        (lambda d: d.assign_coords(time=3 * np.arange(48)), "predictions' time"),
        (lambda d: stacked(d).isel(sample=slice(1, None)), "lack 1 of the split's 1152 samples"),
        (lambda d: stacked(d).isel(sample=[7, *range(1152)]), "repeat the sample column"),
        (lambda d: bare(stacked(d)).isel(sample=slice(9)), "9 samples and the test split has 1152"),
        (lambda d: d.assign(Q1=d.Q1.expand_dims(member=2)), "Q1 has 2, Q2 has 1"),
        (lambda d: d.roll(column=1, roll_coords=True).assign_coords(column=range(24)), "latitude"),
        (lambda d: d.rename(Q2="q2"), "lack Q2; they hold Q1, q2"),
        (lambda d: d.assign(Q1=d.Q1.isel(level=0, drop=True)), "Q1 has the dimensions"),
        (lambda d: d.assign(Q1=d.Q1.assign_attrs(units="W/m2")), "Q1 has units 'W/m2'"),
    ],
)
def test_what_cannot_be_aligned_is_refused(toy, guess, change, message):
    with pytest.raises(sb.UserError, match=message):
        sb.score(change(guess), toy)


def test_a_part_of_the_targets_has_scores_but_no_skill(toy, guess):
    result = sb.score(guess[["Q1"]], toy, partial=True)
    assert result.variables["Q1"].r2 == sb.score(guess, toy).variables["Q1"].r2
    assert (result.skill.value, result.skill.reason) == (None, "there are no predictions of Q2")


def test_a_cut_file_is_refused(toy, guess, tmp_path, refused):
    path = tmp_path / "guess.nc"
    for form in ("NETCDF3_64BIT", "NETCDF4"):
        guess.to_netcdf(path, format=form)
        path.write_bytes(path.read_bytes()[:-5000])
        assert "guess.nc" in refused("score", path, "--data", toy.location)


def test_predictions_score_as_their_model_does(toy):
    test = sb.open_dataset(toy).load()
    outputs = synthetic.relaxation({name: torch.tensor(test[name].values) for name in ("sL", "qT")})
    guess = test[toy.targets].copy(data={name: values.numpy() for name, values in outputs.items()})
    direct = sb.evaluate(synthetic.Function(synthetic.relaxation), toy, only="offline")
    assert sb.score(guess, toy).variables == direct.variables


def test_an_unpacked_array_is_not_left_mapped(tmp_path):
    """Windows could not delete its file."""
    np.save(path := tmp_path / "values.npy", values := np.arange(24.0).reshape(2, 3, 4))
    array = xr.DataArray(xr.Variable(("a", "b", "c"), lazy_array(path)))
    part = array.isel(a=1, b=[2, 0], c=[3, 1]).values
    np.testing.assert_array_equal(part, values[1][[2, 0]][:, [3, 1]])
    if hasattr(process := psutil.Process(), "memory_maps"):
        assert str(path) not in [mapped.path for mapped in process.memory_maps()]


def test_without_h5py_netcdf_is_still_read(toy, guess, twin, tmp_path, monkeypatch):
    monkeypatch.setattr("subgridbench.predictions.files.find_spec", lambda name: None)
    guess.to_netcdf(tmp_path / "guess.nc")
    assert sb.score(tmp_path / "guess.nc", toy).skill.value == pytest.approx(twin.skill.value)
    with pytest.raises(sb.UserError, match="pip install h5py"):
        sb.score((tmp_path / "guess.nc").rename(tmp_path / "guess.h5"), toy)
