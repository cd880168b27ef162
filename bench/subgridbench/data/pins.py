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
    return {name: _read(path) for name, path in _cards().items()}


def pin_of(dataset: str) -> Pin:
    """It fixes nothing if the dataset has no card."""
    path = _cards().get(dataset)
    return _read(path) if path else Pin()


def _cards() -> dict[str, Path]:
    return {path.parent.name: path for path in content("datasets").glob("*/card.yaml")}


@cache
def _read(path: Path) -> Pin:
    return read_yaml(path, Pin)
