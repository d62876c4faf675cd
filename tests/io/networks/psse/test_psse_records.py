"""Each kind of record against values worked out from PSS/E's definitions."""

import numpy as np
import pandas as pd
import pytest

import tcr
from tcr.model.network import WARNING
from tcr.model.switchgear import separated
from tcr.physics.ac import AcFlow
from tcr.physics.quantities import loading
from tests.io.networks.cases import noted, read, refusal
from tests.io.networks.oracles import own_ac_state, own_dc_flows, own_injections
from tests.io.networks.psse.cases import (
    COUPLER,
    SUBSTATION,
    branch,
    gen,
    lcc,
    network_of,
    raw,
    refused,
    trafo,
    vsc,
    with_substation,
)

THREE_BUSES = "1,'ALDER',230.0,3\n2,'BIRCH',230.0,2\n3,'CEDAR',230.0,{}"


@pytest.mark.parametrize(
    ("version", "shunts"),
    [
        (30, {"bus": "1,'A',230.0,3\n2,'B',230.0,2,0,5", "switched": "2,1,1.1,0.9,0,100,'',-45,2,-30"}),
        (31, {"fixed": "2,'1',1,0,5", "switched": "2,1,1.1,0.9,0,100,'',-45,2,-30"}),
        *((old, {"fixed": "2,'1',1,0,5", "switched": "2,1,0,1,1.1,0.9,0,100,'',-45,2,-30"}) for old in (32, 33, 34)),
        (35, {"fixed": "2,'1',1,0,5", "switched": "2,'1',1,0,1,1.1,0.9,0,0,100,'',-45,1,2,-30"}),
    ],
)
def test_every_version_gives_the_same_grid(tmp_path, version, shunts):
    network = network_of(tmp_path, version, **shunts)
    assert own_dc_flows(network).to_dict() == pytest.approx({"L-1-2-1": 150})
    assert list(network.lines.iloc[0][["rating_mw", "short_term_ratio"]]) == pytest.approx([120, 140 / 120])
    assert network.buses["shunt_mvar"]["B2"] == -40
    assert network.units["p_max_mw"].to_dict() == {"B1-G1": 300, "B2-G1": 300}


def test_a_load_has_three_parts_less_its_generation(tmp_path):
    buses = "1,'A',230.0,3\n2,'B',230.0,2,1,1,1,0.9"
    loads = "2,'1',1,1,1,100,10,20,5,30,-30,1,1,0,25,2,1\n2,'2',1,1,1,1,0,0,0,0,0,1,1,0,50,0,0\n2,'3',0,1,1,77"
    bus = network_of(tmp_path, 34, bus=buses, load=loads).buses.loc["B2"]
    assert bus["load_mw"] == pytest.approx(100 + 20 * 0.9 + 30 * 0.81 - 25 + 1)
    assert bus["load_mvar"] == pytest.approx(10 + 5 * 0.9 + 30 * 0.81 - 2)


@pytest.mark.parametrize(
    "record",
    [
        trafo("1,1,1", "0.001,-0.002", "0.003,0.04,50", "1.05,0,0", "1,0"),
        trafo("2,2,1", "0.001,-0.002", "0.006,0.08,200", "241.5,0,0", "230,0"),
        trafo(
            "3,3,2", f"1e5,{np.hypot(0.001, 0.002) / 2}", f"1.2e6,{np.hypot(0.006, 0.08)},200", "1.05,230,0", "2,115"
        ),
    ],
    ids=["per unit", "kV and own base", "test report"],
)
def test_one_transformer_in_each_of_the_codes(tmp_path, record):
    line = network_of(tmp_path, trafo=record).lines.loc["T-1-2-T"]
    assert list(line[["r_pu", "x_pu", "tap"]]) == pytest.approx([0.003, 0.04, 1.05])
    assert list(line[["g_pu", "b_pu"]] / 1.05**2) == pytest.approx([0.001, -0.002])
    assert line["b_excess_pu"] == pytest.approx(line["b_pu"] / 2)


@pytest.mark.parametrize(
    ("first", "table", "factor"),
    [
        ("1.05,0,0", "1,0.9,1.0,1.1,2.0", 1.75),
        ("1,0,-15", "1,-30,1.4,0,1.0,30,1.4", 1.2),
        ("1.2,0,0", "1,0.9,1,1.1,2", 2),
    ],
    ids=["ratio", "angle", "beyond the table"],
)
def test_a_correction_table_scales_the_impedance(tmp_path, first, table, factor):
    network = network_of(tmp_path, trafo=trafo(first=first, control=",0,0,1.1,0.9,1.1,0.9,33,1"), table=table)
    assert network.lines["x_pu"]["T-1-2-T"] == pytest.approx(0.1 * factor)


def test_nothing_passes_a_disconnected_bus(tmp_path):
    branches = "\n".join([branch(1, 2), branch(1, 3), branch(3, 2)])
    network = network_of(tmp_path, bus=THREE_BUSES.format(4), branch=branches, gen=f"{gen(1, 150)}\n{gen(3, 35)}")
    assert list(own_dc_flows(network)) == pytest.approx([150, 0, 0])
    assert list(network.units.index) == ["B1-G1"]


def test_a_system_switching_device_is_a_branch(tmp_path):
    breaker = f"2,3,'@1',0.0001,90{',0' * 11},1"
    network = network_of(tmp_path, 35, bus=THREE_BUSES.format(1), load="3,'1',1,1,1,150", breaker=breaker)
    assert own_dc_flows(network)["L-2-3-@1"] == pytest.approx(150)
    assert network.lines["rating_mw"]["L-2-3-@1"] == 90


def test_records_with_one_id_both_count(tmp_path):
    network = network_of(tmp_path, branch=f"{branch(1, 2)}\n{branch(2, 1)}")
    assert list(own_dc_flows(network)) == pytest.approx([75, -75])
    assert noted(network, WARNING, "same id")


def test_line_shunts_lie_at_their_own_ends(tmp_path):
    network = network_of(tmp_path, load="", gen=f"{gen(1)}\n{gen(2)}", branch=branch(1, 2, shunts="0,-0.5,0,0.2"))
    state = own_ac_state(network)
    assert [state.from_mva[0, 0], state.to_mva[0, 0]] == pytest.approx([50j, -20j], abs=1e-6)


@pytest.mark.parametrize(("units", "powers"), [("0,1", [1, 0]), ("1,0", [0, 1]), (",", None)])
@pytest.mark.parametrize("limit", ["current", "mva"])
def test_a_rating_limits_what_the_first_line_says(tmp_path, units, powers, limit):
    generators = f"{gen(1, 150, volts=1.08)}\n{gen(2, volts=1.08)}"
    network = read(tmp_path, raw(units=units, gen=generators, trafo=trafo()), "grid.raw")
    state = AcFlow(network).solve(*own_injections(network, with_shunts=False))
    powers = np.array(powers or [limit == "current"] * 2)
    assert loading(network, state, limit)[0] == pytest.approx(abs(state.from_mva[0]) / 1.08**powers)


@pytest.mark.parametrize(
    ("record", "sent", "delivered"),
    [(lcc(402.5 * 0.25), 402.5 * 0.25, 100), (lcc(-100), 402.5 * 0.25, 100), (lcc(250, mode=2), 402.5 * 0.25, 100)],
    ids=["rectifier's MW", "inverter's MW", "amperes"],
)
def test_a_two_terminal_line_follows_its_order(tmp_path, record, sent, delivered):
    network = network_of(tmp_path, lcc=record)
    assert network.link_injection_mw == pytest.approx([-sent, delivered])
    assert np.isnan(network.links["max_mw"]).all()
    assert (network.units.filter(like="Lcc", axis=0)["q_mvar"] < -20).all()


@pytest.mark.parametrize(
    ("first", "second", "injected"),
    [("1,2,400", "2,2,-40", [39.8, -40]), ("1,2,400", "2,2,40", [-40.2, 40]), ("2,2,-40", "1,2,400", [-40, 39.8])],
)
def test_a_vsc_line_runs_as_its_ordering_converter_says(tmp_path, first, second, injected):
    network = network_of(tmp_path, vsc=vsc(first, second, smax=(60, 100), loss_kw=100))
    assert network.link_injection_mw == pytest.approx(injected)
    assert list(network.links.iloc[0][["min_mw", "max_mw"]]) == pytest.approx([-59.8, 60])


def test_the_converters_of_a_multi_terminal_line_are_fixed_units(tmp_path):
    converter = "{},2,25,12,0,6,230,0.9,1,1.2,0.8,0.00625,{},1,0,1"
    records = ["'STAR',3,3,2,1,2,0,0", *(converter.format(*own) for own in ((1, 100), (2, 500), (3, -40)))]
    records += ["1,1", "2,2", "3,3", "1,2,'1',1,0.001", "2,3,'1',1,0.001"]
    network = network_of(tmp_path, bus=THREE_BUSES.format(1), multi="\n".join(records))
    assert list(network.units.filter(like="STAR", axis=0)["p_mw"]) == pytest.approx([-100, 60, 40], abs=1e-3)


def test_facts_devices(tmp_path):
    network = network_of(tmp_path, facts="'STATCOM',2,0,1,0,0,1.0,30\n'UPFC',1,2,1,60,0,1.0,0")
    assert network.units["q_max_mvar"]["FactsDevice-STATCOM"] == 30
    assert own_dc_flows(network)["L-1-2-1"] == pytest.approx(90)


def test_an_induction_machine_is_a_load(tmp_path):
    motor = "2,'1',1,1,2,1,1,1,1,1,10,0,2,8,1,1,1,1,1,0.02,0.08,3.0,0.015,0.1,999,999,0"
    bus = network_of(tmp_path, motor=motor).buses.loc["B2"]
    assert bus["load_mw"] == pytest.approx(158)
    assert 10 / 3.08 < bus["load_mvar"] < 5  # its magnetising Mvar, and some for the leakage


def test_a_wind_machine_keeps_its_power_factor(tmp_path):
    wind = gen(2, 40, tail=f"{',0' * 8},3,-0.8")
    network = network_of(tmp_path, gen=f"{gen(1, 110)}\n{wind}")
    assert network.units["q_mvar"]["B2-G1"] == pytest.approx(-30)
    assert network.buses["role"]["B2"] == "pq"


def test_a_substation_keeps_its_switches(tmp_path):
    network = read(tmp_path, with_substation(), "grid.raw")
    assert list(own_dc_flows(network)) == pytest.approx([75, 75])
    assert network.loads["bus"].to_dict() == {"B2-L1": "VL2-Busbar-1"}
    parted = separated(network, [COUPLER])
    assert own_dc_flows(parted)[COUPLER] == pytest.approx(-75, abs=1e-3)
    assert list(own_dc_flows(parted.switched(parted.lines.index != COUPLER))) == pytest.approx([150, 0, 0])


@pytest.mark.parametrize("opened", ["1,2,'1','COUPLER',2,", "2,4,'1','',2,"], ids=["coupler", "bay"])
def test_an_open_switch_of_a_substation_counts(tmp_path, opened):
    network = read(tmp_path, with_substation(SUBSTATION.replace(f"{opened}1", f"{opened}0")), "grid.raw")
    assert list(own_dc_flows(network)) == pytest.approx([150, 0])


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"facts": "'IPFC',1,2,5"}, "MODE 4 to 8"),
        ({"branch": branch(1, 9)}, "L-1-9-1 (bus 9)"),
        ({"branch": branch(1, 2, rate="high")}, "RATE1 is 'high'"),
        ({"vsc": vsc("1,2,400", "1,2,400")}, "TYPE 2"),
        ({"trafo": trafo("4,1,1")}, "CW"),
    ],
)
def test_what_is_not_modelled_or_is_wrong_is_refused_by_name(tmp_path, sections, words):
    assert words in refused(tmp_path, **sections)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (raw().replace(" 33,", " 36,"), "version 36"),
        ("", "states no version"),
        (raw().partition("0 / end of branch")[0], "cut short"),
        (raw(branch="").replace("0, 100.0, 33", "1, 100.0, 33"), "change case"),
    ],
    ids=["newer", "empty", "cut", "change case"],
)
def test_what_is_no_whole_case_is_refused(tmp_path, text, words):
    assert words in refusal(tmp_path, text, "grid.raw")


def test_tables_name_a_branch_from_either_end_and_a_link_by_its_name(tmp_path):
    network = network_of(tmp_path, branch=f"{branch(1, 2)}\n{branch(1, 2, 2)}", lcc=lcc(10))
    tables = {
        "candidates": pd.DataFrame({"time": "2026-07-01T12:00Z", "unit": ["B1-G1", "B2-G1"], "p_mw": [150, 0]}),
        "units": pd.DataFrame({"unit": ["B1-G1", "B2-G1"], "cost_up": 40, "cost_down": 10}),
        "links": pd.DataFrame({"link": ["pole 1"], "cost": 1, "max_mw": 20}),
    }
    study = tcr.build_study(network=network, contingencies=["L-2-1-2"], **tables)
    assert study.contingencies == ("L-1-2-2",)
    # A shift has a sign, so there the other end will not do.
    with pytest.raises(tcr.InputError, match="from another end, as 'L-1-2-2'"):
        tcr.build_study(network=network, shifters=pd.DataFrame({"line": ["L-2-1-2"], "cost": 1}), **tables)
