"""A scheduled hour costs what it would if the network file itself said so, and its certificate verifies."""

import pandapower as pp
import pandas as pd
import pytest

import tcr
from tests.io.study.samples import load

GRID = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3   0  0 0 0       1 1 0 230 1 1.1 0.9;
  2 2   0  0 0 0       1 1 0 230 1 1.1 0.9;
  3 1 180 40 0 {shunt} 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
  1 180 0 200 -200 1         100 1 300       0;
  2   0 0 200 -200 {voltage} 100 1 300       0;
  3   0 0   0    0 1         100 1 {local}   0;
];
mpc.branch = [
  1 2 0.01 0.1 0 300      300      300      0     0       1 -360 360;
  1 3 0.01 0.1 0 {rate_a} {rate_b} {rate_b} {tap} {shift} 1 -360 360;
  2 3 0.01 0.1 0 300      300      300      0     0       1 -360 360;
];
mpc.dcline = [1 3 1 {link} {link} 0 0 0 0 -50 50 0 0 0 0 0 0];
"""
SAVED = {"shunt": 0, "voltage": 1, "local": 20, "rate_a": 90, "rate_b": 170, "tap": 0, "shift": 0, "link": 10}
TABLES = {
    "units": "unit,cost_up,cost_down\n1,10,5\n2,40,5\n3,20,5\n",
    "candidates": "time,1,2,3\n2026-06-13 00:00,180,0,0\n2026-06-13 01:00,180,0,0\n",
    "contingencies": "line\n1\n",
    "loads": None,
    "measurements": None,
}


def costs(study):
    calibration = tcr.calibrate(study)
    certificates = tcr.repair_dispatch(study, calibration)
    assert not tcr.verify(study, calibration, certificates)
    assert set(certificates.decisions["status"]) == {"repaired"}
    return certificates.decisions["cost"].tolist()


@pytest.mark.parametrize(
    ("physics", "table", "row", "edit"),
    [
        ("linear", "schedules", "rate_a_mw,2,80", {"rate_a": 80}),
        ("linear", "schedules", "rate_b_mw,2,100", {"rate_b": 100}),
        ("linear", "schedules", "link_mw,dcline 1,25", {"link": 25}),
        ("linear", "switching", "link,dcline 1", {"link": 0}),
        ("linear", "switching", "unit,3", {"local": 0}),
        ("ac", "schedules", "shift_deg,2,-1", {"shift": -1}),
        ("ac", "schedules", "tap,2,1.03", {"tap": 1.03}),
        ("ac", "schedules", "shunt_mvar,3,30", {"shunt": 30}),
        ("ac", "schedules", "voltage_setpoint_pu,2,1.04", {"voltage": 1.04}),
    ],
)
def test_an_hour_is_repaired_on_its_own_network(tmp_path, physics, table, row, edit):
    def study(grid, **more):
        return load(tmp_path, top=f'physics = "{physics}"', grid=GRID.format(**grid), **TABLES, **more)

    header = {"schedules": "time,kind,id,value", "switching": "start,kind,id"}[table]
    scheduled = costs(study(SAVED, **{table: f"{header}\n2026-06-13 01:00,{row}\n"}))
    edited = costs(study(SAVED | edit))
    assert scheduled[1] == pytest.approx(edited[1], rel=2e-3)
    assert scheduled[0] != pytest.approx(scheduled[1], rel=5e-3)


def test_a_pandapower_coupler_opens_by_its_name():
    net = pp.create_empty_network()
    west, north, south = (pp.create_bus(net, 220, name=name) for name in ("West", "North", "South"))
    pp.create_switch(net, north, south, "b", name="Coupler")
    pp.create_ext_grid(net, west, name="Grid")
    pp.create_gen(net, south, 0, name="Gas", min_p_mw=0, max_p_mw=200)
    pp.create_load(net, south, 150)
    for bus in (north, south):
        pp.create_line_from_parameters(net, west, bus, 10, 0, 1, 0, 100 / (220 * 3**0.5))
    study = tcr.build_study(
        net,
        pd.DataFrame({"time": ["2026-06-13 00:00", "2026-06-13 01:00"], "Grid": 150, "Gas": 0}),
        units=pd.DataFrame({"unit": ["Grid", "Gas"], "cost_up": 40, "cost_down": 10}),
        switching=pd.DataFrame({"kind": ["switch"], "id": "Coupler", "start": "2026-06-13 01:00"}),
    )
    calibration = tcr.calibrate(study)
    certificates = tcr.repair_dispatch(study, calibration)
    assert not tcr.verify(study, calibration, certificates)
    assert certificates.decisions["cost"].tolist() == pytest.approx([0, 2500], abs=0.01)


def test_a_pypsa_link_may_use_the_range_of_each_snapshot():
    model = pytest.importorskip("pypsa").Network()
    model.set_snapshots(pd.date_range("2026-06-13", periods=2, freq="h"))
    model.add("Bus", ["A", "B"], v_nom=220)
    model.add("Line", "L", bus0="A", bus1="B", x=10, s_nom=100)
    model.add("Generator", ["Hydro", "Gas"], bus=["A", "B"], p_nom=200, p_set=[150, 0], marginal_cost=[10, 40])
    model.add("Load", "Town", bus="B", p_set=150)
    model.add("Link", "DC", bus0="A", bus1="B", p_nom=100, p_set=0, p_max_pu=pd.Series([0.2, 0.6], model.snapshots))
    study = tcr.build_study(model, links=pd.DataFrame({"link": ["DC"], "cost": 1}))
    assert costs(study) == pytest.approx([20 + 30 * 50, 50])
