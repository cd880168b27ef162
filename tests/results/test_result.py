import json
from pathlib import Path

import jsonschema
import pytest

import subgridbench as sb
import synthetic
from subgridbench.locations import content
from subgridbench.results.result import schema_text
from synthetic import Function, relaxation


def scaled(factor):
    return Function(lambda inputs: {n: factor * v for n, v in relaxation(inputs).items()})


@pytest.fixture(scope="module")
def result(toy):
    return sb.evaluate(Function(relaxation), toy)


def test_a_result_meets_the_published_schema_and_reads_back(result, tmp_path):
    published = (content("leaderboard") / "result.schema.json").read_text()
    assert published == schema_text(), "run `make schema`"
    result.save(tmp_path / "result.json")
    jsonschema.validate(json.loads((tmp_path / "result.json").read_text()), json.loads(published))
    assert sb.Result.load(tmp_path / "result.json") == result


def test_a_result_turns_into_tables(result):
    assert result.to_pandas().loc["Q1", "r2"] == result.variables["Q1"].r2
    assert (
        result.to_pandas("levels").loc["Q2", "r2"].tolist() == result.variables["Q2"].by_level["r2"]
    )
    regimes = result.to_pandas("regimes")
    assert regimes.xs(("rain", "Q1"), level=["family", "variable"])["samples"].sum() == 48 * 24
    assert "precipitation_mean" in result.to_pandas("physics").index
    assert result.to_pandas("climsim").empty


def test_speed_names_its_hardware(result):
    assert result.speed.device == "cpu"
    assert "CPU" in result.speed.hardware
    assert result.speed.quartiles[0] <= result.speed.columns_per_second <= result.speed.quartiles[1]


def test_pairing_tells_apart_models_whose_own_intervals_overlap(toy, result):
    worse = sb.evaluate(scaled(0.9), toy, only="offline")
    assert worse.skill.high > result.skill.low
    skill = sb.compare(result, worse).skill
    assert skill.difference == pytest.approx(result.skill.value - worse.skill.value)
    assert 0 < skill.low < skill.difference < skill.high
    assert (skill.better, sb.compare(worse, result).skill.better) == ("a", "b")
    same = sb.compare(result, result).skill
    assert (same.low, same.high, same.better) == (0, 0, None)


def test_results_that_cannot_be_paired_are_refused(toy, result, tmp_path):
    other = sb.evaluate(scaled(1), synthetic.store(tmp_path / "a.zarr"), only="offline")
    edited = result.model_copy(update={"skill": result.skill.model_copy(update={"value": 0.99})})
    for second, message in [
        (other, "on different data"),
        (sb.evaluate(scaled(1), toy, only="offline", split="val"), "on different data"),
        (sb.evaluate(scaled(1), toy, only="speed"), "no skill to compare"),
        (edited, "does not follow from the sums"),
    ]:
        with pytest.raises(sb.UserError, match=message):
            sb.compare(result, second)


@pytest.mark.parametrize("depth", [300, 100_000])
def test_a_file_that_is_nested_too_deeply_gets_a_plain_message(tmp_path, depth):
    (path := tmp_path / "result.json").write_text('{"skill":' * depth + "0" + "}" * depth)
    with pytest.raises(sb.UserError, match="32 levels of nesting"):
        sb.Result.load(path)


def test_a_result_of_version_1_opens_whole_and_is_saved_as_it_was(tmp_path):
    file = Path(__file__).parents[1] / "formats" / "result-1.json"
    result = sb.Result.load(file)
    assert result.schema_version == 1
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(file.read_text())
