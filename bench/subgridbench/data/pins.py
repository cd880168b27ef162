"""What a named dataset's card fixes. Unlike the whole card, this is read without torch."""

from functools import cache
from pathlib import Path

from pydantic import BaseModel

from subgridbench.documents import read_yaml
from subgridbench.locations import content


class Pin(BaseModel):
    fingerprint: str | None = None
    simulated: bool = False


def pins() -> dict[str, Pin]:
    return {path.parent.name: _read(path) for path in content("datasets").glob("*/card.yaml")}


def pin_of(dataset: str) -> Pin:
    """It fixes nothing if the dataset has no card."""
    return pins().get(dataset, Pin())


@cache
def _read(path: Path) -> Pin:
    return read_yaml(path, Pin)
