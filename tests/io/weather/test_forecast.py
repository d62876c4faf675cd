import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from tcr.errors import InputError
from tcr.io.weather import download, open_meteo
from tcr.io.weather.forecast import fetch_forecast
from tcr.io.weather.options import ForecastOptions
from tcr.io.weather.read import read_weather
from tcr.model.settings import Site
from tests.io.weather import files
from tests.io.weather.service import forecast_service, reply_for
from tests.physics.ampacity.grid import rate

SITE = Site(latitude=52.5, longitude=13.4, altitude_m=40)
DAY = pd.Timedelta(days=1)
FIRST = pd.Timestamp("2024-06-20", tz="UTC")
HOURS = pd.date_range(FIRST, periods=24, freq="h")


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with forecast_service() as server:
        server.pauses = []
        monkeypatch.setattr(download, "sleep", server.pauses.append)
        yield server


def fetch(service, first=FIRST, history=0 * DAY, site=SITE, unfinished=None, **options):
    window = {"start": first - history, "first": first, "end": first + DAY, "now": first - DAY / 2}
    return fetch_forecast(ForecastOptions(url=service.url, **options), site, **window, unfinished=unfinished)


def read(folder, documents, history=0 * DAY, paths=()):
    replies = [folder / f"{number}.json" for number in range(len(documents))]
    for path, document in zip(replies, documents, strict=True):
        path.write_bytes(document)
    return read_weather(paths, start=FIRST - history, end=FIRST + DAY, site=SITE, needed=HOURS, replies=replies)


def test_an_hour_has_the_radiation_stamped_at_its_end_and_the_worse_air_of_its_ends(service, tmp_path):
    document = fetch(service)
    exposure = rate(read(tmp_path, [document]), azimuth_deg=0).exposure(HOURS)
    assert (2 * exposure.irradiance_w_m2).ravel().tolist() == [*range(1, 24), 0]
    np.testing.assert_allclose(exposure.temp_air_c.ravel(), 20 + np.array([*range(1, 24), 23]) / 10)
    assert (exposure.wind_speed_m_s == 5).all()
    (query,) = service.queries  # reading asks for nothing
    assert (query["latitude"], query["start_date"], query["end_date"]) == ("52.5000", "2024-06-20", "2024-06-21")


def test_the_units_of_the_reply_count_not_those_asked_for(service, tmp_path):
    service.script = [(200, reply_for("2024-06-20", "2024-06-21", wind_unit="kmh"))]
    np.testing.assert_allclose(read(tmp_path, [fetch(service)]).table["wind_speed"], 5)


def test_passing_failures_are_retried_with_growing_pauses(service, tmp_path):
    limit = {"error": True, "reason": "Minutely API request limit exceeded."}
    service.script = [(503, b"<html>"), ("drop", b""), (429, limit, ("Retry-After", "3600"))]
    assert len(read(tmp_path, [fetch(service)]).table) == 48
    assert service.pauses == [1, 2, 61]


def test_retries_end_and_a_silent_service_times_out(service):
    service.script = [("stall", b"")] * 3
    with pytest.raises(InputError, match=r"no reply came within 0\.2 s, after 2 attempts"):
        fetch(service, retries=1, timeout_s=0.2)
    assert service.pauses == [1]


def changed(part, name, value):
    reply = reply_for("2024-06-20", "2024-06-21")
    reply[part][name] = value
    return 200, reply


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((400, {"error": True, "reason": "Parameter 'start_date' is out of range"}), "400: .*start_date' is out of"),
        ((429, {"error": True, "reason": "Daily API request limit exceeded."}), "when that limit has passed"),
        ((302, b"", ("Location", "/elsewhere")), "answered 302"),
        ((200, b"<html>Sign in</html>"), "not the forecast that was asked for"),
        ((200, reply_for("2024-06-20", "2024-06-20")), "lacks air temperature or wind"),
        ((200, reply_for("2023-06-20", "2023-06-21")), "lacks air temperature or wind"),
        (changed("hourly", "wind_speed_10m", [3] * 20 + [None] * 28), "lacks air temperature or wind"),
        (changed("hourly", "wind_speed_10m", [3] * 47), "a value for each time"),
        (changed("hourly", "temperature_2m", [300] * 48), "not plausible"),
        (changed("hourly_units", "wind_speed_10m", "bft"), "unit of wind_speed_10m is 'bft'"),
    ],
)
def test_a_refusal_or_a_useless_reply_is_reported_and_not_retried(service, answer, message):
    service.script = [answer]
    with pytest.raises(InputError, match=message):
        fetch(service)
    assert len(service.queries) == 1


def test_an_oversized_reply_is_refused(service, monkeypatch):
    monkeypatch.setattr(download, "MAX_REPLY_BYTES", 100)
    with pytest.raises(InputError, match="exceeds"):
        fetch(service)


def test_the_key_is_sent_but_never_stored_or_shown(service, monkeypatch):
    with pytest.raises(InputError, match="FORECAST_TEST_KEY is not set"):
        fetch(service, api_key_env="FORECAST_TEST_KEY")
    monkeypatch.setenv("FORECAST_TEST_KEY", "s3cret")
    assert b"s3cret" not in fetch(service, api_key_env="FORECAST_TEST_KEY", model="icon_eu")
    assert (service.queries[0]["apikey"], service.queries[0]["models"]) == ("s3cret", "icon_eu")
    service.script = [(400, {"error": True, "reason": "The key s3cret is invalid"})]
    with pytest.raises(InputError, match=r"The key \*\*\* is invalid"):
        fetch(service, api_key_env="FORECAST_TEST_KEY")


@pytest.mark.parametrize("url", ["ftp://127.0.0.1/forecast", "127.0.0.1/forecast", "http://127.0.0.1/?apikey=1"])
def test_the_address_must_be_a_plain_http_one(url):
    with pytest.raises(ValidationError, match="http or https"):
        ForecastOptions(url=url)


def test_past_days_are_asked_for_only_as_far_as_the_service_keeps_them(service):
    fetch(service, history=365 * DAY)
    assert service.queries[0]["start_date"] == "2024-03-21"


def test_history_comes_from_each_days_own_forecast_then_past_days_then_the_file(service, tmp_path):
    service.temp_c = 10.0
    yesterday = fetch(service, FIRST - DAY)
    service.temp_c = 30.0
    today = fetch(service, history=2 * DAY)
    (tmp_path / "measured.csv").write_text(files.plain(files.simulated("2024-06-16", 200).assign(temp_air=0.0)))
    weather = read(tmp_path, [yesterday, today], 3 * DAY, [tmp_path / "measured.csv"])
    noons = pd.date_range(FIRST - 2.5 * DAY, periods=4, freq="D")
    np.testing.assert_allclose(rate(weather).exposure(noons).temp_air_c.ravel(), [0, 31.3, 11.3, 31.3])


def test_the_risk_is_qualified_until_most_of_the_history_was_forecast(service, tmp_path):
    documents = [fetch(service, FIRST - days * DAY, history=3 * DAY) for days in (2, 1, 0)]
    assert "leaves out much of the forecast's own error" in read(tmp_path, documents[2:], 3 * DAY).warnings[0]
    assert read(tmp_path, documents, 3 * DAY).warnings == ()


def test_several_stations(service, tmp_path):
    service.script = [(200, reply_for("2024-06-20", "2024-06-21", temp_c)) for temp_c in (5.0, 25.0)]
    stations = {"coast": {"latitude": 54, "longitude": 13}, "inland": {"latitude": 51, "longitude": 13}}
    weather = read(tmp_path, [fetch(service, site=None, stations=stations)])
    np.testing.assert_allclose(rate(weather, station=["inland", "coast"]).exposure(HOURS[:1]).temp_air_c, [[25.1, 5.1]])
    assert [query["latitude"] for query in service.queries] == ["54.0000", "51.0000"]


def test_a_forecast_needs_a_place_and_a_damaged_document_is_refused(service, tmp_path):
    with pytest.raises(InputError, match=r"Add \[site\]"):
        fetch(service, site=None)
    with pytest.raises(InputError, match="no stored forecast"):
        read(tmp_path, [fetch(service)[:-9]])


def test_the_limit_of_a_minute_is_outlasted_and_an_error_within_a_200_is_tried_again(service, tmp_path):
    service.script = [
        (429, {"error": True, "reason": "Minutely API request limit exceeded. Please try again in one minute."}),
        (200, b'{"latitude":52.5,Unexpected error while streaming data: timeoutReached'),
        (200, {"error": True, "reason": "The service is overloaded"}),
    ]
    assert len(read(tmp_path, [fetch(service)]).table) == 48
    assert service.pauses == [61, 2, 4]
    service.script = [(200, b"Unexpected error while streaming data: timeoutReached")]
    with pytest.raises(InputError, match=r"answered 200: .*timeoutReached"):
        fetch(service, retries=0)


def test_a_key_goes_to_the_customer_host_and_the_free_tier_is_pointed_out(service, tmp_path):
    assert open_meteo.endpoint(ForecastOptions()) == "https://api.open-meteo.com/v1/forecast"
    customer = "https://customer-api.open-meteo.com/v1/forecast"
    assert open_meteo.endpoint(ForecastOptions(api_key_env="KEY")) == customer
    assert open_meteo.endpoint(ForecastOptions(api_key_env="KEY", url=customer)) == customer
    weather = read(tmp_path, [fetch(service).replace(service.url.encode(), ForecastOptions().url.encode())])
    assert "non-commercial" in weather.warnings[0]
    assert "https://open-meteo.com/" in weather.notes[0]


def test_a_failure_keeps_the_stations_that_were_fetched(service, tmp_path):
    stations = {name: {"latitude": 50 + i, "longitude": 13} for i, name in enumerate("abc")}
    options = {"site": None, "stations": stations, "retries": 0, "unfinished": tmp_path / "kept" / "unfinished.json"}
    service.script = [(200, reply_for("2024-06-20", "2024-06-21", 5.0)), (503, b"down")]
    with pytest.raises(InputError, match="503"):
        fetch(service, **options)
    table = read(tmp_path, [fetch(service, **options)]).table
    assert [query["latitude"][:2] for query in service.queries] == ["50", "51", "51", "52"]
    assert table.groupby("station")["temp_air"].min().tolist() == [5, 20, 20]
    assert not options["unfinished"].exists()


def test_earlier_replies_are_past_forecasts_with_their_leads(service, tmp_path):
    weather = read(tmp_path, [fetch(service, FIRST - DAY), fetch(service, history=DAY)], DAY)
    assert weather.forecasts["lead_h"].agg(["min", "max"]).tolist() == [12, 35.5]
    assert weather.table["lead_h"].iloc[-48] == 12
