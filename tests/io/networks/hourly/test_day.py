"""A day of files, from the study to the files that are handed back, against OpenLoadFlow."""

import datetime as dt

import pandas as pd
import pytest

import tcr
from tcr.errors import InputError
from tcr.store.store import Store
from tests.io.networks.hourly import days
from tests.io.networks.hourly.days import ALDER_CEDAR, DAY, HOUR, NOON, OHMS, State
from tests.tasks import triangle

TRUE_OHMS = OHMS | {ALDER_CEDAR: 21.0}


@pytest.fixture(scope="module", params=["uct", "cgmes"])
def published(request, tmp_path_factory):
    """A run of three hours, whose model has one wrong reactance."""
    folder = tmp_path_factory.mktemp(request.param)
    days.write_day(folder / "dacf", request.param)
    days.write_history(folder, request.param, TRUE_OHMS)
    (folder / "shifters.csv").write_text(f"line,cost,min_deg,max_deg\n{days.SHIFTER},1,-1.2,1.2\n")
    days.write_study(folder, past_networks="se", measurements="meters.csv", shifters="shifters.csv")
    run = triangle.run(folder)
    return folder, Store.open(folder / "store"), run


def test_one_calibration_finds_the_fault_through_moved_taps_and_a_split(published):
    _, store, run = published
    found = store.findings(run).query("discovered")
    assert found[["kind", "id"]].to_numpy().tolist() == [["reactance", ALDER_CEDAR]]


def test_each_hour_is_safe_on_its_own_network_with_little_to_spare(published):
    folder, store, run = published
    tables = store.read_run(run)
    assert list(tables["decisions"]["status"]) == ["repaired"] * 3
    for hour, state in enumerate(DAY):
        setpoints, actions = (
            table[table["time"] == NOON + hour * HOUR] for table in map(tables.get, ("setpoints", "actions"))
        )
        steps = days.model(state).get_phase_tap_changer_steps()["alpha"].droplevel(0)
        tap = int(abs(steps + actions["value"].iloc[0]).idxmin()) if len(actions) else state.tap
        assert 0.98 < days.worst_loading(state, setpoints, ohms=TRUE_OHMS, tap=tap) <= 1
    assert triangle.tcr("verify", "--store", folder / "store") == 0


def test_a_load_flow_on_each_file_handed_back_gives_the_certificates_flows(published, tmp_path):
    folder, store, run = published
    assert (
        triangle.tcr("export", "--store", folder / "store", "--format", "network", "--corrected", "--out", tmp_path)
        == 0
    )
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in (folder / "dacf").iterdir()}
    constraints = store.read_run(run)["constraints"].query("kind == 'flow'")
    for hour in range(len(DAY)):
        time = NOON + hour * HOUR
        case = days.load(*tmp_path.glob("EQ.xml"), *tmp_path.glob(f"{time:%Y%m%d_%H}*"))
        stated = constraints[constraints["time"] == time].set_index("id")["value"]
        assert ALDER_CEDAR in stated
        assert days.flows_mw(case)[stated.index].to_numpy() == pytest.approx(stated.to_numpy(), abs=0.1)


def test_a_daily_run_reads_no_other_days_file(tmp_path):
    days.write_day(tmp_path / "dacf", "uct", DAY[:1])
    (tmp_path / "dacf" / "20260607_1230_FO1_FR0.uct").write_text("damaged")
    days.write_study(tmp_path, "dacf/*.uct")
    run = triangle.run(tmp_path, dt.date(2026, 6, 8))
    assert list(run.inputs["network"]) == ["dacf/20260608_1230_FO1_FR0.uct"]


def test_one_network_is_handed_back_for_each_hour_with_its_loads_and_outages(tmp_path):
    (tmp_path / "grid.uct").write_text(days.ucte(State()))
    times = [NOON, NOON + HOUR]
    pd.DataFrame({"time": times, days.CHEAP: [950, 1000], days.DEAR: 50}).to_csv(tmp_path / "plan.csv", index=False)
    loads = {"time": times, days.CEDAR: [550, 600], days.DOUGLAS: 350, days.BIRCH_2: 100}
    pd.DataFrame(loads).to_csv(tmp_path / "loads.csv", index=False)
    rows = [f"switch,{days.COUPLER},{times[0]},{times[1]}", f"line,{days.BIRCH_DOUGLAS},{times[1]},"]
    (tmp_path / "log.csv").write_text("\n".join(["kind,id,start,end", *rows]))
    days.write_study(tmp_path, "grid.uct", candidates="plan.csv", loads="loads.csv", switching="log.csv")
    triangle.run(tmp_path)
    assert triangle.tcr("export", "--store", tmp_path / "store", "--format", "network", "--out", tmp_path / "back") == 0
    first, second = map(days.load, sorted((tmp_path / "back").glob("grid_20260608T1?00Z.uct")))
    assert [case.get_switches()["open"][days.COUPLER] for case in (first, second)] == [True, False]
    assert first.get_loads()["p0"].sum() == 1000
    assert days.flows_mw(second)[days.BIRCH_DOUGLAS] == 0
    for case in (first, second):
        assert days.flows_mw(case)[ALDER_CEDAR] == pytest.approx(500 * days.MW_PER_A, abs=0.1)


def test_elements_come_and_go_and_keep_their_ids_through_aliases(tmp_path):
    old = f"{days.ALDER} {days.CEDAR} 9"
    first = State(ohms={old if line == ALDER_CEDAR else line: ohm for line, ohm in OHMS.items()}, amps={old: 500})
    second = State(ohms=OHMS | {f"{days.BIRCH} {days.DOUGLAS} 1": 40.0})
    days.write_day(tmp_path / "dacf", "uct", [first, second])
    (tmp_path / "aliases.csv").write_text(f"old,new\n{old},{ALDER_CEDAR}\n")
    study = tcr.load_study(days.write_study(tmp_path, aliases="aliases.csv"))
    assert study.network.changes[["column", "id"]].to_numpy().tolist() == [["in_service", [*second.ohms][-1]]]
    setpoints = tcr.repair_dispatch(study).setpoints
    for hour, state in enumerate((State(), second)):
        assert days.worst_loading(state, setpoints[setpoints["time"] == NOON + hour * HOUR]) == pytest.approx(1, 1e-5)


def test_a_busbar_is_lost_with_its_own_feeders_alone(tmp_path):
    days.write_day(tmp_path / "dacf", "uct", [State(amps={ALDER_CEDAR: 700})])
    (tmp_path / "outages.csv").write_text(f"kind,id\nbusbar,{days.BIRCH}\n")
    result = tcr.repair_dispatch(tcr.load_study(days.write_study(tmp_path, contingencies="outages.csv")))
    after = State(amps={ALDER_CEDAR: 700}, opened=(days.COUPLER, days.ALDER_BIRCH, days.BIRCH_CEDAR))
    assert days.worst_loading(after, result.setpoints) == pytest.approx(1, 1e-5)


def test_a_file_of_another_grid_is_refused_by_name(tmp_path):
    days.write_day(tmp_path / "dacf", "uct", DAY[:2])
    other = days.ucte(State()).replace("FALDER", "FASPEN").replace("FCEDAR", "FCYPRS")
    (tmp_path / "dacf" / "20260608_1430_FO1_FR0.uct").write_text(other)
    with pytest.raises(InputError, match=r"20260608_1430_FO1_FR0\.uct.*another grid") as caught:
        tcr.load_study(days.write_study(tmp_path))
    assert len(caught.value.problems) == 1
