"""Reading a file's times: CF numbers, character stamps, and dates written as numbers."""

import re
from typing import Any

import cftime
import numpy as np
from numpy.typing import NDArray

from subgridbench.data.calendars import GREGORIAN, time_units, to_seconds
from subgridbench.data.units import convert, convertible
from subgridbench.errors import UserError, describe
from subgridbench.physics.constants import DAY

Seconds = NDArray[np.int64]

NO_CALENDAR = "noleap"
"""For an idealised run, which counts from its start. That is labelled 0001-01-01."""

_STAMP = re.compile(
    r"(\d{4})[-/]?(\d\d)[-/]?(\d\d)"
    r"(?:[T_ ]*(\d\d)(?:[:.]?(\d\d)(?:[:.]?(\d\d)(?:\.\d*)?)?)?)? ?(?:Z|UTC|\+00:?00)?"
)
_SINCE = re.compile(r"\s+(?:since\s+|(?:after|from)\s+(?=\d+-\d))", re.IGNORECASE)
_CLOCK = r"(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?"
_ZONE = r"(?:(?P<sign>[-+ ]) *(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
_REFERENCES = [
    re.compile(
        rf"{date}(?:[T_ :]+{_CLOCK})?(?: *(?:Z|UTC?|GMT))? ?{_ZONE}(?: *UTC)?", re.IGNORECASE
    )
    for date in (
        r"(?P<year>-?\d{1,4})(?:[-/](?P<month>\d\d?)(?:[-/](?P<day>\d\d?))?+)?+",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    )
]
_DATE_FORMAT = re.compile(r"%Y-?%m|YYYY-?MM", re.IGNORECASE)
_CALENDARS = {"gregorian_noleap": "noleap", "no_leap": "noleap", "thirty_day_months": "360_day"}
_ROUND_INTERVALS = (86400, 21600, 10800, 3600, 1800, 1200, 900, 600, 300, 60, 30, 10, 5, 1)
_FIX = "Give it CF units, such as 'hours since 2000-01-01'."


def decode_times(
    values: Any, units: str | None, calendar: str | None, label: str
) -> tuple[Seconds, str]:
    """Whole seconds from the calendar's epoch, and the calendar. `label` is for an error."""
    array, units = np.atleast_1d(np.asarray(values)), (units or "").strip()
    calendar = (calendar or "").strip().lower() or None
    calendar = _CALENDARS.get(calendar or "", calendar)
    try:
        if array.dtype.kind == "M" or isinstance(array.flat[0], cftime.datetime):
            return to_seconds(array.ravel())
        if array.dtype.kind not in "iuf":
            return _from_stamps(_texts(array), calendar or GREGORIAN)
        if not np.isfinite(array).all():
            raise UserError(f"{label} has missing values. Remove those times from the file.")
        unit, start = split_units(units)
        if start is not None:
            return _from_offsets(array.ravel(), unit, start, calendar or "standard", label)
        if are_date_numbers(array, units):
            return _from_numbers(array.ravel(), calendar or GREGORIAN, label)
        if convertible(units, "s"):
            return _from_offsets(array.ravel(), units, "0001-01-01", NO_CALENDAR, label)
    except (ValueError, OverflowError, TypeError, IndexError) as error:
        raise UserError(f"{label} cannot be read as dates ({describe(error)}). {_FIX}") from None
    raise UserError(f"{label} does not hold dates: its units are '{units}'. {_FIX}")


def split_units(units: str) -> tuple[str, str | None]:
    """The unit of 'hours since 2000-01-01', and the date that it counts from if there is one."""
    unit, *start = _SINCE.split(units.strip(" \0"), maxsplit=1)
    return unit, start[0] if start else None


def _reference(text: str) -> tuple[str, float]:
    """A reference time's day, and its seconds from that day's start in UTC.

    cftime passes over the end of a reference that it cannot read, such as an hour without minutes.
    """
    text = " ".join(text.split())
    if (match := next(filter(None, (form.fullmatch(text) for form in _REFERENCES)), None)) is None:
        raise ValueError(f"'{text[:40]}' is not like 2008-03-01 06:00:00 or 2008-03-01T06+02:00")
    hour, minute, second, hours, minutes = (
        float(match[part] or 0) for part in ("hour", "minute", "second", "hours", "minutes")
    )
    if match["sign"] and match["hour"] is None and " " not in text:
        raise ValueError(f"'{text[:40]}' could end in an hour or in a time zone")
    if hour > 24 or hours > 14 or max(minute, second, minutes) > 60:
        raise ValueError(f"'{text[:40]}' has no real time of day")
    east = (3600 * hours + 60 * minutes) * (-1 if match["sign"] == "-" else 1)
    day = f"{match['year']}-{match['month'] or 1}-{match['day'] or 1}"
    return day, 3600 * hour + 60 * minute + second - east


def are_stamps(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "SUOT" and bool(_STAMP.fullmatch(_texts(values)[0]))


def are_date_numbers(values: NDArray[Any], units: str) -> bool:
    """As 20080301.25, 2008030106 or 200803010600. Without units, only if they look the part."""
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return False
    pattern = r"(19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}"
    return bool(_DATE_FORMAT.search(units)) or (
        not units and all(re.fullmatch(pattern, str(int(value))) for value in values.flat)
    )


def _texts(array: NDArray[Any]) -> list[str]:
    if array.dtype == "S1":  # one character in each element, as netCDF stores text
        array = np.array([b"".join(row) for row in np.atleast_2d(array)])
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in array.flat)
    return [text.strip(" \0") for text in texts]


def _from_stamps(stamps: list[str], calendar: str) -> tuple[Seconds, str]:
    dates = []
    for stamp in stamps:
        if (match := _STAMP.fullmatch(stamp)) is None:
            raise ValueError(f"'{stamp[:40]}' is not like 2008-03-01_06:00:00")
        parts: Any = [int(part or 0) for part in match.groups()]
        options: Any = {"calendar": calendar, "has_year_zero": not parts[0] or None}
        dates.append(cftime.datetime(*parts, **options))
    return to_seconds(dates)


def _from_numbers(numbers: NDArray[Any], calendar: str, label: str) -> tuple[Seconds, str]:
    """A fraction is one of a day, as ICON and CDO write it."""
    if numbers.dtype == np.float32 and numbers.max() >= 2**24:
        raise UserError(
            f"{label} holds dates as float32 numbers, which cannot tell one day from the next. "
            "Write the times again in double precision."
        )
    whole = np.floor(numbers).astype(np.int64)
    if (whole != numbers)[whole >= 10**8].any():
        raise ValueError("a date with hours has a fraction too")
    seconds, calendar = _from_stamps([f"{number:08d}" for number in whole.tolist()], calendar)
    elapsed = _without_rounded_decimals(seconds - seconds.min() + (numbers - whole) * DAY, DAY)
    return seconds.min() + np.rint(elapsed).astype(np.int64), calendar


def _from_offsets(
    offsets: NDArray[Any], unit: str, start: str, calendar: str, label: str
) -> tuple[Seconds, str]:
    """Only the first becomes a date: a reanalysis has a million times."""
    start, clock = _reference(start)
    if re.fullmatch(r"(common_)?(month|year)s?", unit.lower()):  # their length is the calendar's
        one, two = cftime.num2date([0, 1], f"{unit.lower()} since {start}", calendar)
        length = (two - one).total_seconds()
    else:
        length = float(convert(np.ones(1), unit, "s", label)[0])
    elapsed = _without_rounded_decimals(_without_rounding_error(offsets, length, label), length)
    elapsed = elapsed + clock
    earliest = np.floor(elapsed.min())
    first = cftime.num2date(int(earliest), f"seconds since {start}", calendar)
    name = to_seconds([first])[1]
    base = float(cftime.date2num(first, time_units(name), first.calendar))
    return np.rint(base + (elapsed - earliest)).astype(np.int64), name


def _without_rounded_decimals(elapsed: NDArray[Any], length: float) -> NDArray[Any]:
    """Hours written as 0.0417, 0.0833 and 0.125 days are moved to the hours, if that evens them."""

    def intervals(seconds: NDArray[Any]) -> int:
        return len(np.unique(np.diff(np.sort(np.rint(seconds)))))

    if not (elapsed % 60).any():
        return elapsed
    for precision in (length / 10**decimals for decimals in (3, 4, 5)):
        if abs(elapsed / precision - np.rint(elapsed / precision)).max() > 0.02:
            continue
        for interval in (i for i in _ROUND_INTERVALS if i >= 2 * precision):
            rounded = np.rint(elapsed / interval) * interval
            near = abs(rounded - elapsed).max() <= precision
            if near and intervals(rounded) < intervals(elapsed):
                return rounded
    return elapsed


def _without_rounding_error(offsets: NDArray[Any], length: float, label: str) -> NDArray[Any]:
    """In seconds. Days since 1900 in float32 are good to six minutes, so hours come out uneven.

    They are moved to the roundest times that float32 cannot tell from them.
    """
    elapsed = offsets.astype(np.float64) * length
    single = offsets.astype(np.float32)
    precision = float(np.spacing(abs(single).max())) * length
    if offsets.dtype.kind != "f" or precision <= 0.5 or (single != offsets).any():
        return elapsed
    if offsets.dtype != np.float32 and not (np.rint(elapsed) % 60).any():
        return elapsed
    steps = np.diff(np.sort(elapsed))
    merged = (steps == 0).any() and steps.max() <= 2 * precision
    for interval in (i for i in _ROUND_INTERVALS if i >= 2 * precision and not merged):
        rounded = np.rint(elapsed / interval) * interval
        if abs(rounded - elapsed).max() <= precision:
            return rounded
    even = len(steps) == 0 or (steps.min() > 0 and not (steps % steps.min()).any())
    if even and (len(np.unique(steps)) < 2 or steps.min() > 2 * precision):
        return elapsed
    if steps.min() > 100 * precision:
        return elapsed
    raise UserError(
        f"{label} was stored as float32, which holds these times only to {precision:,.0f} s, too "
        "coarse for their spacing. Write the times again in double precision."
    )
