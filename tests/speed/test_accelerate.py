"""`evaluate` through a faster variant, and with its steps overlapped."""

import threading
from importlib.util import find_spec

import pytest
import torch

import subgridbench as sb
from subgridbench.harness import predict
from subgridbench.scoring.overlap import overlapped


def test_a_faithful_variant_gives_the_same_skill_and_no_rank(linear, toy):
    plain = sb.evaluate(linear, toy, only="offline")
    fast = sb.evaluate(linear, toy, only="offline", backend="torchscript", batch_size=500)
    assert fast.skill.value == pytest.approx(plain.skill.value, abs=1e-6)
    assert (plain.model.variant, fast.model.variant) == (None, "torchscript fp32")
    assert plain.ranked
    assert "eager fp32" in fast.unranked_reasons[0]


@pytest.mark.skipif(not find_spec("openvino"), reason="needs the openvino extra")
def test_openvino_gives_the_same_skill(linear, toy):
    plain, fast = (
        sb.evaluate(linear, toy, only="offline", backend=name) for name in ("eager", "openvino")
    )
    assert fast.skill.value == pytest.approx(plain.skill.value, abs=1e-5)


def test_a_variant_that_changes_the_skill_is_refused(hooked, toy):
    def spoil(_, outputs):
        outputs["Q1"] = outputs["Q1"] * (0.5 if torch.jit.is_tracing() else 1)

    with pytest.raises(sb.UserError, match="must agree to"):
        sb.evaluate(hooked(spoil), toy, only="offline", backend="torchscript")


@pytest.mark.parametrize(
    ("options", "words"),
    [({"backend": "cuda-graphs"}, "NVIDIA GPU"), ({"precision": "fp8"}, "Unknown precision")],
)
def test_a_variant_that_cannot_run_is_refused(linear, toy, options, words):
    with pytest.raises(sb.UserError, match=words):
        sb.evaluate(linear, toy, only="offline", **options)


def test_overlapping_changes_no_score(linear, toy, monkeypatch):
    results = []
    for spare in (False, True):
        monkeypatch.setattr(predict, "has_spare_core", lambda _, spare=spare: spare)
        results.append(sb.evaluate(linear, toy, only="offline").model_dump(exclude={"created"}))
    assert results[0] == results[1]


def test_one_item_is_worked_on_while_the_next_is_read_and_the_last_is_kept():
    together, kept = threading.Barrier(3, timeout=30), []

    def step(when):
        def run(item, *given):
            if item == when:
                together.wait()
            return kept.append(given) if len(given) == 2 else 10 * (given or [item])[0]

        return run

    overlapped(range(4), step(2), step(1), step(0))
    assert kept == [(0, 0), (10, 100), (20, 200), (30, 300)]


@pytest.mark.parametrize("failing", range(3))
def test_an_error_in_any_step_reaches_the_caller(failing):
    steps = [lambda *_: None] * 3
    steps[failing] = lambda item, *_: 1 / (item - 1)
    with pytest.raises(ZeroDivisionError):
        overlapped(range(2), *steps)
