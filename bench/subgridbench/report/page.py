"""Self-contained pages: the report of one result, and the demo's page of many."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
import matplotlib as mpl

from subgridbench import __version__
from subgridbench.atomic import write_text
from subgridbench.report import curves, tables
from subgridbench.report.calibration_tables import calibration_table, regime_crps_tables
from subgridbench.report.catalogue import section_plots
from subgridbench.report.coupled_tables import coupled_headlines, coupled_tables
from subgridbench.report.figures import STYLE, Image
from subgridbench.report.online_tables import online_headlines, online_tables
from subgridbench.report.regime_tables import (
    regime_error_tables,
    regime_r2_tables,
    regime_skill_table,
)
from subgridbench.report.seed_tables import seeds_table
from subgridbench.results.result import Result

Block = tables.Table | Image

_SIMULATED = (
    "This dataset was simulated with a model much coarser than those in the papers, "
    "so its scores are not comparable with published ones."
)


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("subgridbench.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(name)


def render_page(
    title: str,
    sections: Mapping[str, Sequence[Block]],
    headlines: Mapping[str, str],
    warnings: Sequence[str],
    footer: str,
) -> str:
    filled = {
        heading: kept
        for heading, blocks in sections.items()
        if (kept := [block for block in blocks if isinstance(block, Image) or block.rows])
    }
    return _template("page.html").render(
        title=title, sections=filled, headlines=headlines, warnings=warnings, footer=footer
    )


def report_sections(result: Result) -> dict[str, list[Block]]:
    sections = {
        "Online": online_tables(result),
        "Skill": [seeds_table(result), tables.variables_table(result)],
        "Calibration": [calibration_table(result), *regime_crps_tables(result)],
        "Regimes": [
            regime_skill_table(result),
            *regime_r2_tables(result),
            *regime_error_tables(result, on_target=False),
            *regime_error_tables(result, on_target=True),
        ],
        "Signs": [tables.signs_table(result)],
        "Precipitation and physics": [tables.physics_table(result)],
        "Stability": tables.stability_tables(result),
        "Coupled run": coupled_tables(result),
        "The paper's own metric": tables.paper_tables(result),
    }
    return {name: [*each, *section_plots(result, name)] for name, each in sections.items()}


def all_headlines(result: Result) -> dict[str, str]:
    """A coupled run outranks the column tests, so it comes first."""
    coupled, others = coupled_headlines(result), tables.headlines(result)
    if coupled:
        others = {"Column tests" if key == "Stability" else key: x for key, x in others.items()}
    return online_headlines(result) | coupled | others


def summary_html(result: Result) -> str:
    """What a notebook shows for a result."""
    return _template("summary.html").render(
        title=tables.title(result),
        headlines=all_headlines(result),
        scores=tables.variables_table(result),
        warnings=result.warnings,
    )


def write_report(result: Result, path: Path) -> None:
    footer = (
        f"subgridbench {result.harness_version}, {result.created}. Dataset fingerprint "
        f"{result.dataset.fingerprint[:12]}, model hash {result.model.sha256[:12]}."
    )
    warnings = [*([_SIMULATED] if result.dataset.simulated else []), *result.warnings]
    headlines = all_headlines(result)
    write_text(
        path,
        render_page(tables.title(result), report_sections(result), headlines, warnings, footer),
    )


def write_overview(
    title: str, groups: Mapping[str, Sequence[Result]], notes: Mapping[str, str], path: Path
) -> None:
    """A section for each group of results on one dataset."""
    with mpl.rc_context(STYLE):  # type: ignore[arg-type]
        sections: dict[str, list[Block]] = {
            heading: [
                tables.summary_table("", results),
                *(chart.image() for chart in curves.r2_by_level(results)),
                *(chart.image() for chart in curves.rollout(results)),
            ]
            for heading, results in groups.items()
        }
    simulated = any(result.dataset.simulated for results in groups.values() for result in results)
    warnings = [_SIMULATED] if simulated else []
    write_text(path, render_page(title, sections, notes, warnings, f"subgridbench {__version__}"))
