import io
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from tcr.errors import InputError
from tcr.io.tabular.options import ReadOptions
from tcr.io.weather.formats import detect
from tcr.io.weather.options import WeatherOptions
from tcr.io.weather.read import read_weather
from tcr.model.settings import Site
from tests.io.weather import files
from tests.io.weather.files import STANDARD, VALUES, assert_holds, in_utc, read, simulated
from tests.physics.ampacity.grid import rate

ROWS = simulated()
HOURS = in_utc(ROWS)
PVLIB_DATA = Path(pvlib.__file__).parent / "data"


@pytest.mark.parametrize("write", STANDARD)
def test_every_format_gives_the_same_intervals_and_the_same_sun(tmp_path, write):
    weather = read(tmp_path, write(ROWS), HOURS)
    assert_holds(weather, ROWS)
    assert weather.site == Site(latitude=33.45, longitude=-112, altitude_m=337)
    assert weather.warnings == ()
    reference = read(tmp_path, files.plain(ROWS), HOURS, site=weather.site)
    np.testing.assert_allclose(*(rate(each, azimuth_deg=30).ampacity_a(HOURS) for each in (weather, reference)))


def as_european_spreadsheet(text):
    rows = [line.split(",") for line in text.splitlines()]
    width = max(map(len, rows))
    return "".join(";".join(row + [""] * (width - len(row))).replace(".", ",") + "\r\n" for row in rows)


@pytest.mark.parametrize("write", [files.tmy3, files.epw, files.nsrdb, files.pvgis, files.plain])
@pytest.mark.parametrize(
    "resave",
    [lambda text: ("\n" + text.replace("\n", "\r\n\r\n")).encode("utf-16"), as_european_spreadsheet],
    ids=["utf-16 with empty rows", "semicolons"],
)
def test_a_file_saved_again_reads_the_same(tmp_path, write, resave):
    assert_holds(read(tmp_path, resave(write(ROWS)), HOURS), ROWS)


def test_a_comma_in_a_station_name_moves_no_field(tmp_path):
    assert read(tmp_path, files.tmy3(ROWS, name="PHOENIX, SKY HARBOR"), HOURS).site.latitude == 33.45


@pytest.mark.parametrize("write", [lambda rows: files.epw(rows, 15), lambda rows: files.nsrdb(rows, 0), files.plain])
def test_minutes_are_kept_and_an_hour_is_rated_by_its_worst_interval(tmp_path, write):
    rows = simulated(hours=3, step="15min").assign(temp_air=20.0, wind_speed=5.0, wind_direction=90.0)
    rows.loc["2003-06-20 01:45", "wind_speed"] = 0.2
    weather = read(tmp_path, write(rows), HOURS[:3])
    assert_holds(weather, rows)
    assert rate(weather, azimuth_deg=0).exposure(HOURS[:3]).wind_speed_m_s.ravel().tolist() == [5, 0.2, 5]


def test_half_hourly_midpoints_and_zones_off_the_hour(tmp_path):
    rows = simulated(hours=3, step="30min")
    assert_holds(read(tmp_path, files.nsrdb(rows, 15, zone=5.5), HOURS[:3]), rows)


@pytest.mark.parametrize(
    ("write", "codes"),
    [
        (files.epw, {"wind_speed": 999, "temp_air": 99.9, "wind_direction": 999, "ghi": 9999, "dni": 9999}),
        (files.tmy3, dict.fromkeys(VALUES, -9900)),
        (files.tmy2, {"wind_speed": 99.9, "temp_air": 999.9, "wind_direction": 999, "ghi": 9999, "dhi": 9999}),
        (files.nsrdb, dict.fromkeys(VALUES, -9999)),
        (files.plain, {"wind_speed": 999, "temp_air": 99.9, "wind_direction": "VRB", "ghi": -999, "dni": "M"}),
    ],
)
def test_missing_codes_are_gaps(tmp_path, write, codes):
    rows = ROWS.astype(object)
    rows.loc["2003-06-20 12:00", list(codes)] = list(codes.values())
    weather = read(tmp_path, write(rows), HOURS)
    gap = weather.table.iloc[12]
    assert weather.table["filled"].tolist() == [hour == 12 for hour in range(48)]
    assert (gap["wind_speed"], gap["temp_air"]) == (0, pytest.approx(ROWS["temp_air"].iloc[[11, 13]].max() + 1))
    assert gap[["wind_direction", "ghi"]].isna().all()
    assert rate(weather, azimuth_deg=0).ampacity_a(HOURS)[12] < 700


def test_values_that_resemble_codes_are_weather_where_they_are_plausible(tmp_path):
    rows = ROWS.assign(temp_air=99.9, ghi=999.0, wind_direction=99.0)
    table = read(tmp_path, files.plain(rows), HOURS, options=WeatherOptions(temp_unit="F")).table
    np.testing.assert_allclose(table[["temp_air", "ghi", "wind_direction"]], [[37.7222, 999, 99]] * 48, rtol=1e-5)


@pytest.mark.parametrize("unit", ["km/h", "mph", "knots"])
def test_a_wind_of_nines_is_a_gap_in_any_unit(tmp_path, unit):
    rows = ROWS.copy()
    rows.loc["2003-06-20 12:00", "wind_speed"] = 99.9
    gap = read(tmp_path, files.plain(rows), HOURS, options=WeatherOptions(wind_unit=unit)).table.iloc[12]
    assert (gap["wind_speed"], gap["filled"]) == (0, True)


@pytest.mark.parametrize(
    ("write", "known"), [(files.tmy3, False), (files.epw, False), (files.plain, False), (files.nsrdb, True)]
)
def test_direction_zero_is_north_only_in_modelled_weather(tmp_path, write, known):
    table = read(tmp_path, write(ROWS.assign(wind_direction=0.0)), HOURS).table
    assert table["wind_direction"].notna().tolist() == [known] * 48


@pytest.mark.parametrize(
    ("quantity", "unit", "headers", "given", "expected"),
    [
        ("temp_air", "F", ["temp_air (°F)", "temp_air_f", "Temperature [degF]"], 104, 40),
        ("temp_air", "K", ["temp_air (K)", "Air temperature in Kelvin"], 300, 26.85),
        ("wind_speed", "km/h", ["wind_speed (km/h)", "wind_speed_kmh"], 18, 5),
        ("wind_speed", "mph", ["Wind Speed [mph]"], 10, 4.4704),
        ("wind_speed", "knots", ["wind_speed_kt", "wind_speed (knots)"], 9, 4.63),
    ],
)
def test_units_are_converted_where_header_or_study_says_so(tmp_path, quantity, unit, headers, given, expected):
    text = files.plain(ROWS.assign(**{quantity: given}))
    options = WeatherOptions(**{"temp_unit" if quantity == "temp_air" else "wind_unit": unit})
    by_header = [read(tmp_path, text.replace(quantity, header), HOURS) for header in headers]
    for weather in (*by_header, read(tmp_path, text, HOURS, options=options)):
        np.testing.assert_allclose(weather.table[quantity], expected)


def test_units_in_a_row_of_their_own(tmp_path):
    text = "time,temp_air,wind_speed,ghi\n,°F,mph,kW/m2\n2003-06-20 07:00,50,10,0.5\n"
    table = read(tmp_path, text, HOURS[:1]).table
    np.testing.assert_allclose(table[["temp_air", "wind_speed", "ghi"]], [[10, 4.4704, 500]])


@pytest.mark.parametrize(
    ("header", "cells", "options", "message"),
    [
        ("temp_air,wind_speed", "104,3", {}, r"row 2, column temp_air: 104 C is not plausible.*temp_unit"),
        ("temp_air,wind_speed", "300,3", {}, "300 C is not plausible"),
        ("temp_air,wind_speed", "25,3", {"temp_unit": "K"}, "25 K is not plausible"),
        ("temp_air,wind_speed", "25,120", {}, r"120 m/s is not plausible.*wind_unit"),
        ("temp_air,wind_speed", "25,-2", {}, "-2 m/s is not plausible"),
        ("temp_air,wind_speed", "25,inf", {}, "inf m/s is not plausible"),
        ("temp_air,wind_speed,ghi", "25,2,3600000", {}, "column ghi"),
        ("temp_air,wind_speed (bft)", "25,3", {}, "'bft' is no known unit"),
        ("temp_air,wind_speed (mph)", "25,3", {"wind_unit": "knots"}, "header says mph but the study says knots"),
        ("temp_air,wind_speed_gust", "25,3", {}, "no column wind_speed"),
        ("temp,temperature,wind_speed", "25,26,3", {}, "could each be temp_air"),
    ],
)
def test_implausible_or_ambiguous_columns_are_refused(tmp_path, header, cells, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"time,{header}\n2003-06-20 07:00,{cells}\n", HOURS[:1], options=WeatherOptions(**options))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.assign(wind_speed=rows["wind_speed"] * 3.6), "more usual for km/h"),
        (lambda rows: rows[["temp_air", "wind_speed"]].assign(ghi=rows["ghi"] / 1000), "kW/m²"),
        (lambda rows: rows.assign(ghi=0.0, dni=0.0, dhi=0.0), "If the sun is not measured"),
        (lambda rows: rows.assign(wind_direction=np.radians(rows["wind_direction"])), "must be in degrees"),
        (lambda rows: rows.rename(columns={"wind_direction": "wind_directon"}), "If it is wind_direction"),
        (lambda rows: rows.assign(ghi=np.roll(rows["ghi"], 7)), "below the horizon"),
    ],
)
def test_what_looks_wrong_but_is_possible_draws_a_warning(tmp_path, change, message):
    (warning,) = read(tmp_path, files.plain(change(ROWS)), HOURS, site=Site(latitude=33, longitude=-112)).warnings
    assert message in warning


def test_a_plain_table_in_local_time_with_end_stamps(tmp_path):
    text = ROWS.set_axis((ROWS.index + pd.Timedelta(hours=1)).rename("time")).to_csv()
    assert_holds(read(tmp_path, text, HOURS, timezone="America/Phoenix", reading=ReadOptions(stamps="end")), ROWS)


@pytest.mark.parametrize("writer", ["to_parquet", "to_excel"])
def test_a_plain_table_in_a_typed_format(tmp_path, writer):
    buffer = io.BytesIO()
    getattr(ROWS.rename_axis("time").reset_index(), writer)(buffer, index=False)
    assert_holds(read(tmp_path, buffer.getvalue(), HOURS, timezone="America/Phoenix"), ROWS)


@pytest.mark.parametrize(
    ("write", "old", "new", "message"),
    [
        (files.tmy3, "33.45", "133.45", "row 1: '133.45' is no possible latitude"),
        (files.tmy3, "06/20/2003,03:00", "06/31/2003,03:00", "row 5"),
        (files.epw, "2003,6,20,3,", "2003,6,20,0,", "row 11: .* hour 0, minute 60 is no date"),
        (files.epw, ",-7.0,", ",MST,", "'MST' is no time offset"),
        (files.nsrdb, "Longitude,Time Zone", "Longitude,Zone", "no Time Zone"),
        (files.tmy2, " 03062003", " 0306203", "row 4"),
        (files.pvgis, "20030620:0900", "20030620:0960", "row 10"),
        (files.pvgis_json, "tmy_hourly", "monthly", "not a complete PVGIS file"),
    ],
)
def test_a_damaged_file_is_refused_at_its_row(tmp_path, write, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, write(ROWS).replace(old, new), HOURS)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS"])
def test_size_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(detect, limit, 40)
    with pytest.raises(InputError, match="more than the limit of 40"):
        read(tmp_path, files.epw(ROWS), HOURS)


def assert_year_equals(path, expected, offset_h):
    start = pd.Timestamp("2023-01-01", tz="UTC") - pd.Timedelta(hours=offset_h)
    hours = pd.date_range(start, periods=8760, freq="h")
    weather = read_weather(path, start=start, end=hours[-1] + pd.Timedelta(hours=1), needed=hours)
    directions = weather.table["wind_direction"].fillna(0)
    np.testing.assert_allclose(weather.table.assign(wind_direction=directions)[VALUES], expected[VALUES], atol=1e-9)
    assert weather.warnings == ()


def test_a_real_tmy3_year_equals_pvlibs_reading():
    path = PVLIB_DATA / "723170TYA.CSV"
    assert_year_equals(path, pvlib.iotools.read_tmy3(path)[0], -5)


def test_a_real_tmy2_year_equals_pvlibs_reading():
    path = PVLIB_DATA / "12839.tm2"
    expected = pvlib.iotools.read_tmy2(path)[0][["DryBulb", "Wspd", "Wdir", "GHI", "DNI", "DHI"]] / [10, 10, 1, 1, 1, 1]
    assert_year_equals(path, expected.set_axis(VALUES, axis=1), -5)


@pytest.mark.parametrize(
    ("name", "reader", "offset_h"),
    [
        ("phoenix_722780_tmy3.csv", "read_tmy3", -7),
        ("phoenix_722780_tmyx.epw", "read_epw", -7),
        ("phoenix_nsrdb_psm3_tmy.csv", "read_nsrdb_psm4", -7),
        ("pvgis_45n_8e_tmy.csv", "read_pvgis_tmy", 0),
    ],
)
def test_the_public_samples_equal_pvlibs_reading(shared, name, reader, offset_h):
    path = shared / "data" / name
    assert_year_equals(path, getattr(pvlib.iotools, reader)(path)[0], offset_h)


def test_the_five_minute_sample_keeps_its_rows(shared):
    path = shared / "data/nsrdb_psm4_5min.csv"
    table = read_weather(path, start="2023-01-01", end="2023-01-02", timezone="America/Phoenix").table
    assert table["wind_speed"].tolist() == pd.read_csv(path)["Wind Speed"].tolist()
    assert (table["end"] - table["time"] == pd.Timedelta(minutes=5)).all()
