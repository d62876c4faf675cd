"""Switches from the study's table to the daily run, the sheet, the exported networks and the library."""

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.calibration.feedback.certified import Certified
from tcr.calibration.feedback.observed import observe
from tcr.certificate.openings import best_openings
from tcr.certificate.repairs import SpanRepairs
from tcr.model.belief import Belief
from tcr.model.schedule import tabulate
from tcr.reports.map.certified import scenes_of
from tcr.reports.reading.selection import select
from tcr.store.model import StoredModel
from tcr.store.verify import verify_store
from tests.repair.grids import hours, long, make_network
from tests.switching.test_plan import hour_costs, meshed, triangle
from tests.tasks import triangle as files


def study_of(switches, **options):
    """A triangle as in `triangle`, with l3 as a spur."""
    ends, rating_mw = [(0, 1), (0, 2), (2, 1), (2, 3)], [40.0, 200.0, 200.0, 200.0]
    network = make_network(ends, unit_buses=[0, 1], rating_mw=rating_mw)
    candidates = long("unit", ["g0", "g1"], hours(1), p_mw=[90, 0])
    loads = long("bus", ["b1"], hours(1), p_mw=[90])
    return tcr.build_study(network, candidates, loads=loads, switches=pd.DataFrame(switches), **options)


@pytest.mark.parametrize(
    ("switches", "options", "said"),
    [
        ({"line": ["l0", "l9"], "cost": 1}, {}, "'l9'.* is not a line or switch"),
        ({"line": ["l0", "l3"], "cost": 1}, {}, "'l3'.* would always split the grid"),
        ({"line": ["l0"], "cost": -1}, {}, "cost"),
        ({"line": ["l0", "l0"], "cost": [1, 2]}, {}, "l0"),
        ({"line": ["l0"], "cost": 1}, {"model": "lindistflow"}, "radial"),
    ],
)
def test_a_switch_that_cannot_be_used_is_refused_by_name(switches, options, said):
    with pytest.raises(tcr.InputError, match=said):
        study_of(switches, **options)


def test_the_repairer_pays_only_for_a_change_of_state():
    repairer, time = tcr.Repairer(study_of({"line": ["l0"], "cost": 15})), hours(1)[0]
    first = repairer.repair([90, 0], time=time)
    assert (first.switched, first.cost, first.status) == ({"l0": False}, 15, "repaired")
    assert first.certificates().actions["id"].tolist() == ["l0"]
    assert repairer.repair([90, 0], time=time, switched=first.switched).cost == 0
    with pytest.raises(tcr.InputError, match="l1"):
        repairer.repair([90, 0], time=time, switched={"l1": False})


def test_a_coupler_splits_its_substation_and_openloadflow_agrees(tmp_path):
    days = pytest.importorskip("tests.io.networks.hourly.days")
    state = days.State(amps={days.BIRCH_DOUGLAS: 160})
    days.write_day(tmp_path / "dacf", "uct", [state])
    (tmp_path / "switches.csv").write_text(f"line,cost\n{days.COUPLER},5\n")
    study = tcr.load_study(days.write_study(tmp_path, switches="switches.csv"))
    calibration = tcr.calibrate(study)
    result = tcr.repair_dispatch(study, calibration)
    assert result.actions[["id", "value"]].to_numpy().tolist() == [[days.COUPLER, 0]]
    assert tcr.verify(study, calibration, result) == []
    assert days.worst_loading(state, result.setpoints) > 1
    assert days.worst_loading(state, result.setpoints, opened=(days.COUPLER,)) <= 1.0001


def test_the_best_openings_save_what_one_lp_for_each_says():
    sample = meshed(1).changed(switches=None, contingencies=())
    case, network = sample.case, sample.case.network
    before = hour_costs(sample, network.live)
    saving = {
        line: np.maximum(before - hour_costs(sample, network.live & (network.lines.index != line)), 0).sum()
        for line in network.lines.index[network.live]
    }
    repairs = SpanRepairs(case, Belief.trusting(network))
    found = best_openings(repairs, [tabulate(case, sample.candidates, sample.loads)], 3)
    assert len(found) > 1
    assert found.set_index("line")["saving"].to_dict() == pytest.approx(
        pd.Series(saving).nlargest(len(found)).to_dict()
    )


def test_feedback_scores_the_switched_grid_unless_a_meter_shows_the_order_ignored():
    sample = triangle([90, 90])
    result, case = sample.repair(), sample.case
    tables = result.setpoints, result.constraints, result.ratings, sample.loads, result.actions
    readings = long("id", ["l0", "l1"], hours(2), value=[[0.1, 205.0], [60.0, 30.0]]).assign(kind="flow_mw")
    no_meters = pd.DataFrame({"kind": [], "id": [], "verdict": [], "sigma": []})
    cells = observe(Certified(case, case.network, *tables), readings, no_meters)
    assert cells.groupby("time")["excess"].max().to_dict() == {hours(1)[0]: pytest.approx(5.0, abs=0.01)}


def test_daily_runs_carry_the_plan_on_and_show_it(tmp_path, capsys):
    folder = files.write_triangle(tmp_path, days=2)
    (folder / "switches.csv").write_text("line,cost\n2,10\n")
    files.edit(folder / "study.toml", "[site]", 'switches = "switches.csv"\n[site]')
    runs = [files.run(folder, day) for day in files.DAYS[:2]]
    store = files.store_of(folder)
    assert [run.costs["cost"] for run in runs] == [10, 0]
    assert verify_store(store).faults == []

    capsys.readouterr()
    assert files.tcr("show", f"{files.DAYS[0]}T15:00", "--store", store.root) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "Open line 2 (scheduled closed)." in said
    assert "Switching saved" in said

    time = pd.DatetimeIndex([f"{files.DAYS[1]}T15:00Z"])
    (scene,) = scenes_of(select(store), StoredModel.of(store, runs[1]), time)
    assert (scene.line_orders, scene.loading[1]) == ({1: "switched open"}, 0)
    assert scene.loading[0] == pytest.approx(135 / 200)

    files.set_setting(folder, "max_switched = 0")
    assert files.run(folder, files.DAYS[1]).costs["cost"] > 10
    for when in (files.DAYS[1], f"{files.DAYS[1]}T00:00"):
        assert files.tcr("show", when, "--store", store.root) == 0
        assert "lose line 2 again, as scheduled" in " ".join(capsys.readouterr().out.split())
