from datetime import date, datetime, time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tcr.errors import InputError
from tcr.io.tabular.options import ReadOptions
from tcr.io.tabular.raw import from_frame
from tcr.io.tabular.time_columns import find_time_columns
from tcr.io.tabular.times import parse_times

BERLIN = "Europe/Berlin"


def parse(cells, timezone="UTC", series=None, allow_gaps=False, **options):
    table = from_frame(pd.DataFrame(cells if isinstance(cells, dict) else {"time": cells}).assign(x=1), "f")
    columns = find_time_columns(table)
    return parse_times(table, columns, timezone, ReadOptions(**options), series, allow_gaps=allow_gaps)[0]


def utc(*texts):
    return [pd.Timestamp(text, tz="UTC") for text in texts]


def local_day(day, step="1h", zone=BERLIN):
    times = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=1), freq=step, tz=zone, inclusive="left")
    return times, times.strftime("%Y-%m-%d %H:%M")


@pytest.mark.parametrize(
    "cell",
    [
        *("2026-06-13 15:00", "2026-06-13T15:00:00", "2026/6/13 15:00", "2026-06-13 15", "2026-06-13 15:00:00.000"),
        *("2026-06-13T13:00:00Z", "2026-06-13 13:00 UTC", "2026-06-13T06:00-07:00", "2026-06-13 18:30:00 +0530"),
        *("2026-06-13 14:00+01", "2026-06-13 15:00 GMT+2", "2026-06-13 15:00 CEST", "2026-06-13 14:59:59.999"),
        *("2026-06-13T15:00+02:00[Europe/Berlin]", "20260613T130000Z", "202606131500", "20260613:1500", 2026061315),
        *("13.06.2026 15:00", "13.6.26, 15.00", "13/06/2026 15h00", "6/13/2026 3:00 PM", "06-13-26 3 p.m."),
        *("13-Jun-2026 15:00", "13-JUN-26 15:00", "June 13th, 2026 3:00 pm", "13JUN2026:15:00:00"),
        *("Sat, 13 Jun 2026 13:00:00 GMT", "Sat Jun 13 15:00:00 2026", "2026年6月13日 15:00"),
        *(46186.625, "46186,625", 1781355600, 1781355600000, datetime(2026, 6, 13, 14, 59, 59, 999000)),
        pd.Timestamp("2026-06-13 09:00", tz="America/New_York"),
    ],
)
def test_spellings(cell):
    assert list(parse([cell], BERLIN)) == utc("2026-06-13 13:00")


def test_noon_midnight_and_a_date_alone():
    cells = ["6/13/2026 12:00 AM", "6/13/2026 12:00 PM", "6/14/2026"]
    assert list(parse(cells)) == utc("2026-06-13 00:00", "2026-06-13 12:00", "2026-06-14 00:00")


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": ["13/06/2026"], "Time": ["15:00"]},
        {"date": [datetime(2026, 6, 13)], "time": [time(15)]},
        {"date": [date(2026, 6, 13)], "time": [pd.Timedelta(hours=15)]},
        {"date": ["2026-06-13"], "Timestamp": ["2026-06-13 15:00"]},
        {"Time (UTC)": ["2026-06-13 13:00"]},
        {"Unnamed: 0": ["2026-06-13 15:00"]},
    ],
)
def test_columns_that_hold_the_time(columns):
    assert list(parse(columns, BERLIN)) == utc("2026-06-13 13:00")


@pytest.mark.parametrize(
    ("cells", "options", "first"),
    [
        (["01/02/2026", "13/02/2026"], {}, "2026-02-01"),
        (["01/02/2026", "01/13/2026"], {}, "2026-01-02"),
        (["02/02/2026"], {}, "2026-02-02"),
        (["01.02.2026"], {}, "2026-02-01"),
        (["01/02/2026"], {"date_order": "mdy"}, "2026-01-02"),
        (["26/02/01"], {"date_order": "ymd"}, "2026-02-01"),
    ],
)
def test_the_order_of_day_and_month_comes_from_the_data_or_the_option(cells, options, first):
    assert parse(cells, **options)[0] == utc(first)[0]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (
            ["01/02/2026", "02/02/2026"],
            "row 1, column 'time': '01/02/2026' could be 2026-02-01 or 2026-01-02.*date_order",
        ),
        (["26/02/13", "26/02/14"], "could be 2013-02-26 or 2026-02-13"),
        (["13/02/2026", "14/02/2026", "02/15/2026"], "row 3, column 'time': '02/15/2026' is not a date"),
        ([datetime(2026, 12, 6), "13/06/2026"], "swapped day and month"),
        (["2026-02-30 00:00"], "is not a date"),
        (["2026-06-13 25:00"], "is not a date"),
        (["2026-06-13 13:00 PM"], "is not a date"),
        (["2026-06-13", None], "row 2, column 'time': an empty cell is not a date"),
        ([0, 1, 2], "is not a date"),
        (["15:00"], "is not a date"),
        (["0026-06-13"], "outside the years"),
        (["2026-06-13 15:00 EST"], "a zone that Europe/Berlin does not use"),
        (["2026-03-29 02:00"], "is skipped by the clocks in Europe/Berlin"),
        (["2026-06-13 23:00", "2026-06-13 24:00"], 'row 2.*stamps = "end"'),
    ],
)
def test_refusals(cells, words):
    with pytest.raises(InputError, match=words):
        parse(cells, BERLIN)


def test_stamps_at_the_end_of_their_interval():
    assert list(parse(["2026-06-13 23:45", "2026-06-13 24:00"], stamps="end")) == utc(
        "2026-06-13 23:30", "2026-06-13 23:45"
    )
    assert list(parse(["2026-06-13 24:00"], stamps="start")) == utc("2026-06-14 00:00")


@pytest.mark.parametrize(
    ("day", "step", "zone", "count"),
    [
        ("2026-03-29", "1h", BERLIN, 23),
        ("2026-10-25", "1h", BERLIN, 25),
        ("2026-10-25", "15min", BERLIN, 100),
        ("2026-10-25", "1h", "Europe/Dublin", 25),
        ("2026-04-05", "30min", "Australia/Lord_Howe", 49),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_short_and_long_days(day, step, zone, count, direction):
    times, cells = local_day(day, step, zone)
    assert len(times) == count
    assert list(parse(cells[::direction], zone)) == list(times[::direction])


@pytest.mark.parametrize("arrange", [np.repeat, np.tile])
def test_each_series_has_its_own_repeated_hour(arrange):
    times, cells = local_day("2026-10-25")
    order = arrange(np.arange(25), 2)
    series = pd.Series(order).groupby(order).cumcount().to_numpy() if arrange is np.repeat else np.arange(50) // 25
    assert list(parse(cells[order], BERLIN, series)) == list(times[order])


def test_an_abbreviation_places_a_repeated_hour():
    assert list(parse(["2026-10-25 02:00 CET", "2026-10-25 02:00 CEST"], BERLIN)) == utc(
        "2026-10-25 01:00", "2026-10-25"
    )


@pytest.mark.parametrize("order", [[0, 1, 2, 4, 5], [5, 2, 0, 3, 1, 4], [0, 1, 2, 3, 3, 4]])
def test_a_repeated_hour_that_the_order_leaves_open_is_refused(order):
    with pytest.raises(InputError, match="occurs twice in Europe/Berlin"):
        parse(local_day("2026-10-25")[1][order], BERLIN)


def test_a_series_with_gaps_loses_only_the_reading_in_doubt():
    times, cells = local_day("2026-10-25")
    assert list(parse(cells[[1, 2, 4]], BERLIN, allow_gaps=True)) == [times[1], pd.NaT, times[4]]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.dates(date(2000, 1, 1), date(2060, 1, 1)),
    st.integers(1, 40),
    st.sampled_from(["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%y %H:%M", "%m-%d-%y %H:%M", "%d %b %Y %H:%M"]),
)
def test_a_date_is_read_right_or_refused(first, count, spelling):
    times = pd.date_range(first, periods=count, freq="7h", tz="UTC")
    try:
        outcome = list(parse(times.strftime(spelling)))
    except InputError as error:
        outcome = list(times) if "date_order" in str(error) else error
    assert outcome == list(times)
