import pytest
import torch

import raw_climsim
import subgridbench as sb
from subgridbench.data.metadata import read_card
from subgridbench.data.write import write_store
from subgridbench.models.spec import spec_of
from subgridbench.sources.climsim.raw import Archive
from synthetic import Function, relaxation

DT = 1200


@pytest.fixture(scope="module")
def cloudy(tmp_path_factory):
    folder, stamps = tmp_path_factory.mktemp("cloudy"), ["0001-02-01-00000", "0001-02-02-00000"]
    raw_climsim.write_archive(folder, stamps)
    source = Archive.find(folder).source(read_card("climsim-lite").description(), {"test": stamps})
    return write_store(source, folder / "a.zarr")


def after_step(store, constraints, **changes):
    """The state after a step of a model that makes `changes`, in a column with its tropopause
    at the second level, near 307 hPa."""
    spec = spec_of(store, "standard")
    inputs = {name: torch.zeros(1, *shape) for name, shape in spec.inputs.items()}
    inputs["state_ps"] += 1e5
    inputs["state_t"] += torch.tensor([250, 240, 258.16, 270, 280])
    inputs["state_q0001"] += 1e-4
    inputs["state_q0002"] += 3e-5
    inputs["state_q0003"] += 1e-5
    outputs = {
        name: torch.zeros(1, *shape) + changes.get(name, 0) / DT
        for name, shape in spec.targets.items()
    }
    given = sb.constrain(Function(lambda _: outputs), store, constraints)(inputs)
    return given | {
        of: ((inputs[f"state_{of}"] + DT * given[f"ptend_{of}"])[0] * 1e5).tolist()
        for of in ("q0001", "q0002", "q0003")
    }


def test_cloud_is_split_by_the_updated_temperature(cloudy):
    state = after_step(cloudy, ["phase"], ptend_t=5, ptend_q0003=6e-5)
    liquid = [0.92, 0, 5, 10, 10]
    assert state["q0002"] == pytest.approx(liquid, abs=1e-3)
    assert state["q0003"] == pytest.approx([10 - each for each in liquid], abs=1e-3)


def test_cloud_is_removed_above_the_tropopause(cloudy):
    assert after_step(cloudy, ["tropopause"])["q0002"] == pytest.approx([0, 3, 3, 3, 3], abs=1e-5)


def test_water_and_precipitation_stay_non_negative(cloudy):
    changes = {"ptend_q0001": -2e-4, "ptend_q0002": -1e-5, "cam_out_PRECC": -1e-4}
    state = after_step(cloudy, ["water", "precipitation"], **changes)
    assert state["q0001"] == pytest.approx([0] * 5, abs=1e-5)
    assert state["q0002"] == pytest.approx([2] * 5)
    assert state["cam_out_PRECC"] == 0


def test_without_cloud_water_it_says_which_constraints_apply(toy, capsys):
    model = sb.constrain(Function(relaxation), toy)
    assert "Constraints that apply here: water. Left out" in capsys.readouterr().err
    assert sb.evaluate(model, toy, only="offline").model.constraints == ["water"]


def test_on_real_columns_a_constrained_model_breaks_no_more_bounds_than_the_truth(lite, tmp_path):
    plain = sb.load_model(sb.train("linear", lite, out=tmp_path / "linear"))
    before, after = (
        sb.evaluate(m, lite, only="offline") for m in (plain, sb.constrain(plain, lite))
    )
    assert before.skill.value >= 0.34
    assert before.model.sha256 != after.model.sha256
    for name in ("negative_water_share", "cold_liquid_share", "negative_precipitation_share"):
        assert after.physics[name].model <= after.physics[name].truth < before.physics[name].model


def test_a_constrained_model_has_its_own_hash_and_no_negative_rain(full_size, tmp_path):
    plain = sb.load_model(sb.train("linear", full_size, out=tmp_path / "linear"))
    before, after = (
        sb.evaluate(model, full_size, only="offline")
        for model in (plain, sb.constrain(plain, full_size))
    )
    assert before.model.sha256 != after.model.sha256
    shares = [each.physics["negative_precipitation_share"].model for each in (before, after)]
    assert shares[0] > 0 == shares[1]
