"""OpenRAO's CRAC files, through a study file."""

import json

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.io.contingency_lists.crac import read_crac
from tcr.io.contingency_lists.crac_file import load_crac
from tcr.model.contingency import resolve

pypowsybl = pytest.importorskip("pypowsybl")

INSTANTS = [{"id": name, "kind": name.upper()} for name in ("preventive", "outage", "curative")]
ALWAYS = {"onInstantUsageRules": [{"instant": "preventive"}]}
# What a degree of the shifter takes off each line.
MW_A_DEGREE = 400**2 / 20 * np.radians(1) / 3


@pytest.fixture(scope="module")
def grid():
    """Two lines and a shifter of 20 ohm each, and a link at rest, lead from WEST to the 300 MW of load in EAST."""
    model = pypowsybl.network.create_empty()
    model.create_substations(id="S")
    for side, mw in (("WEST", 300), ("EAST", 0)):
        model.create_voltage_levels(id=f"V{side}", substation_id="S", topology_kind="BUS_BREAKER", nominal_v=400)
        model.create_buses(id=side, voltage_level_id=f"V{side}")
        place = {"voltage_level_id": f"V{side}", "bus_id": side, "voltage_regulator_on": True, "target_v": 400}
        model.create_generators(id=f"G{side}", min_p=0, max_p=500, target_p=mw, **place)
        model.create_vsc_converter_stations(id=f"C{side}", loss_factor=0, **place)
    model.create_loads(id="TOWN", voltage_level_id="VEAST", bus_id="EAST", p0=300, q0=0)
    ends = {"voltage_level1_id": "VWEST", "bus1_id": "WEST", "voltage_level2_id": "VEAST", "bus2_id": "EAST"}
    for name in "AB":
        model.create_lines(id=name, r=0, x=20, **ends)
    model.create_2_windings_transformers(id="PST", r=0, x=20, g=0, b=0, rated_u1=400, rated_u2=400, **ends)
    changer = pd.DataFrame(
        {"tap": 1, "low_tap": -8, "regulating": False, "target_deadband": 0}, pd.Index(["PST"], name="id")
    )
    steps = pd.DataFrame({"rho": 1.0, "alpha": np.arange(-8, 9) / 4}, pd.Index(["PST"] * 17, name="id"))
    model.create_phase_tap_changers(changer, steps.assign(r=0.0, x=0.0, g=0.0, b=0.0))
    limits = {"side": "ONE", "type": "CURRENT", "name": "permanent", "value": 1000.0, "acceptable_duration": -1}
    for name in "AB":
        model.create_loading_limits(element_id=name, **limits)
    stations = {"converter_station1_id": "CWEST", "converter_station2_id": "CEAST"}
    mode = "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
    model.create_hvdc_lines(id="DC", r=0, nominal_v=400, max_p=100, target_p=0, converters_mode=mode, **stations)
    return model.save_to_string("XIIDM")


def cnec(line, most, instant="preventive", after=None, unit="megawatt", **more):
    threshold = {"unit": unit, "min": -most, "max": most, "side": 1}
    return {
        **{"id": f"{line} {instant} {after}", "networkElementId": line, "instant": instant, "contingencyId": after},
        **{"optimized": True, "monitored": False, "thresholds": [threshold]} | more,
    }


def lost(*elements):
    return [{"id": f"lose {name}", "networkElementsIds": [name]} for name in elements]


def study_of(folder, grid, key="contingencies", **content):
    crac = {"type": "CRAC", "version": "2.9", "id": "test", "name": "test", "instants": INSTANTS}
    files = {
        "grid.xiidm": grid,
        "crac.json": json.dumps(crac | {"networkElementsNamePerId": {}} | content),
        "units.csv": "unit,cost_up,cost_down\nGWEST,40,10\n"
        + "GEAST,40,10\n" * ("injectionRangeActions" not in content),
        "candidates.csv": "time,GWEST,GEAST\n2026-07-01T12:00Z,300,0\n",
        "study.toml": f"[inputs]\nnetwork = 'grid.xiidm'\n{key} = 'crac.json'\n"
        "units = 'units.csv'\ncandidates = 'candidates.csv'\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    return tcr.load_study(folder / "study.toml")


def cost(study):
    return tcr.repair_dispatch(study).decisions["cost"].item()


def test_thresholds_become_rates(tmp_path, grid):
    cnecs = [
        cnec("A", 0.8, unit="percent_imax"),
        cnec("A", 900, "outage", "lose B", unit="ampere"),
        cnec("A", 500, "curative", "lose B", unit="ampere", reliabilityMargin=10.0),
        cnec("B", 200, "outage", "lose GEAST"),
    ]
    study = study_of(tmp_path, grid, contingencies=lost("B", "GEAST", "DC"), flowCnecs=cnecs)
    line, mva_an_ampere = study.network.lines.loc["A"], 0.4 * np.sqrt(3)
    rates = line["rating_mw"] * np.array([1, line["emergency_ratio"], line["short_term_ratio"]])
    assert rates == pytest.approx(np.array([800, 500, 900]) * mva_an_ampere - [0, 10, 0])
    assert study.network.lines.eval("rating_mw * emergency_ratio")["B"] == pytest.approx(200)
    assert list(study.network.lines["rated_in"][["A", "B"]]) == ["current", "mva"]
    outages = {each.name: (each.lines, each.units, each.links) for each in resolve(study.network, study.contingencies)}
    assert outages == {"lose B": (("B",), (), ()), "lose GEAST": ((), ("GEAST",), ()), "lose DC": ((), (), ("DC",))}


def test_a_threshold_in_mw_keeps_its_unit_and_loses_its_margin_once(tmp_path, grid):
    study = study_of(tmp_path, grid, flowCnecs=[cnec("A", 250, reliabilityMargin=10.0)])
    assert list(study.network.lines.loc["A", ["rating_mw", "rated_in"]]) == [240, "mva"]


def test_range_actions_serve_within_their_ranges(tmp_path, grid):
    """A carries a third of what the link leaves."""
    shifter = {"id": "turn", "networkElementId": "PST", "variationCosts": {"up": 1.0, "down": 1.0}, **ALWAYS}
    shifter["ranges"] = [
        {"min": -8, "max": 5, "rangeType": "absolute"},
        {"min": -2, "max": 2, "rangeType": "relativeToInitialNetwork"},
    ]
    link = {"id": "send", "networkElementId": "DC", "variationCosts": {"up": 2.0}, **ALWAYS}
    link["ranges"] = [{"min": -30.0, "max": 30.0}]
    unit = {"id": "start", "networkElementIdsAndKeys": {"GEAST": 1.0}, "variationCosts": {"up": 70.0}, **ALWAYS}
    unit["ranges"] = [{"min": 0.0, "max": 90.0}]
    actions = {"pstRangeActions": [shifter], "hvdcRangeActions": [link], "injectionRangeActions": [unit]}
    study = study_of(tmp_path, grid, "crac", flowCnecs=[cnec("A", 40)], **actions)
    assert study.network.units["p_max_mw"]["GEAST"] == 90
    assert list(study.shifters.iloc[0][["min_deg", "max_deg"]]) == pytest.approx([-0.75, 0.25])
    moved_mw = 3 * (100 - 10 - 0.75 * MW_A_DEGREE - 40)
    assert cost(study) == pytest.approx(2 * 1.0 + 30 * 2.0 + moved_mw * (70 + 10), rel=1e-3)


def test_what_is_not_used_is_named(tmp_path, grid):
    curative = {"id": "late turn", "networkElementId": "PST", "onInstantUsageRules": [{"instant": "curative"}]}
    curative["ranges"] = [{"min": -8, "max": 8, "rangeType": "absolute"}]
    opening = {
        "id": "open B",
        **ALWAYS,
        "terminalsConnectionActions": [{"networkElementId": "B", "actionType": "open"}],
    }
    study = study_of(tmp_path, grid, flowCnecs=[cnec("A", 80)], pstRangeActions=[curative], networkActions=[opening])
    assert all(any(name in warning for warning in study.warnings) for name in ("'late turn'", "'open B'"))
    assert cost(study) == pytest.approx((60 - 0.75 * MW_A_DEGREE) * 50, rel=1e-3)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"contingencies": lost("TOWN")}, "TOWN of contingency lose TOWN"),
        ({"flowCnecs": [cnec("Z", 90)]}, "Z"),
        ({"flowCnecs": [cnec("A", 90, reliabilityMargin=95.0)]}, "CNEC A preventive"),
        ({"type": "GLSK"}, "CRAC"),
    ],
)
def test_what_cannot_be_held_is_refused(tmp_path, grid, content, words):
    with pytest.raises(tcr.InputError, match=f"crac.json.*{words}"):
        study_of(tmp_path, grid, **content)


def test_what_has_no_cnec_is_unmonitored(tmp_path, grid):
    cnecs = [cnec("A", 500), cnec("A", 500, "outage", "lose B")]
    study = study_of(tmp_path, grid, contingencies=lost("B", "PST"), flowCnecs=cnecs)
    crac = read_crac(load_crac(tmp_path / "crac.json", tmp_path / "grid.xiidm"), study.network)
    assert crac.tables["unmonitored"].to_numpy().tolist() == [["B", None], ["PST", None], ["A", "lose PST"]]
