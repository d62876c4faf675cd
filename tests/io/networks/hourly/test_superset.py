"""Each hour of the one network is that hour's own file, whatever comes, goes or splits."""

import re
import zipfile
from dataclasses import replace

import pandas as pd
import pytest

import tcr
from tcr.api import case_of
from tcr.io.networks.read import network_from
from tcr.model.aliases import renamed
from tcr.model.belief import Belief
from tcr.model.changes import corrected
from tcr.model.schedule import tabulate
from tcr.model.timeline import Timeline
from tcr.physics.dc import DcFlow
from tests.io.networks.hourly import days
from tests.io.networks.hourly.days import ALDER_CEDAR, HOUR, NOON, OHMS, State, pypowsybl
from tests.io.networks.oracles import own_dc_flows
from tests.io.networks.powsybl_models import every_element
from tests.tasks import triangle


def save(model, folder, hour):
    folder.mkdir(exist_ok=True)
    text = re.sub('caseDate="[^"]*"', f'caseDate="{(NOON + hour * HOUR).isoformat()}"', model.save_to_string("XIIDM"))
    (folder / f"{hour}.xiidm").write_text(text)


def hourly_flows(study):
    """The DC flows of each hour's variant at its candidates and loads."""
    case = case_of(study)
    schedule = tabulate(case, study.candidates, study.loads)
    variants = Timeline().variants(case.network, schedule.times, 1.0)
    for hour, number in enumerate(variants.first):
        network = variants.networks[number]
        made_mw = pd.Series(schedule.candidate[hour]).groupby(network.unit_index).sum()
        injected_mw = made_mw.reindex(range(len(network.buses)), fill_value=0.0).to_numpy() - schedule.load_mw[hour]
        yield pd.Series(DcFlow(network).flows((injected_mw + network.link_injection_mw)[None])[0], network.lines.index)


def test_among_breakers_couplers_open_and_feeders_move_or_go(tmp_path):
    moves = [
        {},
        {"S1VL2_COUPLER": True, "S1VL2_BBS1_LD2_DISCONNECTOR": False, "S1VL2_BBS2_LD2_DISCONNECTOR": True},
        {"S1VL2_GH1_BREAKER": True, "S2VL1_LINES2S3_BREAKER": True, "S1VL2_BBS1_COUPLER_DISCONNECTOR": True},
        {"S1VL2_COUPLER": True, "S1VL2_BBS1_LD2_DISCONNECTOR": False},
    ]
    for hour, switches in enumerate(moves):
        model = pypowsybl.network.create_four_substations_node_breaker_network()
        for switch, is_open in switches.items():
            model.update_switches(id=switch, open=is_open)
        save(model, tmp_path / "dacf", hour)
    study_file = days.write_study(tmp_path)
    (tmp_path / "units.csv").write_text("unit,cost_up,cost_down\nGH1,1,1\nGH2,1,1\n")
    for hour, flows in enumerate(hourly_flows(tcr.load_study(study_file))):
        expected = own_dc_flows(tcr.read_network(tmp_path / "dacf" / f"{hour}.xiidm"))
        assert flows[expected.index].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-4), hour


def test_a_unit_that_the_candidates_leave_out_follows_each_hours_file(tmp_path):
    days.write_day(tmp_path / "dacf", "uct", days.DAY[:2])
    pd.DataFrame({"time": [NOON, NOON + HOUR], days.DEAR: 50}).to_csv(tmp_path / "plan.csv", index=False)
    study_file = days.write_study(tmp_path, candidates="plan.csv")
    (tmp_path / "units.csv").write_text(f"unit,cost_up,cost_down\n{days.DEAR},1,1\n")
    study = tcr.load_study(study_file)
    assert study.candidates.query(f"unit == '{days.CHEAP}'")["p_mw"].tolist() == [1000, 1040]
    assert study.loads.groupby("time")["p_mw"].sum().tolist() == [1050, 1090]


def test_a_line_that_was_corrected_since_the_history_is_not_corrected_again(tmp_path):
    days.write_day(tmp_path / "dacf", "uct", [State(ohms=OHMS | {ALDER_CEDAR: 21.0})])
    days.write_day(tmp_path / "se", "uct", [State()], NOON - 5 * HOUR)
    (tmp_path / "meters.csv").write_text(f"time,kind,id,value\n{NOON - HOUR},flow_mw,{ALDER_CEDAR},400\n")
    study = tcr.load_study(days.write_study(tmp_path, past_networks="se", measurements="meters.csv"))
    assert any("no finding corrects" in warning and ALDER_CEDAR in warning for warning in study.warnings)
    belief = replace(Belief.trusting(study.network), network=corrected(study.network, "lines", "x_pu", 0.7))
    factors = belief.network_of(case_of(study)).lines["x_pu"] / study.network.lines["x_pu"]
    assert factors[[ALDER_CEDAR, days.ALDER_BIRCH]].tolist() == pytest.approx([1.0, 0.7])


def test_psse_cases_in_one_archive_come_back_as_its_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "day.zip", "w") as archive:
        for hour, load_mw in ((12, 100), (13, 160)):
            sections = [
                "0, 100.0, 33, 0, 0, 60.0\n\n\n1,'A',230.0,3\n2,'B',230.0,2",
                f"2,'1',1,1,1,{load_mw},0",
                "",
                f"1,'1',{load_mw},0,99,-99,1.0,0,100,0,1,0,0,1,1,100,300,0\n2,'1',0,0,99,-99,1.0,0,100,0,1,0,0,1,1,100,300,0",
                "1,2,'1',0,0.1,0,120,120,120",
            ]
            text = "".join(f"{section}\n0 /\n".lstrip("\n") for section in sections) + "Q\n"
            archive.writestr(f"cases/20260608_{hour}00.raw", text)
    days.write_study(tmp_path, "day.zip")
    (tmp_path / "units.csv").write_text("unit,cost_up,cost_down\nB1-G1,20,10\nB2-G1,40,10\n")
    triangle.run(tmp_path)
    assert triangle.tcr("export", "--store", tmp_path / "store", "--format", "network", "--out", tmp_path / "back") == 0
    flows_mw = [own_dc_flows(tcr.read_network(path)).item() for path in sorted((tmp_path / "back").rglob("*.raw"))]
    assert flows_mw == pytest.approx([100, 120], abs=1e-3)


def test_a_renamed_transformer_keeps_its_windings_and_its_star_point():
    aliases = pd.DataFrame({"old": ["T3"], "new": ["Main"], "kind": None})
    lines = renamed(network_from(every_element()), aliases).lines
    assert lines.loc[lines["element"] == "Main", "to_bus"].to_dict() == {f"Main {leg}": "Main star" for leg in "123"}
