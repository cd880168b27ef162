import re

import pytest
import torch

import subgridbench as sb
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
