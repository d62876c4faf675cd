"""Outages on one factorisation, against a flow of each outage's own network."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tcr.model.contingency import Contingency
from tcr.physics.ac import AcFlow
from tcr.physics.ac_outages import AcOutages
from tcr.physics.aftermath import Aftermath
from tcr.physics.bridges import bridges
from tcr.physics.compensation import CompensatedFlow
from tests.io.networks.cases import branch, bus, case, gen, read
from tests.repair.grids import make_network

HOURS = 3


def ring_with_spurs(seed):
    """A ring of eight buses with chords. Bus 8 hangs on one line, bus 9 behind it, and bus 10 on two lines."""
    rng = np.random.default_rng(seed)
    ends = [(n, (n + 1) % 8) for n in range(8)] + [(0, 4), (2, 6), (1, 5), (3, 8), (8, 9), (5, 10), (6, 10)]
    unit_buses = [0, 2, 2, 5, 7, 9]
    network = make_network(ends, unit_buses=unit_buses, participation=[1.0, 2, 0, 1, 3, 1])
    lines = network.lines.assign(
        r_pu=rng.uniform(0.005, 0.02, len(ends)),
        x_pu=rng.uniform(0.04, 0.1, len(ends)),
        b_pu=0.03,
        tap=rng.uniform(0.98, 1.02, len(ends)),
        circuits=np.where(np.arange(len(ends)) == 8, 2, 1),
    )
    role = np.where(np.isin(np.arange(11), unit_buses), "pv", "pq").astype(object)
    role[[0, 9][seed % 2]] = "reference"
    buses = network.buses.assign(role=role, v_set_pu=1.02, shunt_mvar=rng.uniform(0, 5, 11))
    units = network.units.assign(q_min_mvar=[-300, -5, -5, -10, -10, -300], q_max_mvar=[300, 15, 15, 25, 20, 300])
    network = replace(network, lines=lines, buses=buses, units=units)

    load_mw = rng.uniform(10, 50, (HOURS, 11))
    unit_mw = rng.dirichlet(np.full(6, 9), HOURS) * load_mw.sum(axis=1, keepdims=True)
    injection_mw = -load_mw
    np.add.at(injection_mw.T, unit_buses, unit_mw.T)
    shift_deg = np.zeros((HOURS, len(ends)))
    shift_deg[:, 9] = rng.uniform(-3, 3, HOURS)
    return network, injection_mw, unit_mw, 0.35 * load_mw, shift_deg


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("distributed_slack", [False, True])
@pytest.mark.parametrize("reactive_limits", [False, True])
def test_each_outage_equals_the_flow_of_its_own_network(monkeypatch, seed, distributed_slack, reactive_limits):
    network, injection_mw, unit_mw, load_mvar, shift_deg = ring_with_spurs(seed)
    lines, units = tuple(network.lines.index), tuple(network.units.index)
    contingencies = [Contingency(line, (line,)) for line in lines]
    contingencies += [Contingency(unit, units=(unit,)) for unit in units]
    contingencies += [Contingency("bus 10", lines[-2:]), Contingency("many", lines[:2], units[1:3])]
    aftermaths = [Aftermath(network, contingency) for contingency in contingencies]
    after_mw = np.array([each.injections(injection_mw, unit_mw, np.zeros((HOURS, 0))) for each in aftermaths])
    after_mvar = np.array([-load_mvar * each.secured for each in aftermaths])

    alone = []
    solve_alone = CompensatedFlow._alone
    monkeypatch.setattr(CompensatedFlow, "_alone", lambda *given: alone.append(given[1]) or solve_alone(*given))
    flow = AcFlow(network, distributed_slack=distributed_slack, reactive_limits=reactive_limits)
    intact = flow.solve(injection_mw, -load_mvar, shift_deg=shift_deg)
    block = AcOutages(flow, intact, None, load_mvar).solve([each.outage for each in aftermaths], after_mw, after_mvar)

    # Only an outage that takes the reference or its unit needs a network of its own.
    assert len(alone) == 1 + 2 * (seed % 2)
    assert block.converged.all()
    for number, aftermath in enumerate(aftermaths):
        own = flow.on(aftermath.outage.left_of(network)).solve(
            after_mw[number], after_mvar[number], shift_deg=shift_deg
        )
        secured = aftermath.secured
        inside = secured[network.from_index] & secured[network.to_index]
        assert block.from_mva[number] == pytest.approx(own.from_mva * inside, abs=1e-5)
        assert block.to_mva[number] == pytest.approx(own.to_mva * inside, abs=1e-5)
        assert block.injection_mva[number] == pytest.approx(own.injection_mva * secured, abs=1e-5)
        assert block.voltage_pu[number][:, secured] == pytest.approx(own.voltage_pu[:, secured], abs=1e-7)
    if reactive_limits:
        line_outages = block.held[: len(lines)]
        assert (line_outages & ~intact.held).any()
        assert (~line_outages & intact.held).any()


def test_an_outage_near_the_nose_is_found_and_one_beyond_it_is_nan(tmp_path):
    # One lossless line of 0.1 pu delivers at most 500 MW at unity power factor.
    network = read(tmp_path, case(branches=[branch(1, 2), branch(1, 2)]))
    load_mw = np.array([100.0, 499, 501, 1001])
    injection_mw, no_mvar = np.c_[0 * load_mw, -load_mw], np.zeros((4, 2))
    flow = AcFlow(network)
    outage = Aftermath(network, Contingency("one", (network.lines.index[0],))).outage
    solver = AcOutages(flow, flow.solve(injection_mw, no_mvar), None, no_mvar)
    state = solver.solve([outage], injection_mw[None], no_mvar[None])[0]
    assert state.converged.tolist() == [True, True, False, False]
    assert state.voltage_pu[:2, 1] == pytest.approx(np.sqrt(0.5 + np.sqrt(0.25 - (load_mw[:2] / 1000) ** 2)))
    assert np.isnan(state.flow_mw[2:]).all()


def test_a_bus_holds_no_voltage_once_the_units_that_did_so_are_lost(tmp_path):
    network = read(tmp_path, case([bus(1, 3), bus(2, 2)], [gen(1), gen(2), gen(2)]))
    units = network.units.index
    outage = Aftermath(network, Contingency("unit", units=(units[1],))).outage
    assert outage.left_of(network).buses["role"].tolist() == ["reference", "pv"]
    network = replace(network, units=network.units.assign(holds_voltage=pd.Series([True, True, False], units)))
    assert outage.left_of(network).buses["role"].tolist() == ["reference", "pq"]
    outage = Aftermath(network, Contingency("reference", units=(units[0],))).outage
    assert outage.left_of(network).buses["role"].tolist() == ["pq", "pv"]
    assert outage.left_of(network, spare_references=True).buses["role"].tolist() == ["reference", "pv"]


@pytest.mark.parametrize("seed", range(5))
def test_the_bridges_are_the_lines_whose_outage_adds_an_island(seed):
    rng = np.random.default_rng(seed)
    ends = [(n, rng.integers(n)) for n in range(1, 20)] + rng.integers(20, size=(8, 2)).tolist()
    network = make_network(ends, unit_buses=[0]).switched(rng.random(len(ends)) < 0.85)
    without_each = [network.switched(network.live & (np.arange(len(ends)) != line)) for line in range(len(ends))]
    assert bridges(network).tolist() == [len(left.references) > len(network.references) for left in without_each]
