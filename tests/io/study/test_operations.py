"""The tables of a working grid: switching, remedies, named contingencies, more meters and forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.study.frames import build_study
from tcr.model.contingency import Contingency
from tcr.model.timeline import Timeline
from tests.io.networks.oracles import own_dc_flows
from tests.io.study.samples import CANDIDATES, GRID, LINES, WEATHER, frame, load, noted, refusal


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    network = load(tmp_path_factory.mktemp("grid")).network
    return replace(network, buses=network.buses.assign(kv=[230.0, 115.0, 230.0, np.nan]))


def build(network, **tables):
    tables = {
        name: frame(table) if isinstance(table, str) and "\n" in table else table for name, table in tables.items()
    }
    return build_study(network, tables.pop("candidates", frame(CANDIDATES)), **tables)


def refused(network, **tables):
    with pytest.raises(InputError) as caught:
        build(network, **tables)
    return str(caught.value)


def spans(study):
    text = study.switching.assign(**{name: study.switching[name].dt.strftime("%d %H") for name in ("start", "end")})
    return [tuple(row) for row in text.fillna("").to_numpy()]


def test_switching_is_read_in_the_study_s_zone_and_never_as_end_stamps(tmp_path):
    log = "Line;Start date;Start time;End;In service\n2;01/06/2026;08:00;13/06/2026 24:00;\n5;02/06/2026;10:00;;yes\n"
    study = load(tmp_path, top='timezone = "Europe/Berlin"', bottom='[reading]\nstamps = "end"', switching=log)
    assert spans(study) == [("2", "01 06", "13 22", False), ("5", "02 08", "", True)]


def test_a_later_row_is_the_further_notice(grid):
    log = (
        "line,start,end,in_service\n5,2026-06-01 00:00,,1\n5,2026-06-03 00:00,2026-06-04 06:00,0\n"
        "2,2026-06-05 00:00,,open\n2,2026-06-06 00:00,9999-12-31,closed\n"
    )
    assert spans(build(grid, switching=log)) == [
        ("5", "01 00", "03 00", True),
        ("5", "03 00", "04 06", False),
        ("5", "04 06", "", True),
        ("2", "05 00", "06 00", False),
        ("2", "06 00", "", True),
    ]


def test_overlapping_outages_open_a_line_whenever_any_of_them_does(grid):
    rng, hours = np.random.default_rng(0), pd.date_range("2026-06-01", periods=60, freq="h", tz="UTC")
    line, first = rng.integers(0, 4, 12), rng.integers(0, 50, 12)
    last = first + rng.integers(1, 10, 12)
    study = build(grid, switching=pd.DataFrame({"line": line + 1, "start": hours[first], "end": hours[last]}))
    expected = np.tile(grid.live, (60, 1))
    for row in range(12):
        expected[first[row] : last[row], line[row]] = False
    found = Timeline(study.switching).variants(grid, hours, 1.0)
    assert (np.array([found.networks[each].live for each in found.first]) == expected).all()


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("9,2026-06-01 00:00,,", "'9' is not a line"),
        ("2,2026-06-02 00:00,2026-06-01 00:00,", "is not after the start of line '2'"),
        (
            "2,2026-06-01 00:00,2026-06-03 00:00,0\n2,2026-06-02 00:00,,1",
            "contradicts row 2, by which line '2' is open",
        ),
        ("2,2026-06-01 00:00,,1\n2,2026-06-01 00:00,,0", "contradicts row"),
        ("2,,2026-06-01 00:00,", "stands where start is needed"),
        ("2,2026-06-01 00:00,soon,", "row 2, column 'end': 'soon' is not a date"),
        ("2,2026-06-01 00:00,,maybe", "'maybe' is neither true nor false"),
        ("2,2026-10-25 02:30,,", "occurs twice"),
    ],
)
def test_a_faulty_switching_row_is_refused_by_name(tmp_path, rows, words):
    log = f"line,start,end,in_service\n{rows}\n"
    assert words in refusal(tmp_path, top='timezone = "Europe/Berlin"', switching=log)


def test_a_log_may_be_empty_and_an_end_without_a_clock_is_pointed_out(tmp_path):
    assert load(tmp_path, switching="line,start,end\n").switching.empty
    study = load(tmp_path, switching="line,start,end\n2,2026-06-01,2026-06-03\n")
    assert any("that day is not included" in warning for warning in study.warnings)


def test_a_line_that_switching_closes_counts_in_the_other_tables(grid):
    tables = {"contingencies": "all", "lines": "line\n5\n", "shifters": "line,min_deg,max_deg,cost\n5,-5,5,1\n"}
    assert "'5' is out of service" in refused(grid, **tables)
    study = build(grid, switching="line,start,in_service\n5,2026-06-01 00:00,true\n", **tables)
    assert "5" in study.contingencies
    assert list(study.lines["line"]) == list(study.shifters["line"]) == ["5"]


def test_a_shifter_is_refused_if_it_is_open_for_good_and_idle_during_an_outage(grid):
    shifters, log = "line,min_deg,max_deg,cost\n2,-5,5,1\n", "line,start,end\n2,2026-06-12 10:00,"
    assert "line '2': it is open until further notice" in refused(grid, shifters=shifters, switching=log)
    assert noted(build(grid, shifters=shifters, switching=log + "2026-06-14 10:00"), "of no use then: line '2'")


def test_a_forecast_unit_without_an_upper_bound_is_pointed_out(grid):
    forecasts = "time,available_mw:Nord,available_mw:Süd\n2026-06-12,700,90\n"
    assert not noted(build(grid, forecasts=forecasts), "full size")
    unbounded = frame(CANDIDATES).drop(columns="p_max_mw")
    assert noted(build(grid, forecasts=forecasts, candidates=unbounded), "their shortfalls: 'Nord', 'Süd'")


def test_a_shifter_s_empty_cells_come_from_the_network(grid):
    lines = grid.lines.assign(shift_min_deg=-12.0, shift_max_deg=12.0, shift_step_deg=1.5)
    shifters = build(replace(grid, lines=lines), shifters="line,max_deg,cost,step_deg\n2,6,1,\n3,,0,0\n").shifters
    assert shifters.fillna(-1).to_numpy().tolist() == [["2", -12, 6, 1, 1.5], ["3", -12, 12, 0, -1]]


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ("shifters", "line,min_deg,max_deg,cost\n2,5,-5,1\n", "the range of line '2' is empty"),
        ("shifters", "line,min_deg,max_deg,cost,step_deg\n2,1,2,1,3\n", "'2' has an empty range"),
        ("shifters", "line,cost\n2,1\n", "'2' has no min_deg"),
        ("shifters", "line,min_deg,max_deg,cost\n8,-5,5,1\n", "'8' is not a line"),
        ("links", "link,min_mw,max_mw,cost\nDC,-5,5,1\n", "'DC' is not a link"),
        ("links", "link,min_mw,max_mw,cost,from_bus,to_bus\nDC,5,-5,1,1,3\n", "the range of link 'DC' is empty"),
        ("links", "link,min_mw,max_mw,cost,from_bus,to_bus\nDC,-5,5,1,1,9\n", "'9' is not a bus"),
        ("links", "link,min_mw,max_mw,cost,from_bus,to_bus\nDC,-5,5,1,1,1\n", "begins and ends at one bus"),
        ("contingencies", "contingency,kind,id\nA,unit,Ost\n", "'Ost' is not a unit"),
        ("contingencies", "contingency,kind,id\nA,pylon,1\n", "'pylon' is not a kind"),
        ("contingencies", "contingency,kind,id\nA,line,1\n,line,2\n", "stands where a name is needed"),
        ("contingencies", "contingency,id\nA,1\n", "there is no column 'line'"),
        ("contingencies", "name,kind,id\nA,line,1\nA,line,2\n", "column 'name': it is not read"),
        ("contingencies", "contingency,kind,line\nA,unit,1\n", "beside the kind or id of another element"),
        ("contingencies", "line,kind,id\n1,line,2\n", "beside the kind or id of another element"),
        ("switching", "line,start,finish\n2,2026-06-01 08:00,2026-06-02 08:00\n", "until further notice"),
        ("switching", "line,start,End (CET)\n2,1 Jun 2026 08:00,2 Jun 2026 08:00\n", "until further notice"),
        ("switching", "line,start,closed\n5,2026-06-01 08:00,1\n", "every row would open its line"),
        ("switching", "line,start,breaker\n5,2026-06-01 08:00,Closed\n", "every row would open its line"),
        ("units", "unit,cost_up,cost_down\nOst,1,1\n", "'Ost' is not a unit of the network"),
        ("measurements", "time,kind,id,value\n2026-06-12,current_a,4,300\n", "no nominal voltage"),
        ("measurements", "time,kind,id,end,value\n2026-06-12,flow_mw,4,north,3\n", "'north' is not an end"),
        ("forecasts", "time,kind,id,value\n2026-06-12,flow_mw,4,3\n", "'flow_mw' is not a kind of forecast"),
        ("supply", "time,bus,voltage_pu\n2026-06-13,3,1.0\n", "'3' is not a reference bus"),
        ("supply", "time,voltage_pu\n2026-06-13,230\n", "is outside 0.5 to 1.5"),
    ],
)
def test_a_fault_is_refused_by_name(grid, table, text, words):
    assert words in refused(grid, **{table: text})


def test_columns_that_only_label_the_rows_are_no_stand_ins(grid):
    log = "line,start,ticket,planned\n2,2026-06-01 08:00,20260042,yes\n"
    study = build(grid, switching=log, contingencies="name,kind,id\nA,line,1\nB,unit,Süd\n")
    assert not [warning for warning in study.warnings if "is not read" in warning]


def test_an_unread_column_of_groups_or_of_ends_draws_a_warning(grid):
    readings = "time,kind,id,terminal,value\n2026-06-12,flow_mw,1,To,3\n"
    warnings = " ".join(build(grid, contingencies="line,tower\n1,A\n2,A\n", measurements=readings).warnings)
    assert "column 'tower': it is not read" in warnings
    assert "every flow is read at the from end" in warnings


def test_both_circuits_of_one_line_are_not_taken_for_a_duplicate(grid):
    double = replace(grid, lines=grid.lines.assign(circuits=[2, 1, 1, 1, 1]))
    assert "'Tower' names a line of several" in refused(double, contingencies="contingency,line\nTower,1\nTower,1\n")
    study = build(double, contingencies="contingency,line\nA,1\nB,1\nB,2\nB,2\n")
    assert noted(study, "only one of the circuits of line '1'")


def test_a_tie_line_answers_to_its_half_and_an_mrid_to_its_rdf_id(grid):
    mrid = "b58bf21a-096a-4dae-9a01-3f03b60c24c7"
    network = replace(grid, lines=grid.lines.rename({"1": "west + east", "2": mrid, "3": "4 + 6"}))
    assert build(network, contingencies=["east", f"_{mrid}", "4"]).contingencies == ("west + east", mrid, "4")


def test_an_open_tie_without_impedance_carries_its_share_once_it_is_closed(tmp_path):
    grid = GRID.replace("1 3 0.01 0.1 0 120 120 120 0 0 0", "1 3 0 0 0 120 120 120 0 0 0")
    network = load(tmp_path, grid=grid, switching="line,start,in_service\n5,2026-06-01 00:00,1\n").network
    closed = replace(network.switched(np.ones(5, bool)), units=network.units.assign(p_mw=[150.0, 0.0]))
    # Buses 1 and 3 are one node, from which bus 7 draws equally over two lines.
    assert own_dc_flows(closed)["5"] == pytest.approx(100 + 25, abs=1e-3)


DC_LINES = "mpc.dcline = [1 3 1 20 19 0 0 1 1 -50 50 0 0 0 0 0 0.05; 2 7 0 0 0 0 0 1 1 -50 50 0 0 0 0 0 0];"


@pytest.mark.parametrize("row", ["dcline 2,-5,5,1,,", "2,-5,5,1,2,7"])
def test_an_open_link_is_not_added_as_a_new_one(tmp_path, row):
    links = f"link,min_mw,max_mw,cost,from_bus,to_bus\n{row}\n"
    assert "'dcline 2' is out of service" in refusal(tmp_path, grid=GRID + DC_LINES, links=links)


@pytest.mark.parametrize(
    ("row", "words"),
    [("pole,-5,5,1,3,1", "same buses as the network's 'dcline 1'"), ("1,-40,50,1,,", "is never reversed")],
)
def test_a_link_that_would_be_counted_twice_or_gain_power_draws_a_warning(tmp_path, row, words):
    header = "link,min_mw,max_mw,cost,from_bus,to_bus\n"
    tables = {"grid": GRID + DC_LINES, "units": None, "candidates": "time,1,2\n2026-06-13,100,51\n"}
    assert words in " ".join(load(tmp_path, links=f"{header}{row}\n", **tables).warnings)
    assert "links:" not in " ".join(load(tmp_path, links=f"{header}1,0,50,1,1,3\n", **tables).warnings)


def test_a_new_link_joins_the_network_and_may_be_lost(grid):
    links = "link,min_mw,max_mw,cost,from_bus,to_bus\nDC,-50,50,2,1,3\n"
    outages = "contingency,kind,id\nA B,line,1\nA\xa0B,Generator,Süd\npole,link,DC\n2,line,2\nA B,line,5\n"
    study = build(grid, links=links, contingencies=outages)
    assert study.network.links.loc["DC", ["from_bus", "to_bus", "p_mw"]].tolist() == ["1", "3", 0.0]
    assert study.contingencies == (Contingency("A B", ("1",), ("Süd",)), Contingency("pole", links=("DC",)), "2")
    again = build(study.network, links="link,cost\nDC,3\n", contingencies=study.contingencies)
    assert again.links[["min_mw", "max_mw", "cost"]].to_numpy().tolist() == [[-50, 50, 3]]
    assert again.contingencies == study.contingencies


@pytest.mark.parametrize("listed", ["all", ["T", "1", "4"], ["1", "2", "3", "4"]])
def test_a_transformer_of_several_windings_is_lost_once(grid, listed):
    network = replace(grid, lines=grid.lines.assign(element=["", "T", "T", "", ""]))
    assert set(build(network, contingencies=listed).contingencies) == {"1", "4", Contingency("T", ("2", "3"))}


def test_a_units_table_may_add_only_prices_and_none_is_invented(grid):
    unpriced = replace(grid, units=grid.units.assign(cost_up=np.nan, cost_down=np.nan))
    assert "no unit that could move has a price" in refused(unpriced)
    study = build(unpriced, units="unit,cost_up,cost_down,participation,curative_mw\nNord,30,10,2,15\n")
    nord = study.network.units.loc["Nord", ["bus", "p_max_mw", "cost_up", "participation", "curative_mw"]]
    assert nord.tolist() == ["1", 1500.5, 30, 2, 15]
    held = study.candidates[study.candidates["unit"] == "Süd"]
    assert held["p_min_mw"].tolist() == held["p_max_mw"].tolist() == [49.5, 40]
    assert noted(study, "without a price, so never moved: 'Süd'")


def test_a_price_that_is_left_to_the_network_is_pointed_out(grid):
    prices = "unit,cost_up,cost_down\nNord,30,10\n"
    for rest in ("", "Süd,n/a,5\n"):
        study = build(grid, units=prices + rest)
        assert study.network.units.loc["Süd", "cost_up"] == 35.25
        assert "units: it lacks a price for 'Süd', so the network's counts" in study.warnings
    for units in (prices + "Süd,40,5\n", "unit,curative_mw\nNord,5\n"):
        assert not noted(build(grid, units=units), "lacks a price")


def test_ratings_in_amperes_become_mw_at_their_end_s_voltage_and_currents_stay(grid):
    wide = "time,rating_a:1,rating_a:1:to,rating_a:3,current_a:1:to,flow_mvar:1,available_mw:Nord,load_mw:3\n"
    readings = build(grid, measurements=wide + "2026-06-12,400,600,200,250,-4,80,70\n").measurements
    found = {(row.kind, row.id, row.end): round(row.value, 1) for row in readings.itertuples()}
    assert found == {
        ("rating_mw", "1", "from"): 119.5,  # 600 A at 115 kV is less than 400 A at 230 kV
        ("rating_mw", "3", "from"): 79.7,
        ("current_a", "1", "to"): 250,
        ("flow_mvar", "1", "from"): -4,
        ("available_mw", "Nord", "from"): 80,
        ("load_mw", "3", "from"): 70,
        ("injection_mw", "3", "from"): -70,
    }


def test_an_end_column_of_times_is_not_a_line_s_end(grid):
    study = build(grid, measurements="time,end,kind,id,value\n2026-06-12 10:00,2026-06-12 11:00,flow_mw,1,3\n")
    assert list(study.measurements) == ["time", "kind", "id", "value"]


def test_forecasts_and_supply(grid):
    supply = "time,voltage_pu\n2026-06-13 00:00,1.02\n2026-06-13 00:30,1.04\n"
    study = build(grid, forecasts="time,load_mw:3,available_mw:Süd\n2026-06-12,90,\n", supply=supply)
    assert study.forecasts[["kind", "id", "value"]].to_numpy().tolist() == [["load_mw", "3", 90]]
    assert study.supply[["bus", "voltage_pu"]].to_numpy().tolist() == [["1", pytest.approx(1.03)]]
    assert noted(study, "no voltage for 1 interval to repair")


def test_a_current_limit_needs_ac_physics(tmp_path):
    assert 'Set physics = "ac"' in refusal(tmp_path, bottom='[settings]\nlimit = "Current"')


def test_a_study_that_only_rates_lines_needs_no_candidates(grid):
    hours = pd.date_range("2026-06-13", periods=6, freq="h")
    study = build(grid, candidates=None, lines=LINES, weather=WEATHER, times=hours)
    assert study.candidates.empty
    assert study.times.equals(hours.tz_localize("UTC"))
    assert len(study.weather.table) == 2
