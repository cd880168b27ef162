"""A result on val, among the baselines' own."""

from subgridbench.report.text import Table, number
from subgridbench.results.result import Result
from subgridbench.scoring.val_scores import baselines_on_val


def val_table(result: Result) -> Table:
    """It has no rows on another split, or on a dataset without baselines."""
    found = [(name, own.skill, own.crps_skill) for name, own in baselines_on_val(result).items()]
    if found and result.crps_skill:
        found.append(("this model", result.skill.value, result.crps_skill.value))
    found.sort(key=lambda row: -(row[1] or 0))
    rows = [[name, number(skill), number(crps)] for name, skill, crps in found]
    return Table("The baselines on val", ["model", "skill", "CRPS skill"], rows, "With seed 0.")
