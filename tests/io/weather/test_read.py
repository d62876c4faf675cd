import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.weather.options import WeatherOptions
from tcr.io.weather.read import read_weather
from tcr.model.settings import Site
from tests.io.weather import files
from tests.io.weather.files import assert_holds, in_utc, read, simulated
from tests.physics.ampacity.grid import rate

ROWS = simulated()
HOURS = in_utc(ROWS)
TYPICAL = [files.tmy3, files.tmy2, files.epw, files.nsrdb]


def local_hours(first, count):
    return in_utc(simulated(first, count))


def read_files(folder, texts, **options):
    for name, text in texts.items():
        (folder / name).write_text(text)
    window = {"start": HOURS[0], "end": HOURS[-1] + pd.Timedelta(hours=1), "needed": HOURS}
    return read_weather([folder / name for name in texts], **window | options)


@pytest.mark.parametrize("write", files.STANDARD)
def test_a_file_of_two_days_lands_on_the_same_days_of_the_study(tmp_path, write):
    hours = local_hours("2031-06-20", 48)
    assert_holds(read(tmp_path, write(ROWS), hours), ROWS, hours)


@pytest.mark.parametrize("write", TYPICAL)
@pytest.mark.parametrize(
    ("days", "study"),
    [(("1988-01-31", "1976-02-01"), "2025-01-31"), (("1980-12-31", "1989-01-01"), "2025-12-31")],
    ids=["across months", "across new year"],
)
def test_months_from_several_years_join_without_a_seam(tmp_path, write, days, study):
    rows = ROWS.set_axis(simulated(days[0], 24).index.append(simulated(days[1], 24).index))
    hours = local_hours(study, 48)
    weather = read(tmp_path, write(rows.sort_index(key=lambda times: times.month, kind="stable")), hours)
    assert_holds(weather, rows, hours)
    assert not any("dated" in warning for warning in weather.warnings)


@pytest.mark.parametrize("write", TYPICAL)
def test_a_leap_year_study_repeats_28_february(tmp_path, write):
    """The file's February is from a leap year too, so its 24:00 on the 28th is not 1 March there."""
    rows = ROWS.set_axis(simulated("1996-02-28", 24).index.append(simulated("1990-03-01", 24).index))
    hours = local_hours("2024-02-28", 72)
    weather = read(tmp_path, write(rows), hours)
    assert_holds(weather, pd.concat([rows[:24], rows]), hours)
    assert any("29 February" in note for note in weather.notes)
    common_year = local_hours("2023-02-28", 48)
    assert_holds(read(tmp_path, write(rows), common_year), rows, common_year)


def test_a_files_own_29_february_is_kept_or_left_out(tmp_path):
    rows = simulated("2016-02-28", 72)
    leap, common = local_hours("2024-02-28", 72), local_hours("2023-02-28", 48)
    assert_holds(read(tmp_path, files.epw(rows), leap), rows, leap)
    assert_holds(read(tmp_path, files.epw(rows), common), rows[rows.index.day != 29], common)


def test_dated_weather_is_not_moved_silently(tmp_path):
    later = local_hours("2031-06-20", 48)
    assert "used as a typical year" in read(tmp_path, files.nsrdb(ROWS), later).warnings[0]
    for text, options in ((files.plain(ROWS), None), (files.nsrdb(ROWS), WeatherOptions(typical_year=False))):
        with pytest.raises(InputError, match="It holds 2003-06-20 07:00 to 2003-06-22 06:00 UTC"):
            read(tmp_path, text, later, options=options)
    assert_holds(read(tmp_path, files.plain(ROWS), later, options=WeatherOptions(typical_year=True)), ROWS, later)


def test_of_several_dated_years_the_studys_own_is_taken(tmp_path):
    texts = {"2002.csv": files.nsrdb(simulated("2002-06-20").assign(temp_air=1.0)), "2003.csv": files.nsrdb(ROWS)}
    assert_holds(read_files(tmp_path, texts), ROWS)


def test_a_short_gap_is_filled_below_the_true_rating_and_flagged(tmp_path):
    smooth = ROWS[["wind_speed", "wind_direction"]].assign(temp_air=30 + 10 * np.sin(np.arange(48) * np.pi / 12))
    site = Site(latitude=33.45, longitude=-112)
    truth = rate(read(tmp_path, files.plain(smooth), HOURS, site=site), azimuth_deg=0).ampacity_a(HOURS)
    gaps = [5, 6, 7, 20]  # the first holds the day's peak
    weather = read(tmp_path, files.plain(smooth.drop(smooth.index[gaps])), HOURS, site=site)
    exposure = rate(weather, azimuth_deg=0).exposure(HOURS)
    assert np.flatnonzero(exposure.filled).tolist() == gaps
    assert (exposure.temp_air_c[gaps, 0] >= smooth["temp_air"].iloc[gaps]).all()
    assert (exposure.ampacity_a()[gaps] < truth[gaps]).all()
    assert "gaps of 4 h" in weather.warnings[0]


@pytest.mark.parametrize("blank", [[], [10, 11], [10, 11, 12, 13]], ids=["absent", "mixed", "blank"])
def test_a_long_gap_is_refused_in_the_hours_to_repair(tmp_path, blank):
    rows = ROWS.copy()
    rows.loc[rows.index[blank], "wind_speed"] = np.nan
    text = files.plain(rows.drop(rows.index[[hour for hour in range(10, 14) if hour not in blank]]))
    with pytest.raises(InputError, match=r"2003-06-20 17:00 to 2003-06-20 21:00 UTC: .* missing in 4 of"):
        read(tmp_path, text, HOURS)
    assert read(tmp_path, text, HOURS, options=WeatherOptions(max_gap_h=4)).table["filled"].sum() == 4


def test_history_without_weather_stays_unrated(tmp_path):
    text = files.plain(ROWS.drop(ROWS.index[5:15]))
    weather = read(tmp_path, text, HOURS[24:], start=HOURS[0] - pd.Timedelta(days=1))
    assert np.flatnonzero(np.isnan(rate(weather).ampacity_a(HOURS))).tolist() == list(range(5, 15))
    assert any("no weather for 34 h" in note for note in weather.notes)
    assert weather.warnings == ()


@pytest.mark.parametrize("rows", [ROWS[1:], ROWS[:-1]], ids=["late start", "early end"])
def test_weather_is_never_extended_beyond_its_file(tmp_path, rows):
    with pytest.raises(InputError, match="missing in 1 of"):
        read(tmp_path, files.plain(rows), HOURS)


def test_a_change_of_pace_is_no_gap(tmp_path):
    rows = pd.concat([simulated(hours=24, step="10min"), ROWS[24:]])
    weather = read(tmp_path, files.plain(rows), HOURS)
    assert_holds(weather, rows)


def test_repeated_rows_are_dropped_and_conflicting_ones_refused(tmp_path):
    assert_holds(read(tmp_path, files.plain(pd.concat([ROWS, ROWS[:5]])[::-1]), HOURS), ROWS)
    with pytest.raises(InputError, match=r"row 50: its weather for 2003-06-20 07:00 UTC differs from that in row 2"):
        read(tmp_path, files.plain(pd.concat([ROWS, ROWS[:1].assign(wind_speed=9)])), HOURS)


def test_a_day_of_25_hours_at_two_stations(tmp_path):
    hours = pd.date_range("2024-10-26 22:00", periods=25, freq="h", tz="UTC")
    local = hours.tz_convert("Europe/Berlin").tz_localize(None)
    rows = pd.DataFrame({"time": local.repeat(2), "station": ["a", "b"] * 25, "temp_air": range(50), "wind_speed": 2})
    weather = read(tmp_path, rows.to_csv(index=False), hours, timezone="Europe/Berlin")
    assert rate(weather, station=["a", "b"]).exposure(hours).temp_air_c.ravel().tolist() == list(range(50))


def test_files_of_different_places_are_stations_known_by_file_id_or_name(tmp_path):
    high = files.sam(ROWS.assign(temp_air=5.0)).replace("33.45", "35.2").replace(",337", ",2100", 1)
    weather = read_files(tmp_path, {"valley.csv": files.tmy3(ROWS.assign(temp_air=30.0)), "hills.csv": high})
    exposure = rate(weather, station=["valley", "722780", "Sky Harbor", "hills"]).exposure(HOURS[:1])
    assert exposure.temp_air_c.tolist() == [[30, 30, 30, 5]]
    assert exposure.altitude_m.tolist() == [337, 337, 337, 2100]


def test_plain_files_are_pieces_of_one_series_unless_they_begin_together(tmp_path):
    assert_holds(read_files(tmp_path, {"b.csv": files.plain(ROWS[20:]), "a.csv": files.plain(ROWS[:24])}), ROWS)
    texts = {"north.csv": files.plain(ROWS), "south.csv": files.plain(ROWS.assign(temp_air=44.0))}
    assert (rate(read_files(tmp_path, texts), station="south").exposure(HOURS).temp_air_c == 44).all()


def test_the_studys_site_comes_first_and_a_distant_file_draws_a_warning(tmp_path):
    weather = read(tmp_path, files.tmy3(ROWS), HOURS, site=Site(latitude=45, longitude=-112))
    assert weather.site_of("weather") == Site(latitude=45, longitude=-112, altitude_m=337)
    assert "far from the study's [site]" in weather.warnings[0]


def test_the_problems_of_all_files_are_listed_at_once(tmp_path):
    with pytest.raises(InputError) as refusal:
        read_files(tmp_path, {"a.csv": files.plain(ROWS.assign(temp_air=300, wind_speed=-1)), "b.csv": ""})
    assert len(refusal.value.problems) == 3


def test_a_leap_day_that_the_nsrdb_skips_is_calm_and_warm(tmp_path):
    rows = simulated("2020-02-28", 72)
    kept = rows[rows.index.day != 29]
    weather = read(tmp_path, files.nsrdb(kept), in_utc(rows))
    leap_day = weather.table[weather.table["filled"]]
    assert list(leap_day["time"]) == list(in_utc(rows)[24:48])
    assert set(zip(leap_day["wind_speed"], leap_day["temp_air"], strict=True)) == {(0, kept["temp_air"].max())}
    assert "29 February" in weather.warnings[0]
