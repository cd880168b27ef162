"""The baseline `persistence`, and a model's skill over it."""

import numpy as np
import pytest

import subgridbench as sb
from subgridbench.board.agreement import differences
from subgridbench.board.columns import columns_of
from subgridbench.board.consistency import faults
from subgridbench.report.tables import headlines

DATA = "climsim-mini"
COPIED = ("ptend_t", "ptend_q0001")


@pytest.fixture(scope="module")
def val():
    return sb.open_dataset(DATA, "val").load()


def copy_of(data, target):
    name = target.replace("ptend", "state")
    return (data[f"{name}_prvphy"] + data[f"tm_{name}_prvphy"]) / 2


@pytest.fixture(scope="module")
def halfway(val):
    """Half of the copy's error in heating, and twice its error in moistening."""
    guess = val[[name for name in val if name.startswith(("ptend", "cam_out"))]].copy()
    for name, share in zip(COPIED, (0.5, 2), strict=True):
        guess[name] = val[name].copy(data=val[name] + share * (copy_of(val, name) - val[name]))
    return sb.score(guess, DATA, split="val", track="expanded")


def test_the_score_is_the_share_of_the_copy_s_squared_error_that_is_removed(halfway):
    over = halfway.over_persistence
    assert over.variables == pytest.approx({"ptend_t": 0.75, "ptend_q0001": -3}, abs=1e-4)
    assert (over.low, over.value, over.high) == pytest.approx([-1.125] * 3, abs=1e-4)
    assert columns_of(halfway).over_persistence == over.value
    assert "-1.125" in headlines(halfway)["Over persistence"]


def test_the_baseline_copies_and_has_no_skill_over_itself(val, halfway, tmp_path):
    folder = sb.train("persistence", DATA, track="expanded", out=tmp_path / "model")
    result = sb.evaluate(folder, DATA, split="val", only="offline")
    assert result.model.parameters == 0
    assert result.over_persistence.value == pytest.approx(0, abs=1e-4)
    for name in COPIED:
        assert result.variables[name].r2 == pytest.approx(halfway.over_persistence.r2[name])
        assert result.variables[name].r2 > 0.9
    assert np.abs(result.variables["cam_out_FLWDS"].r2) < 0.1  # no input remembers it


def test_a_track_without_memory_has_neither(val, tmp_path):
    with pytest.raises(sb.UserError, match=r"nothing to copy.*--track expanded"):
        sb.train("persistence", DATA, out=tmp_path / "model")
    assert sb.score(val, DATA, split="val", track="standard").over_persistence is None


def test_verification_catches_an_edited_score_and_accepts_a_result_from_before_it(halfway):
    assert faults(halfway) == []
    edited = halfway.model_copy(deep=True)
    edited.over_persistence.value = 0.9
    assert faults(edited) == ["over_persistence does not follow from its errors and bootstrap.sums"]
    assert "over_persistence.value" in differences(edited, halfway)[0]
    edited.over_persistence.errors["ptend_t"].pop()
    assert "over_persistence" in faults(edited)[0]
    edited.over_persistence = None
    assert differences(edited, halfway) == faults(edited) == []
