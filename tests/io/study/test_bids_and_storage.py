"""The bids and storage tables, the networks' own cost curves, and PyPSA's storage."""

import io

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.errors import InputError
from tests.repair.grids import make_network

HOURS = pd.date_range("2026-06-01", periods=2, freq="h", tz="UTC")
BIDS = "unit,direction,quantity_mw,cost\ng1,up,30,60\ng1,Up,20,45\ng0,down,80,-22\n"


def study_of(*, times=HOURS, cost=1.0, timezone="UTC", **tables):
    """The line forces 40 MW from g0 to g1, unless g2 beside the load gives them."""
    network = make_network(
        [(0, 1)], unit_buses=[0, 1, 1], rating_mw=50.0, p_min_mw=[0, 0, -50.0], p_max_mw=[200, 200, 50.0]
    )
    network.units[["cost_up", "cost_down"]] = [[cost, cost], [cost, cost], [99.0, 99.0]]
    frames = {name: pd.read_csv(io.StringIO(text), dtype=str) for name, text in tables.items()}
    candidates = pd.DataFrame({"g0": 90.0, "g1": 0.0, "g2": 0.0}, times)
    return tcr.build_study(network, candidates, loads=pd.DataFrame({"b1": 90.0}, times), timezone=timezone, **frames)


def costs(study):
    return list(tcr.repair_dispatch(study).decisions["cost"])


def test_the_manuals_example_prices_units_that_had_no_price():
    assert costs(study_of(bids=BIDS, cost=np.nan)) == pytest.approx([1220, 1220])


def test_rows_with_a_time_replace_those_without_for_as_long_as_they_last():
    bids = "time,unit,direction,quantity_mw,cost\n,g1,up,50,60\n,g0,down,80,-22\n"
    bids += "2026-06-01 01:00,g1,up,20,30\n2026-06-01 01:00,g1,up,20,30\n"
    assert costs(study_of(bids=bids)) == pytest.approx([1520, 320])
    half_hours = pd.date_range(HOURS[0], periods=5, freq="30min")
    assert costs(study_of(bids=bids, times=half_hours)) == pytest.approx([760, 760, 160, 160, 760])


def test_an_interval_without_bids_is_named():
    result = tcr.repair_dispatch(study_of(bids="time,unit,direction,quantity_mw,cost\n2026-06-01 00:00,g1,up,50,60\n"))
    assert list(result.decisions["cost"]) == pytest.approx([40 * 61, 40 * 100])
    assert any("no bids at all" in warning for warning in result.warnings)


def test_steps_in_the_hour_that_the_clocks_repeat_go_by_their_order():
    times = pd.date_range("2026-10-24 23:00", periods=4, freq="h", tz="UTC")
    bids = "time,unit,direction,quantity_mw,cost\n"
    for hour, cost in (("01", 10), ("02", 20), ("02", 30), ("03", 40)):
        steps = f"g1,up,20,{cost}", f"g1,up,20,{cost + 2}", "g0,down,40,1"
        bids += "".join(f"2026-10-25 {hour}:00,{step}\n" for step in steps)
    assert costs(study_of(bids=bids, times=times, timezone="Europe/Berlin")) == pytest.approx([480, 880, 1280, 1680])


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"bids": BIDS + "g1,down,5,-46\n"}, "would pay unit 'g1' both ways at once"),
        ({"bids": BIDS + "g9,down,5,1\n"}, "'g9' is not a unit"),
        ({"bids": BIDS + "g1,left,5,1\n"}, "is not a direction"),
        ({"bids": BIDS + "g1,up,-5,1\n"}, "is negative"),
        ({"bids": "time,unit,direction,quantity_mw,cost\n,g1,down,5,-46\n2026-06-01,g1,up,5,45\n"}, "both ways"),
        ({"storage": "unit,max_mwh,initial_mwh\ng2,10,11\n"}, "is not between min_mwh and max_mwh"),
        ({"storage": "unit,max_mwh,initial_mwh,efficiency_in\ng2,10,5,90\n"}, "is outside 0 to 1"),
        ({"storage": "unit,max_mwh,initial_mwh,efficiency_out\ng2,10,5,0\n"}, "is no efficiency"),
    ],
)
def test_a_faulty_row_is_named(tables, words):
    with pytest.raises(InputError, match=words):
        study_of(**tables)


def test_the_repairer_draws_on_a_store_only_as_far_as_it_is_told():
    units = "unit,cost_up,cost_down,curative_mw\ng2,0.5,0.5,10\n"
    study = study_of(units=units, storage="unit,max_mwh,initial_mwh,efficiency_out\ng2,100,50,0.8\n")
    assert any("no curative moves" in warning for warning in study.warnings)
    repairer, candidate = tcr.Repairer(study), [90, 0, 0]
    assert list(repairer.repair(candidate, time=HOURS[0], stored_mwh=[50]).p_mw) == pytest.approx([50, 40, 0])
    drawn = repairer.repair(candidate, time=HOURS[0], stored_mwh=[50], least_mwh=[20])
    assert [*drawn.p_mw, *drawn.stored_mwh] == pytest.approx([50, 16, 24, 20])
    with pytest.warns(UserWarning, match="stored_mwh"):
        held = repairer.repair(candidate, time=HOURS[0])
    assert list(held.p_mw) == pytest.approx([50, 40, 0])
    assert np.isnan(held.stored_mwh).all()


def test_matpowers_cost_curves_serve_as_bids(tmp_path):
    (tmp_path / "grid.m").write_text("""function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 2 90 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 90 0 0 0 1 100 1 160 0; 2 0 0 0 0 1 100 1 160 0];
mpc.branch = [1 2 0 0.1 0 50 0 0 0 0 1 -360 360];
mpc.gencost = [1 0 0 3 0 0 80 1600 160 3600; 2 0 0 3 0.125 30 7 0 0 0];
""")
    network = tcr.read_network(tmp_path / "grid.m")
    candidates = pd.DataFrame([[90.0, 0.0]], HOURS[:1], network.units.index)
    study = tcr.build_study(network, candidates, settings={"prices": "cost_curves"})
    assert costs(study) == pytest.approx([(0.125 * 40**2 + 30 * 40) - (10 * 25 + 30 * 20)])


def test_pypsas_storage_and_hourly_costs_need_no_table():
    pypsa = pytest.importorskip("pypsa")
    model = pypsa.Network(snapshots=pd.date_range("2026-06-01", periods=3, freq="h"))
    model.add("Bus", ["north", "south"], v_nom=220)
    model.add("Line", "tie", bus0="north", bus1="south", x=10, s_nom=100)
    model.add("Load", "town", bus="south", p_set=[60.0, 150, 130])
    model.add("Generator", "coal", bus="north", p_nom=200, marginal_cost=10, p_set=[60.0, 150, 130])
    model.add("Generator", "gas", bus="south", p_nom=200, marginal_cost=[50.0, 60, 80])
    pump = {"max_hours": 1, "efficiency_store": 0.9, "efficiency_dispatch": 0.8, "marginal_cost": 3}
    model.add("StorageUnit", "pump", bus="south", p_nom=50, **pump)
    result = tcr.repair_dispatch(tcr.build_study(model, settings={"prices": "cost_curves"}))

    # The pump fills on the line's spare 40 MW and a little gas, to give 30 MW in the dearest hour.
    charge_mw = 30 / 0.9 / 0.8
    assert list(result.setpoints.query("unit == 'pump'")["p_mw"]) == pytest.approx([-charge_mw, 0, 30], abs=1e-4)
    by_hour = [40 * 10 + (charge_mw - 40) * 50, 50 * (60 - 10), 30 * (3 - 10)]
    assert list(result.decisions["cost"]) == pytest.approx(by_hour)
