from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.study.load import load_study
from tcr.io.weather.read import read_weather
from tcr.model.settings import Settings, Site
from tcr.model.weather import Weather
from tcr.physics.ampacity import ieee738
from tcr.physics.ampacity.conductors import CATALOGUE
from tcr.physics.ampacity.ratings import rate_lines
from tcr.simulation.ratings import default_weather
from tests.physics.ampacity.grid import rate
from tests.physics.ampacity.test_ieee738 import linerate_ampacity_a

SITE = Site(latitude=33.45, longitude=-112.0, altitude_m=1200)
DAY = pd.date_range("2024-06-20 07:00", periods=24, freq="h", tz="UTC")
REFERENCE = {"temp_air": 25.0, "wind_speed": 0.61, "wind_direction": 90.0, "ghi": 1000.0}


def weather(times=DAY, site=SITE, **columns):
    return Weather(pd.DataFrame({"time": times} | REFERENCE | columns), site)


def test_reference_weather_gives_the_static_rating():
    ratings = rate(weather(), [100.0, 250.0], azimuth_deg=[0, 180], conductor=["Hawk", "rail"], max_rating_mw=999)
    np.testing.assert_allclose(ratings.exposure(DAY).rating_mw(), [[100, 250]] * 24)


def test_the_reference_is_a_setting():
    settings = Settings(reference_temp_c=35, reference_wind_m_s=1, reference_irradiance_w_m2=0)
    ratings = rate(weather(temp_air=35, wind_speed=1, ghi=0), settings=settings, azimuth_deg=0, max_rating_mw=999)
    np.testing.assert_allclose(ratings.exposure(DAY).rating_mw(), 100)


def test_a_rating_is_capped_at_max_rating_and_by_default_at_the_static_rating():
    exposure = rate(weather(wind_speed=8), azimuth_deg=0, max_rating_mw=[np.nan, 130, 90]).exposure(DAY[:1])
    assert exposure.rating_mw().tolist() == [[100, 130, 90]]
    assert (exposure.rating_mw(capped=False) > 170).all()


@pytest.mark.parametrize(
    ("wind_from", "azimuth", "attack"), [(10, 350, 20), (360, 90, 90), (200, 10, 10), (100, -45, 35)]
)
def test_the_angle_of_attack(wind_from, azimuth, attack):
    assert rate(weather(wind_direction=wind_from), azimuth_deg=azimuth).exposure(DAY).attack_deg == pytest.approx(
        attack
    )


@pytest.mark.parametrize("unknown", ["wind_direction", "azimuth"])
def test_an_unknown_direction_rates_no_higher_than_any_known_one(unknown):
    sun = {"wind_speed": 3.0, "dni": 800.0, "dhi": 100.0}
    known = rate(weather(**sun), azimuth_deg=np.arange(0, 180, 5)).ampacity_a(DAY)
    if unknown == "azimuth":
        ratings = rate(weather(**sun))
    else:
        ratings = rate(weather(**sun, wind_direction=np.nan), azimuth_deg=np.arange(0, 180, 5))
    assert (ratings.ampacity_a(DAY) <= known).all()
    assert any("0° to the line" in note for note in ratings.notes)


def test_the_angle_for_unknown_directions_is_a_setting():
    assert (rate(weather(), settings=Settings(unknown_wind_angle_deg=25)).exposure(DAY).attack_deg == 25).all()


def test_sun_comes_from_beam_and_diffuse_else_ghi_else_the_clear_sky():
    """At 8:00 solar time the sun is 37° high and 8° north of east. One line runs north, the other east."""
    hour = pd.DatetimeIndex(["2024-06-20 15:00"], tz="UTC")

    def irradiance(**sun):
        return rate(weather(hour, **sun), azimuth_deg=[0, 90]).exposure(hour).irradiance_w_m2[0]

    sines = np.sin(np.radians([83.5, 37.5]))
    np.testing.assert_allclose(irradiance(dni=800, dhi=100), 800 * sines + 100, rtol=0.015)
    assert irradiance(dni=800, ghi=640).tolist() == [640, 640]
    assert irradiance(dni=0, dhi=0, ghi=640).tolist() == [640, 640]
    np.testing.assert_allclose(irradiance(ghi=np.nan), ieee738.clear_sky_w_m2(37, 1200) * sines, rtol=0.015)


def test_a_clear_day_agrees_with_linerate():
    ratings = rate(weather(ghi=np.nan, wind_speed=1.0), azimuth_deg=0)
    middles = (DAY + pd.Timedelta(minutes=30)).tz_localize(None).to_numpy()
    expected = linerate_ampacity_a(CATALOGUE["drake"], 25.0, np.ones(24), 90.0, middles, 33.45, -112.0, 1200.0)
    np.testing.assert_allclose(ratings.ampacity_a(DAY)[:, 0], expected, rtol=0.005)


def test_without_site_or_irradiance_the_sun_never_sets():
    ratings = rate(weather(site=None, ghi=np.nan), azimuth_deg=0)
    assert (ratings.exposure(DAY).irradiance_w_m2 > 1000).all()
    assert "[site]" in ratings.warnings[0]


def test_an_hour_is_rated_by_its_worst_interval_for_each_line():
    times = pd.date_range(DAY[0], periods=4, freq="15min")
    ratings = rate(weather(times, wind_speed=3.0, wind_direction=[45, 0, 90, 45]), azimuth_deg=[0, 90])
    quarters = ratings.ampacity_a(times, 0.25)
    assert quarters.argmin(axis=0).tolist() == [1, 2]
    np.testing.assert_allclose(ratings.exposure(DAY[:1]).ampacity_a(), [quarters.min(axis=0)])


def test_short_intervals_share_their_hour_and_a_shifted_hour_takes_the_worse_of_two():
    ratings = rate(weather(DAY[:3], temp_air=[20, 30, 10]), azimuth_deg=0)
    quarters = pd.date_range(DAY[0], periods=8, freq="15min")
    assert ratings.exposure(quarters, 0.25).temp_air_c.ravel().tolist() == [20] * 4 + [30] * 4
    assert ratings.exposure(DAY[:2] + pd.Timedelta(minutes=30)).temp_air_c.ravel().tolist() == [30, 30]


def test_an_interval_is_unrated_unless_weather_covers_all_of_it():
    times = pd.date_range(DAY[1], periods=12, freq="15min").delete(5)
    rating_mw = rate(weather(times), azimuth_deg=0).exposure(DAY[:5]).rating_mw()
    assert np.isnan(rating_mw).ravel().tolist() == [True, False, True, False, True]


def test_each_line_follows_its_station_or_else_the_worst():
    rows = [weather(DAY[:2], station=name, temp_air=temps).table for name, temps in (("N", [10, 40]), ("S", [30, 20]))]
    ratings = rate(Weather(pd.concat(rows), SITE), azimuth_deg=0, station=["s", "N", None])
    assert ratings.exposure(DAY[:2]).temp_air_c.tolist() == [[30, 10, 30], [20, 40, 40]]


def test_a_line_that_sun_and_air_overheat_is_flagged_at_zero():
    hot = weather(DAY[:3], temp_air=[20, 48, 20], wind_speed=0.0)
    ratings = rate(hot, azimuth_deg=0, max_temp_c=[50, 100])
    assert (ratings.exposure(DAY[:3]).rating_mw() == 0).tolist() == [[False, False], [True, False], [False, False]]
    (warning,) = ratings.warnings
    assert "line 1 " in warning
    assert "2024-06-20 08:00" in warning


def test_every_zero_rating_is_flagged():
    rng = np.random.default_rng(3)
    times = pd.date_range(DAY[0], periods=400, freq="h")
    rows = weather(times, temp_air=rng.uniform(20, 55, 400), wind_speed=0.0, ghi=rng.uniform(0, 1200, 400))
    ratings = rate(rows, conductor=list(CATALOGUE), max_temp_c=rng.uniform(50, 70, len(CATALOGUE)))
    count = (ratings.ampacity_a(times) == 0).any(axis=1).sum()
    assert f" in {count} intervals" in ratings.warnings[0]


def test_parameters_broadcast_and_pairs_can_be_taken():
    exposure = rate(weather(wind_speed=np.linspace(1, 5, 24)), azimuth_deg=[0, 40, 80]).exposure(DAY)
    factors = np.array([0.5, 1.0])[:, None, None]
    samples = exposure.rating_mw(0.9, factors, 3.0, capped=False)
    sheltered = rate(weather(wind_speed=np.linspace(0.5, 2.5, 24), temp_air=28), azimuth_deg=[0, 40, 80])
    np.testing.assert_allclose(samples[0], 0.9 * sheltered.exposure(DAY).rating_mw(capped=False))
    hours, lines = np.array([3, 3, 20]), np.array([2, 0, 1])
    pairs = exposure.take(hours, lines).rating_mw(0.9, factors[:, 0], 3.0, capped=False)
    np.testing.assert_allclose(pairs, samples[:, hours, lines])


def test_an_hour_rates_the_same_whatever_is_asked_with_it():
    times = pd.date_range(DAY[0], periods=500, freq="h")
    rng = np.random.default_rng(0)
    rows = weather(times, wind_speed=rng.uniform(0, 9, 500), dni=rng.choice([0, 800], 500), dhi=50)
    ratings = rate(rows, azimuth_deg=rng.uniform(0, 180, 200))
    assert np.array_equal(ratings.exposure(times[::-37]).ampacity_a(), ratings.exposure(times).ampacity_a()[::-37])
    np.testing.assert_allclose(ratings.ampacity_a(times), ratings.exposure(times).ampacity_a(), rtol=1e-14)


def test_own_figures_come_before_the_catalogue_and_assumptions_are_stated():
    ratings = rate(weather(), conductor=["Hawk", None], emissivity=[0.3, np.nan])
    assert ratings.lines["diameter_mm"].tolist() == pytest.approx([21.79, 28.14], abs=0.01)
    assert ratings.lines["emissivity"].tolist() == [0.3, 0.8]
    assert "No conductor is given for line 2: Drake is assumed." in ratings.notes


def test_an_unlimited_line_is_not_rated():
    ratings = rate(weather(), [np.inf, 100.0])
    assert ratings.line_ids.tolist() == ["2"]
    assert "line 1" in ratings.warnings[0]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"conductor": "Drak"}, "Did you mean 'drake'"),
        ({"diameter_mm": 28.0}, "only partly described"),
        ({"conductor": "Drake", "diameter_mm": 0.028}, "diameter_mm is 0.028"),
        ({"diameter_mm": 28.0, "r_low_ohm_km": 0.09, "r_high_ohm_km": 0.07}, "swapped"),
        ({"max_temp_c": 348.0}, "max_temp_c is 348"),
        ({"max_temp_c": 30.0}, "reference weather"),
        ({"station": "north"}, "no station 'north'"),
        ({"line": ["9"]}, "no such line"),
    ],
)
def test_a_line_that_cannot_be_rated_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        rate(weather(), **columns)


def test_reproduces_the_true_ratings_of_the_clean_sample_study(shared):
    study = load_study(shared / "studies/rating-clean/study.toml")
    truth = pd.read_parquet(shared / "studies/rating-clean/truth/ratings.parquet")
    truth = truth.pivot(index="time", columns="line", values="rating_mw")
    exposure = rate_lines(study.network, study.lines, study.weather, study.settings).exposure(truth.index)
    found = pd.DataFrame(exposure.rating_mw(), columns=exposure.line_ids)
    np.testing.assert_allclose(found[truth.columns], truth, rtol=0.001)


def test_the_cautious_reading_of_ghi_covers_the_measured_beam():
    """Greensboro's year has dni and dhi, which show what ghi alone hides of a low sun."""
    year = pd.date_range("2023-01-01", periods=8760, freq="h", tz="UTC")
    measured = read_weather(default_weather(), start=year[0], end=year[-1] + year.freq)
    flat = replace(measured, table=measured.table.drop(columns=["dni", "dhi"]))
    true_a, plain_a, cautious_a = (
        rate(rows, settings=Settings(cautious_sun=cautious), azimuth_deg=[0, 45, 90, 135]).ampacity_a(year)
        for rows, cautious in ((measured, False), (flat, False), (flat, True))
    )
    assert (cautious_a <= plain_a + 1e-9).all()
    assert (plain_a / true_a).max() > 1.05
    assert (cautious_a / true_a).max() < 1.01
    assert (cautious_a / true_a).mean() > 0.99


def test_past_forecasts_get_their_sunlight_too():
    past = pd.concat([weather(ghi=np.nan).table.assign(lead_h=lead_h) for lead_h in (24.0, 48.0)])
    ratings = rate(replace(weather(ghi=np.nan), forecasts=past), azimuth_deg=0)
    day_ahead = replace(ratings, weather=ratings.forecasts.query("lead_h == 24"))
    np.testing.assert_allclose(day_ahead.ampacity_a(DAY), ratings.ampacity_a(DAY))
