"""What each table means, and what it may not say."""

import numpy as np
import pandas as pd
import pytest

from tcr.io.networks.read import read_network
from tcr.io.study import tables
from tcr.io.study.load import load_study
from tcr.io.study.steps import step_h
from tcr.io.study.study_file import read_study_file
from tcr.model.network import DEFAULTS
from tests.io.study.samples import (
    CANDIDATES,
    FEEDER,
    GRID,
    LINES,
    LOADS,
    MEASUREMENTS,
    UNITS,
    WEATHER,
    load,
    noted,
    refusal,
    write_study,
)
from tests.tasks.triangle import write_triangle

OWN_UNITS = "time,unit,p_mw\n2026-06-13 00:00,1,100\n2026-06-13 00:00,2,50\n"
SITE = "[site]\nlatitude = 50\nlongitude = 10"


def quarters(header, *series):
    times = pd.date_range("2026-06-13", periods=8, freq="15min")
    return header + "\n" + "".join(f"{time},{name},{10 + i}\n" for name in series for i, time in enumerate(times))


REFUSALS = [
    ("candidates", CANDIDATES.replace("49.5", ""), "row 3, column 'p_mw': a missing value"),
    ("candidates", CANDIDATES.replace("49.5", "NaN"), "row 3, column 'p_mw': a missing value"),
    ("candidates", CANDIDATES.replace("49.5", "inf"), "row 3, column 'p_mw': 'inf' is too large"),
    ("candidates", CANDIDATES.replace("180", "1e30"), "row 5, column 'p_max_mw': '1e+30' is too large"),
    ("candidates", CANDIDATES.replace("180", "5"), "row 5, column 'p_max_mw': '5' is below the unit's own p_min_mw"),
    (
        "candidates",
        CANDIDATES.replace("Süd", "Sued"),
        "'Sued' is not a unit of the study that is in service. Did you mean 'Süd'?",
    ),
    (
        "candidates",
        CANDIDATES.replace("p_max_mw", "pmax"),
        "column 'pmax': candidates has no such column. Did you mean 'p_max_mw'?",
    ),
    ("candidates", CANDIDATES.replace("p_mw", "p_kw"), "there is no column 'p_mw'"),
    ("candidates", CANDIDATES.replace("time", "tiem"), "Did you mean it by 'tiem'?"),
    ("candidates", CANDIDATES.replace("p_max_mw", "P (MW)"), "'p_mw' and 'P (MW)' both name the column p_mw"),
    (
        "candidates",
        CANDIDATES + "2026-06-13 00:00,süd,48,200\n",
        "row 6, column 'p_mw': '48' conflicts with '49.5' in row 3",
    ),
    ("candidates", CANDIDATES + "2026-06-13 00:00,Süd,49.5,\n", "row 6, column 'p_max_mw': a missing value conflicts"),
    (
        "candidates",
        CANDIDATES + "2026-06-13 02:00,Nord,1,9\n",
        "unit 'Süd': p_mw is missing in 1 interval, first 2026-06-13 02:00",
    ),
    ("candidates", "time,Nord\n2026-06-13 00:00,1\n", "there are no rows for unit 'Süd'"),
    ("candidates", "time,Nord,West\n2026-06-13 00:00,1,2\n", "header, column 'West': 'West' is not a unit"),
    ("candidates", CANDIDATES.replace("01:00", "00:07"), "comes 7 minutes after 2026-06-13 00:00 UTC"),
    (
        "candidates",
        "time,Nord,Süd\n" + "".join(f"2026-06-13 {t},1,10\n" for t in ("0:00", "1:00", "2:00", "3:00", "3:30")),
        "row 6",
    ),
    ("candidates", "time,unit,p_mw\n", "the table has no data rows"),
    ("loads", LOADS.replace(",7,", ",8,"), "row 3, column 'bus': '8' is not a bus of the network"),
    ("loads", LOADS.replace(",7,", ",Bus 7,"), "Did you mean '7'?"),
    ("loads", LOADS.replace("01:00", "02:00"), "no rows for 1 interval to repair, first 2026-06-13 01:00 UTC"),
    ("loads", LOADS.replace(":00,", ":30,"), "no rows for 2 intervals"),
    ("loads", LOADS.replace("2026-06-13 01:00,7,45,9\n", ""), "bus '7': p_mw is missing in 1 interval"),
    ("loads", "time,3,7\n2026-06-13 00:00,1,\n2026-06-13 01:00,1,\n", "row 2, column '7': a missing value"),
    ("units", UNITS.replace("35.25", "-1"), "row 3, column 'cost_up': '-1' is negative"),
    ("units", UNITS.replace("10,200", "300,200"), "row 3, column 'p_min_mw': '300' is above p_max_mw, 200"),
    ("units", UNITS.replace("Süd,2", "Süd,9"), "row 3, column 'bus': '9' is not a bus"),
    ("units", UNITS + "Süd,3,10,200,35.25,12.5\n", "row 4, column 'bus': '3' conflicts with '2' in row 3"),
    ("units", UNITS.replace("cost_down", "cost_down,ramp_rate"), "Did you mean 'ramp_mw_per_h'?"),
    (
        "measurements",
        MEASUREMENTS.replace("flow_mw", "flow"),
        "'flow' is not a kind of reading. Did you mean 'flow_mw'?",
    ),
    ("measurements", MEASUREMENTS.replace("flow_mw,1", "flow_mw,7"), "row 2, column 'id': '7' is not a line"),
    ("measurements", MEASUREMENTS.replace("pu,7", "pu,4"), "row 3, column 'id': '4' is not a bus"),
    ("measurements", MEASUREMENTS.replace("14.25", "-inf"), "'-inf' is too large"),
    ("measurements", MEASUREMENTS.replace("0.985", "226").replace("1.012", "232"), "'226' is too high for a voltage"),
    ("measurements", "time,1,2\n2026-06-12 22:00,1,2\n", "column '1': it does not say which kind of reading"),
    (
        "lines",
        LINES.replace("Hawk", "Hawke"),
        "row 3, column 'conductor': 'Hawke' is not in the catalogue. Did you mean 'hawk'?",
    ),
    ("lines", "line,emissivity\n1,80\n", "row 2, column 'emissivity': '80' is outside 0 to 1"),
    ("lines", "line,max_rating_mw\n1,0\n", "'0' is not above zero"),
    ("contingencies", "line\n1\n9\n", "row 3, column 'line': '9' is not a line"),
    ("contingencies", "1\n2\n", "there is no column 'line'"),
]


@pytest.mark.parametrize(("table", "text", "words"), REFUSALS, ids=[f"{case[0]}: {case[2]}" for case in REFUSALS])
def test_refusals(tmp_path, table, text, words):
    study_file = read_study_file(write_study(tmp_path, **{table: text}))
    network = read_network(study_file.inputs.network)
    if table == "candidates":
        network = tables.amended(network, "units", tables.read_input(study_file, "units", network))
    times = pd.date_range("2026-06-13", periods=2, freq="h", tz="UTC")
    with pytest.raises(ValueError, match=rf"{table}\.csv") as caught:
        tables.read_input(study_file, table, network, times=times)
    assert words in str(caught.value)


def test_units_are_complete_and_sorted_by_id(tmp_path):
    units = (
        "unit,bus,p_min_mw,p_max_mw,cost_up,cost_down,q_max_mvar,ramp_mw_per_h\n10.0,1,5,9,2,1,,3\n2.0,7,-4,9,4,3,6,\n"
    )
    study = load(tmp_path, units=units, candidates="time,2,010\n2026-06-13 00:00,1,6\n")
    assert study.network.units.drop(columns=list(DEFAULTS["units"])).to_dict("index") == {
        "2": {
            **{"bus": "7", "p_mw": 0, "q_mvar": 0, "p_min_mw": -4, "p_max_mw": 9, "q_min_mvar": 0, "q_max_mvar": 6},
            **{"cost_up": 4, "cost_down": 3, "cost_q": 1, "ramp_mw_per_h": np.inf},
        },
        "10": {
            **{"bus": "1", "p_mw": 5, "q_mvar": 0, "p_min_mw": 5, "p_max_mw": 9, "q_min_mvar": 0, "q_max_mvar": 0},
            **{"cost_up": 2, "cost_down": 1, "cost_q": 1, "ramp_mw_per_h": 3},
        },
    }


def test_notes_on_the_networks_generators_go_with_them(tmp_path):
    assert noted(load(tmp_path, units=None, candidates=OWN_UNITS, loads=None), "no cost move at 1")
    study = load(tmp_path)
    assert not noted(study, "no cost move at 1")
    assert noted(study, "Branches out of service")


def test_an_exact_id_wins_and_a_loose_one_must_be_unique(tmp_path):
    units = UNITS.replace("Nord", "007").replace("Süd", "7")
    candidates = CANDIDATES.replace("Nord", "007")
    study = load(tmp_path, units=units, candidates=candidates.replace("Süd", "7"))
    assert study.candidates.set_index("unit")["p_mw"]["007"].tolist() == [100.5, 110.25]
    assert "could be any of '007', '7'" in refusal(tmp_path, units=units, candidates=candidates.replace("Süd", "7.0"))


def test_units_that_cannot_produce_need_not_be_listed(tmp_path):
    study = load(tmp_path, units=None, candidates=OWN_UNITS)
    assert study.candidates.set_index("unit")["p_mw"].to_dict() == {"1": 100, "2": 50, "4": 0}
    assert noted(study, "held at their only possible output: '4'")


def test_a_unit_out_of_service_may_be_listed_only_while_idle(tmp_path):
    assert "3" not in set(load(tmp_path, units=None, candidates=OWN_UNITS + "2026-06-13,3,0\n").candidates["unit"])
    assert "'3' is not a unit" in refusal(tmp_path, units=None, candidates=OWN_UNITS + "2026-06-13,3,5\n")


def test_only_a_feeder_may_leave_out_its_supply(tmp_path):
    changes = {"grid": FEEDER, "units": None, "candidates": "time,2\n2026-06-13 00:00,50\n"}
    assert load(tmp_path, top='model = "lindistflow"', **changes).candidates["p_mw"].tolist() == [0, 50, 0]
    assert "no rows for unit '1'" in refusal(tmp_path, **changes)


def test_a_feeder_refuses_load_that_nothing_can_supply(tmp_path):
    grid = FEEDER.replace("3 7 0.01 0.1 0 120 120 120 0 0 1", "3 7 0.01 0.1 0 120 120 120 0 0 0").replace(
        "50 25", "0 0"
    )
    assert "row 3, column 'bus': '7' has load but is cut off" in refusal(
        tmp_path, top='model = "lindistflow"', grid=grid
    )


def test_blank_optional_cells_are_filled_and_noted(tmp_path):
    study = load(tmp_path, candidates=CANDIDATES.replace("180", ""), loads=LOADS.replace("45,9", "45,"))
    assert study.candidates["p_max_mw"].iloc[-1] == 200
    assert study.loads["q_mvar"].iloc[-1] == 45 * 25 / 50
    assert noted(study, "p_max_mw is missing in 1 row")


def test_hourly_loads_hold_through_shorter_candidates(tmp_path):
    study = load(tmp_path, candidates=quarters("time,unit,p_mw", "Nord", "Süd"))
    assert step_h(study.candidates["time"]) == 0.25
    assert study.loads[study.loads["bus"] == "3"]["p_mw"].tolist() == [100] * 4 + [105.25] * 4


def test_shorter_loads_are_averaged_and_must_be_complete(tmp_path):
    loads = quarters("time,bus,p_mw", "3")
    assert load(tmp_path, loads=loads).loads["p_mw"].tolist() == [11.5, 15.5]
    assert "first 2026-06-13 01:00" in refusal(tmp_path, loads=loads.replace("2026-06-13 01:30:00,3,16\n", ""))


def test_loads_come_back_on_the_candidates_times_only(tmp_path):
    assert len(load(tmp_path, loads=LOADS + "2026-06-14 00:00,3,1,1\n").loads) == 4


def test_skipped_hours_do_not_lengthen_the_step():
    assert step_h(pd.to_datetime(["2026-06-13 00:00", "2026-06-13 05:00"], utc=True)) == 1


def test_merged_buses(tmp_path):
    readings = "time,kind,id,value,sigma\n" + "".join(
        f"2026-06-12 {row}\n"
        for row in (
            *("22:00,injection_mw,3,-100,3", "22:00,injection_mw,7,-50,4", "23:00,injection_mw,7,-60,4"),
            *("22:00,voltage_pu,3,1.0,", "22:00,voltage_pu,7,1.5,", "23:00,voltage_pu,7,0.9,", "23:00,flow_mw,1,5,"),
        )
    )
    grid = GRID.replace("3 7 0.01 0.1 0 120 120 120", "3 7 0 0 0 0 0 0")
    study = load(tmp_path, grid=grid, measurements=readings, units=UNITS.replace("Süd,2", "Süd,7"))
    assert study.network.bus_aliases == {"7": "3"}
    assert study.network.units.loc["Süd", "bus"] == "3"
    assert study.loads[["bus", "p_mw", "q_mvar"]].to_numpy().tolist() == [["3", 150, 18], ["3", 150.25, 30]]
    assert study.measurements.drop(columns="time").fillna({"sigma": 0}).to_numpy().tolist() == [
        ["injection_mw", "3", -150, 5],
        ["voltage_pu", "3", 1.25, 0],
        ["flow_mw", "1", 5, 0],
        ["voltage_pu", "3", 0.9, 0],
    ]


def test_empty_readings_are_left_out_and_those_of_open_lines_are_kept(tmp_path):
    study = load(tmp_path, measurements=MEASUREMENTS.replace("14.25", "") + "2026-06-12 23:00,flow_mw,5,80\n")
    assert study.measurements["value"].tolist() == [-12.5, 0.985, 80, 1.012]
    assert noted(study, "1 empty reading left out")
    assert noted(study, "warning: measurements: out of service, yet carrying power in the readings: line '5'")


def test_contingencies(tmp_path):
    assert load(tmp_path, contingencies="all").contingencies == ("1", "2", "3", "4")
    assert load(tmp_path, contingencies="Line\n4\n02\n5\n4\n").contingencies == ("2", "4")
    assert "need the dc model" in refusal(tmp_path, top='model = "lindistflow"', grid=FEEDER, contingencies="all")


def test_weather_and_lines(tmp_path):
    study = load(tmp_path, bottom=SITE, weather=WEATHER, lines=LINES)
    assert study.lines["conductor"].tolist() == ["Drake", "Hawk"]
    assert study.weather.table["wind_speed"].tolist() == [2.5, 1.5]
    assert "lines.csv" in refusal(tmp_path, bottom=SITE, weather=WEATHER, lines="line,station\n1,Nowhere\n")
    assert "weather.csv" in refusal(tmp_path, bottom=SITE, weather=WEATHER.replace("06-13", "06-10"), lines=LINES)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"weather": WEATHER, "bottom": SITE}, "weather: it rates no line"),
        ({"lines": LINES}, "lines: the study has no weather"),
        ({"lines": LINES, "bottom": SITE + "\n[forecast]"}, "forecast: only a run fetches it"),
        ({"measurements": None}, "measurements: there are none"),
        ({"measurements": MEASUREMENTS.replace("06-12", "06-13")}, "measurements: none lies in the 60 days before"),
        ({"loads": LOADS.replace("105.25", "105250")}, "candidates: output and load differ by over 20% in 1 interval"),
        ({"loads": LOADS.replace(",7,", ",2,")}, "loads: never named, so without load: bus '7'"),
        ({"candidates": CANDIDATES.replace("180", "30")}, "candidates: p_mw lies outside its bounds in 1 row"),
        ({"units": UNITS.replace("down\n", "down,status\n")}, "units: column 'status' is not read"),
        ({"units": UNITS.encode("cp1252")}, "units: the encoding is a guess"),
    ],
)
def test_warnings(tmp_path, changes, words):
    assert noted(load(tmp_path, **changes), f"warning: {words}")


@pytest.mark.parametrize(("load_mw", "warned"), [("210.5", True), ("102", False)])
def test_keeping_the_total_warns_of_a_gap_beyond_losses(tmp_path, load_mw, warned):
    study = load(tmp_path, loads=LOADS.replace("105.25", load_mw), bottom='[settings]\nbalance = "keep"')
    assert any("the reference bus is taken to make up the difference" in note for note in study.notes) == warned


@pytest.mark.parametrize(("ramp", "dropped", "warned"), [(20, [5, 6, 9], True), (20, [], False), ("", [5], False)])
def test_a_gap_in_the_candidates_is_said_to_free_the_ramps(tmp_path, ramp, dropped, warned):
    path = write_triangle(tmp_path, ramp_mw_per_h=ramp, days=1) / "candidates.csv"
    rows = pd.read_csv(path)
    rows[~(rows.index // 2).isin(dropped)].to_csv(path, index=False)
    said = [note for note in load_study(tmp_path / "study.toml").notes if "ramp limits are not held" in note]
    assert len(said) == warned
    assert all(
        "2 gaps in their times, first from 2026-07-11 04:00 UTC to 2026-07-11 07:00 UTC" in note for note in said
    )
