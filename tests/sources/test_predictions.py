import numpy as np
import pytest
import torch

import subgridbench as sb
import synthetic


@pytest.fixture(scope="module")
def guess(toy):
    truth = sb.open_dataset(toy)[toy.targets].load()
    return (0.7 * truth + 0.3 * truth.roll(column=1)).astype("f8").drop_vars("layer_mass")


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
        (lambda d: d.drop_vars("column"), "no 'column' coordinate"),
        (lambda d: d.assign_coords(level=range(4)), "lack 4 of the split's 4 levels"),
        (lambda d: d.assign_coords(time=range(48)), "The times are not dates"),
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
