"""What changes with time in a study of one network, and ids that were renamed."""

import numpy as np
import pandas as pd
import pytest

from tcr.io.networks.matpower.case import read_matpower
from tcr.model.timeline import Timeline
from tests.io.study.samples import CANDIDATES, GRID, MEASUREMENTS, UNITS, assert_same, load, noted, refusal

HOURS = pd.date_range("2026-06-12 23:00", periods=3, freq="h", tz="UTC")
LINK = GRID + "mpc.dcline = [1 3 1 30 30 0 0 1 1 -50 50 0 0 0 0 0 0];\n"
LIMITS = ["rating_mw", "emergency_ratio", "short_term_ratio", "emergency_mw", "short_term_mw"]


def by_hour(study):
    passed = Timeline(study.switching).variants(study.network, HOURS, 1.0)
    return [passed.networks[number] for number in passed.first]


def schedules(*rows):
    return "time,kind,id,value\n" + "".join(f"2026-06-13 {row}\n" for row in rows)


def test_a_value_holds_until_its_next_row_and_the_file_s_before_the_first(tmp_path):
    rows = ["00:00,tap,1,1.05", "01:00,tap,1,0", "01:00,shift_deg,1,-3", "00:00,shunt_mvar,3,12"]
    hours = by_hour(load(tmp_path, schedules=schedules(*rows, "00:00,voltage_setpoint_pu,Süd,1.02")))
    assert [each.lines.loc["1", "tap"] for each in hours] == [1, 1.05, 1]
    assert [each.lines.loc["1", "shift_deg"] for each in hours] == [0, 0, -3]
    assert [each.buses.loc["3", "shunt_mvar"] for each in hours] == [0, 12, 12]
    assert [each.buses.loc["2", "v_set_pu"] for each in hours] == [1, 1.02, 1.02]


def test_wide_form_leaves_blank_what_does_not_change(tmp_path):
    hours = by_hour(load(tmp_path, schedules="time,tap:1,rate_a_mw:2\n2026-06-13 00:00,1.05,\n2026-06-13 01:00,,90\n"))
    assert [(each.lines.loc["1", "tap"], each.lines.loc["2", "rating_mw"]) for each in hours] == [
        (1, 120),
        (1.05, 120),
        (1.05, 90),
    ]


@pytest.mark.parametrize(
    ("saved", "row", "edited"),
    [
        ("100 120 150", "rate_a_mw,1,110", "110 120 150"),
        ("100 120 150", "rate_b_mw,1,105", "100 105 150"),
        ("100 120 150", "rate_c_mw,1,130", "100 120 130"),
        ("100 120 0", "rate_b_mw,1,140", "100 140 0"),
        ("100 0 0", "rate_a_mw,1,80", "80 0 0"),
        ("0 0 0", "rate_a_mw,1,80", "80 0 0"),
        ("0 0 0", "rate_b_mw,1,80", "0 80 0"),
        ("100 120 150", "rate_a_mw,1,0", "0 120 150"),
    ],
)
def test_a_scheduled_rate_is_the_same_as_one_in_the_file(tmp_path, saved, row, edited):
    def grid(rates):
        return GRID.replace("120 120 120", rates, 1)

    before, after, _ = by_hour(load(tmp_path, grid=grid(saved), schedules=schedules(f"00:00,{row}")))
    for network, rates in ((before, saved), (after, edited)):
        pd.testing.assert_frame_equal(network.lines[LIMITS], read_matpower(grid(rates), "grid.m").lines[LIMITS])


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("00:00,tap,9,1", "'9' is not a line"),
        ("00:00,tap,1,-4", "not the tap's number"),
        ("00:00,voltage_setpoint_pu,Süd,230", "outside 0.5 to 2"),
        ("00:00,rate_a_mw,1,-5", "negative rating"),
        ("00:00,ratio,1,1", "is not a kind of schedule"),
        ("00:00,tap,1,", "where value is needed"),
    ],
)
def test_a_wrong_schedule_is_refused_by_its_cell(tmp_path, row, words):
    assert words in refusal(tmp_path, schedules=schedules(row))


def test_a_link_s_schedule_and_outage_replace_the_units_that_stood_for_its_flow(tmp_path):
    outage = "kind,id,start\nlink,dcline 1,2026-06-13 01:00\n"
    candidates = "time,1,2,dcline 1 from,dcline 1 to\n2026-06-13 00:00,100,50,-30,30\n2026-06-13 01:00,100,50,-30,30\n"
    tables = {"schedules": schedules("00:00,link_mw,dcline 1,45"), "switching": outage, "candidates": candidates}
    study = load(tmp_path, grid=LINK, units=None, **tables)
    assert [each.link_injection_mw[2] for each in by_hour(study)] == [30, 45, 0]
    assert not study.candidates["p_mw"][study.candidates["unit"].str.startswith("dcline")].any()


def test_a_unit_on_outage_needs_no_candidate_and_cannot_be_raised(tmp_path):
    outage = "kind,id,start,end\nunit,Süd,2026-06-13 01:30,\nline,2,2026-06-13 00:00,2026-06-13 01:00\n"
    study = load(tmp_path, switching=outage, candidates=CANDIDATES.rpartition("2026")[0])
    assert study.candidates.loc[study.candidates["unit"] == "Süd", ["p_mw", "p_max_mw"]].to_numpy().tolist() == [
        [49.5, 200],
        [0, 0],
    ]
    assert study.switching["line"].tolist() == ["2"]
    later = Timeline().variants(study.network, HOURS[-1:] + pd.Timedelta(hours=1), 1.0).networks[0]
    assert later.buses.loc["2", "role"] == "pq"


def test_beside_a_line_kind_and_id_may_describe_the_notice(tmp_path):
    study = load(tmp_path, switching="id,kind,line,start\n4711,planned,2,2026-06-13 00:00\n")
    assert study.switching["line"].tolist() == ["2"]
    assert "beside another kind" in refusal(tmp_path, switching="id,kind,line,start\nSüd,unit,2,2026-06-13 00:00\n")


def test_an_old_id_is_read_as_its_last_new_one_in_every_table(tmp_path):
    expected = load(tmp_path)
    aliases = "old,new\nNorth,Norden\nNorden,Nord\nL-old,1\n"
    tables = {
        "units": UNITS.replace("Nord", "Norden"),
        "candidates": CANDIDATES.replace("Nord", "North", 1),
        "measurements": MEASUREMENTS.replace("flow_mw,1", "flow_mw,L-old", 1),
    }
    assert_same(load(tmp_path, aliases=aliases, **tables), expected)


def test_an_alias_renames_the_network_s_element_of_its_kind_alone(tmp_path):
    study = load(tmp_path, aliases="old,new,kind\n1,Ridge,line\n7,Mill,\n", schedules=schedules("00:00,tap,1,1.1"))
    assert study.network.lines.loc[["Ridge", "3"], ["from_bus", "to_bus"]].to_numpy().tolist() == [
        ["1", "2"],
        ["3", "Mill"],
    ]
    assert set(study.measurements["id"]) == {"Ridge", "Mill"}
    assert set(study.loads["bus"]) == {"3", "Mill"}
    assert np.isclose(by_hour(study)[1].lines.loc["Ridge", "tap"], 1.1)
    assert noted(study, "2 ids renamed")


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("a,b\nb,a", "in a circle"),
        ("a,b\na,c", "two new ids"),
        ("1,2", "is in the network, and so is '2'"),
        ("1,x\n2,x", "two elements"),
    ],
)
def test_aliases_that_cannot_hold_are_refused(tmp_path, rows, words):
    assert words in refusal(tmp_path, aliases=f"old,new\n{rows}\n")


def test_tables_with_no_rows_mean_none(tmp_path):
    empty = {"aliases": "old,new\n", "schedules": "time,kind,id,value\n", "tags": "tag,kind,id\n"}
    empty |= {"switching": "kind,id,start\n", "shifters": "line,cost\n", "links": "link,cost\n"}
    study = load(tmp_path, **empty)
    assert study.network.changes is None
    assert_same(study, load(tmp_path))
