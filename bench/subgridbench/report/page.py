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
from subgridbench.report.coupled_tables import coupled_tables
from subgridbench.report.draw import draw
from subgridbench.report.figures import STYLE, Image
from subgridbench.report.headlines import all_headlines, explained_headlines
from subgridbench.report.online_tables import online_tables
from subgridbench.report.origin import column_origin, coupled_origin
from subgridbench.report.regime_tables import (
    regime_error_tables,
    regime_r2_tables,
    regime_skill_table,
)
from subgridbench.report.seed_tables import seeds_table
from subgridbench.results.result import Result

Block = tables.Table | Image | str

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
        if (kept := [b for b in blocks if (b.rows if isinstance(b, tables.Table) else b)])
    }
    return _template("page.html").render(
        title=title,
        subject="".join(f"\\{ord(sign):06x}" for sign in title),  # as a string of CSS
        sections=filled,
        headlines=headlines,
        warnings=warnings,
        footer=footer,
    )


def report_sections(result: Result) -> dict[str, list[Block]]:
    sections: dict[str, Sequence[Block]] = {
        "Online": online_tables(result),
        "Skill": [seeds_table(result), tables.variables_table(result)],
        "The ensemble": [calibration_table(result), *regime_crps_tables(result)],
        "Regimes": [
            regime_skill_table(result),
            *regime_r2_tables(result),
            *regime_error_tables(result, on_target=False),
            *regime_error_tables(result, on_target=True),
        ],
        "Signs": [tables.signs_table(result)],
        "Precipitation and physics": [tables.physics_table(result)],
        "Stability": [column_origin(result), *tables.stability_tables(result)]
        if result.column_tests
        else [],
        "Coupled run": [coupled_origin(result), *coupled_tables(result)],
        "The paper's own metric": tables.paper_tables(result),
    }
    return {name: [*each, *section_plots(result, name)] for name, each in sections.items()}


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
    headlines = explained_headlines(result)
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
                *map(draw, [*curves.r2_by_level(results), *curves.rollout(results)]),
            ]
            for heading, results in groups.items()
        }
    simulated = any(result.dataset.simulated for results in groups.values() for result in results)
    warnings = [_SIMULATED] if simulated else []
    write_text(path, render_page(title, sections, notes, warnings, f"subgridbench {__version__}"))
