"""What bears on a flow or a limit in IIDM, UCTE-DEF and CGMES files is applied, against OpenLoadFlow, or refused."""

import re

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.api import case_of
from tcr.errors import InputError
from tcr.io.networks.read import network_from, read_network
from tcr.model.controls import Controls
from tcr.model.schedule import tabulate
from tcr.model.switchgear import couplers_among, separated
from tcr.model.timeline import Timeline
from tests.io.networks.hourly import days
from tests.io.networks.hourly.days import ALDER_CEDAR, CHEAP, DEAR, NOON, SHIFTER, State
from tests.io.networks.oracles import own_dc_flows
from tests.io.networks.powsybl_models import assert_flows_match, every_element, pypowsybl


def plan(network, *outputs_mw):
    """The network's own outputs in an hour for each of `outputs_mw`, which override them."""
    own_mw = network.units["p_mw"].to_dict()
    return pd.DataFrame([{"time": NOON + hour * days.HOUR} | own_mw | each for hour, each in enumerate(outputs_mw)])


def priced(*units):
    return pd.DataFrame({"unit": units, "cost_up": 40.0, "cost_down": 10.0})


def cgmes(folder, profile, pattern, replacement):
    """The five-bus grid in CGMES 3, with one edit."""
    days.write(folder, "cgmes", State(), NOON)
    (path,) = folder.glob(f"*{profile}.xml")
    text, count = re.subn(pattern, replacement, path.read_text(), count=1, flags=re.DOTALL)
    assert count
    path.write_text(text)
    return folder


def test_equipment_that_is_not_in_service_carries_nothing(tmp_path):
    state = "<cim:Equipment.inService>false</cim:Equipment.inService>"
    line = f'<cim:Equipment rdf:about="#_{ALDER_CEDAR.replace(" ", "+")}">{state}</cim:Equipment>'
    network = read_network(cgmes(tmp_path, "SSH", "</rdf:RDF>", f"{line}</rdf:RDF>"))
    expected = days.flows_mw(days.model(State(opened=(ALDER_CEDAR,))))
    assert own_dc_flows(network)[expected.index].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-3)


def test_a_map_profile_costs_no_load(tmp_path):
    days.write(tmp_path, "cgmes", State(), NOON)
    header = (tmp_path / "EQ.xml").read_text().partition("</md:FullModel>")[0]
    header = re.sub(r"CoreEquipment-EU", "GeographicalLocation-EU", header).replace('about="urn:uuid:', 'about="urn:gl')
    (tmp_path / "GL.xml").write_text(f"{header}</md:FullModel></rdf:RDF>")
    assert read_network(tmp_path).buses["load_mw"].sum() == 1050


def test_two_states_of_one_area_are_never_mixed(tmp_path):
    days.write_day(tmp_path, "cgmes", days.DAY[:2])
    with pytest.raises(InputError, match="two SSH profiles"):
        read_network(tmp_path)


def test_every_selected_set_of_limits_holds():
    model = every_element()
    for group, limit_mw in (("stability", 100.0), ("thermal", 200.0)):
        row = {"side": "ONE", "type": "ACTIVE_POWER", "name": "", "acceptable_duration": -1}
        model.create_loading_limits(element_id="AB", value=limit_mw, group_name=group, **row)
    model.update_lines(id="AB", selected_limits_group_1="thermal")
    text = model.save_to_string("XIIDM").replace('Ids1="thermal"', 'Ids1="stability,thermal"')
    assert network_from(model).lines.loc["AB", "rating_mw"] == 200
    assert network_from(pypowsybl.network.load_from_string("grid.xiidm", text)).lines.loc["AB", "rating_mw"] == 100


def test_a_link_that_emulates_a_line_follows_the_angles_and_has_no_ac_model():
    model = every_element()
    model.update_vsc_converter_stations(id=["vsc", "vsc2"], loss_factor=[0.0, 0.0])
    model.update_hvdc_lines(id="link", r=0.0, max_p=900.0)
    model.create_extensions("hvdcAngleDroopActivePowerControl", id="link", droop=60.0, p0=20.0, enabled=True)
    network = network_from(model)
    days.flows_mw(model)
    assert own_dc_flows(network)["link"] == pytest.approx(model.get_vsc_converter_stations()["p"]["vsc"], abs=1e-6)
    with pytest.raises(InputError, match="link emulates an AC line"):
        tcr.build_study(network, plan(network, {}), units=priced("G1"), physics="ac")


def test_a_lossy_link_is_never_run_against_its_losses():
    """The link is scheduled backwards, so its losses hold for that direction."""
    network = network_from(every_element())
    links = pd.DataFrame({"link": ["link"], "cost": 1.0})
    study = tcr.build_study(network, plan(network, {}), units=priced("G1"), links=links)
    case = case_of(study)
    _, lowest, highest = Controls(case).range(tabulate(case, study.candidates, None))
    sent_mw = -lowest[0, -1] * network.links.loc["link", "efficiency"]
    assert (sent_mw, highest[0, -1]) == (pytest.approx(120), 0)


def test_a_battery_holds_a_voltage():
    model = every_element()
    if "voltageRegulation" in pypowsybl.network.get_extensions_names():
        model.create_extensions("voltageRegulation", id="battery", voltage_regulator_on=True, target_v=230.0)
    else:
        model.update_batteries(id="battery", local_target_v=230.0, regulation_mode="VOLTAGE")
        model.update_batteries(id="battery", regulating=True)
    network = network_from(model)
    assert network.buses.loc["M", ["role", "v_set_pu"]].tolist() == ["pv", pytest.approx(230 / 225)]
    assert_flows_match(model, network, ac_mw=1e-4)


@pytest.mark.parametrize("saved_mw", [0.0, 200.0])
def test_a_unit_holds_a_voltage_only_in_the_hours_in_which_it_runs(saved_mw):
    model = every_element()
    model.update_generators(id="G2", min_p=40.0, target_p=saved_mw)
    network = network_from(model)
    study = tcr.build_study(network, plan(network, {"G2": 0}, {"G2": 200}), units=priced("G1"), physics="ac")
    times = pd.DatetimeIndex([NOON, NOON + days.HOUR])
    variants = Timeline().variants(case_of(study).network, times, 1.0)
    assert [variants.networks[each].buses.loc["D", "role"] for each in variants.first] == ["pq", "pv"]


def test_a_unit_that_takes_no_part_in_active_power_control_has_no_share():
    model = every_element()
    model.create_extensions("activePowerControl", id=["G1", "G3"], participate=[False, True], droop=[4.0, 2.0])
    shares = network_from(model).units["participation"]
    assert shares[["G1", "G3", "battery"]].tolist() == [0, 200, 20]


@pytest.mark.parametrize("kind", ["SYMM", "ASYM"])
def test_a_shifter_lands_on_one_of_its_uneven_taps_and_takes_that_taps_ratio(kind):
    def model(tap):
        text = days.ucte(State(tap=tap)).replace("1.000 90.00", "3.000 70.00" if kind == "ASYM" else "3.000 90.00")
        return pypowsybl.network.load_from_string("grid.uct", text.replace("SYMM", kind))

    network = network_from(model(0))
    shifters = pd.DataFrame({"line": [SHIFTER], "cost": 1000.0})
    study = tcr.build_study(network, plan(network, {}), units=priced(CHEAP, DEAR), shifters=shifters)
    calibration = tcr.calibrate(study)
    result = tcr.repair_dispatch(study, calibration)
    assert tcr.verify(study, calibration, result) == []

    off_deg = abs(model(0).get_phase_tap_changer_steps()["alpha"].droplevel(0) + result.actions["value"].item())
    assert off_deg.min() < 1e-9
    turned = model(int(off_deg.idxmin()))
    turned.update_generators(id=list(result.setpoints["unit"]), target_p=list(result.setpoints["p_mw"]))
    stated_mw = result.constraints.set_index("id")["value"][ALDER_CEDAR]
    assert days.flows_mw(turned)[ALDER_CEDAR] == pytest.approx(stated_mw, abs=1e-3)


def test_among_breakers_a_coupler_opens_as_in_the_library_and_a_feeders_switch_is_no_coupler():
    model = pypowsybl.network.create_four_substations_node_breaker_network()
    whole = network_from(model)
    moving = pd.Index(["S1VL2_COUPLER", "S1VL2_GH1_BREAKER", "S1VL2_BBS1_GH1_DISCONNECTOR"])
    assert list(couplers_among(whole, moving)) == ["S1VL2_COUPLER"]
    tied = separated(whole, ["S1VL2_COUPLER"])
    assert own_dc_flows(tied)[whole.lines.index].to_numpy() == pytest.approx(own_dc_flows(whole).to_numpy(), abs=1e-4)
    model.update_switches(id="S1VL2_COUPLER", open=True)
    opened = network_from(model)
    for table in ("units", "loads"):
        assert getattr(tied, table)["bus"].to_dict() == getattr(opened, table)["bus"].to_dict()
    assert np.array_equal(tied.lines.loc[opened.lines.index, "to_bus"], opened.lines["to_bus"])
