import re

import pytest
import torch

import subgridbench as sb
from subgridbench.report.figures import image, legend, panels
from subgridbench.report.page import write_overview, write_report
from synthetic import Function, relaxation


def test_the_report_holds_every_section_and_needs_no_other_file(toy, tmp_path):
    result = sb.evaluate(Function(relaxation), toy)
    write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (
        f"{result.skill.value:.3f} [",
        "R² by level",
        "R² by latitude",
        "RMSE (bias) by regime",
        "Sign accuracy",
        "negative precipitation share",
        "Forced rollout",
        "time mean",
        "Jacobian",
        "columns/s",
    ):
        assert text in page
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )


def test_a_name_stays_text_in_a_page(toy, tmp_path):
    result = sb.evaluate(Function(relaxation), toy, only="offline")
    result.model.name = r"<script>alert(1)</script> $\nonsense{$"
    write_report(result, tmp_path / "report.html")
    write_overview("t", {"toy": [result, result]}, {}, tmp_path / "overview.html")
    for name in ("report.html", "overview.html"):
        page = (tmp_path / name).read_text(encoding="utf-8")
        assert "<script" not in page
        assert "&lt;script&gt;" in page


@pytest.mark.parametrize("only", ["speed", "offline,stability"])
def test_a_result_with_nothing_finite_still_has_a_report(toy, tmp_path, only):
    broken = Function(lambda x: {name: v * torch.nan for name, v in relaxation(x).items()})
    write_report(sb.evaluate(broken, toy, only=only), tmp_path / "report.html")
    assert "the skill is undefined" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_notebook_shows_the_scores_and_keeps_a_name_as_text(toy):
    result = sb.evaluate(Function(relaxation), toy, only="offline")
    result.model.name, result.warnings = "<script>", ["Too few blocks."]
    shown = result._repr_html_()
    assert f"{result.skill.value:.3f} [" in shown
    assert f"<td>{result.variables['Q2'].r2:.3f} [" in shown
    assert "Warning: Too few blocks." in shown
    assert "<script" not in shown


def test_a_result_draws_the_plots_that_it_has_and_explains_the_others(toy):
    result = sb.evaluate(Function(relaxation), toy, only="offline")
    figure = result.plot()
    assert [axis.get_title() for axis in figure.axes] == ["Q1", "Q2"]
    drawn = figure.axes[0].lines[0].get_xdata()
    expected = [max(r2, -0.25) for r2 in result.variables["Q1"].by_level["r2"]]
    assert list(drawn) == pytest.approx(expected, abs=1e-3)
    assert figure._repr_png_()[0].startswith(b"\x89PNG")
    for kind, advice in {
        "rollout": '"stability" among',
        "budgets": "result of `couple`",
        "scalar_r2_by_latitude": "does not apply",
        "rolout": "Did you mean 'rollout'",
    }.items():
        with pytest.raises(sb.UserError, match=advice):
            result.plot(kind)


def test_a_plot_is_cut_into_panels_that_a_phone_can_stack():
    figure, axes = panels(3)
    for axis, name in zip(axes, "abc", strict=True):
        axis.plot([0, 1], label="model")
        axis.set_title(name)
    figure.colorbar(axes[1].pcolormesh([[1, 2]]), ax=axes[1])
    legend(figure, axes)
    cut = image(figure, "")
    assert ([tile.label for tile in cut.tiles], len(cut.legends)) == (["a", "b", "c"], 1)
    assert all(250 < tile.width < 400 for tile in cut.tiles)
    assert sum(tile.width for tile in cut.tiles) == pytest.approx(figure.css_width, rel=0.08)
