"""`train --set KEY=VALUE`: replacing any part of a recipe for one run."""

from collections.abc import Iterable, Mapping
from typing import Any

from subgridbench.documents import parse_yaml, validate
from subgridbench.errors import UserError, unknown
from subgridbench.models.card import ModelCard

_WHOLE = ("name", "description", "members", "constraints")
_SECTIONS = ("training", "options", "normalisation")


def parse_settings(texts: Iterable[str]) -> dict[str, Any]:
    """From KEY=VALUE, with each value as model.yaml would have it."""
    settings = {}
    for text in texts:
        key, _, value = (part.strip() for part in text.partition("="))
        if not key or not value:
            raise UserError(f"--set {text} is not KEY=VALUE. Write it like --set dropout=0.1.")
        if key in settings:
            raise UserError(f"--set gives {key} twice. Give it once.")
        settings[key] = parse_yaml(value, f"--set {key}")
    return settings


def with_settings(card: ModelCard, settings: Mapping[str, Any]) -> ModelCard:
    """A key is a path such as `options.hidden`, or a name that only one section has.

    Setting `epochs` lifts the recipe's `max_steps`, which would otherwise cut the run short.
    """
    data, given = card.model_dump(), dict[tuple[str, ...], Any]()
    for key, value in settings.items():
        if (path := _path(key, data)) in given:
            raise UserError(f"{'.'.join(path)} is set twice. Set it once.")
        given[path] = value
    if ("training", "epochs") in given:
        given.setdefault(("training", "max_steps"), None)
    if ("members",) in given and "members" in card.options:
        given.setdefault(("options", "members"), given["members",])
    for (*sections, name), value in given.items():
        place = data
        for section in sections:
            if place.get(section) is None:
                place[section] = {}
            if not isinstance(place := place[section], dict):
                raise UserError(f"{section} has no parts, so {name} cannot be set. Set it whole.")
        place[name] = value
    return validate(data, ModelCard, f"The settings of {card.name}")


def _path(key: str, data: Mapping[str, Any]) -> tuple[str, ...]:
    first, *rest = path = tuple(key.split("."))
    if (first in _SECTIONS and rest) or key in _WHOLE:
        return path
    found = [(section, *path) for section in _SECTIONS if first in data[section]]
    if len(found) > 1:
        raise UserError(f"'{key}' is ambiguous. Write {' or '.join(map('.'.join, found))}.")
    if not found:
        names = [*(name for section in _SECTIONS for name in data[section]), *_WHOLE]
        hint = f" For an argument of build() that model.yaml lacks, write options.{key}."
        raise UserError(f"{unknown('setting', key, dict.fromkeys(names))}{hint}")
    return found[0]
