from dataclasses import replace

import pandapower.networks as examples
import pandas as pd
import pytest

from tcr.io.networks.matpower_writer import write_matpower
from tcr.io.networks.pandapower.net import from_pandapower
from tcr.io.networks.read import read_network
from tests.io.networks.cases import branch, bus, case, gen, read
from tests.io.networks.oracles import own_ac_state

CASE = case(
    [bus(10, 3), bus(20, 2, mw=1 / 3, mvar=2, gs=1, bs=-4)],
    [gen(10, high="Inf"), gen(20, 5, volts=1.02)],
    [branch(10, 20, rate=0, rate_b=9, status=0), branch(20, 10, 0.1, 0.01, 0.2, 100, 125, 150, tap=0.97, shift=-3)],
    gencost=["2 0 0 2 20 0", "2 0 0 2 31.5 0"],
    dcline=["10 20 1 8 0 1 2 1 1.02 -5 9 -3 3 -4 4 0.5 0.125", "20 10 1 0 0 0 0 1.02 1 0 9 0 0 0 0 0 0"],
)


def rewritten(network, folder, credit="test"):
    write_matpower(network, folder / "out.m", credit)
    return read_network(folder / "out.m")


def test_a_case_reads_back_exactly_whatever_its_credit(tmp_path):
    network = read(tmp_path, CASE)
    back = rewritten(network, tmp_path, "{\n%{\nmpc.baseMVA = 1;\rsystem('x')")
    for table in ("buses", "lines", "units", "links"):
        pd.testing.assert_frame_equal(getattr(back, table), getattr(network, table), check_exact=True)


def test_a_pv_bus_without_a_unit_keeps_its_voltage(tmp_path):
    network = read(tmp_path, CASE)
    back = rewritten(replace(network, units=network.units[:0], links=network.links[:0]), tmp_path)
    assert list(back.buses.loc["20", ["role", "v_set_pu"]]) == ["pv", 1.02]


def test_named_buses_are_numbered_and_the_power_flow_is_kept(tmp_path):
    network = from_pandapower(examples.example_simple())
    back = rewritten(network, tmp_path)
    assert list(back.buses.index) == ["1", "2", "3", "4", "5"]
    assert own_ac_state(back).voltage == pytest.approx(own_ac_state(network).voltage, abs=1e-8)
