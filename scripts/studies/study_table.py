"""The stability study's table of runs: one row for each network."""

import csv
import io
from pathlib import Path

from scripts.studies.study_recipes import CHOICES
from subgridbench.atomic import write_text

FILE = Path(__file__).with_name("stability_study.csv")
DAYS = 60
STAGES = {
    "coupled": (
        "coupled_seconds",
        "days_survived",
        "failure",
        "failure_level",
        "failure_latitude",
        "error_t",
        "error_q",
        "early_seconds",
        "early_t",
        "early_growth_t",
        "early_growth_q",
    ),
    "hindcasts": ("hindcast_seconds", "hindcast_t", "hindcast_q", "hindcast_largest_t"),
    "columns": (
        "column_seconds",
        "skill",
        "verdict",
        "blow_up",
        "survival",
        "twin_distance",
        "drift_t",
        "added_water",
        "response_growth",
        "wave_growth",
    ),
}
"""The columns that each stage fills. The first is its cost, which is empty until it is done."""
COLUMNS = ("name", "half", "sha256", *CHOICES, *(name for each in STAGES.values() for name in each))


def read_table():
    """The rows by the network's name. Every cell is text."""
    if not FILE.exists():
        return {}
    with FILE.open(newline="", encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def write_table(table):
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for _, row in sorted(table.items()):
        writer.writerow({k: f"{v:.5g}" if isinstance(v, float) else v for k, v in row.items()})
    write_text(FILE, text.getvalue())
