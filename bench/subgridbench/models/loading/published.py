"""Models that are known by name, though their weights live elsewhere."""

import os
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pydantic import BaseModel

from subgridbench import locations
from subgridbench.documents import Document, read_json, read_yaml
from subgridbench.errors import UserError, listing
from subgridbench.models.card import CARD_FILE
from subgridbench.models.loading.pinned import MARK, is_pinned
from subgridbench.models.loading.seeds import SET_FILE

RECORDS = "published.yaml"


class Network(Document):
    description: str
    url: str
    """At a fixed commit or revision."""
    sha256: str
    """Of the file."""
    layout: str | None = None

    @property
    def address(self) -> str:
        return f"{self.url}{MARK}{self.sha256}"


class Publication(Document):
    """Networks that share their authors, their licence and their training data."""

    authors: list[str]
    link: str
    licence: str
    training_data: str
    networks: dict[str, Network]


class _Records(Document):
    """leaderboard/published.yaml."""

    format_version: int = 1
    publications: list[Publication]


@cache
def publications() -> list[Publication]:
    return read_yaml(locations.content("leaderboard") / RECORDS, _Records).publications


def published_names() -> list[str]:
    return [name for each in publications() for name in each.networks]


@dataclass(frozen=True)
class Elsewhere:
    """A pinned address, and what its record or its entry says of the file."""

    address: str
    name: str | None = None
    layout: str | None = None
    description: str = ""


class _Card(BaseModel):
    model_url: str | None = None
    layout: str | None = None


class _Entry(BaseModel):
    """The little that loading needs of a leaderboard's entry."""

    card: _Card = _Card()


def elsewhere(model: object) -> Elsewhere | None:
    """What `model` names, if that is a pinned file. The user's own model of that name wins."""
    if not isinstance(model, str):
        return None
    if is_pinned(model):
        return Elsewhere(model)
    if not re.fullmatch(r"[\w.-]{1,80}", model) or _is_local(model):
        return None
    for each in publications():
        if network := each.networks.get(model):
            return Elsewhere(network.address, model, network.layout, network.description)
    boards = locations.content("leaderboard"), locations.cache() / "leaderboard"
    files = [file for board in boards for file in board.glob(f"results/*/*/{model}.json")]
    cards = [read_json(file, _Entry).card for file in files]
    found = {(card.model_url or "", card.layout) for card in cards if is_pinned(card.model_url)}
    if len(found) > 1:
        addresses = listing(sorted(address for address, _ in found))
        raise UserError(f"Several entries are named {model}. Give one's address: {addresses}.")
    return next((Elsewhere(address, model, layout) for address, layout in found), None)


def _is_local(name: str) -> bool:
    folders = Path(name), locations.content("baselines") / name
    files = [Path(name), *(folder / file for folder in folders for file in (CARD_FILE, SET_FILE))]
    return any(os.path.isfile(file) for file in files)  # noqa: PTH113
