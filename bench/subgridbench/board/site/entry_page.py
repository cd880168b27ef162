"""What the site loads for one entry: its page, and its draws for a comparison."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from subgridbench.board.cite import bibtex, commands
from subgridbench.board.entry import Entry
from subgridbench.board.standings import Row
from subgridbench.board.summary import packed
from subgridbench.report import curves, online_plots, tables
from subgridbench.report.calibration_plots import calibration_charts
from subgridbench.report.calibration_tables import calibration_table, regime_crps_tables
from subgridbench.report.charts import Chart
from subgridbench.report.coupled_tables import coupled_tables
from subgridbench.report.headlines import all_headlines
from subgridbench.report.online_tables import online_tables
from subgridbench.report.origin import column_origin, coupled_origin, offline_origin, online_origin
from subgridbench.report.regime_tables import (
    regime_error_tables,
    regime_r2_tables,
    regime_skill_table,
)
from subgridbench.report.seed_tables import seeds_table
from subgridbench.results.result import Result
from subgridbench.scoring.bootstrap import Array
from subgridbench.scoring.seeds import Scatter, r2_scatter, seed_spread, skill_scatter, student
from subgridbench.scoring.skill import checked_r2, skill_of

_FIRST_R2_COLUMN = 2  # of a table of regimes


def entry_page(row: Row, entry: Entry) -> dict[str, Any]:
    """Without its sections."""
    result = entry.result
    return {
        "card": row.summary.card.model_dump(),
        "model": result.model.model_dump(),
        "created": result.created,
        "harness_version": result.harness_version,
        "verification": row.verification and row.verification.model_dump(),
        "warnings": result.warnings,
        "commands": commands(entry),
        "bibtex": bibtex(entry),
    }


def entry_sections(result: Result) -> list[dict[str, Any]]:
    headlines = all_headlines(result)

    def lines(*names: str) -> list[dict[str, Any]]:
        found = [(name, headlines[name]) for name in names if name in headlines]
        return [{"facts": found}] if found else []

    offline, column, coupled = offline_origin(result), column_origin(result), coupled_origin(result)
    regimes, online = _tables(regime_r2_tables(result)), bool(result.online)
    crash = "Post-mortem", "Remedy"
    sections = {
        "Online": [
            *lines("Protocol", "Online skill", *[*crash, "Coupled speed", "Caveat"] * online),
            *_tables(online_tables(result)),
            *_charts(
                online_origin(result),
                online_plots.rain_distribution(result),
                online_plots.error_by_month(result),
            ),
        ],
        "Skill": [
            *lines("CRPS skill", "Ensemble", "Warm climate", "Over persistence", "Minus forcing"),
            *_tables([seeds_table(result), tables.variables_table(result)]),
            *_charts(offline, curves.r2_by_level([result])),
        ],
        "The ensemble": [
            *_tables([calibration_table(result), *regime_crps_tables(result)]),
            *_charts(offline, calibration_charts(result)),
        ],
        "Regimes and latitudes": [
            *_tables([regime_skill_table(result)]),
            *(table | {"tinted_from": _FIRST_R2_COLUMN} for table in regimes),
            *_tables(regime_error_tables(result, on_target=True)),
            *_charts(
                offline, curves.r2_by_latitude(result), curves.r2_by_latitude_and_level(result)
            ),
        ],
        "Signs and physics": _tables([tables.signs_table(result), tables.physics_table(result)]),
        "Single columns": [
            *_remark(column * bool(result.column_tests)),
            *lines("Stability", "Column tests", "Linear response", "Gravity waves"),
            *_charts(
                column, curves.blow_up(result), curves.rollout([result]), curves.waves(result)
            ),
            *_tables(tables.stability_tables(result)),
        ],
        "The first online run" if online else "Coupled run, under no protocol": [
            *_remark(coupled),
            *lines("Coupled", "First run", "Drift", "Coupled notes"),
            *lines(*crash, "Coupled speed", "Caveat") * (not online),
            *_tables(coupled_tables(result)),
            *_charts(coupled, curves.error_growth(result), curves.zonal_mean_bias(result)),
        ],
        "The paper's own metric": _tables(tables.paper_tables(result)),
    }
    return [{"title": name, "blocks": each} for name, each in sections.items() if each]


def _remark(text: str) -> list[dict[str, Any]]:
    return [{"remark": text}] if text else []


def _tables(some: Sequence[tables.Table]) -> list[dict[str, Any]]:
    return [vars(table) for table in some if table.rows]


def _charts(origin: str, *kinds: Sequence[Chart]) -> list[dict[str, Any]]:
    """`origin` says which seed and run they show."""
    return [
        vars(chart) | {"finding": f"{chart.finding} {origin}".lstrip()}
        for charts in kinds
        for chart in charts
    ]


def draws_of(result: Result) -> dict[str, Any] | None:
    """The skill and each R2, followed by their draws. Entries of one `pairing` can be paired."""
    r2, bootstrap = checked_r2(result), result.bootstrap
    if r2 is None or bootstrap is None:
        return None
    return {
        "pairing": repr((bootstrap.blocks, bootstrap.block_days, result.skill.groups)),
        "blocks": bootstrap.blocks,
        "skill": _score(skill_of(result.skill.groups, r2), skill_scatter(result)),
        "variables": [(name, _score(own, r2_scatter(result, name))) for name, own in r2.items()],
        "student": student(np.arange(1.0, 2 * len(result.seeds))).tolist(),
        "spread": seed_spread(result.dataset.fingerprint, [result]) or 0,
    }


def _score(values: Array, scatter: Scatter) -> dict[str, Any]:
    return {"draws": packed(values), **vars(scatter)}
