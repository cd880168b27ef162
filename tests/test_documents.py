"""What people type in YAML means what they meant, or is refused with its key."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import subgridbench as sb
from subgridbench.documents import as_arguments, parse_yaml, read_yaml, to_yaml
from subgridbench.models.card import ModelCard
from subgridbench.sources.mapped.mapping import Mapping

MAPPING = "task: nonlocal\npressure: p\nvariables: {T: t}\n"


def read(tmp_path, text, kind=ModelCard):
    (tmp_path / "a.yaml").write_text(text)
    return read_yaml(tmp_path / "a.yaml", kind)


@pytest.mark.parametrize("typed", ["012", "1.10", "no", "3:00", "2024-01-31", "1e3", "0x1F"])
def test_a_name_stays_as_it_was_typed(tmp_path, typed):
    assert read(tmp_path, f"name: {typed}").name == typed


@pytest.mark.parametrize(
    ("typed", "meant"), [("012", 12), ("-012", -12), ("089", 89), ("'12'", 12), ('"-.5"', -0.5)]
)
def test_a_number_may_have_leading_zeros_or_quotes(tmp_path, typed, meant):
    assert read(tmp_path, f"{MAPPING}latitude: {typed}", Mapping).latitude == meant


def test_leading_zeros_are_decimal_in_settings_of_any_type(tmp_path):
    card = read(tmp_path, "name: a\ntraining: {epochs: 010}\noptions: {width: 064, at: 1:30}")
    assert (card.training.epochs, card.options) == (10, {"width": 64, "at": "1:30"})


@pytest.mark.parametrize("typed", ["3:00", "yes", "1,000"])
def test_what_is_not_a_number_is_refused_with_its_key(tmp_path, typed):
    with pytest.raises(sb.UserError, match=f"epochs: .*'{typed}'"):
        read(tmp_path, f"name: a\ntraining:\n  epochs: {typed}")
    with pytest.raises(sb.UserError, match=f"time_step: .*'{typed}'"):
        read(tmp_path, f"{MAPPING}latitude: 0\ntime_step: {typed}", Mapping)


@given(st.text("0189e.:-x_", min_size=1, max_size=4) | st.sampled_from(["1e5", "08", "no"]))
def test_text_that_looks_like_a_number_survives_saving(text):
    saved = parse_yaml(to_yaml(ModelCard(name=text, options={"a": text})), "", ModelCard)
    assert (saved["name"], saved["options"]) == (text, {"a": text})


def test_a_quoted_option_is_a_number_only_where_the_code_expects_one():
    def build(spec, width: int, gain=1.0, precision="32"): ...

    quoted = {"width": "096", "gain": "1e-1", "precision": "16"}
    assert as_arguments(quoted, build) == {"width": 96, "gain": 0.1, "precision": "16"}


def test_a_quoted_option_that_makes_the_network_fail_is_named(toy, tmp_path, refused):
    (tmp_path / "model.yaml").write_text("name: a\noptions: {width: '64'}")
    (tmp_path / "model.py").write_text(
        "import torch\n\ndef build(spec, width):\n    return torch.nn.Linear(1, width)\n"
    )
    assert "width: '64' is text" in refused("check", tmp_path, "--data", toy.location)
