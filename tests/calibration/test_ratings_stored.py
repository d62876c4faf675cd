"""From files to a certificate and a proposal: readings in amperes, past weather forecasts and emergency ratings.

Two like circuits feed a load, and each must survive the loss of the other. Their weather is simulated.
"""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

from tcr.api import weather_ratings_of
from tcr.io.weather import forecast as open_meteo
from tcr.store.model import StoredModel
from tests.calibration.rated_line import lines_table, rating_mw, spells, study, weather
from tests.io.weather.service import forecast_service, reply_for
from tests.tasks.triangle import edit, run, store_of, tcr

PAST, AHEAD, LOAD_MW = 720, 240, 400.0
# Three standard errors above the risk, in so few hours. Longer trials of the same kinds hold the risk itself.
MOST_OVER = 0.02 + 3 * np.sqrt(0.02 / AHEAD)
A_PER_MW = 1000 / (np.sqrt(3) * 230)
COLUMNS = {"emergency_temp_c": 100.0, "emergency_min": 15.0, "max_emergency_mw": 260.0}
GRID = f"""function mpc = pair
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 2 {LOAD_MW} 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 500 0; 2 0 0 0 0 1 100 1 500 0];
mpc.branch = [1 2 0 0.1 0 100 0 0 0 0 1 -360 360; 1 2 0 0.1 0 100 0 0 0 0 1 -360 360];
"""
TABLES = ("candidates", "measurements", "weather", "weather_forecasts", "lines", "contingencies")
STUDY = 'name = "pair"\ntimezone = "UTC"\n[site]\nlatitude = 45.0\nlongitude = 0.0\n[inputs]\nnetwork = "grid.m"\n'


def write_pair(folder):
    """Returns the lines' own weather. Forecasts miss its wind by 0.8 m/s, and the history's weather is exact."""
    random = np.random.default_rng(0)
    own = weather(random, PAST + AHEAD)
    wind = (own["wind_speed"] + 0.8 * spells(random, len(own))).clip(lower=0)
    forecast, times = own.assign(wind_speed=wind, lead_h=20.0), own["time"]
    readings = {f"rating_a:{line}": A_PER_MW * (rating_mw(own) + random.standard_normal(len(own))) for line in "12"}
    tables = (
        pd.DataFrame({"time": times[PAST:], "1": LOAD_MW, "2": 0.0}),
        pd.DataFrame({"time": times} | readings),
        pd.concat([own[:PAST], forecast[PAST:]]),
        forecast[:PAST],
        pd.concat(lines_table(line=[line], **COLUMNS) for line in "12"),
        pd.DataFrame({"line": ["1", "2"]}),
    )
    for name, table in zip(TABLES, tables, strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "grid.m").write_text(GRID)
    (folder / "study.toml").write_text(STUDY + "".join(f'{name} = "{name}.csv"\n' for name in TABLES))
    return own


def true_emergency_mw(own, before_mw):
    rated = weather_ratings_of(study(np.ones(1), own, lines=lines_table(**COLUMNS)))
    return rated.exposure(pd.DatetimeIndex(own["time"][PAST:])).emergency_mw(np.c_[before_mw])[:, 0]


def transfer_mw(folder):
    """Runs the study, and returns its warnings and what the two circuits carry together."""
    warnings = " ".join(run(folder).warnings)
    assert tcr("export", "--store", folder / "store", "--out", folder / "out") == 0
    return warnings, pd.read_parquet(folder / "out/setpoints.parquet").query("unit == '1'")["p_mw"].to_numpy()


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    return folder, write_pair(folder), *transfer_mw(folder)


def test_the_circuit_that_is_left_holds_its_true_emergency_rating(pair):
    folder, own, warnings, carried_mw = pair
    true_mw = true_emergency_mw(own, carried_mw / 2)
    assert (carried_mw > true_mw).mean() <= MOST_OVER
    assert carried_mw.mean() > max(0.75 * true_mw.mean(), rating_mw(own)[PAST:].mean())
    assert "weather forecast" not in warnings
    assert tcr("verify", "--store", folder / "store") == 0


def test_the_proposal_holds_both_true_ratings(pair):
    folder, own, *_ = pair
    assert tcr("export", "--store", folder / "store", "--format", "trolie", "--out", folder / "ratings.json") == 0
    periods = json.loads((folder / "ratings.json").read_text())["ratings"][0]["periods"]
    continuous_mw = np.array([period["continuous-operating-limit"]["mw"] for period in periods])
    emergency_mw = np.array([period["emergency-operating-limits"][0]["limit"]["mw"] for period in periods])
    assert (continuous_mw > rating_mw(own)[PAST:]).mean() <= MOST_OVER
    assert (emergency_mw > true_emergency_mw(own, continuous_mw)).mean() <= MOST_OVER
    assert emergency_mw.mean() > 1.15 * continuous_mw.mean()


def test_without_past_forecasts_the_run_warns_of_a_risk_that_is_real(tmp_path):
    own = write_pair(tmp_path)
    edit(tmp_path / "study.toml", 'weather_forecasts = "weather_forecasts.csv"\n', "")
    warnings, carried_mw = transfer_mw(tmp_path)
    assert "too few past forecasts" in warnings
    assert (carried_mw > true_emergency_mw(own, carried_mw / 2)).mean() > 0.1


@pytest.mark.usefixtures("unguarded")
def test_daily_runs_build_up_the_past_forecasts(tmp_path, monkeypatch):
    own, fetch, warned = write_pair(tmp_path), open_meteo.fetch_forecast, []
    reply = reply_for("2026-03-01", "2026-04-09")
    reply["hourly"] |= {"temperature_2m": own["temp_air"].tolist(), "wind_speed_10m": own["wind_speed"].tolist()}
    edit(tmp_path / "study.toml", 'weather = "weather.csv"\nweather_forecasts = "weather_forecasts.csv"\n', "")
    with forecast_service() as service:
        edit(tmp_path / "study.toml", "[site]", f'[settings]\nrisk = 0.05\n[forecast]\nurl = "{service.url}"\n[site]')
        for day in own["time"][PAST : PAST + 72 : 24]:
            service.script.append((200, reply))
            monkeypatch.setattr(open_meteo, "fetch_forecast", partial(fetch, now=day - pd.Timedelta(hours=25)))
            manifest = run(tmp_path, day.date())
            warned.append("too few past forecasts" in " ".join(manifest.warnings))
    assert warned == [True, True, False]
    assert StoredModel.of(store_of(tmp_path), manifest).calibration.ratings.weather[1].lead_h == 48
