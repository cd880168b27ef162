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
from subgridbench.report.online_tables import online_tables
from subgridbench.report.page import all_headlines
from subgridbench.report.regime_tables import (
    regime_error_tables,
    regime_r2_tables,
    regime_skill_table,
)
from subgridbench.report.seed_tables import seeds_table
from subgridbench.results.result import Result
from subgridbench.scoring.bootstrap import Array
from subgridbench.scoring.seeds import Scatter, r2_scatter, seed_spread, skill_scatter, student
from subgridbench.scoring.skill import r2_and_draws, skill_and_draws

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

    regimes = _tables(regime_r2_tables(result))
    sections = {
        "Online": [
            *lines("Protocol", "Online skill", *["Coupled speed", "Caveat"] * bool(result.online)),
            *_tables(online_tables(result)),
            *_charts(
                [*online_plots.rain_distribution(result), *online_plots.error_by_month(result)]
            ),
        ],
        "Skill": [
            *lines("CRPS skill", "Ensemble", "Warm climate", "Over persistence", "Minus forcing"),
            *_tables([seeds_table(result), tables.variables_table(result)]),
            *_charts(curves.r2_by_level([result])),
        ],
        "Calibration": [
            *_tables([calibration_table(result), *regime_crps_tables(result)]),
            *_charts(calibration_charts(result)),
        ],
        "Regimes": [
            *_tables([regime_skill_table(result)]),
            *(table | {"tinted_from": _FIRST_R2_COLUMN} for table in regimes),
            *_tables(regime_error_tables(result, on_target=True)),
            *_charts(curves.r2_by_latitude(result)),
        ],
        "Signs and physics": _tables([tables.signs_table(result), tables.physics_table(result)]),
        "Single columns": [
            *lines("Stability", "Linear response", "Gravity waves"),
            *_charts([*curves.blow_up(result), *curves.rollout([result]), *curves.waves(result)]),
            *_tables(tables.stability_tables(result)),
        ],
        "The first online run" if result.online else "Coupled run, under no protocol": [
            *lines("Coupled", "First run", "Coupled notes"),
            *lines("Coupled speed", "Caveat") * (not result.online),
            *_tables(coupled_tables(result)),
            *_charts([*curves.error_growth(result), *curves.zonal_mean_bias(result)]),
        ],
        "The paper's own metric": _tables(tables.paper_tables(result)),
    }
    return [{"title": name, "blocks": each} for name, each in sections.items() if each]


def _tables(some: Sequence[tables.Table]) -> list[dict[str, Any]]:
    return [vars(table) for table in some if table.rows]


def _charts(some: Sequence[Chart]) -> list[dict[str, Any]]:
    return [chart.to_dict() for chart in some]


def draws_of(result: Result) -> dict[str, Any] | None:
    """The skill and each R2, followed by their draws. Entries of one `pairing` can be paired."""
    skill, bootstrap = skill_and_draws(result), result.bootstrap
    if skill is None or bootstrap is None:
        return None
    sums = {name: bootstrap.sums[name] for names in result.skill.groups.values() for name in names}
    return {
        "pairing": repr((bootstrap.blocks, bootstrap.block_days, result.skill.groups)),
        "blocks": bootstrap.blocks,
        "skill": _score(skill, skill_scatter(result)),
        "variables": [
            (name, _score(r2_and_draws(own.error, own.variance), r2_scatter(result, name)))
            for name, own in sums.items()
        ],
        "student": student(np.arange(1.0, 2 * len(result.seeds))).tolist(),
        "spread": seed_spread(result.dataset.fingerprint, [result]) or 0,
    }


def _score(values: Array, scatter: Scatter) -> dict[str, Any]:
    return {"draws": packed(values), **vars(scatter)}
