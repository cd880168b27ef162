"""The baselines' scores on val, which a model can be tuned against without touching the test."""

from subgridbench.documents import Document, read_json
from subgridbench.locations import content
from subgridbench.results.result import Result
from subgridbench.results.sections import Number

FORMAT_VERSION = 1
VAL_FILE = "val.json"


class ValScore(Document):
    """Of one baseline's seed 0."""

    dataset: str
    fingerprint: str
    track: str
    sha256: str
    skill: Number
    crps_skill: Number
    r2: dict[str, Number]


class ValScores(Document):
    """leaderboard/val.json, which scripts/board/val_scores.py writes."""

    format_version: int = FORMAT_VERSION
    baselines: dict[str, ValScore] = {}
    """By DATASET/TRACK/NAME."""


def val_scores() -> ValScores:
    return read_json(content("leaderboard") / VAL_FILE, ValScores)


def baselines_on_val(result: Result) -> dict[str, ValScore]:
    """By name, on the result's dataset and track. There are none unless its split is val."""
    dataset = result.dataset
    stored = val_scores().baselines if dataset.split == "val" else {}
    return {
        place.rpartition("/")[2]: own
        for place, own in stored.items()
        if (own.fingerprint, own.track) == (dataset.fingerprint, dataset.track)
    }
