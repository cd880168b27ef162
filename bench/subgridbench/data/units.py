"""Conversion between units as CF files spell them."""

import re
from functools import cache
from typing import Any

from subgridbench.errors import UserError

_SPELLINGS = {
    "mb": "hPa",
    "hpa": "hPa",
    "hP": "hPa",
    "pa": "Pa",
    "C": "degC",
    "Celsius": "degC",
    "deg_C": "degC",
    "degrees_C": "degC",
    "degrees_Celsius": "degC",
    "degK": "K",
    "deg_K": "K",
    "Kelvin": "K",
    "gpm": "m",
    "fraction": "1",
}


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _parse(text: str) -> Any:
    text = re.sub(r"[A-Za-z_]+", lambda word: _SPELLINGS.get(word[0], word[0]), text.strip())
    text = re.sub(r"(?<=[A-Za-z])(-?\d+)", r"**\1", text.replace("^", "**"))
    return _registry().parse_units("" if text in ("1", "(0 - 1)", "0-1") else text)


@cache
def _factor_and_offset(given: str, wanted: str) -> tuple[float, float]:
    source, target = _parse(given), _parse(wanted)
    zero, one = (_registry().Quantity(value, source) for value in (0.0, 1.0))
    return float((one - zero).m_as(target)), float(zero.m_as(target))


def convert(values: Any, given: str | None, wanted: str, name: str) -> Any:
    """`values` (an array of any kind) in the units `wanted`. `name` is for the error."""
    if given is None:
        raise UserError(f"{name} has no units. Give it a 'units' attribute, such as '{wanted}'.")
    if given.strip() == wanted:
        return values
    try:
        factor, offset = _factor_and_offset(given, wanted)
    except Exception:  # pint's parser raises errors of many kinds
        raise UserError(
            f"{name} has units '{given}', which cannot be converted to '{wanted}'. "
            "Correct its 'units' attribute."
        ) from None
    if (factor, offset) == (1.0, 0.0):
        return values
    return values.astype("float64") * factor + offset
