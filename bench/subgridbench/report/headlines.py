"""The lines at the top of a result's page."""

from contextlib import suppress

from subgridbench.errors import UserError
from subgridbench.locations import content
from subgridbench.report import tables
from subgridbench.report.coupled_tables import coupled_headlines
from subgridbench.report.online_tables import online_headlines
from subgridbench.report.text import number
from subgridbench.results.result import Result
from subgridbench.scoring.val_scores import baselines_on_val

_BASELINES = ("linear", "mlp")
_BESIDE_COUPLED = {"Stability": "Column tests", "Skill": "Offline skill"}


def all_headlines(result: Result) -> dict[str, str]:
    """A coupled run outranks the column tests, so it comes first."""
    coupled, others = coupled_headlines(result), tables.headlines(result)
    if coupled:
        others = {_BESIDE_COUPLED.get(key, key): line for key, line in others.items()}
    return online_headlines(result) | coupled | others


def explained_headlines(result: Result) -> dict[str, str]:
    """For a reader who has only the report: the skill comes with its meaning and a scale."""
    lines = all_headlines(result)
    if result.skill.value is not None:
        key = "Skill" if "Skill" in lines else _BESIDE_COUPLED["Skill"]
        lines[key] += (
            ". Skill is the mean R² of the groups of targets: 1 is perfect, and 0 is no better "
            "than always predicting the mean profile."
        )
        if found := _baseline_skills(result):
            scores = " and ".join(f"{name} scores {number(skill)}" for name, skill in found.items())
            lines[key] += f" On the same samples and track, the baseline {scores}."
    return lines


def _baseline_skills(result: Result) -> dict[str, float]:
    data = result.dataset
    found = {name: own.skill for name, own in baselines_on_val(result).items()}
    for file in (content("leaderboard") / "results").glob("*/*/*.json"):
        if file.parts[-3:-1] == (data.name, data.track) and file.stem in _BASELINES:
            with suppress(UserError):  # a report does not depend on the board
                own = Result.load(file)
                if (own.dataset.fingerprint, own.dataset.split) == (data.fingerprint, data.split):
                    found[file.stem] = own.skill.value
    return {name: skill for name in _BASELINES if (skill := found.get(name)) is not None}
