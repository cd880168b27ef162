"""Predictions that were damaged on the way to the file get a warning, and whole ones get none."""

import h5py
import numpy as np
import pytest
import torch

import subgridbench as sb
from subgridbench.sources.climsim.rows import sizes_of
from subgridbench.tasks.climsim_flat import LAYOUTS


@pytest.fixture(scope="module")
def guess(toy):
    return (0.7 * sb.open_dataset(toy)[toy.targets].load()).reset_coords(drop=True)


def changed(guess, name, change):
    return guess.assign({name: guess[name].copy(data=change(guess[name].values.copy()))})


def warnings(predictions, store):
    found = sb.score(predictions, store).warnings
    return [text for text in found if "interval" not in text]


def zeroed(*where):
    def change(values):
        values[where] = 0
        return values

    return change


def packed(values):
    step = values.std() / 2
    return np.round(values / step) * step + step / 3


@pytest.mark.parametrize(
    ("name", "change", "warning"),
    [
        ("Q1", zeroed(slice(36, None)), "Q1 in 288 of 1,152 samples"),
        ("Q2", zeroed(-1, slice(20, None)), "Q2 in 4 of 1,152 samples"),
        ("Q1", zeroed(slice(40, None), slice(None), slice(2)), "Q1 on whole levels at 8 times"),
        ("Q2", lambda x: x.astype("f2"), "precision"),
        ("Q1", lambda x: x.round(5), "Q1 to 1e-05 K s-1"),
        ("Q1", packed, "rounded so coarsely"),
        ("Q1", lambda x: x / 1000, "implausible size"),
        ("Q2", lambda x: (x - x.mean((0, 1))) / 86400, "implausible size"),
        ("Q1", lambda x: x[..., ::-1], "Q1 may be upside down"),
    ],
)
def test_each_kind_of_damage_is_named(toy, guess, name, change, warning):
    (found,) = warnings(changed(guess, name, change), toy)
    assert warning in found


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        zeroed(..., 0),
        lambda x: 0 * x + x.mean((0, 1)),
        lambda x: torch.tensor(x).bfloat16().float().numpy(),
    ],
)
def test_a_masked_level_a_timid_model_and_bfloat16_get_no_warning(toy, guess, change):
    assert warnings(changed(guess, "Q2", change), toy) == []


def test_an_unwritten_part_of_a_netcdf_file_is_not_a_number(toy, guess, tmp_path):
    unwritten = guess.where(guess.time < guess.time[-1], 9.969209968386869e36).astype("f4")
    unwritten.to_netcdf(tmp_path / "guess.nc", encoding={"Q1": {"_FillValue": None}})
    missing = sb.score(guess.where(guess.time < guess.time[-1]), toy)
    assert sb.score(tmp_path / "guess.nc", toy).variables == missing.variables


def test_an_extra_axis_is_an_ensemble_only_if_it_says_so(toy, guess):
    with pytest.raises(sb.UserError, match="extra axis, epoch, of length 2"):
        sb.score(guess.expand_dims(epoch=2), toy)
    assert sb.score(guess.expand_dims(number=2), toy).model.members == 2
    bare = {name: np.stack([x, x]) for name, x in guess.items()}
    assert any("length 2 has no name" in text for text in sb.score(bare, toy).warnings)


def shuffled(dataset, dim):
    return dataset.isel({dim: np.roll(np.arange(dataset.sizes[dim])[::-1], 1)})


@pytest.mark.parametrize(
    "change",
    [
        lambda d: shuffled(d, "time").rename(time="date"),
        lambda d: shuffled(d, "level").rename(level="pfull"),
        lambda d: shuffled(d, "level").rename(level="z").drop_attrs(),
        lambda d: shuffled(d, "column").rename(column="site"),
        lambda d: shuffled(d, "time").rename(time="when").swap_dims(when="step"),
        lambda d: shuffled(d, "column").rename(column="cell_id").swap_dims(cell_id="k"),
        lambda d: {name: shuffled(x, "time") for name, x in d.items()},
        lambda d: {name: torch.tensor(x.values, requires_grad=True) for name, x in d.items()},
        lambda d: {"date": d.time.values[::-1], **{n: x.values[::-1] for n, x in d.items()}},
    ],
)
def test_coordinates_under_any_name_and_arrays_in_memory_give_the_same_values(toy, guess, change):
    assert sb.score(change(guess), toy).model.sha256 == sb.score(guess, toy).model.sha256


def test_a_coordinate_that_is_not_understood_is_named_or_refused(toy, guess):
    other = guess.rename(column="site").assign_coords(site=1000 + 7 * np.arange(24))
    assert "site is not used" in sb.score(other, toy).warnings[0]
    with pytest.raises(sb.UserError, match="site is out of order"):
        sb.score(shuffled(other, "site"), toy)


def test_a_misnamed_target_is_named_when_a_part_is_scored(toy, guess):
    assert "hold q2" in sb.score(guess.rename(Q2="q2"), toy, partial=True).warnings[0]
    assert sb.score(guess.Q1, toy, partial=True).variables["Q1"].r2 > 0.8


@pytest.mark.parametrize(
    ("predictions", "message"),
    [
        (np.zeros((1152, 4)), "one array for each target"),
        ([1, 2], "are a list"),
        ({"Q1": [np.zeros((576, 4))] * 2}, "Q1 is a list of arrays"),
    ],
)
def test_what_names_no_target_or_is_still_in_batches_is_refused(toy, predictions, message):
    with pytest.raises(sb.UserError, match=message):
        sb.score(predictions, toy)


def test_plain_hdf5_may_have_groups_units_and_float16(toy, guess, tmp_path):
    daily = {name: (86400 * x.values).astype("f2") for name, x in guess.items()}
    with h5py.File(tmp_path / "guess.h5", "w") as file:
        for name, units in (("Q1", "K/day"), ("Q2", "kg/kg/day")):
            file.create_dataset(f"out/{name}", data=daily[name], compression="lzf")
            file[f"out/{name}"].attrs["units"] = np.bytes_(units)
    expected = sb.score(guess, toy).skill.value
    assert sb.score(tmp_path / "guess.h5", toy).skill.value == pytest.approx(expected, abs=1e-3)


def test_flat_rows_are_read_from_any_container_and_checked(tmp_path):
    truth = sb.open_dataset("climsim-mini", "val")
    samples = truth.sizes["time"] * truth.sizes["column"]
    sizes = sizes_of(LAYOUTS["climsim-v1"].outputs, truth.sizes["level"])
    parts = [
        0.7 * truth[name].values.reshape(samples, -1) if name in truth else np.zeros((samples, 1))
        for name in sizes
    ]
    rows = np.hstack(parts)
    with h5py.File(tmp_path / "guess.h5", "w") as file:
        file["pred"], file["target"] = rows, rows / 0.7

    def score(predictions):
        return sb.score(predictions, "climsim-mini", split="val", partial=True)

    saved, in_memory = score(tmp_path / "guess.h5"), score(torch.tensor(rows))
    assert saved.variables == in_memory.variables
    named = score(0.7 * truth.ptend_t).variables["ptend_t"]
    assert saved.variables["ptend_t"].rmse == pytest.approx(named.rmse)
    with pytest.raises(sb.UserError, match="upside down"):
        score(np.hstack([part[:, ::-1] for part in parts]))
