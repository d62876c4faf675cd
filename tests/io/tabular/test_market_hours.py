"""The days on which clocks change, as markets and loggers write them."""

import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.tabular.raw import from_frame
from tcr.io.tabular.times import parse_times
from tests.io.tabular.test_times import BERLIN, local_day, parse

CHICAGO, PACIFIC = "America/Chicago", "America/Los_Angeles"
CHANGES = [(BERLIN, "2026-03-29"), (BERLIN, "2026-10-25"), (CHICAGO, "2026-03-08"), (CHICAGO, "2026-11-01")]


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize("step", ["1h", "15min"])
@pytest.mark.parametrize("writer", ["logger", "market"])
def test_end_stamps_across_a_change(zone, day, step, writer):
    times = local_day(day, step, zone)[0]
    ends = times + pd.Timedelta(step) if writer == "logger" else times.tz_localize(None) + pd.Timedelta(step)
    assert list(parse(ends.strftime("%Y-%m-%d %H:%M"), zone, stamps="end")) == list(times)


@pytest.mark.parametrize(
    ("zone", "day"), [*CHANGES, ("America/Santiago", "2026-04-04"), ("Europe/Lisbon", "2026-10-25")]
)
@pytest.mark.parametrize(("header", "first"), [("hour ending", 1), ("hour", 0)])
def test_hours_counted_in_order(zone, day, header, first):
    times = local_day(day, zone=zone)[0]
    assert list(parse({"date": day, header: np.arange(len(times)) + first}, zone)) == list(times)


@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_hours_that_follow_the_clock(zone, day):
    times = local_day(day, zone=zone)[0]
    assert list(parse({"date": day, "HE": times.hour + 1}, zone)) == list(times)


@pytest.mark.parametrize("second", ["25", "02X", "2*", "02:00 DST"])
def test_a_repeated_hour_with_a_name_of_its_own(second):
    times = local_day("2026-11-01", zone=PACIFIC)[0]
    hours = np.array(["1", "2", second, *map(str, range(3, 25))])
    assert list(parse({"date": "2026-11-01", "HE": hours}, PACIFIC)) == list(times)
    order = np.random.default_rng(0).permutation(25)
    assert list(parse({"date": "2026-11-01", "HE": hours[order]}, PACIFIC, hour_numbers="clock")) == list(times[order])


def test_an_hour_25_that_is_listed_last_is_asked_about_unless_a_spring_day_decides():
    autumn, spring = (local_day(day, zone=PACIFIC)[0] for day in ("2026-11-01", "2026-03-08"))
    cells = {"date": ["2026-11-01"] * 25, "HE": [*range(1, 26)]}
    with pytest.raises(InputError, match=r"row 25.*hour_numbers"):
        parse(cells, PACIFIC)
    assert "hour_numbers" in parse_times(from_frame(pd.DataFrame(cells), "f"), ["date", "HE"], CHICAGO).warnings[0]
    assert list(parse(cells, PACIFIC, hour_numbers="elapsed")) == list(autumn)
    for spring_hours, last in ((range(1, 24), autumn[-1]), (spring.hour + 1, autumn[2])):
        both = {"date": ["2026-03-08"] * 23 + cells["date"], "HE": [*spring_hours, *cells["HE"]]}
        assert parse(both, PACIFIC)[-1] == last


def test_hour_25_on_an_ordinary_day_is_refused():
    with pytest.raises(InputError, match="has 25 hours"):
        parse({"date": "2026-06-13", "HE": [24, 25]}, BERLIN)


@pytest.mark.parametrize("header", ["DSTFlag", "Repeated Hour Flag", "is_dst", "Time Zone", "zone", "utc_offset"])
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_column_of_flags_or_zones_places_rows_in_any_order(header, stamps):
    times = local_day("2026-11-01", zone=CHICAGO)[0]
    marks = {"is_dst": times.strftime("%Z") == "CDT", "utc_offset": times.strftime("%z").astype(int) // 100}
    marks |= dict.fromkeys(["DSTFlag", "Repeated Hour Flag"], np.where(np.arange(25) == 2, "Y", "N"))
    clock = times.tz_localize(None) + pd.Timedelta(hours=int(stamps == "end"))
    order = np.random.default_rng(1).permutation(25)
    cells = {"time": clock[order], header: marks.get(header, times.strftime("%Z"))[order]}
    assert list(parse(cells, CHICAGO, stamps=stamps)) == list(times[order])


@pytest.mark.parametrize(
    ("column", "words"), [({"tz": "CST"}, "'CST' is not America/Chicago"), ({"fold": 1}, "does not fit the clock")]
)
def test_a_column_that_contradicts_the_zone_is_refused(column, words):
    with pytest.raises(InputError, match=words):
        parse({"time": ["2026-07-01 12:00"]} | column, CHICAGO)


@pytest.mark.parametrize("step", ["1h", "5min"])
def test_a_logger_s_stamps_move_to_their_step(step):
    times = pd.date_range("2026-06-13", periods=30, freq=step, tz="UTC")
    logged = times + pd.to_timedelta(np.random.default_rng(0).integers(-9, 10, 30), "s")
    assert list(parse(logged)) == list(times)
    assert list(parse(logged + pd.Timedelta(step), stamps="end")) == list(times)


def test_readings_a_second_apart_stay_and_last_seconds_are_asked_about():
    seconds = pd.date_range("2026-06-13", periods=5, freq="s", tz="UTC")
    assert list(parse(seconds)) == list(seconds)
    with pytest.raises(InputError, match="mark the end"):
        parse(["2026-06-13 00:59:59", "2026-06-13 01:59:59"])
