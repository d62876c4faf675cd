"""Weather as services, libraries and failing sensors hand it over. All values are simulated."""

import json

import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.weather.options import WeatherOptions
from tcr.io.weather.read import read_weather

HOURS = pd.date_range("2026-07-01", periods=96, freq="h", tz="UTC")
RNG = np.random.default_rng(0)
AIR = pd.DataFrame(
    {
        "time": HOURS,
        "temp_air": RNG.uniform(15, 30, 96).round(1),
        "wind_speed": RNG.uniform(1, 6, 96).round(1),
        "wind_direction": RNG.integers(1, 361, 96),
        "ghi": RNG.integers(0, 20, 96),
    }
)
TMY3_HEADER = "Date (MM/DD/YYYY),Time (HH:MM),Dry-bulb (C),Wspd (m/s),Wdir (degrees)"


def read(source, folder=None, past_forecasts=(), **options):
    if isinstance(source, str):
        (folder / "weather.csv").write_text(source)
        source = folder / "weather.csv"
    window = {"start": HOURS[0], "end": HOURS[-1] + pd.Timedelta(hours=1), "timezone": "Europe/Berlin"}
    return read_weather([source], **window, options=WeatherOptions(**options), past_forecasts=past_forecasts)


def tmy3_rows(offset_h, share=1.0):
    clock = HOURS.tz_localize(None) + pd.Timedelta(hours=offset_h + share)
    cells = [clock.strftime("%m/%d/%Y"), clock.strftime("%H:%M"), *(AIR[name] for name in AIR.columns[1:4])]
    return pd.DataFrame(dict(zip(TMY3_HEADER.split(","), cells, strict=True)))


def assert_same_air(weather):
    pd.testing.assert_frame_equal(weather.table[AIR.columns[:4]], AIR[AIR.columns[:4]], check_dtype=False)


@pytest.mark.parametrize(
    ("line", "share"),
    [
        ('1,Mesa,NA,-6,35.2,-101.4,1040,"Type: Timeseries / Averaging Method: End of Period",,', 1),
        ("1,Mesa, Upper,NA,-6,35.2,-101.4,1040,3.6", 1),
        ('1,Mesa,NA,-6,35.2,-101.4,1040,"Averaging Method: Middle of Period"', 0.5),
    ],
)
def test_tmy3_with_more_fields_than_seven(tmp_path, line, share):
    weather = read(f"{line}\n{tmy3_rows(-6, share).to_csv(index=False)}", tmp_path)
    assert_same_air(weather)
    assert (weather.site.longitude, weather.site.altitude_m) == (-101.4, 1040)


@pytest.mark.parametrize(("zone", "shift_h"), [("Etc/GMT+6", 1), ("UTC", 1), ("America/Chicago", 1), ("Etc/GMT+6", 0)])
def test_tmy3_rows_take_their_zone_from_an_index(tmp_path, zone, shift_h):
    rows = tmy3_rows(-6).set_axis(HOURS.tz_convert(zone) + pd.Timedelta(hours=shift_h))
    assert_same_air(read(rows, tmp_path))
    assert_same_air(read(rows.to_csv(), tmp_path))
    with pytest.raises(InputError, match=r"\[reading.weather\]"):
        read(rows.to_csv(index=False), tmp_path)


@pytest.mark.parametrize(("origin", "offset_h"), [("unknown,-,unknown,ECMWF/ERA,unknown", 0), ("A,-,B,IWEC,161810", 1)])
def test_an_epw_from_pvgis_is_in_utc_even_without_its_comment(tmp_path, origin, offset_h):
    clock = HOURS + pd.Timedelta(hours=offset_h)
    rows = pd.DataFrame(0, range(96), range(35))
    rows[0], rows[1], rows[2], rows[3] = clock.year, clock.month, clock.day, clock.hour + 1
    rows[6], rows[20], rows[21] = AIR["temp_air"], AIR["wind_direction"], AIR["wind_speed"]
    head = f"LOCATION,{origin},43.2,12.1,1,310,remark\nCOMMENTS 2\nDATA PERIODS,1,1,Data,Sunday,1/1,12/31\n"
    assert_same_air(read(head + rows.to_csv(index=False, header=False), tmp_path))


@pytest.mark.parametrize("form", ["csv", "json", "table"])
def test_open_meteo_has_the_sun_stamped_at_the_end_and_the_air_of_both_ends(tmp_path, form):
    units = {"time": "", "temperature_2m": "°C", "wind_speed_10m": "km/h", "wind_direction_10m": "°"}
    units["shortwave_radiation"] = "W/m²"
    rows = AIR.assign(time=HOURS.tz_convert("Etc/GMT-2").strftime("%Y-%m-%dT%H:%M"), wind_speed=AIR["wind_speed"] * 3.6)
    place = {"latitude": 48.4, "longitude": 10.9, "elevation": 490.0, "utc_offset_seconds": 7200}
    text = rows.to_csv(index=False, header=[f"{name} ({unit})".removesuffix(" ()") for name, unit in units.items()])
    if form == "csv":
        text = f"{pd.DataFrame([place]).to_csv(index=False)}\n{text}\ntime,rain_sum (mm)\n2026-07-01,0\n"
    elif form == "json":
        text = json.dumps(place | {"hourly_units": units, "hourly": rows.set_axis(list(units), axis=1).to_dict("list")})
    weather = read(text, tmp_path)
    first_halves, second_halves = weather.table[:-2:2], weather.table[1:-2:2]
    assert list(first_halves["time"]) == list(HOURS[:-1])
    np.testing.assert_allclose(first_halves["wind_speed"], AIR["wind_speed"][:-1])
    np.testing.assert_allclose(second_halves["wind_speed"], AIR["wind_speed"][1:])
    np.testing.assert_allclose(first_halves["ghi"], AIR["ghi"][1:])
    assert any("https://open-meteo.com/" in note for note in weather.notes)


def test_both_ends_gives_a_row_its_neighbour_s_air_too(tmp_path):
    ending = read(f"1,A,NA,0,35,0,0\n{tmy3_rows(0).to_csv(index=False)}", tmp_path, both_ends=True).table
    assert ending["temp_air"][3:6].tolist() == AIR["temp_air"][[0, 1, 1]].tolist()
    starting = read(AIR, both_ends=True).table
    assert starting["temp_air"][3:6].tolist() == AIR["temp_air"][[1, 1, 2]].tolist()
    assert starting["ghi"][3:7].tolist() == AIR["ghi"][[1, 1, 1, 2]].tolist()
    assert (starting["end"][:-1].array == starting["time"][1:].array).all()


def test_a_direction_of_zero_and_words_are_unknown():
    air = AIR.astype({"wind_direction": object})
    air.loc[:3, "wind_direction"] = [0, 360, "VRB", "NNE"]
    np.testing.assert_array_equal(read(air).table["wind_direction"][:4], [np.nan, 360, np.nan, np.nan])


@pytest.mark.parametrize("header", ["windspeed", "wspd", "wind_speed_10m"])
def test_only_wind_speed_promises_metres_a_second(header):
    with pytest.raises(InputError, match="wind_unit"):
        read(AIR.rename(columns={"wind_speed": header}))
    assert_same_air(read(AIR.rename(columns={"wind_speed": header}), wind_unit="m/s"))
    assert "wind_unit" in read(AIR.rename(columns={"wind_speed": "Wind Speed"})).warnings[0]


@pytest.mark.parametrize(
    ("quantity", "first", "safe"),
    [("wind_direction", 20, np.nan), ("wind_speed", 70, 0), ("temp_air", 70, None)],
)
def test_a_stuck_sensor_is_replaced_on_the_safe_side(quantity, first, safe):
    air = AIR.copy()
    air.loc[first:, quantity] = air.loc[first, quantity]
    weather = read(air)
    expected = air[quantity].where(air.index < first, air[quantity].max() if safe is None else safe)
    np.testing.assert_array_equal(weather.table[quantity], expected)
    assert f"{quantity} stands still for {96 - first} h" in weather.warnings[0]
    np.testing.assert_array_equal(read(air, check_sensors=False).table[quantity], air[quantity])


def test_a_steady_wind_in_coarse_steps_and_an_assumed_one_are_not_stuck():
    sectors = np.repeat(np.resize([90, 135, 180], 12), [7, 5, 14, 6, 9, 4, 13, 8, 6, 10, 9, 5])
    assert read(AIR.assign(wind_direction=sectors)).warnings == ()
    assert read(AIR.assign(wind_speed=0.61)).warnings == ()
    assert "never moves" in read(AIR.assign(wind_direction=90)).warnings[0]


def test_past_forecasts_keep_each_issue_and_its_lead():
    issues = [AIR[24:48].assign(issued=HOURS[0]), AIR[24:48].assign(issued=HOURS[18], temp_air=10.0)]
    forecasts = read(AIR, past_forecasts=[pd.concat(issues)]).complete_forecasts()
    assert forecasts.loc[:1, ["lead_h", "temp_air"]].to_numpy().tolist() == [[6, 10], [24, AIR["temp_air"][24]]]
    assert len(forecasts) == 48
    assert (forecasts["end"] - forecasts["time"] == pd.Timedelta(hours=1)).all()
    with pytest.raises(InputError, match="lies after the hour"):
        read(AIR, past_forecasts=[AIR.assign(issued=HOURS[5])])
    two = pd.concat([AIR.assign(station="north"), AIR.assign(station="south")])
    weather = read(two, past_forecasts=[AIR.assign(station="North", lead_h=12), AIR.assign(station="east", lead_h=12)])
    assert set(weather.forecasts["station"]) == {"north"}
    assert "'east'" in weather.warnings[0]
