import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.io.networks.powsybl.net import from_powsybl
from tcr.io.networks.read import network_from, read_network
from tests.io.networks.cases import noted, read, refusal
from tests.io.networks.oracles import own_dc_flows
from tests.io.networks.powsybl_models import assert_flows_match, every_element, pypowsybl

MVA_PER_KA = 3**0.5 * 400


@pytest.fixture
def model():
    return every_element()


def add_limits(model, element, side, values, kind="CURRENT", group="DEFAULT"):
    """`values` are by seconds, with -1 for the permanent limit."""
    rows = {"side": side, "type": kind, "group_name": group, "name": [str(seconds) for seconds in values]}
    rows |= {"value": [float(value) for value in values.values()], "acceptable_duration": list(values)}
    model.create_loading_limits(pd.DataFrame(rows, pd.Index([element] * len(values), name="element_id")))


def rates(line):
    return [line["rating_mw"] * ratio for ratio in (1, line["emergency_ratio"], line["short_term_ratio"])]


def test_every_element_matches_pypowsybl(model):
    network = network_from(model)
    assert_flows_match(model, network, ac_mw=1e-4)
    assert network.bus_aliases["B2"] == network.bus_aliases["VB_0"] == "B"
    assert list(network.lines.index[network.lines["element"] == "T3"]) == ["T3 1", "T3 2", "T3 3"]
    assert list(network.lines.loc["shifter", ["shift_deg", "shift_min_deg", "shift_max_deg", "shift_step_deg"]]) == [
        -1.5,
        -3,
        3,
        1.5,
    ]
    assert list(network.units.loc["abroad", ["p_mw", "p_max_mw", "exchange"]]) == [70, 70, True]
    assert network.units.loc["G2", "p_max_mw"] == np.inf
    assert network.units[["cost_up", "cost_down"]].isna().all(axis=None)


def test_open_ends_match_pypowsybl(model):
    model.update_lines(id="AC", connected2=False)
    model.update_3_windings_transformers(id="T3", connected2=False)
    model.update_generators(id="G3", connected=False)
    model.update_vsc_converter_stations(id="vsc", connected=False)
    model.update_batteries(id="battery", connected=False)
    network = from_powsybl(model)
    assert network.lines.loc[~network.live, "to_bus"].to_dict() == {"AC": "C", "T3 2": "T3 star"}
    assert network.links.empty
    assert network.buses.loc["M", "load_mw"] == 0
    assert noted(network, "150 MW of load has no supply")
    # The open line's own 0.3 MW of leakage goes with it.
    assert_flows_match(model, network, ac_mw=0.4)


@pytest.mark.parametrize("name", ["ieee300", "four_substations_node_breaker_network", "micro_grid_be_network"])
def test_the_librarys_examples_match(name):
    model = getattr(pypowsybl.network, f"create_{name}")()
    # Solved first, since a unit that regulates another bus takes its own voltage from the solution.
    pypowsybl.loadflow.run_ac(model, pypowsybl.loadflow.Parameters(distributed_slack=False, use_reactive_limits=False))
    assert_flows_match(model, from_powsybl(model))


def test_among_breakers_a_bus_is_named_by_its_busbar_and_an_open_line_keeps_its_ends():
    model = pypowsybl.network.create_four_substations_node_breaker_network()
    ends = from_powsybl(model).lines.loc["LINE_S2S3"]
    model.disconnect("LINE_S2S3")
    opened = from_powsybl(model).lines.loc["LINE_S2S3"]
    assert list(ends[["from_bus", "to_bus", "in_service"]]) == ["S2VL1_BBS", "S3VL1_BBS", True]
    assert list(opened[["from_bus", "to_bus", "in_service"]]) == ["S2VL1_BBS", "S3VL1_BBS", False]


def test_a_model_in_per_unit_is_read_alike_and_left_so(model):
    expected = from_powsybl(model)
    model.per_unit = True
    pd.testing.assert_frame_equal(from_powsybl(model).lines, expected.lines)
    assert model.per_unit


def test_each_end_keeps_its_limits_with_their_durations(model):
    add_limits(model, "AB", "ONE", {-1: 1000, 14400: 1100, 900: 1300, 10: 3000})
    add_limits(model, "AB", "TWO", {-1: 2000})
    add_limits(model, "AC", "ONE", {-1: 1000, 300: 1500, 0: 1e308})
    add_limits(model, "CD", "ONE", {-1: 99_999})
    add_limits(model, "east", "NONE", {-1: 1000})
    add_limits(model, "west", "NONE", {-1: 1000})
    add_limits(model, "T3", "THREE", {-1: 90}, "APPARENT_POWER")
    add_limits(model, "T3", "THREE", {-1: 80}, "ACTIVE_POWER")
    network = from_powsybl(model)
    lines = network.lines
    assert rates(lines.loc["AB"]) == pytest.approx(MVA_PER_KA * np.array([1, 1.1, 1.3]))
    assert list(lines.loc["AB", ["emergency_minutes", "short_term_minutes"]]) == [240, 15]
    assert list(lines.loc["AB", ["from_end_ratio", "to_end_ratio"]]) == pytest.approx([1, 2 / 1.3])
    assert rates(lines.loc["AC"]) == pytest.approx(MVA_PER_KA * np.array([1, 1, 1.5]))
    assert list(lines.loc["tie", ["rating_mw", "from_end_ratio"]]) == pytest.approx([3**0.5 * 380, 400 / 380])
    assert list(lines.loc[["CD", "T3 1", "T3 3"], "rating_mw"]) == [np.inf, np.inf, 80]
    assert noted(network, "less than 60 s", ": AB.")


def test_the_selected_set_of_limits_holds_and_with_none_the_lowest(model):
    for line in ("AB", "AC"):
        add_limits(model, line, "ONE", {-1: 1000}, group="summer")
        add_limits(model, line, "ONE", {-1: 1200}, group="winter")
    model.update_lines(id="AB", selected_limits_group_1="winter")
    network = from_powsybl(model)
    assert list(network.lines.loc[["AB", "AC"], "rating_mw"]) == pytest.approx([1.2 * MVA_PER_KA, MVA_PER_KA])
    assert noted(network, "No set of limits is selected", ": AC.")


@pytest.mark.parametrize(("kind", "name"), [("XIIDM", "grid.xiidm"), ("XIIDM", "grid.xml.gz"), ("CGMES", "grid.zip")])
def test_a_saved_model_gives_the_same_flows_and_limits(tmp_path, kind, name):
    model = pypowsybl.network.create_eurostag_tutorial_example1_network()
    (tmp_path / "out").mkdir()
    model.save(tmp_path / "out" / name.replace(".xml", ".xiidm"), kind)
    saved = next((tmp_path / "out").iterdir()).rename(tmp_path / name)
    expected, network = from_powsybl(model), read_network(saved)
    assert own_dc_flows(network).to_dict() == pytest.approx(own_dc_flows(expected).to_dict(), abs=1e-6)
    assert network.lines["rating_mw"].to_dict() == pytest.approx(expected.lines["rating_mw"].to_dict())


def test_cgmes_in_a_folder_needs_its_steady_state(tmp_path):
    pypowsybl.network.create_ieee9().save(tmp_path / "grid", "CGMES")
    assert len(read_network(tmp_path).lines) == 9
    for profile in ("SSH", "SV"):
        (tmp_path / f"grid_{profile}.xml").unlink()
    with pytest.raises(InputError, match="no SSH profile"):
        read_network(tmp_path)


UCTE = """##C 2007.05.01
##N
##ZFR
FNORD111 Besançon     0 3 400.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 999.000 -999.00
FNORD112              0 0        100.000 0.00000 0.00000 0.00000
FSUD  11              0 0        200.000 0.00000 0.00000 0.00000
##L
FNORD111 FNORD112 1 2 0.0000 0.0000 0.000000   1000
FNORD112 FSUD  11 1 0 0.0000 10.000 0.000000   2000
"""


def test_a_ucte_coupler_keeps_its_limit(tmp_path):
    network = read(tmp_path, UCTE.encode("latin-1"), "grid.uct")
    assert own_dc_flows(network).to_dict() == pytest.approx({"FNORD112 FSUD  11 1": 200, "FNORD111 FNORD112 1": 300})
    assert list(network.lines["rating_mw"]) == pytest.approx([3**0.5 * 380 * 2, 3**0.5 * 380])


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("grid.uct", UCTE.replace("2007.05.01", "1999.01.01"), "UCTE-DEF 02"),
        ("grid.xiidm", '<iidm:network xmlns:iidm="http://www.powsybl.org/schema/iidm/9_9" id="x"/>', "newer version"),
        ("grid.xiidm", '<!DOCTYPE network SYSTEM "other.dtd"><network/>', "refers to another file"),
        ("eq.xml", '<rdf:RDF xmlns:cim="http://iec.ch/TC57/2009/CIM-schema-cim14#"/>', "CIM 14"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_way_to_convert_it(tmp_path, name, text, words):
    assert words in refusal(tmp_path, text, name)


def test_a_detailed_dc_grid_is_refused():
    with pytest.raises(InputError, match="detailed DC grids"):
        from_powsybl(pypowsybl.network.create_ac_dc_monopolar_network())
