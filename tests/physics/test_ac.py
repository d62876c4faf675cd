"""The AC flow's ends, angles, supply and reactive limits against pandapower, and its slopes against differences."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest

from tcr.io.networks.pandapower.net import from_pandapower
from tcr.physics.ac import AcFlow
from tcr.physics.lindistflow import FeederFlow
from tcr.physics.quantities import QUANTITIES, loading
from tcr.physics.slack import Headroom
from tcr.physics.slopes import AcSlopes
from tests.io.networks.cases import branch, bus, case, gen, read
from tests.io.networks.oracles import own_injections
from tests.physics.test_flows import random_grid

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def ends(net, line_column, trafo_column):
    return np.r_[net.res_line[line_column], net.res_trafo[trafo_column]]


@pytest.mark.parametrize("reactive_limits", [False, True])
def test_both_ends_match_pandapower_at_other_angles_and_supply_voltages(reactive_limits):
    net = examples.case118()
    network = from_pandapower(net)
    mw, mvar = own_injections(network, with_shunts=False)
    turns_deg, supplies_pu = [0, 6, -4], [np.nan, 1.01, 1.05]
    shift_deg = np.tile(network.lines["shift_deg"].to_numpy(float), (3, 1))
    shift_deg[:, len(net.line)] += turns_deg
    supply_pu = np.full((3, len(network.buses)), np.nan)
    supply_pu[:, network.references[0]] = supplies_pu
    state = AcFlow(network, reactive_limits=reactive_limits).solve(
        mw.repeat(3, 0),
        mvar.repeat(3, 0),
        shift_deg=shift_deg,
        supply_pu=supply_pu,
        load_mvar=network.buses["load_mvar"].to_numpy(),
    )
    assert (state.held != AcFlow(network).held).any() == reactive_limits

    for hour in range(3):
        net.trafo.loc[0, "shift_degree"] = turns_deg[hour]
        if hour:
            net.ext_grid["vm_pu"] = supplies_pu[hour]
        pp.runpp(net, numba=False, enforce_q_lims=reactive_limits)
        from_mva = ends(net, "p_from_mw", "p_hv_mw") + 1j * ends(net, "q_from_mvar", "q_hv_mvar")
        to_mva = ends(net, "p_to_mw", "p_lv_mw") + 1j * ends(net, "q_to_mvar", "q_lv_mvar")
        assert state.from_mva[hour] == pytest.approx(from_mva, abs=1e-4)
        assert state.to_mva[hour] == pytest.approx(to_mva, abs=1e-4)
        assert state.voltage_pu[hour] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
        current_mva = net.res_line.i_ka * np.sqrt(3) * net.bus.vn_kv[net.line.from_bus].to_numpy()
        assert loading(network, state, "current")[hour, : len(net.line)] == pytest.approx(
            current_mva.to_numpy(), abs=1e-4
        )


def test_a_distributed_slack_matches_pandapower():
    net = examples.case39()
    net.gen["slack_weight"] = np.linspace(0, 1, len(net.gen))
    net.ext_grid["slack_weight"] = 0.0
    network = from_pandapower(net)
    mw, mvar = own_injections(network, with_shunts=False)
    mw[0, network.references] = -net.load.p_mw[net.load.bus == net.ext_grid.bus[0]].sum()
    state = AcFlow(network, distributed_slack=True).solve(mw, mvar)
    pp.runpp(net, numba=False, lightsim2grid=False, distributed_slack=True)
    assert abs(net.res_gen.p_mw - net.gen.p_mw).sum() > 500
    assert state.flow_mw[0] == pytest.approx(ends(net, "p_from_mw", "p_hv_mw"), abs=1e-4)
    assert state.voltage_pu[0] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)


def two_units(tmp_path, q_max_mvar):
    """A load between the reference at 1 pu and a unit at 1.05 pu, on lossless lines of 0.1 pu."""
    buses = [bus(1, 3), bus(2), bus(3, 2)]
    network = read(tmp_path, case(buses, [gen(1), gen(3, volts=1.05)], [branch(1, 2), branch(2, 3)]))
    return replace(network, units=network.units.assign(q_min_mvar=-5.0, q_max_mvar=q_max_mvar))


def test_a_bus_takes_its_voltage_up_again_once_its_limit_no_longer_binds(tmp_path):
    # At their setpoints the far unit gives 26 Mvar and the reference absorbs 25, so both pass a limit at first.
    network, nothing = two_units(tmp_path, [100.0, 3.0]), np.zeros((1, 3))
    state = AcFlow(network, reactive_limits=True).solve(nothing, nothing)
    assert state.held[0].tolist() == [True, False, False]
    assert state.injection_mva[0, 2].imag == pytest.approx(3)

    buses = [bus(1, 3), bus(2, 2), bus(3, 2)]
    network = read(tmp_path, case(buses, [gen(1), gen(2), gen(3, volts=1.05)], [branch(1, 2), branch(2, 3)]))
    network = replace(network, units=network.units.assign(q_min_mvar=[-999, -5, -999], q_max_mvar=[999, 999, 3]))
    state = AcFlow(network, reactive_limits=True).solve(nothing, nothing)
    assert state.voltage_pu[0, 1] == pytest.approx(1)
    stuck = AcFlow(network, reactive_limits=True, early_rules=True).solve(nothing, nothing)
    assert stuck.injection_mva[0, 1].imag == pytest.approx(-5)


def test_the_references_unit_has_its_reactive_limit_too(tmp_path):
    network, nothing = two_units(tmp_path, 100.0), np.zeros((1, 3))
    state = AcFlow(network, reactive_limits=True).solve(nothing, nothing)
    assert state.injection_mva[0, 0].imag == pytest.approx(-5)
    assert state.voltage_pu[0, 2] == pytest.approx(1.05)
    early = AcFlow(network, reactive_limits=True, early_rules=True).solve(nothing, nothing)
    assert early.injection_mva[0, 0].imag == pytest.approx(-25)


def test_each_end_is_loaded_against_its_own_limit(tmp_path):
    network = read(tmp_path, case(branches=[branch(1, 2, r=0.05)]))
    state = AcFlow(network).solve(np.array([[0, -100.0]]), np.zeros((1, 2)))
    assert loading(network, state, "mva")[0, 0] > loading(network, state, "mw")[0, 0] > 105
    strong_from_end = replace(network, lines=network.lines.assign(from_end_ratio=2.0))
    assert loading(strong_from_end, state, "mva")[0, 0] == pytest.approx(100)
    assert loading(strong_from_end, state, "current")[0, 0] == pytest.approx(100 / state.voltage_pu[0, 1])


def test_a_dead_island_carries_nothing_and_spares_the_rest(tmp_path):
    # Were the island alive, this capacitor would resonate with its line.
    buses = [bus(1, 3), bus(2, mw=100), bus(3, mw=5), bus(4, bs=1000), bus(5)]
    network = read(tmp_path, case(buses, [gen(1)], [branch(1, 2), branch(2, 3), branch(3, 4, b=0.1), branch(2, 5)]))
    network = network.switched(np.array([True, False, True, False]))
    state = AcFlow(network, reactive_limits=True).solve(np.array([[0, -100.0, 0, 0, 0]]), np.zeros((1, 5)))
    assert state.flow_mw[0, 0] == pytest.approx(100)
    assert loading(network, state, "current")[0, 1:] == pytest.approx(0)


@pytest.fixture(params=["reference", "distributed", "at a bound"])
def solved(tmp_path, request):
    """Two islands with charging, uneven ends, turned shifters, one PV bus that holds and one at its limit."""
    network, mw, mvar = random_grid(tmp_path, 1, meshed=True)
    rng, count = np.random.default_rng(0), len(network.lines)
    lines = network.lines.assign(b_pu=0.03, g_pu=0.002, to_end_ratio=rng.uniform(0.9, 1.1, count))
    buses = network.buses.copy()
    buses.loc[["2", "6"], "role"] = "pv"
    units = network.units.assign(bus=["2", "6"], q_min_mvar=[-999, -1], q_max_mvar=[999, 1])
    units = units.assign(participation=np.nan if request.param == "reference" else [1.0, 3.0])
    network = replace(network, lines=lines, buses=buses, units=units)
    given = {
        "injection_mw": 10 * mw[:1],
        "injection_mvar": 3 * mvar[:1],
        "shift_deg": rng.uniform(-1, 1, (1, count)),
        "supply_pu": buses["v_set_pu"].to_numpy(float)[None],
    }
    if request.param == "at a bound":
        network = replace(network, units=pd.concat([units, units.assign(bus=["3", "5"]).add_suffix("b", axis=0)]))
        room_mw = np.array([[np.inf, np.inf, 0.01, 0.01]])
        given["headroom"] = Headroom(room_mw, room_mw)
    return network, given


CHECKED = ["mw", *QUANTITIES, *(QUANTITIES[name].at("to") for name in ("flow_mw", "flow_mvar", "mva", "current"))]


def values(network, given):
    state = AcFlow(network, reactive_limits=True, distributed_slack=True).solve(**given)
    limits = {name: loading(network, state, name)[0] for name in ("mw", "mva", "current")}
    return [limits[q] if q in limits else QUANTITIES.get(q, q).value(network, state)[0] for q in CHECKED]


@pytest.mark.parametrize(
    "cause", ["x_pu", "r_pu", "b_pu", "tap", "shift_deg", "injection_mw", "injection_mvar", "supply_pu", "shunt_mvar"]
)
def test_slopes_equal_finite_differences(solved, cause):
    network, given = solved
    flow = AcFlow(network, reactive_limits=True, distributed_slack=True)
    state = flow.solve(**given)
    assert state.held[0, [1, 5]].tolist() == [True, False]
    slopes = AcSlopes(flow, state, 0)
    count = given[cause].shape[1] if cause in given else len(network.lines)
    count = len(network.buses) if cause == "shunt_mvar" else count
    step = np.random.default_rng(1).normal(size=count) * (1e-2 if cause.endswith(("mw", "mvar")) else 1e-5)

    def moved(by):
        if cause in given:
            return values(network, given | {cause: given[cause] + by})
        if cause == "shunt_mvar":
            return values(replace(network, buses=network.buses.assign(shunt_mvar=network.buses[cause] + by)), given)
        return values(replace(network, lines=network.lines.assign(**{cause: network.lines[cause] * (1 + by)})), given)

    for quantity, above, below in zip(CHECKED, moved(step), moved(-step), strict=True):
        positions = np.arange(len(above))[::-1]
        if "injection" in cause:
            rows = slopes.by_injection(quantity, positions)[cause == "injection_mvar"]
        elif cause == "shunt_mvar":
            rows = slopes.by_shunt(quantity, positions)
        elif cause == "supply_pu":
            rows = slopes.by_supply(quantity, positions)
        else:
            rows = slopes.by_parameter(quantity, positions, cause, relative=cause != "shift_deg")
        expected = (above - below)[positions] / 2
        assert rows @ step == pytest.approx(
            expected, abs=1e-3 * abs(expected).max() + 2e-7 * (quantity != "voltage_pu")
        )


def test_a_feeder_follows_its_supply_voltage(tmp_path):
    network, mw, mvar = random_grid(tmp_path, 0, meshed=False)
    feeder, supply_pu = FeederFlow(network), np.full(mw.shape, np.nan)
    supply_pu[:, 3] = [0.97, 1.0, np.nan, 1.05]
    state = AcFlow(network, hold_voltages=False).solve(mw / 10, mvar / 10, supply_pu=supply_pu)
    squared = feeder.squared_voltages(mw / 10, mvar / 10, supply_pu)
    assert np.sqrt(squared) == pytest.approx(state.voltage_pu, abs=5e-4)
    change = (squared - feeder.squared_voltages(mw / 10, mvar / 10))[0]
    assert feeder.supply_rows(np.arange(12))[:, 3] * (0.97**2 - 1.03**2) == pytest.approx(change)


def test_limits_that_leave_no_steady_state_give_no_flow_and_never_a_wrong_one():
    network = from_pandapower(examples.case39())
    mw = own_injections(network, with_shunts=False)[0]
    level = np.linspace(0.5, 0.9, 41)[:, None]
    load_mvar = level * network.buses["load_mvar"].to_numpy()
    state = AcFlow(network, reactive_limits=True).solve(level * mw, -load_mvar)
    assert AcFlow(network).solve(level * mw, -load_mvar).converged.all()
    assert state.converged[-10:].all()
    assert not state.converged.all()
    above_setpoint_pu = state.voltage_pu - network.buses["v_set_pu"].to_numpy(float)
    assert not (state.at_limit * above_setpoint_pu > 1e-6).any()
