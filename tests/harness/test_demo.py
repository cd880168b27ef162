import subgridbench as sb
from subgridbench.harness import demo


def test_the_demo_scores_the_baselines_on_every_task(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(demo.STEPS, "mlp", 60)
    monkeypatch.delitem(demo.STEPS, "unet")  # its rollouts would take most of the time
    code, out, _ = cli("demo", "--out", tmp_path / "demo")
    assert code == 0
    results = [sb.Result.load(path) for path in (tmp_path / "demo").glob("*/*.json")]
    assert len({(result.dataset.task, result.model.name) for result in results}) == 12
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
