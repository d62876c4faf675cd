"""A historian's export: tags, quality flags, readings that add up, and elements that have gone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.io.networks.matpower.case import read_matpower
from tcr.io.study.observability import observed_lines
from tcr.model.changes import spans, with_changes
from tests.io.study.samples import CANDIDATES, GRID, UNITS, frame, load, noted, refusal

TAGS = """tag,kind,id,end,scale,sigma,accuracy_pct
L1.MW,flow_mw,1,,,0.5,1
L2.MW,flow_mw,2,to,-1,0.5,
B7.KV,voltage_kv,7,,,0.46,
B7.KW,load_mw,7,,0.001,0.3,2
"""
LONG = """time,tag,value,quality
2026-06-12 22:00,L1.MW,10,Good
2026-06-12 22:00,L2.MW,20,Good
2026-06-12 22:00,B7.KV,241.5,Good
2026-06-12 22:00,B7.KW,50000,Suspect
2026-06-12 23:00,L1.MW,11,Bad
2026-06-12 23:00,L2.MW,21,Good
2026-06-12 23:00,B7.KV,230,Good
2026-06-12 23:00,B7.KW,52000,Good
"""
WIDE = """time,L1.MW,l1.mw Quality,L2.MW,B7.KV,B7.KW:value,B7.KW:quality
2026-06-12 22:00,10,192,20,241.5,50000,64
2026-06-12 23:00,11,0,21,230,52000,192
"""
EXPECTED = {
    (22, "flow_mw", "1"): 10,
    (22, "flow_mw", "2"): -20,
    (22, "voltage_pu", "7"): 1.05,
    (23, "flow_mw", "2"): -21,
    (23, "voltage_pu", "7"): 1.0,
    (23, "load_mw", "7"): 52,
    (23, "injection_mw", "7"): -52,
}


def readings(study, column="value"):
    rows = study.measurements
    return {
        (time.hour, kind, name): value for time, kind, name, value in rows[["time", "kind", "id", column]].to_numpy()
    }


def build(network, measurements, **tables):
    rows = pd.DataFrame(measurements, columns=["time", "kind", "id", "value", "sigma"])
    rows["time"] = pd.to_datetime("2026-06-12 " + rows["time"], format="mixed")
    return tcr.build_study(network, frame(CANDIDATES), units=frame(UNITS), measurements=rows, **tables)


@pytest.mark.parametrize("export", [LONG, WIDE], ids=["long", "wide"])
def test_an_export_by_tag_is_scaled_and_its_doubtful_readings_are_gaps(tmp_path, export):
    study = load(tmp_path, tags=TAGS, measurements=export)
    assert readings(study) == pytest.approx(EXPECTED)
    assert readings(study, "sigma")[22, "voltage_pu", "7"] == pytest.approx(0.002)
    assert readings(study, "accuracy_pct")[23, "injection_mw", "7"] == pytest.approx(2)
    assert readings(study, "end")[22, "flow_mw", "2"] == "to"
    assert not study.warnings


def test_codes_that_historians_disagree_on_are_warned_of_until_stated(tmp_path):
    export = LONG.replace("Good", "0").replace("Suspect", "1").replace("Bad", "2")
    study = load(tmp_path, tags=TAGS, measurements=export)
    assert readings(study) == pytest.approx(EXPECTED)
    assert "good_quality" in study.warnings[0]
    study = load(tmp_path, tags=TAGS, measurements=export, bottom="[reading]\ngood_quality = [0, 2]")
    assert readings(study)[23, "flow_mw", "1"] == 11
    assert not study.warnings


def test_a_yes_under_questionable_is_a_gap(tmp_path):
    export = LONG.replace("quality", "Questionable").replace("Good", "False").replace("Suspect", "True")
    assert readings(load(tmp_path, tags=TAGS, measurements=export.replace("Bad", "True"))) == pytest.approx(EXPECTED)


def test_tags_that_match_nothing_are_named_on_both_sides(tmp_path):
    study = load(tmp_path, tags=TAGS + "L3.MW,flow_mw,3,,,,\n", measurements=LONG + "2026-06-12 23:00,FREQ,50,Good\n")
    assert noted(study, "not in the tags table, so not read: 1 tag, 'FREQ'")
    assert noted(study, "with no reading: 1 tag, 'L3.MW'")
    assert "tags table" in refusal(tmp_path, measurements=LONG)
    assert "no tag is in the tags table" in refusal(tmp_path, tags="tag,kind,id\nX,flow_mw,1\n", measurements=LONG)


def test_a_unit_in_the_export_must_fit_the_scale(tmp_path):
    export = "time,tag,value,uom\n2026-06-12 22:00,L1.MW,10000,kW\n2026-06-12 22:00,B7.KW,50000,kW\n"
    message = refusal(tmp_path, tags=TAGS, measurements=export)
    assert "Give tag 'L1.MW' the scale 0.001" in message
    assert "B7.KW" not in message


def test_twin_tags_are_averaged_and_an_estimator_s_are_not_read(tmp_path):
    tags = "tag,kind,id,estimated\nmain,flow_mw,1,\ncheck,flow_mw,1,\nSE,flow_mw,2,true\n"
    study = load(tmp_path, tags=tags, measurements="time,main,check,SE\n2026-06-12 22:00,10,11,30\n")
    assert readings(study) == {(22, "flow_mw", "1"): 10.5}


def test_an_injection_needs_every_load_and_unit_of_its_bus_at_that_time():
    network = read_matpower(GRID.replace("2 2   0  0", "2 2  30  0"), "grid.m")
    network = replace(network, loads=pd.DataFrame({"bus": ["2", "2", "3", "7"]}, ["A", "B", "C", "D"]))
    network = with_changes(network, spans("loads", "bus", ["B"], "3", "2026-06-12 22:00"))
    rows = [("20:00", "flow_mw", "1", 5, 1)]
    rows += [("20:00:02", "output_mw", "Süd", 80, 2), ("20:04", "load_mw", "A", 10, 2)]
    rows += [("19:59:58", "load_mw", "B", 20, 1)]
    rows += [("21:00", "output_mw", "Süd", 81, 2), ("21:00", "load_mw", "A", 11, 2)]
    rows += [("22:00", "output_mw", "Süd", 82, 2), ("22:00", "load_mw", "A", 12, 2), ("22:00", "load_mw", "C", 90, 2)]
    study = build(network, rows)
    injections = study.measurements[study.measurements["kind"] == "injection_mw"]
    assert injections["id"].tolist() == ["2", "2"]
    assert injections["value"].tolist() == [50, 70]
    assert injections["sigma"].iloc[0] == pytest.approx(3)
    assert injections["time"].iloc[0] == pd.Timestamp("2026-06-12 20:04Z")


def test_a_unit_that_is_out_needs_no_reading_and_a_bus_s_own_meter_wins():
    network = read_matpower(GRID.replace("2 2   0  0", "2 2  30  0"), "grid.m")
    outage = pd.DataFrame({"kind": ["unit"], "id": "Süd", "start": "2026-06-12 21:00", "end": "2026-06-12 22:00"})
    rows = [(hour, "load_mw", bus, 30, 1) for hour in ("20:00", "21:00") for bus in ("2", "7")]
    study = build(
        network, [*rows, ("20:00", "flow_mw", "1", 5, 1), ("20:00", "injection_mw", "7", -31, 1)], switching=outage
    )
    injections = {key: value for key, value in readings(study).items() if key[1] == "injection_mw"}
    assert injections == {(21, "injection_mw", "2"): -30, (20, "injection_mw", "7"): -31}


def test_readings_of_a_line_that_has_gone_are_passed_over_but_a_stray_row_is_refused(tmp_path):
    export = "time,flow_mw:1,flow_mw:2,flow_mw:99\n2026-06-12 22:00,1,2,3\n2026-06-12 23:00,1,2,3\n"
    study = load(tmp_path, measurements=export)
    assert set(study.measurements["id"]) == {"1", "2"}
    assert noted(study, "passed over, as no line of the network: '99'")
    assert "'99' is not a line" in refusal(tmp_path, measurements=export[:-2] + "\n")


def test_observed_lines_agree_with_the_rank_of_the_meters():
    network = read_matpower(GRID.replace("0 0 0 -360", "0 0 1 -360"), "grid.m")
    incidence = network.incidence.toarray()
    rng = np.random.default_rng(1)
    flow_by_angle = rng.uniform(1, 3, (5, 1)) * incidence
    for _ in range(40):
        flows, injections = rng.random(5) < 0.25, rng.random(4) < 0.35
        meters = np.vstack([flow_by_angle[flows], (incidence.T @ flow_by_angle)[injections], np.zeros(4)])
        ranks = [np.linalg.matrix_rank(np.vstack([meters, row])) for row in incidence]
        assert observed_lines(network, flows, injections).tolist() == [
            each == np.linalg.matrix_rank(meters) for each in ranks
        ]


def test_the_notes_say_what_is_observed(tmp_path):
    study = load(tmp_path, tags=TAGS, measurements=LONG)
    assert noted(study, "observe the flow on 4 of 4 lines")
    assert noted(load(tmp_path), "observe the flow on 1 of 4 lines in service, all but '2', '3', '4'")
