"""Times, however a file writes them."""

import cftime
import numpy as np
import pytest

from subgridbench.data.calendars import time_units
from subgridbench.errors import UserError
from subgridbench.sources.times import decode_times


def dates(values, units=None, calendar=None):
    seconds, calendar = decode_times(values, units, calendar, "time")
    return [str(date) for date in cftime.num2date(seconds, time_units(calendar), calendar)]


@pytest.mark.parametrize(
    ("values", "units"),
    [
        ([0, 6], "Hours Since 2008-03-01"),
        ([0, 0.25], "day since 2008-03-01T00:00:00Z"),
        ([20080301.0, 20080301.25], "day as %Y%m%d.%f"),
        ([2008030100, 2008030106], None),
        ([200803010000, 200803010600], "YYYYMMDDhhmm"),
        ([b"2008-03-01_00:00:00  ", b"2008-03-01_06:00:00\0"], None),
        (np.array([list("2008-03-01 00:00"), list("2008-03-01 06:00")], "S1"), None),
        (np.array(["2008-03-01T00", "2008-03-01T06"], "datetime64[ns]"), None),
    ],
)
def test_each_notation_gives_the_same_dates(values, units):
    assert dates(values, units) == ["2008-03-01 00:00:00", "2008-03-01 06:00:00"]


def test_float32_days_give_whole_hours():
    days = (39506 + np.arange(48) / 24).astype("float32")
    seconds, _ = decode_times(days, "days since 1900-01-01", None, "time")
    assert set(np.diff(seconds)) == {3600}
    assert seconds[0] % 86400 == 0


@pytest.mark.parametrize("decimals", [3, 4, 5])
@pytest.mark.parametrize(("start", "units"), [(9, "days since 2008-01-01"), (20080301, "%Y%m%d")])
def test_days_with_few_decimals_give_whole_hours(start, units, decimals):
    seconds, _ = decode_times(np.round(start + np.arange(9) / 24, decimals), units, None, "time")
    assert (seconds % 86400).tolist() == list(range(0, 9 * 3600, 3600))


def test_times_that_are_really_uneven_stay_as_they_are():
    seconds, _ = decode_times([0, 3603, 7197, 10800], "seconds since 1970-01-01", None, "time")
    assert seconds.tolist() == [0, 3603, 7197, 10800]


def test_a_model_calendar_is_kept():
    assert dates(["0001-02-30_00:00:00"], None, "360_day") == ["0001-02-30 00:00:00"]


@pytest.mark.parametrize(
    ("values", "units", "cause"),
    [
        (np.float32([20080301, 20080302]), "YYYYMMDD", "float32"),
        (np.float32(39506 + np.arange(9) / 1440), "days since 1900-01-01", "float32"),
        ([0, np.nan], "days since 2000-01-01", "missing"),
        ([0, 1], "m", "does not hold dates"),
        (["yesterday"], None, "is not like"),
    ],
)
def test_times_that_cannot_be_recovered_are_refused(values, units, cause):
    with pytest.raises(UserError, match=cause):
        dates(values, units)


@pytest.mark.parametrize(
    "reference",
    [
        "2008-03-01 18",
        "2008-3-1  18:0",
        "2008-03-01T18Z",
        "2008-03-01_18:00:00",
        "2008/03/01 1800 UTC",
        "20080301T180000",
        "2008-03-01 12:00:00 -6:00",
        "2008-03-01T23:30+0530",
        "2008-03-02 03 +9",
        "2008-03-01 18:00:00.0 0:00",
    ],
)
def test_a_reference_time_keeps_its_hour_and_its_zone(reference):
    assert dates([6], f"hours since {reference}") == ["2008-03-02 00:00:00"]


@pytest.mark.parametrize(
    "reference", ["2008-03-01 6:00 PM", "2008-03-01 00:00 EST", "2008-03-01-06", "2008-03-01 30"]
)
def test_no_part_of_a_reference_time_is_passed_over(reference):
    with pytest.raises(UserError, match=reference):
        dates([6], f"hours since {reference}")
