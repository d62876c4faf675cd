"""What historians, market systems and spreadsheets add to a table, and what would silently change its meaning."""

import pandas as pd
import pytest

from tests.io.study.samples import (
    CANDIDATES,
    LINES,
    LOADS,
    MEASUREMENTS,
    UNITS,
    WEATHER,
    assert_same,
    frame,
    load,
    noted,
    refusal,
)


def with_column(text, **columns):
    return frame(text).assign(**columns).to_csv(index=False)


def by_hour(text, name, first, spelling="{}"):
    table = frame(text)
    times = pd.to_datetime(table.pop("time"))
    return table.assign(Date=times.dt.date, **{name: (times.dt.hour + first).map(spelling.format)}).to_csv(index=False)


@pytest.mark.parametrize(
    ("name", "first", "spelling", "option"),
    [
        ("Hour", 0, "{}", ""),
        ("Hour", 1, "{}", '[reading.loads]\nstamps = "end"'),
        ("HE", 1, "{}.0", ""),
        ("Hour Ending", 1, "{:02}:00", ""),
    ],
)
def test_a_date_and_a_numbered_hour(tmp_path, name, first, spelling, option):
    expected = load(tmp_path)
    assert_same(load(tmp_path, loads=by_hour(LOADS, name, first, spelling), bottom=option), expected)


def test_hour_ending_24_is_the_last_hour_of_its_own_date(tmp_path):
    study = load(tmp_path, measurements=by_hour(MEASUREMENTS, "HE", 1))
    assert study.measurements["time"].max() == pd.Timestamp("2026-06-12 23:00", tz="UTC")


def test_hours_that_may_count_from_one_are_refused(tmp_path):
    assert "column 'Hour': no hour is 0" in refusal(tmp_path, loads=by_hour(LOADS, "Hour", 1))


def test_an_hour_beside_full_stamps_is_not_added_to_them(tmp_path):
    expected = load(tmp_path)
    assert_same(load(tmp_path, loads=with_column(LOADS, hour=[1, 1, 2, 2]).replace("time", "date")), expected)


def test_two_equal_loads_at_one_bus_are_not_taken_for_a_duplicate(tmp_path):
    doubled = LOADS + "2026-06-13 01:00,7,45,9\n"
    message = refusal(tmp_path, loads=with_column(doubled, load_id=["a", "a", "a", "a", "b"]))
    assert "row 6, column 'bus': '7' has the time and values of row 5" in message
    expected = load(tmp_path)
    assert_same(load(tmp_path, loads=with_column(doubled, load_id="a", comment=range(5))), expected)


def test_files_that_overlap_may_differ_in_their_unused_columns(tmp_path):
    expected = load(tmp_path)
    for name, marks in (("a", "wxyz"), ("b", "zzzz")):
        (tmp_path / f"part_{name}.csv").write_text(with_column(LOADS, exported=list(marks)))
    assert_same(load(tmp_path, loads=["part_*.csv"]), expected)


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ("loads", with_column(LOADS, unit="kW"), "row 2, column 'unit': 'kW' is a unit that is not read"),
        ("measurements", with_column(MEASUREMENTS, UOM=["MW", "pu", "A", "pu"]), "row 4, column 'UOM': 'A'"),
        ("measurements", MEASUREMENTS.replace("value", "value (MWh)"), "there is no column 'value'"),
        ("candidates", CANDIDATES.replace(",180", ", -   "), "row 5, column 'p_max_mw': '-' could mean zero"),
        ("candidates", CANDIDATES.replace("p_max_mw", "max_p"), "Did you mean 'p_max_mw'?"),
        ("candidates", with_column(CANDIDATES, tz="CET"), "row 2, column 'tz': 'CET' is not UTC"),
        ("loads", LOADS.replace("00:00", "00:00-01:00").replace(" 01:00", " 01:00-02:00"), "like a range of times"),
        ("loads", with_column(LOADS, interval_start="2026-06-12 23:00"), "'time', 'interval_start' could each be"),
        ("loads", by_hour(LOADS, "Hour", 0).replace(",1\n", ",0.25\n"), "hour 0.25' is not a date and time"),
        ("loads", LOADS.replace("105.25", "-9999"), "row 4, column 'p_mw': '-9999' is a code for a missing value"),
        ("loads", "time,3,03\n2026-06-13 00:00,75,75\n", "column '03': '3' has the time and values of row 2"),
        ("measurements", by_hour(MEASUREMENTS, "Period", 1), "column 'Period': it is not read as part of the time"),
        ("units", UNITS.replace("bus", "node"), "Did you mean 'bus'?"),
        ("weather", with_column(WEATHER, wind_unit="km/h"), "row 2, column 'wind_unit': 'km/h' is not m/s"),
        ("weather", WEATHER.replace("wind_speed", "wspd"), "m/s in some sources and km/h in others"),
        ("weather", with_column(WEATHER, utc_offset=2), "row 2, column 'utc_offset': '2' is not UTC"),
    ],
)
def test_refusals(tmp_path, table, text, words):
    assert words in refusal(tmp_path, **{table: text})


def test_an_offset_is_no_range_where_another_row_shows_it(tmp_path):
    readings = MEASUREMENTS.replace("22:00", "06:00-07:00").replace("23:00", "07:00-07:00")
    assert load(tmp_path, measurements=readings).measurements["time"].dt.hour.tolist() == [13, 13, 14, 14]


def test_a_reading_of_nines_is_missing(tmp_path):
    study = load(tmp_path, measurements=MEASUREMENTS.replace("-12.5", "-9999"))
    assert study.measurements["value"].tolist() == [0.985, 14.25, 1.012]


def test_a_row_of_units_may_give_only_the_winds(tmp_path):
    study = load(tmp_path, weather=WEATHER.replace("wind_speed\n", "wspd\n,,km/h\n"))
    assert study.weather.table["wind_speed"].tolist() == pytest.approx([2.5 / 3.6, 1.5 / 3.6])


def test_columns_of_units_and_zones_that_agree_or_are_overruled(tmp_path):
    expected = load(tmp_path)
    assert_same(load(tmp_path, loads=with_column(LOADS, unit="MW", tz="utc", timestamp=frame(LOADS)["time"])), expected)
    an_hour_ahead = with_column(LOADS.replace("01:00", "02:00").replace("00:00", "01:00"), tz="BST")
    assert_same(load(tmp_path, loads=an_hour_ahead, bottom='[reading.loads]\ntimezone = "Europe/London"'), expected)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"loads": "Demand in kW\n" + LOADS}, "warning: loads: the title mentions 'kW'"),
        ({"loads": "Hour-ending, EST\n" + LOADS}, "the title mentions 'Hour-ending', 'EST'"),
        ({"weather": "Wind in knots\n" + WEATHER, "lines": LINES}, "the title mentions 'knots'"),
        ({"loads": with_column(LOADS, p_mw=75_000)}, "about 150000 MW, where the network file has 150 MW"),
        ({"loads": with_column(LOADS, p_mw=-75)}, "about -150 MW"),
        ({"measurements": with_column(MEASUREMENTS, value=[900, 1, 950, 1])}, "3 times the static rating on line '1'"),
        ({"measurements": with_column(MEASUREMENTS, scaling=2)}, "column 'scaling' is not read"),
        ({"candidates": CANDIDATES.replace("p_max_mw", "available_mw")}, "column 'available_mw' is not read"),
    ],
)
def test_warnings(tmp_path, tables, words):
    assert noted(load(tmp_path, **tables), words)


def test_a_title_that_agrees_with_the_reading_draws_no_warning(tmp_path):
    tables = {"loads": "Demand in MW, times in UTC\n" + LOADS, "weather": "Wind in knots\n" + WEATHER}
    assert not noted(load(tmp_path, **tables, bottom='[weather]\nwind_unit = "knots"'), "title mentions")


@pytest.mark.parametrize(
    "tables",
    [
        {"units": UNITS + "Total,,10,1700.5,,\n"},
        {"units": UNITS + "Sum,1,10,1700.5,1,1\n"},
        {"loads": LOADS + "Total,,300.25,48\n"},
        {"loads": LOADS + ",Grand total,300.25,48\n"},
        {"candidates": CANDIDATES + "2026-06-13 00:00,Total,150,1400\n"},
        {"measurements": MEASUREMENTS + "2026-06-12 22:00,flow_mw,Total,3\n"},
    ],
)
def test_a_row_of_totals_is_passed_over_with_a_note(tmp_path, tables):
    expected, study = load(tmp_path), load(tmp_path, **tables)
    assert_same(study, expected)
    assert noted(study, "1 row of totals passed over")


@pytest.mark.parametrize("spelling", ["${}", "{} €", "USD {}", "£{}/MWh"])
def test_prices_may_carry_their_currency(tmp_path, spelling):
    expected, units = load(tmp_path), frame(UNITS)
    priced = units.assign(cost_up=units["cost_up"].map(spelling.format)).to_csv(index=False)
    assert_same(load(tmp_path, units=priced), expected)
    assert "several currencies" in refusal(tmp_path, units=priced.replace("12.5", "¥12.5"))
    assert "'$200' is not a number" in refusal(tmp_path, units=UNITS.replace("200", "$200"))


def test_a_mistyped_unit_is_named_though_it_produces_nothing(tmp_path):
    message = refusal(tmp_path, candidates=CANDIDATES.replace("Süd,40", "Sued,0"))
    assert "'Sued' is not a unit of the study that is in service. Did you mean 'Süd'?" in message


@pytest.mark.parametrize("state", ["Bad Input", "I/O Timeout", "[-11059] No Good Data", "#VALUE!", "???", "Error 502"])
def test_a_historian_s_state_is_a_missing_reading_but_no_load(tmp_path, state):
    study = load(tmp_path, measurements=MEASUREMENTS.replace("-12.5", state))
    assert study.measurements["value"].tolist() == [0.985, 14.25, 1.012]
    assert noted(study, f"1 cell of words taken as empty: {state!r}")
    assert "is not a number" in refusal(tmp_path, loads=LOADS.replace("105.25", state))


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("Units", "Amperes"),
        ("EngU", "A"),
        ("Unit of Measurement", "amps (rms)"),
        ("dim", "kA"),
        ("uom", "Mvar"),
        ("EU", "%"),
    ],
)
def test_a_column_that_gives_a_reading_another_unit_is_refused(tmp_path, header, unit):
    assert f"{unit!r} is a unit" in refusal(
        tmp_path, measurements=with_column(MEASUREMENTS, **{header: [unit, "pu"] * 2})
    )
    amperes = with_column(MEASUREMENTS.replace("flow_mw", "current_a"), **{header: ["Amps", "p.u."] * 2})
    assert len(load(tmp_path, measurements=amperes).measurements) == 4


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ("lines", with_column(LINES, DerateFactor=0.9), "column 'DerateFactor' is not read"),
        ("lines", with_column(LINES, static_a=900), "column 'static_a' is not read"),
        ("measurements", with_column(MEASUREMENTS, tag=["L1.AMPS", "V7"] * 2), "'L1.AMPS' names another unit"),
        ("contingencies", "contingency,line\nMast,1\nmast,2\n", "differ only in case"),
        ("units", with_column(UNITS, MustRun=1), "column 'MustRun' is not read"),
        ("switching", "line,start,status\n1,2026-06-01,Cancelled\n", "column 'status' is not read"),
        ("loads", with_column(LOADS, interval_end=frame(LOADS)["time"]), "is the same as 'interval_end'"),
    ],
)
def test_an_unread_column_that_bears_on_a_limit_or_a_time_draws_a_warning(tmp_path, table, text, words):
    assert any(words in warning for warning in load(tmp_path, **{table: text}).warnings)
