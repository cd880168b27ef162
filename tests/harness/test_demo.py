import pytest

import subgridbench as sb
from subgridbench.harness import demo


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_the_demo_scores_the_baselines_and_couples_one_if_it_can(cli, tmp_path, monkeypatch, whole):
    if not whole:
        monkeypatch.setattr(demo, "card_names", lambda: ["aquaplanet-mini", "climsim-lite"])
        monkeypatch.setattr(demo, "find_spec", lambda name: None)
    monkeypatch.setitem(demo.STEPS, "mlp", 60)
    monkeypatch.delitem(demo.STEPS, "unet")  # its rollouts would take most of the time
    code, out, _ = cli("demo", "--out", tmp_path / "demo")
    assert code == 0
    results = [sb.Result.load(path) for path in (tmp_path / "demo").glob("*/*.json")]
    assert len({(result.dataset.task, result.model.name) for result in results}) == (
        12 if whole else 3
    )
    assert ("mlp survived all of 10 days" if whole else ".[simulate]") in out
    assert (tmp_path / "demo" / "coupled.html").exists() == whole
    page = (tmp_path / "demo" / "index.html").read_text(encoding="utf-8")
    assert "fully trained" in page
    assert "fully trained" in out
    for result in results:
        assert result.ranked
        assert (result.stability.test, result.stability.days) == ("forced", 30)
        for text in (f"{result.dataset.name} (simulated)", f"{result.skill.value:.3f} ["):
            assert text in out
            assert text in page
        if result.model.name == "climatology":
            assert result.stability.verdict != "stable"
            assert -0.1 < result.skill.value <= 0  # the seasons of climsim-mini cost it 0.07
