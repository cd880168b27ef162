"""Times, as whole seconds from an epoch in the source's own calendar."""

from typing import Any

import cftime
import numpy as np
from numpy.typing import NDArray

from subgridbench.errors import UserError

GREGORIAN = "proleptic_gregorian"


def time_units(calendar: str) -> str:
    return f"seconds since {'1970' if calendar == GREGORIAN else '0001'}-01-01 00:00:00"


def to_seconds(times: Any) -> tuple[NDArray[np.int64], str]:
    """Seconds and the calendar's name, from datetime64 or cftime values."""
    values = np.asarray(times)
    if values.dtype.kind == "M" and not np.isnat(values).any():
        milliseconds = values.astype("datetime64[ms]").astype(np.int64)
        return (milliseconds + 500) // 1000, GREGORIAN
    if not values.size or not all(isinstance(value, cftime.datetime) for value in values):
        raise UserError(
            "The times are not dates. Give the time coordinate CF units, such as "
            "'hours since 2000-01-01', and a calendar."
        )
    own = values[0].calendar
    calendar = GREGORIAN if own == "standard" and values.min().year > 1582 else own
    seconds = cftime.date2num(values, time_units(calendar), own)
    return np.rint(seconds).astype(np.int64), calendar


def to_text(seconds: int, calendar: str) -> str:
    return str(cftime.num2date(int(seconds), time_units(calendar), calendar).isoformat())
