import copy
import json
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.networks.checks import check_network
from tcr.io.networks.pandapower.net import from_pandapower
from tests.io.networks.cases import noted, read, refusal
from tests.io.networks.oracles import own_ac_state, own_dc_flows, pandapower_flows
from tests.io.networks.pandapower_net import every_element

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture(scope="module")
def template():
    return every_element()


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


def assert_flows_match(net, network, *, ac_mw=1e-5):
    pp.rundcpp(net, numba=False)
    expected = pandapower_flows(net)
    assert own_dc_flows(network).to_numpy()[: len(expected)] == pytest.approx(expected, abs=1e-6, rel=0)
    assert_ac_flows_match(net, network, ac_mw)


def assert_ac_flows_match(net, network, ac_mw):
    pp.runpp(net, numba=False)
    expected = pandapower_flows(net)
    # pandapower reports the lower windings at their far end, after their losses.
    same_end = np.flatnonzero(~network.lines["from_bus"][: len(expected)].str.endswith(" star"))
    assert own_ac_state(network).flow_mw[0, same_end] == pytest.approx(expected[same_end], abs=ac_mw, rel=0)


def set_cells(net, table, **cells):
    for column, value in cells.items():
        net[table][column] = value


CHANGES = {
    "as built": lambda net: None,
    "low side tap with an angle": lambda net: set_cells(net, "trafo", tap_side="lv", tap_step_degree=60.0, parallel=2),
    "ideal shifter in percent": lambda net: set_cells(net, "trafo", tap_changer_type="Ideal", tap_side="lv"),
    "ideal shifter in degrees": lambda net: set_cells(
        net, "trafo", tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=2.0
    ),
    "second tap changer": lambda net: set_cells(
        net, "trafo", tap2_side="lv", tap2_neutral=0, tap2_pos=-1, tap2_step_percent=2.0, tap2_changer_type="Ratio"
    ),
    "no tap changer type": lambda net: set_cells(net, "trafo", tap_changer_type=None),
    "middle winding tap": lambda net: set_cells(net, "trafo3w", tap_side="mv", tap_step_degree=20.0, loss_side="lv"),
    "star point tap": lambda net: set_cells(net, "trafo3w", tap_at_star_point=True),
    "middle star point tap": lambda net: set_cells(net, "trafo3w", tap_at_star_point=True, tap_side="mv"),
    "open coupler": lambda net: net.switch.__setitem__("closed", [False, True]),
    "open winding": lambda net: pp.create_switch(net, 4, 0, "t3", closed=False),
    "bus out of service": lambda net: set_cells(net, "bus", in_service=net.bus.index != 5),
    "uneven impedance shunts": lambda net: set_cells(net, "impedance", bf_pu=0.2, gt_pu=0.0),
    "dc line at rest": lambda net: pp.create_dcline(net, 0, 6, 0, 2, 0.1, 1.02, 1.015),
    "dc line": lambda net: pp.create_dcline(net, 0, 6, -8, 2, 0.1, 1.02, 1.015),
}


@pytest.mark.parametrize("change", CHANGES)
def test_every_element_matches_pandapower(net, change):
    CHANGES[change](net)
    assert_flows_match(net, from_pandapower(net))


@pytest.mark.parametrize(("bus", "element", "kind", "branch"), [(4, 3, "l", "3"), (3, 0, "t", "trafo 0")])
def test_an_open_switch_takes_its_branch_out(net, bus, element, kind, branch):
    pp.create_switch(net, bus, element, kind, closed=False)
    network = from_pandapower(net)
    assert list(network.lines.index[~network.live]) == [branch]
    # An open transformer's iron loss, 30 kW here, goes with it.
    assert_flows_match(net, network, ac_mw=1e-4 if kind == "l" else 0.04)


@pytest.mark.parametrize("name", ["case33bw", "case118", "case145", "example_simple", "mv_oberrhein"])
def test_example_networks_match_from_their_json(tmp_path, name):
    net = getattr(examples, name)()
    network = read(tmp_path, pp.to_json(net), "grid.json")
    check_network(network, "dc" if name.startswith("case1") else "lindistflow", "grid.json")
    assert_flows_match(net, network, ac_mw=1e-4)
    voltage_pu = pd.Series(own_ac_state(network).voltage_pu[0], network.buses.index)
    ids = [network.bus_aliases.get(str(bus), str(bus)) for bus in net.bus["name"]]
    assert voltage_pu[ids].to_numpy() == pytest.approx(net.res_bus["vm_pu"].to_numpy(), abs=1e-6)


def test_unbalanced_elements_are_summed_as_runpp_does(net):
    pp.create_asymmetric_load(net, 5, 0.1, 0.2, 0.3, 0.05)
    pp.create_asymmetric_sgen(net, 4, 0.1, 0.1, 0.3)
    assert_ac_flows_match(net, from_pandapower(net), 1e-5)


def test_ids_are_names_where_unique_and_else_follow_the_index(net):
    net.line["name"], net.trafo["name"], net.gen["name"] = ["w", "x", "y", 7.0], "x", " Peaker "
    network = from_pandapower(net)
    assert network.bus_aliases == {"C": "G"}
    assert list(network.lines.index[:6]) == ["w", "x", "y", "7", "trafo 0", "trafo3w 0 hv"]
    assert list(network.units.index[:3]) == ["ext_grid 0", "Peaker", "sgen 0"]
    net.bus["name"] = "same"
    assert from_pandapower(net).bus_aliases == {"2": "6"}
    for first, differ in ((0, False), (1, True)):
        net.bus["name"] = net.bus.index + first
        assert any("bus names are numbers that differ" in note for note in from_pandapower(net).notes) == differ


def test_ratings_are_those_behind_loading_percent(net):
    net.line["max_loading_percent"] = [80, np.nan, 100, 100]
    rating_mw = from_pandapower(net).lines["rating_mw"]
    full_mw = 3**0.5 * 110 * 0.5 * 2 * 0.9
    assert list(rating_mw[["0", "1", "trafo 0", "trafo3w 0 lv"]]) == pytest.approx([0.8 * full_mw, full_mw, 40, 20])


def test_the_ends_of_every_branch_are_loaded_as_pandapower_loads_them(net):
    net.line["df"], net.trafo["vn_lv_kv"] = 0.8, 19.0
    pp.runpp(net, numba=False)
    network = from_pandapower(net)
    kv, lines = network.buses["kv"], network.lines
    for ids, results, ends in (
        (list("0123"), net.res_line, ("from", "to")),
        (["trafo 0"], net.res_trafo, ("hv", "lv")),
    ):
        shares = [
            3**0.5
            * results[f"i_{theirs}_ka"].to_numpy()
            * kv[lines.loc[ids, f"{ours}_bus"]].to_numpy()
            / (lines.loc[ids, "rating_mw"] * lines.loc[ids, f"{ours}_end_ratio"]).to_numpy()
            for ours, theirs in zip(("from", "to"), ends, strict=True)
        ]
        assert 100 * np.maximum(*shares) == pytest.approx(results["loading_percent"].to_numpy())


def test_a_switch_limits_its_branch_before_and_after_an_outage(net):
    net.line["max_loading_percent_nminus1"] = 150.0
    for bus, element, kind, in_ka in ((0, 0, "l", 0.4), (1, 1, "l", 1.0), (3, 0, "t", 0.5), (5, 0, "t3", 0.6)):
        pp.create_switch(net, bus, element, kind, in_ka=in_ka)
    net.switch.loc[0, "in_ka"] = 0.1
    network = from_pandapower(net)
    lines = network.lines.loc[["0", "1", "2", "trafo 0", "trafo3w 0 lv", "switch 0"]]
    after_mw = np.minimum(lines["rating_mw"] * lines["emergency_ratio"], lines["emergency_mw"])
    kv = np.array([110, 110, 110, 20, 10, 110])
    assert list(lines["rating_mw"] / 3**0.5 / kv) == pytest.approx([0.4, 0.9, 0.9, 0.5, 0.6, 0.1])
    assert list(after_mw / 3**0.5 / kv) == pytest.approx([0.4, 1.0, 1.35, 0.5, 0.6, 0.1])
    assert list(lines.loc["0", ["from_end_ratio", "to_end_ratio"]]) == pytest.approx([1, 0.9 / 0.4])
    assert network.bus_aliases == {}


def test_a_rated_coupler_carries_the_flow_between_the_buses_that_pandapower_fuses(net):
    net.switch["in_ka"] = 0.3
    pp.rundcpp(net, numba=False)
    arriving_mw = net.res_line["p_from_mw"][2] + net.gen["p_mw"][0]
    assert own_dc_flows(from_pandapower(net))["switch 0"] == pytest.approx(arriving_mw, abs=1e-3)


def test_circuits_windings_voltages_and_places(net):
    net.bus.loc[2, "geo"] = '{"coordinates": [8.5, 47.4], "type": "Point"}'
    network = from_pandapower(net)
    assert list(network.lines["circuits"][:5]) == [2, 2, 2, 1, 1]
    assert list(network.lines.index[network.lines["element"] == "trafo3w 0"].str[-2:]) == ["hv", "mv", "lv"]
    assert network.lines.loc["impedance 0", "rating_mw"] == 50
    assert list(network.buses.loc["trafo3w 0 star", ["kv", "x", "y"]]) == [110, 8.5, 47.4]


@pytest.mark.parametrize(
    ("kind", "side", "even"), [("Ideal", "hv", True), ("Ideal", "lv", True), ("Ratio", "lv", False)]
)
def test_a_shifters_range_is_the_angles_at_its_end_taps(net, kind, side, even):
    percent, degrees = (np.nan, 2.0) if kind == "Ideal" else (4.0, 70.0)
    set_cells(net, "trafo", tap_changer_type=kind, tap_side=side, tap_min=-9, tap_max=5)
    set_cells(net, "trafo", tap_step_percent=percent, tap_step_degree=degrees)
    line, angles = from_pandapower(net).lines.loc["trafo 0"], []
    for net.trafo["tap_pos"] in (-9, 5):
        angles.append(from_pandapower(net).lines.loc["trafo 0", "shift_deg"])
    assert [line["shift_min_deg"], line["shift_max_deg"]] == pytest.approx(sorted(angles))
    assert line["shift_step_deg"] == pytest.approx(2 if even else np.nan, nan_ok=True)


@pytest.mark.parametrize("p_mw", [8, -8])
def test_a_dc_lines_link_moves_its_ends_as_a_new_schedule_would(net, p_mw):
    pp.create_dcline(net, 0, 1, p_mw, 2, 0.1, 1.02, 1.015)
    before = from_pandapower(net)
    net.dcline["p_mw"] *= 1.5
    after, ends = from_pandapower(net), ["dcline 0 from", "dcline 0 to"]
    moved = (after.links["p_mw"] - before.links["p_mw"]).to_numpy() @ before.link_injection
    assert list(moved[:2]) == pytest.approx(list(after.units["p_mw"][ends] - before.units["p_mw"][ends]))


def test_redispatch_prices_and_a_generators_own_voltage_limits(net):
    pp.create_poly_cost(net, 0, "gen", 20)
    set_cells(net, "poly_cost", redispatch_up_eur_per_mw=70.0, redispatch_down_eur_per_mw=5.0)
    set_cells(net, "gen", min_vm_pu=0.0, max_vm_pu=1.03)
    network = from_pandapower(net)
    assert list(network.units.loc["gen 0", ["cost_up", "cost_down"]]) == [70, 5]
    assert list(network.buses.loc["G", ["v_min_pu", "v_max_pu"]]) == [0.9, 1.03]


def test_a_column_that_may_hold_a_limit_is_never_passed_over_in_silence(net):
    assert not noted(from_pandapower(net), "columns are not used")
    set_cells(net, "line", rate_b=9.0, temperature_degree_celsius=80.0, owner="x")
    assert noted(from_pandapower(net), "not used", ": line.rate_b, line.temperature_degree_celsius.")


def test_limits_and_costs_of_units(net):
    pp.create_poly_cost(net, 0, "gen", 20, cp2_eur_per_mw2=0.1, cq1_eur_per_mvar=3)
    pp.create_pwl_cost(net, 0, "storage", [[-1, 0, 10], [0, 3, 50]])
    units = from_pandapower(net).units[["p_mw", "p_min_mw", "p_max_mw", "cost_up", "cost_q"]]
    assert list(units.loc["gen 0"]) == pytest.approx([15, 5, 45, 25, 3])
    assert list(units.loc["storage 0"]) == pytest.approx([-2, -3, 1, 40, 1])
    assert list(units.loc["sgen 0"]) == [3, 3, 3, 40, 1]
    assert list(units.loc["ext_grid 0"]) == [0, -np.inf, np.inf, 40, 1]


def test_the_network_is_left_unchanged(net, template):
    from_pandapower(net)
    assert pp.toolbox.nets_equal(net, template)


def test_pandapower_2_names_for_tap_changers(net):
    expected = from_pandapower(net).lines
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    pd.testing.assert_frame_equal(from_pandapower(net).lines, expected)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: pp.create_svc(net, 1, 1, -10, 1.0, 140), "svc index 0: svc elements are not modelled"),
        (lambda net: set_cells(net, "impedance", xtf_pu=0.2), "differs between its ends"),
        (lambda net: set_cells(net, "trafo", tap_dependency_table=True), "tap characteristics"),
        (lambda net: set_cells(net, "trafo", vkr_percent=20.0), "vkr_percent exceeds"),
        (lambda net: set_cells(net, "shunt", step_dependency_table=True), "step tables"),
        (lambda net: set_cells(net, "load", bus=[3, 99]), "load index 1: bus is not in the bus table"),
        (lambda net: set_cells(net, "load", p_mw=["lots", np.nan]), "load index 0: p_mw is not a number"),
        (lambda net: net.load.pop("p_mw"), "load index 0, 1: p_mw is missing"),
        (lambda net: pp.create_gen(net, 0, 1, 1.05), "bus A: its units hold different voltages"),
        (lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 5, 1], [6, 9, 2]]), "adjoining"),
    ],
)
def test_what_is_wrong_or_not_modelled_is_refused(net, change, words):
    change(net)
    with pytest.raises(InputError, match=words):
        from_pandapower(net)


def test_what_is_simplified_is_noted(net):
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    set_cells(net, "load", const_z_p_percent=[50.0, 0.0], in_service=[True, False])
    pp.create_gen(net, 2, 1, 1.05)
    network = from_pandapower(net)
    assert noted(network, "take the voltage setpoint", ": G.")
    assert noted(network, "not used", "controller")
    assert noted(network, "depend on voltage", "load 0")
    assert noted(network, "Loads out of service", "load 1")
    assert noted(network, "Missing voltage limits")


def test_loading_imports_nothing_that_the_file_names(tmp_path, template):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    planted = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    document = json.loads(pp.to_json(template))
    rows = {"columns": ["object", "in_service"], "index": [0], "data": [[planted, True]]}
    document["_object"]["controller"]["_object"] = json.dumps(rows)
    document["_object"]["name"], document["_object"]["bus"]["_module"], document["_module"] = planted, *["planted"] * 2
    (tmp_path / "grid.json").write_text(json.dumps(document))
    script = (
        "import sys; from tcr.io.networks.read import read_network;"
        "unwanted = {'planted', 'pandapower', 'pypsa', 'pypowsybl'};"
        "print(len(read_network('grid.json').lines), unwanted & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "11 set()"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"bus": ', "line 1, column 9: is not valid JSON"),
        ('{"bus": {"1": {"pd": 0}}}', "not a pandapower network"),
        ("[" * 100_000, "nests too deep"),
        ('{"bus": {"_class": "DataFrame", "_object": "/some/other/file.json"}}', "bus: is not valid JSON"),
    ],
    ids=["cut short", "another tool's", "deep", "a path for a table"],
)
def test_other_json_is_refused(tmp_path, text, words):
    assert words in refusal(tmp_path, text, "grid.json")
