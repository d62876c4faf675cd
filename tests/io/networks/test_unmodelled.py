"""What the flow leaves out keeps an hour from being certified wherever it could break a limit, and nowhere else."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.calibration.calibrate import calibrate
from tcr.io.networks.hourly.superset import superset
from tcr.io.networks.read import network_from
from tcr.model.aliases import renamed
from tests.io.networks import cases
from tests.io.networks.psse import cases as psse

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
HOURS = pd.date_range("2026-07-01", periods=2, freq="h", tz="UTC")
WITHHELD = "reduced_margin"


def study_of(network, outputs=({},), physics="linear", accept=(), reactive_limits=False, **tables):
    own_mw = network.units["p_mw"].to_dict()
    candidates = pd.DataFrame([{"time": time} | own_mw | each for time, each in zip(HOURS, outputs, strict=False)])
    movable = network.units.index[network.units["p_max_mw"] > network.units["p_min_mw"]]
    units = pd.DataFrame({"unit": movable, "cost_up": 40.0, "cost_down": 10.0})
    settings = {"accept_unmodelled": accept, "reactive_limits": reactive_limits}
    return tcr.build_study(network, candidates, units=units, physics=physics, settings=settings, **tables)


def statuses(study):
    calibration = calibrate(study)
    result = tcr.repair_dispatch(study, calibration)
    assert tcr.verify(study, calibration, result) == []
    assert list(result.decisions["risk"] == 1) == list(result.decisions["status"] == WITHHELD)
    return list(result.decisions["status"])


def found(network):
    return set() if network.unmodelled is None else set(map(tuple, network.unmodelled[["kind", "id"]].to_numpy()))


def ends(network, quantity):
    return network.unmodelled.set_index("quantity").loc[quantity, ["low", "high"]].to_numpy(float)


def two_areas(limit_mw=150.0, **regulation):
    """The north sends 200 MW south, over a line and a shifter beside it. Its unit lies behind a transformer."""
    model = pytest.importorskip("pypowsybl").network.create_empty()
    model.create_substations(id="S")
    levels = {"id": [*"GNS"], "substation_id": ["S"] * 3, "topology_kind": ["BUS_BREAKER"] * 3}
    model.create_voltage_levels(**levels | {"id": ["VG", "VN", "VS"]}, nominal_v=[400.0] * 3)
    model.create_buses(id=["gen", "north", "south"], voltage_level_id=["VG", "VN", "VS"])

    def at(bus, side=""):
        return {f"voltage_level{side}_id": f"V{bus[0].upper()}", f"bus{side}_id": bus}

    plain = {"rated_u1": 400.0, "rated_u2": 400.0, "r": 0.0, "g": 0.0, "b": 0.0}
    model.create_2_windings_transformers(id="step-up", **at("gen", 1), **at("north", 2), x=80.0, **plain)
    model.create_2_windings_transformers(id="shifter", **at("north", 1), **at("south", 2), x=80.0, **plain)
    model.create_lines(id="line", **at("north", 1), **at("south", 2), r=0.0, x=80.0, g1=0.0, b1=0.0, g2=0.0, b2=0.0)
    changer = {"low_tap": -4, "tap": 0, "regulation_mode": "CURRENT_LIMITER", "regulated_side": "ONE"}
    steps = {"alpha": np.arange(-4.0, 5.0), "rho": 1.0, **dict.fromkeys("rxgb", 0.0)}
    model.create_phase_tap_changers(
        pd.DataFrame(changer, pd.Index(["shifter"], name="id")),
        pd.DataFrame(steps, pd.Index(["shifter"] * 9, name="id")),
    )
    if regulation:
        model.update_phase_tap_changers(id="shifter", target_deadband=0.0, **regulation)
        model.update_phase_tap_changers(id="shifter", regulating=True)
    for name, bus, p_mw in (("cheap", "gen", 200.0), ("dear", "south", 0.0)):
        holding = {"voltage_regulator_on": True, "target_v": 400.0}
        model.create_generators(id=name, **at(bus), min_p=0.0, max_p=300.0, target_p=p_mw, **holding)
    model.create_loads(id="town", **at("south"), p0=200.0, q0=20.0)
    limits = {"side": "ONE", "name": "permanent", "type": "APPARENT_POWER", "acceptable_duration": -1}
    model.create_operational_limits(element_id="line", value=limit_mw, **limits)
    model.create_operational_limits(element_id="shifter", value=300.0, **limits)
    return model


def their_loading_mva(model, **options):
    loadflow = pytest.importorskip("pypowsybl").loadflow
    assert loadflow.run_ac(model, loadflow.Parameters(**options))[0].status.name == "CONVERGED"
    return np.hypot(*model.get_lines().loc["line", ["p1", "q1"]])


HOLDS_FLOW = {"regulation_mode": "ACTIVE_POWER_CONTROL", "regulation_value": 0.0}
# In the second hour the line carries 50 MW, and the shifter can add 70.
FULL_AND_HALF = ({}, {"cheap": 100.0, "dear": 100.0})


def test_an_hour_is_withheld_only_where_a_shifter_that_regulates_could_overload_a_line():
    model = two_areas(**HOLDS_FLOW)
    study = study_of(network_from(model), FULL_AND_HALF)
    assert statuses(study) == [WITHHELD, "unchanged"]
    assert any("regulate by themselves" in warning and "shifter" in warning for warning in study.warnings)

    assert their_loading_mva(model, phase_shifter_regulation_on=True) > 150
    model.update_generators(id=["cheap", "dear"], target_p=[100.0, 100.0])
    assert their_loading_mva(model, phase_shifter_regulation_on=True) < 150


def test_a_shifter_counts_after_an_outage_too():
    model = two_areas(limit_mw=180.0, **HOLDS_FLOW)
    ends = {"voltage_level1_id": "VN", "bus1_id": "north", "voltage_level2_id": "VS", "bus2_id": "south"}
    model.create_lines(id="twin", **ends, r=0.0, x=80.0, g1=0.0, b1=0.0, g2=0.0, b2=0.0)
    model.update_loads(id="town", p0=280.0)
    network, outputs = network_from(model), [{"cheap": 280.0}]
    assert statuses(study_of(network, outputs)) == ["unchanged"]
    assert statuses(study_of(network, outputs, contingencies=["twin"])) == [WITHHELD]


def test_the_verifier_rejects_an_hour_that_should_have_been_withheld_and_the_certificate_records_what_is_accepted():
    network = network_from(two_areas(**HOLDS_FLOW))
    for name in ("shifter", ["regulating-shifter"]):
        result = tcr.repair_dispatch(study_of(network, FULL_AND_HALF, accept=name))
        assert list(result.decisions["status"]) == ["unchanged", "unchanged"]
        assert any(warning.startswith("By accept_unmodelled") and "shifter" in warning for warning in result.warnings)
    (fault,) = tcr.verify(study_of(network, FULL_AND_HALF), None, result)
    assert "00:00" in fault
    assert "not modelled" in fault

    misspelt = study_of(network, accept="shiftre")
    assert statuses(misspelt) == [WITHHELD]
    assert any("'shiftre'" in warning for warning in misspelt.warnings)


def test_a_device_adds_to_the_errors_that_a_history_leaves():
    network = network_from(two_areas(**HOLDS_FLOW))
    past = pd.date_range(end=HOURS[0], periods=201, freq="h")[:-1]
    random = np.random.default_rng(0)
    sent_mw = random.uniform(50, 200, len(past))
    readings = [("flow_mw", "line", 0.5), ("flow_mw", "shifter", 0.5), ("flow_mw", "step-up", 1)]
    readings += [("injection_mw", "gen", 1), ("injection_mw", "south", -1)]
    history = pd.concat(
        pd.DataFrame({"time": past, "kind": kind, "id": name, "value": share * sent_mw + random.normal(0, 0.5, 200)})
        for kind, name, share in readings
    )
    study = study_of(network, FULL_AND_HALF, measurements=history)
    calibration = calibrate(study)
    result = tcr.repair_dispatch(study, calibration)
    assert list(result.decisions["status"]) == [WITHHELD, "unchanged"]
    assert result.decisions["risk"][0] == 1 > 0.02 > result.decisions["risk"][1]
    assert tcr.verify(study, calibration, result) == []

    accepting = replace(study, settings=tcr.Settings(accept_unmodelled=("shifter",)))
    assert len(tcr.verify(study, calibration, tcr.repair_dispatch(accepting, calibration))) == 1
    assert tcr.Repairer(study, calibration).repair([200.0, 0.0], time=HOURS[0]).status == WITHHELD


def test_a_shifter_that_cannot_act_or_that_the_study_sets_withholds_nothing():
    assert found(network_from(two_areas())) == set()
    # Its own limit of 300 MVA is 433 A.
    assert found(network_from(two_areas(regulation_value=450.0))) == set()
    limiter = network_from(two_areas(regulation_value=400.0))
    assert found(limiter) == {("regulating-shifter", "shifter")}
    study = study_of(limiter, shifters=pd.DataFrame({"line": ["shifter"], "cost": 1.0}))
    result = tcr.repair_dispatch(study)
    assert list(result.decisions["status"]) == ["unchanged"]
    assert any("stop regulating" in warning for warning in result.warnings)


def test_a_device_counts_in_the_hours_to_repair_and_follows_its_alias():
    regulating, blocked = network_from(two_areas(**HOLDS_FLOW)), network_from(two_areas())
    assert found(superset([regulating, blocked], HOURS, 1)) == set()
    assert found(superset([blocked, regulating], HOURS, 0)) == found(regulating)
    network = renamed(regulating, pd.DataFrame({"old": ["shifter"], "new": "PST", "kind": None}))
    assert statuses(study_of(network, FULL_AND_HALF)) == [WITHHELD, "unchanged"]
    assert found(network) == {("regulating-shifter", "PST")}


def test_remote_voltage_control_counts_only_in_an_ac_flow_near_a_limit():
    def remote(limit_mw):
        model = two_areas(limit_mw)
        model.create_loads(id="idle", voltage_level_id="VN", bus_id="north", p0=0.0, q0=0.0)
        model.update_generators(id="cheap", regulated_element_id="idle", target_v=412.0)
        return model

    network = network_from(remote(110.0))
    assert statuses(study_of(network)) == ["unchanged"]
    assert statuses(study_of(network, physics="ac")) == [WITHHELD]
    assert statuses(study_of(network, physics="ac", accept="cheap")) == ["unchanged"]
    assert their_loading_mva(remote(110.0)) > 110
    assert statuses(study_of(network_from(remote(250.0)), physics="ac")) == ["unchanged"]


def test_a_capability_curve_holds_at_every_output():
    def curved(least_mvar, most_mvar):
        model = two_areas(limit_mw=101.0)
        model.create_curve_reactive_limits(id=["dear"] * 2, p=[0.0, 600.0], min_q=least_mvar, max_q=most_mvar)
        return network_from(model)

    network = curved([-100.0, -60.0], [200.0, 100.0])
    assert list(network.units.loc["dear", ["q_min_mvar", "q_max_mvar"]]) == [-80, 150]
    assert list(ends(network, "shunt_mvar")) == [-20, 50]
    assert WITHHELD not in statuses(study_of(network, physics="ac", reactive_limits=True))

    closing = curved([-100.0, 500.0], [100.0, 500.0])
    assert list(closing.units.loc["dear", ["q_min_mvar", "q_max_mvar"]]) == [-100, 100]
    assert WITHHELD not in statuses(study_of(closing, physics="ac"))
    assert statuses(study_of(closing, physics="ac", reactive_limits=True)) == [WITHHELD]
    assert found(curved([-50.0, -50.0], [50.0, 50.0])) == set()


def test_compensators_and_load_models_have_the_range_that_the_file_gives():
    model = two_areas()
    at_north = {"voltage_level_id": "VN", "bus_id": "north", "b_min": -1e-3, "b_max": 2e-3}
    model.create_static_var_compensators(id="svc", **at_north, regulation_mode="VOLTAGE", regulating=True, target_v=400)
    assert found(network_from(model)) == set()
    text = model.save_to_string("XIIDM")

    def with_load_model(coefficients):
        start = text.index("/>", text.index('<iidm:load id="town"'))
        edited = f"{text[:start]}><iidm:{coefficients}/></iidm:load>{text[start + 2 :]}"
        return network_from(pytest.importorskip("pypowsybl").network.load_from_string("grid.xiidm", edited))

    assert found(with_load_model('exponentialModel np="0" nq="0"')) == set()
    network = with_load_model('zipModel c0p="0.5" c1p="0.5" c2p="0" c0q="0" c1q="0" c2q="1"')
    assert list(ends(network, "load_mw")) == pytest.approx([-10, 10])
    assert list(ends(network, "shunt_mvar")) == pytest.approx([3.8, -4.2])

    thresholds = {"low_voltage_threshold": 380.0, "high_voltage_threshold": 420.0}
    setpoints = {"low_voltage_setpoint": 390.0, "high_voltage_setpoint": 410.0}
    model.create_extensions("standbyAutomaton", id="svc", standby=True, b0=0.0, **thresholds, **setpoints)
    assert list(ends(network_from(model), "shunt_mvar")) == pytest.approx([-160, 320])


def test_public_files_name_their_devices(shared):
    pytest.importorskip("pypowsybl")
    network = tcr.read_network(shared / "networks" / "cgmes2_microgrid_be.zip")
    kinds = {"regulating-shifter", "compensator-slope", "remote-voltage-control", "capability-curve"}
    assert {kind for kind, _ in found(network)} == kinds


@pytest.mark.parametrize(
    ("control", "kinds"),
    [(3, ["regulating-shifter"]), (-3, []), (2, ["mvar-control"]), (1, [])],
)
def test_a_psse_winding_that_holds_a_flow(tmp_path, control, kinds):
    network = psse.network_of(tmp_path, trafo=psse.trafo(control=f",{control},0,30,-30,60,50,33,0,0,0"))
    assert [kind for kind, _ in found(network)] == kinds
    if kinds == ["regulating-shifter"]:
        assert statuses(study_of(network)) == [WITHHELD]
        assert statuses(study_of(network, accept="T-1-2-T")) == ["unchanged"]


def test_no_hour_is_certified_beside_a_device_of_unknown_power(tmp_path):
    network = psse.network_of(tmp_path, gne="'BOX','model',1,2,1,0,0\n1,1,2\n0.5")
    assert statuses(study_of(network)) == [WITHHELD]
    assert statuses(study_of(network, accept="BOX")) == ["repaired"]


def test_a_dc_line_to_a_bus_that_the_file_lacks_is_left_out(tmp_path):
    network = psse.network_of(tmp_path, lcc=psse.lcc().replace("\n2,", "\n9,"))
    assert network.links.empty
    assert statuses(study_of(network)) == [WITHHELD]


def test_a_converter_that_regulates_another_bus_is_tried_at_its_own(tmp_path):
    buses = "1,'ALDER',230.0,3\n2,'BIRCH',230.0,2\n3,'CEDAR',230.0,1"
    branches = f"{psse.branch(1, 2, rate=9000)}\n{psse.branch(2, 3, rate=9000)}"
    network = psse.network_of(tmp_path, bus=buses, branch=branches, vsc=psse.vsc(second="2,1,-40") + ",3")
    assert found(network) == {("remote-voltage-control", "VscConverter-2-CABLE")}
    assert statuses(study_of(network, physics="ac")) == ["unchanged"]


def test_psse_loads_and_machines(tmp_path):
    buses = "1,'ALDER',230.0,3\n2,'BIRCH',230.0,2\n3,'CEDAR',230.0,1"
    machines = [psse.gen(1, 150, regulated=1), psse.gen(2, regulated=3)]
    branches = f"{psse.branch(1, 2)}\n{psse.branch(2, 3)}"
    load = "2,'1',1,1,1,50,0,0,0,100,0"
    network = psse.network_of(tmp_path, bus=buses, gen="\n".join(machines), branch=branches, load=load)
    assert found(network) == {("remote-voltage-control", "B2-G1"), ("voltage-dependent-load", "B2-L1")}
    assert list(ends(network, "load_mw")) == pytest.approx([-19, 21])


def pandapower_line(max_i_ka, **load):
    """100 MW at 110 kV, with 1.08 pu at the source, are 0.49 kA."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    source, town = pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, source, vm_pu=1.08, min_p_mw=0, max_p_mw=300)
    pp.create_line_from_parameters(net, source, town, 1, 0.1, 1, 0, max_i_ka)
    pp.create_load(net, town, 100, name="town", **load)
    return pp, net


@pytest.mark.parametrize(("max_i_ka", "status"), [(0.52, WITHHELD), (0.65, "unchanged")])
def test_a_load_that_depends_on_voltage(max_i_ka, status):
    pp, net = pandapower_line(max_i_ka, const_z_p_percent=100)
    network = network_from(net)
    supply = [{network.units.index[0]: 100.0}]
    assert statuses(study_of(network, supply, physics="ac")) == [status]
    pp.runpp(net, numba=False)
    assert (net.res_line["loading_percent"][0] > 100) == (status == WITHHELD)


def test_pandapowers_controllers_and_curves(tmp_path):
    pp, net = pandapower_line(1.0)
    from pandapower import control

    low = pp.create_bus(net, 20)
    pp.create_transformer(net, 1, low, "40 MVA 110/20 kV")
    control.ConstControl(net, "load", "p_mw", 0)
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.create_gen(net, low, 5, min_p_mw=0, max_p_mw=10, name="G", id_q_capability_characteristic=7)
    net.gen["reactive_capability_curve"] = True
    points = {"id_q_capability_curve": 7, "p_mw": [0, 20], "q_min_mvar": [-8, -4], "q_max_mvar": [9, 5]}
    net["q_capability_curve_table"] = pd.DataFrame(points)
    for network in (network_from(net), cases.read(tmp_path, pp.to_json(net), "grid.json")):
        assert found(network) == {("voltage-controller", "controller 1"), ("capability-curve", "G")}
        assert list(network.units.loc["G", ["q_min_mvar", "q_max_mvar"]]) == [-6, 7]
    supply = [{network.units.index[0]: 95.0}]
    assert statuses(study_of(network, supply)) == ["unchanged"]
    assert statuses(study_of(network, supply, physics="ac")) == [WITHHELD]
    net.trafo["tap_step_degree"] = 30.0
    assert ("controller", "controller 1") in found(network_from(net))


def test_matpowers_one_way_limits_and_curves(tmp_path):
    curved = f"{cases.gen(1, 100)} 0 100 -60 60 -50 40"
    one_way = cases.branch(1, 2).replace("-360 360", "0 30")
    network = cases.read(tmp_path, cases.case(gens=[curved], branches=[one_way]))
    assert list(network.units.loc["1", ["q_min_mvar", "q_max_mvar"]]) == pytest.approx([-40, 20])
    assert statuses(study_of(network)) == [WITHHELD]
    assert statuses(study_of(network, accept=[1])) == ["unchanged"]


def pypsa_line(**link):
    """Hydro sends 100 and then 150 MW over a line of 120, with an idle link beside it."""
    model = pytest.importorskip("pypsa").Network(snapshots=HOURS.tz_localize(None))
    model.add("Carrier", "gas", co2_emissions=0.2)
    model.add("Bus", ["north", "south"], v_nom=380)
    model.add("Line", "L", bus0="north", bus1="south", x=14.44, s_nom=120)
    model.add("Link", "cable", bus0="north", bus1="south", p_nom=100, p_set=0, **link)
    model.add("Load", "town", bus="south", p_set=[100, 150])
    model.add("Generator", "hydro", bus="north", p_nom=500, marginal_cost=10, p_set=[100, 150])
    model.add("Generator", "gas", bus="south", carrier="gas", p_nom=100, marginal_cost=40, efficiency=0.5, p_set=0)
    return model


def test_a_repair_that_burns_more_under_a_cap_on_primary_energy_is_withheld():
    model = pypsa_line()
    model.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=10.0)
    assert statuses(tcr.build_study(model)) == ["unchanged", WITHHELD]
    model.global_constraints["constant"] = 2 * 100 * 0.2 / 0.5
    assert found(network_from(model)) == set()


def test_a_repair_that_moves_a_link_with_a_ramp_is_withheld():
    network = pypsa_line(ramp_limit_up=0.1)
    assert statuses(tcr.build_study(network)) == ["unchanged", "repaired"]
    links = pd.DataFrame({"link": ["cable"], "cost": 1.0})
    assert statuses(tcr.build_study(network, links=links)) == ["unchanged", WITHHELD]
