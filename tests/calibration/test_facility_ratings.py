"""Ambient ratings and equipment in series, on one line of 200 MW that is rated for 35 °C in full sun."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.api import case_of, weather_ratings_of
from tcr.calibration.ratings.limits import certified_ratings
from tcr.reports.page.report import build_report
from tcr.store.verify import verify_store
from tests.repair.grids import make_network
from tests.tasks.triangle import DAYS, edit, run, store_of
from tests.tasks.triangle import tcr as command

FIRST = pd.Timestamp("2026-07-15", tz="UTC")
BREAKER = {"line": "l0", "element": "Breaker", "temp_c": [0, 35], "rating_mw": [220, 205]}


def study_of(temp_air, ghi=0.0, *, lines=None, network=None, p_mw=240.0, weather=None, settings=None, **tables):
    """One hour for each temperature. Each MW that the line cannot carry costs 50."""
    times = pd.date_range(FIRST, periods=np.size(temp_air), freq="h")
    network = network or make_network([(0, 1)], unit_buses=[0, 1])
    units = network.units.assign(p_min_mw=0.0, p_max_mw=600.0, cost_up=40.0, cost_down=10.0)
    network = replace(network, lines=network.lines.assign(rating_mw=200.0, emergency_ratio=1.2), units=units)
    ahead = pd.DataFrame({"time": times, "temp_air": temp_air, "ghi": ghi, **(weather or {})})
    past = tables.pop("past", None)
    return tcr.build_study(
        network,
        candidates=pd.DataFrame({"time": times, units.index[0]: p_mw, units.index[1]: 0.0}),
        loads=pd.DataFrame({"time": times, "bus": network.buses.index[1], "p_mw": p_mw}),
        weather=ahead if past is None else pd.concat([past, ahead]),
        lines=pd.DataFrame({"line": ["l0"], "max_temp_c": 100.0, **(lines or {})}),
        settings=tcr.Settings(**{"ambient_ratings": True, "reference_temp_c": 35} | (settings or {})),
        **{name: pd.DataFrame(table) if isinstance(table, dict) else table for name, table in tables.items()},
    )


def limits_of(study):
    table = certified_ratings(
        tcr.calibrate(study), weather_ratings_of(study), study.times, risk=0.02, case=case_of(study)
    )
    return table[table["line"] == "l0"]


def repaired(study):
    calibration = tcr.calibrate(study)
    certificates = tcr.repair_dispatch(study, calibration)
    assert tcr.verify(study, calibration, certificates) == []
    return certificates


def test_an_ambient_rating_follows_air_and_sun_and_needs_no_wind():
    rating_mw = limits_of(study_of([35, 45, 0, 35], [1000, 1000, 0, 0]))["rating_mw"].to_numpy()
    assert rating_mw[0] == pytest.approx(200)
    assert rating_mw[1] < 200 < rating_mw[3] < rating_mw[2]
    assert repaired(study_of(0.0)).decisions["cost"].tolist() == [0]

    windy = study_of([35, 45, 0, 35], [1000, 1000, 0, 0], weather={"wind_speed": [9, 0, 4, 1]})
    assert limits_of(windy)["rating_mw"].to_numpy() == pytest.approx(rating_mw)
    assert limits_of(study_of(0.0, lines={"max_rating_mw": 230}))["rating_mw"].tolist() == [230]


def test_without_the_setting_an_unmetered_rating_never_rises_and_wind_is_needed():
    off = {"ambient_ratings": False, "unknown_wind_angle_deg": 90}
    assert limits_of(study_of(0.0, weather={"wind_speed": 0.61}, settings=off))["rating_mw"].tolist() == [200]
    with pytest.raises(tcr.InputError, match="no column wind_speed"):
        study_of(0.0, settings=off)


@pytest.mark.parametrize("ambient", [False, True])
@pytest.mark.parametrize("lines", [{}, {"emergency_temp_c": 125, "max_emergency_mw": 500}], ids=["rate B", "transient"])
def test_no_rating_rises_with_heat(ambient, lines):
    temp_air = np.arange(-20.0, 50.0, 2.5)
    settings = {"ambient_ratings": ambient, "unknown_wind_angle_deg": 90}
    study = study_of(temp_air, 900.0, lines=lines, weather={"wind_speed": 0.61 + 1e-9 * temp_air}, settings=settings)
    table = limits_of(study)
    for column in ("continuous_mw", "emergency_mw"):
        assert np.diff(table[column]).max() < 0.01, column
    assert (table["emergency_mw"] > 1.1 * table["continuous_mw"]).all()
    if lines:
        exposure = weather_ratings_of(study).exposure(study.times)
        assert (table["emergency_mw"] <= exposure.emergency_mw(np.c_[table["continuous_mw"]])[:, 0] + 0.01).all()


def test_the_lowest_element_holds_and_is_named():
    equipment = pd.concat(map(pd.DataFrame, [BREAKER, {"line": ["l0"], "element": "Wave trap", "rating_mw": 218}]))
    study = study_of([-10, 14, 35, 42, 35], [0, 0, 0, 0, 1000], equipment=equipment)
    table = limits_of(study)
    assert table["rating_mw"].tolist() == pytest.approx([218, 214, 205, 202, 200])
    assert table["limited_by"].tolist() == ["Wave trap", "Breaker", "Breaker", "Breaker", ""]
    certificates = repaired(study)
    assert certificates.decisions["cost"].tolist() == pytest.approx((50 * (240 - table["rating_mw"])).tolist())
    assert certificates.ratings["limited_by"].tolist() == [*table["limited_by"][:4], None]

    misnamed = replace(certificates, ratings=certificates.ratings.assign(limited_by="Breaker"))
    assert len(tcr.verify(study, tcr.calibrate(study), misnamed)) == 2


@pytest.mark.usefixtures("unguarded")
def test_a_stored_run_secures_a_transformers_emergency_rating_and_names_it(triangle, capsys):
    """Without line 2, lines 1 and 3 carry all that the cheap unit makes, and the weather rates neither."""
    (triangle / "equipment.csv").write_text("line,element,rating_mw,duration_min\n1,T1,10,\n1,T1,70,15\n")
    (triangle / "outages.csv").write_text("line\n2\n")
    edit(triangle / "study.toml", "[inputs]", '[inputs]\nequipment = "equipment.csv"')
    run(triangle, DAYS[0])
    assert command("show", "--store", triangle / "store", "--hour", 15) == 0
    assert "line 1 T1 45.0 MW 10.0 MW 10.0 MW 200.0 MW" in " ".join(capsys.readouterr().out.split())

    edit(triangle / "study.toml", "[inputs]", '[inputs]\ncontingencies = "outages.csv"')
    manifest, store = run(triangle, DAYS[0]), store_of(triangle)
    setpoints = store.read_run(manifest)["setpoints"]
    assert setpoints["p_mw"][setpoints["unit"] == "cheap"].max() == pytest.approx(70, abs=0.01)
    assert verify_store(store).faults == []
    assert build_report(store, manifest).sections


def test_equipment_has_its_own_emergency_and_night_ratings():
    rows = {
        "rating_mw": [150, 170, 190, 230],
        "duration_min": [None, None, 240, 15],
        "daytime": [True, False, None, None],
    }
    study = study_of([20, 20], [500, 0], equipment={"line": "l0", "element": "Transformer", **rows})
    table = limits_of(study)
    assert table[["continuous_mw", "emergency_mw"]].to_numpy().tolist() == [[150, 190], [170, 190]]

    lines = {"emergency_temp_c": 125, "emergency_min": 10}
    study = study_of([20, 20], [500, 0], lines=lines, equipment={"line": "l0", "element": "Transformer", **rows})
    assert limits_of(study)["emergency_mw"].tolist() == pytest.approx([230, 230])


@pytest.mark.parametrize("method", ["tcr", "naive"])
def test_without_weather_the_hottest_rating_holds(method):
    study = study_of(0.0, equipment=BREAKER | {"rating_mw": [190, 170]}, settings={"method": method})
    assert repaired(replace(study, weather=None)).decisions["cost"].tolist() == pytest.approx([50 * 70])


@pytest.mark.parametrize(
    ("rows", "message"),
    [({"rating_mw": [205, 220]}, "No rating rises with heat"), ({"daytime": False}, "no rating by day")],
)
def test_equipment_that_cannot_be_right_is_refused(rows, message):
    with pytest.raises(tcr.InputError, match=message):
        study_of(0.0, equipment=BREAKER | rows)


def test_a_transformer_is_never_rated_as_a_conductor():
    network = make_network([(0, 1)], unit_buses=[0, 1])
    study = study_of(0.0, network=replace(network, lines=network.lines.assign(tap=1.05)))
    certificates = repaired(study)
    assert certificates.decisions["cost"].tolist() == pytest.approx([50 * 40])
    assert any("transformer is no conductor" in warning for warning in certificates.warnings)


@pytest.mark.parametrize("tables", [{}, {"equipment": BREAKER}], ids=["conductor", "breaker"])
def test_the_margin_covers_the_temperatures_forecast_at_the_risk_asked(tables):
    rng = np.random.default_rng(0)
    past_times = pd.date_range(end=FIRST - pd.Timedelta(hours=1), periods=24 * 40, freq="h")
    expected_c = rng.uniform(0, 30, len(past_times))
    forecasts = pd.DataFrame({"time": past_times, "temp_air": expected_c, "ghi": 0.0, "lead_h": 20})
    past = forecasts.drop(columns="lead_h").assign(temp_air=expected_c + rng.normal(1, 3, len(past_times)))
    ahead_c = rng.uniform(5, 25, 24)
    study = study_of(ahead_c, p_mw=300.0, past=past, weather_forecasts=forecasts, **tables)
    certificates = repaired(study)
    assert (certificates.decisions["risk"] <= 0.02).all()

    carried_mw = certificates.constraints.query("kind == 'flow'")["value"].to_numpy()
    came_c = np.repeat(ahead_c, 100) + rng.normal(1, 3, 2400)
    true_mw = limits_of(study_of(came_c, **tables))["rating_mw"].to_numpy()
    assert 0.002 < (np.repeat(carried_mw, 100) > true_mw).mean() <= 0.02
