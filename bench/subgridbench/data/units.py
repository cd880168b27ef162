"""Conversion between units, however people spell them.

pint knows the units, their prefixes and their plurals. This module turns the notations of CF,
Fortran, LaTeX and plain English into pint's, and tries the literal reading first. A looser one
(any letter case, symbols run together) is used only if the literal one has the wrong dimension.
"""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from subgridbench.errors import UserError
from subgridbench.physics.constants import WATER_DENSITY

MAX_LENGTH = 100

# What atmospheric scientists mean by words that pint lacks or reads otherwise (mb is a millibarn).
_JARGON = {"mb": "hPa", "hp": "hPa", "cb": "kPa", "gpm": "m", "gm": "g", "k": "K"}
_CAPITALS = {"pa": "Pa", "hpa": "hPa", "kpa": "kPa", "w": "W", "j": "J", "n": "N"}
_PURE_NUMBER = r"-|\(?0 ?(-|to|\.\.) ?1\)?|none|unitless|fraction|proportion|ratio"
_TEMPERATURE = (
    r"(?<![a-z])(?:(?:°|deg(?:ree)?s?)[ ._]*(k|c|f|kelvin|celsius|centigrade|fahrenheit)"
    r"|(c|celsius|centigrade|fahrenheit))(?![a-z])"
)
_SYMBOL = "hPa|day|kg|Pa|mm|hr|[msKWJNghd]"
_TOKEN = re.compile(
    r"\s*(?:(?P<power>(?<=[\w)])\s*\^\s*[-+]?\d\d?(?!\d|\.\d)"
    r"|(?<=[^\W\d])(?:\s*-|\+)?\d(?!\d)|(?<=\))-?\d(?!\d))"
    r"|(?P<number>\d+\.?\d*(?:[eE][-+]?\d\d?)?)|(?P<word>[^\W\d]+|%)|(?P<mark>[/*.()]))"
)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _plain(text: str) -> str:
    """Without typography, and with English turned into operators."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).strip(" \t\r\n\0")
    text = re.sub("[\u2010-\u2015\u2212]", "-", text).replace("**", "^").replace("$", "")
    text = re.sub("[\u00b7\u22c5\u00d7]", "*", text).replace("[", "(").replace("]", ")")
    text = re.sub(r"\^\s*[({]\s*([-+]?\d+)\s*[)}]", r"^\1", text)
    if re.fullmatch(_PURE_NUMBER, text, re.IGNORECASE):
        return "1"
    for pattern, replacement in (
        (_TEMPERATURE, lambda found: _degrees(found[1] or found[2])),
        (r"[ _]+per[ _]+|^per[ _]+", "/"),
        (r"\bsquare[ _]+([a-z]+)|\b([a-z]+)[ _]+squared\b", r"\1\2^2"),
        (r"\bcubic[ _]+([a-z]+)", r"\1^3"),
        (r"\bgeopotential[ _]+", ""),
    ):
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    return text


def _degrees(scale: str) -> str:
    return {"k": "K", "c": "degC", "f": "degF"}[scale[0].lower()]


def _word(word: str, any_case: bool, run_together: bool) -> str:
    if word in ("degC", "degF"):
        return word
    word = _JARGON.get(word.lower(), word)
    if any_case and word not in _JARGON.values():
        word = _CAPITALS.get(word.lower(), word.lower())
    if run_together and re.fullmatch(f"(?:{_SYMBOL})+", word):
        return "*".join(re.findall(_SYMBOL, word))
    return word


def _expression(text: str, any_case: bool, run_together: bool, wide_slash: bool) -> str:
    """In pint's grammar. With `wide_slash`, kg/m2 s is kg/(m2 s)."""
    parts, last, position = [""], "start", 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None or token.lastgroup == last == "power":
            raise ValueError(text)
        kind, piece, position = str(token.lastgroup), token[0].strip(), token.end()
        if kind == "power":
            piece = f"**({piece.lstrip('^ ').replace(' ', '')})"
        elif kind == "word":
            piece = _word("percent" if piece == "%" else piece, any_case, run_together)
        elif kind == "number":
            piece = repr(float(piece))
        if piece in (".", "*"):
            continue
        follows = last != "start" and parts[-1] not in ("/", "(")
        if follows and (kind in ("word", "number") or piece == "("):
            # In K/3hr the number and the hour divide together.
            divides = parts[-2:-1] == ["/"] and last == "number"
            parts.append("/" if divides or (wide_slash and "/" in parts) else "*")
        elif last == "start" and piece == "/":
            parts.append("1")
        parts.append(piece)
        last = kind
    return "".join(parts)


def _readings(text: str) -> Iterator[Any]:
    """The quantities that `text` could stand for, the most literal first."""
    text, registry = _plain(text), _registry()
    if glossed := re.fullmatch(r"([^()]+?)\s*\(([^()]+)\)", text):  # as in Hectopascal(hPa)
        others = list(_readings(glossed[2]))
        yield from (reading for reading in _readings(glossed[1]) if reading in others)
    if (alone := text.strip("() ")) in ("degC", "degF"):
        yield registry.Quantity(1.0, alone)
        return
    choices = [(a, b, c) for c in (False, True) for b in (False, True) for a in (False, True)]
    for choice in choices:
        try:
            expression = re.sub("deg([CF])", r"delta_deg\1", _expression(text, *choice))
            reading = registry.Quantity(registry.parse_expression(expression or "1"))
        except Exception:  # pint's parser raises errors of many kinds
            continue
        yield reading


@cache
def _factor_and_offset(given: str, wanted: str) -> tuple[float, float] | None:
    # Both ratios are pure numbers to pint, but one of water vapour is 0.62 times the other.
    by_volume = re.search(r"mol|pp[mb]v", given.lower()) and wanted.startswith("kg kg-1")
    if by_volume or len(given) > MAX_LENGTH or (target := next(_readings(wanted), None)) is None:
        return None
    for source in _readings(given):
        with suppress(TypeError, ArithmeticError):  # pint's error for another dimension
            zero, one = (_registry().Quantity(value, source.units) for value in (0.0, 1.0))
            scale = source.magnitude / target.magnitude
            if scale > 0:
                factor = scale * (one - zero).m_as(target.units)
                return float(factor), float(zero.m_as(target.units))
    return None


def _text(units: Any) -> str:
    """An attribute may be stored as bytes, or as the number 1."""
    return units.decode(errors="replace") if isinstance(units, bytes) else str(units)


def convertible(units: Any, wanted: str) -> bool:
    return units is not None and _factor_and_offset(_text(units), wanted) is not None


def convert(values: Any, given: str | None, wanted: str, name: str) -> Any:
    """`values` (an array of any kind) in the units `wanted`. `name` is for the error."""
    if given is None:
        raise UserError(f"{name} has no units. Give it a 'units' attribute, such as '{wanted}'.")
    if _text(given).strip() == wanted:
        return values
    if (found := _factor_and_offset(_text(given), wanted)) is None:
        raise UserError(
            f"{name} has units '{_text(given)[:MAX_LENGTH]}', which cannot be converted to "
            f"'{wanted}'. Correct its 'units' attribute."
        )
    factor, offset = found
    if (factor, offset) == (1.0, 0.0):
        return values
    return values.astype("float64") * factor + offset


def convert_water(values: Any, given: str | None, wanted: str, name: str) -> Any:
    """As `convert`, for precipitation: a depth of liquid water may stand for its mass, and back."""
    depth, mass = "m s-1", "kg m-2 s-1"
    for start, end, factor in ((depth, mass, WATER_DENSITY), (mass, depth, 1 / WATER_DENSITY)):
        if convertible(given, start) and convertible(wanted, end):
            values = convert(values, given, start, name).astype("float64")
            return convert(factor * values, end, wanted, name)
    return convert(values, given, wanted, name)
