"""Sampled errors of an AC flow, against a flow of each sample's own network."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from tcr.model.belief import ErrorSamples
from tcr.model.regulators import Droop, Regulators
from tcr.physics.ac import AcFlow
from tcr.physics.quantities import loading
from tcr.physics.sampled import SampledFlow, causes_of
from tcr.physics.slopes import AcSlopes
from tests.physics.test_ac_outages import ring_with_spurs
from tests.repair.grids import make_network

COUNT = 6


def sampled_flow(network, injection_mw, injection_mvar, samples):
    flow = AcFlow(network)
    state = flow.solve(injection_mw, injection_mvar)
    none_given = np.zeros(len(network.buses), bool)
    return state, SampledFlow(AcSlopes(flow, state, 0), causes_of(samples), samples.regulators, COUNT, none_given)


def true_network(network, samples, number):
    lines, buses = network.lines.copy(), network.buses.copy()
    for column, errors in samples.parameters.items():
        lines[column] *= 1 + errors[:, number]
    for table, column, errors in (
        (lines, "shift_deg", samples.shift_deg),
        (buses, "shunt_mvar", samples.shunt_mvar),
        (buses, "v_set_pu", samples.supply_pu),
    ):
        table[column] += 0.0 if errors is None else errors[:, number]
    return replace(network, lines=lines, buses=buses)


@pytest.mark.parametrize("limit", ["current", "mva"])
def test_every_cause_reaches_the_loading(limit):
    network, injection_mw, _, load_mvar, _ = ring_with_spurs(0)
    rng = np.random.default_rng(0)
    by_line, by_bus = (len(network.lines), COUNT), (len(network.buses), COUNT)
    samples = ErrorSamples(
        COUNT,
        {name: rng.normal(0, size, by_line) for name, size in (("x_pu", 0.01), ("r_pu", 0.05), ("tap", 0.001))},
        supply_pu=rng.normal(0, 0.001, by_bus),
        shunt_mvar=rng.normal(0, 2, by_bus),
        shift_deg=rng.normal(0, 0.05, by_line),
    )
    given = injection_mw[:1], -load_mvar[:1]
    state, sampled = sampled_flow(network, *given, samples)
    errors = sampled.loading_errors(limit, np.arange(by_line[0]))
    for number in range(COUNT):
        true = loading(network, AcFlow(true_network(network, samples, number)).solve(*given), limit)[0]
        expected = true - loading(network, state, limit)[0]
        assert errors[:, number] == pytest.approx(expected, abs=0.05 * abs(expected).max())

    lines = np.arange(by_line[0])
    mva = np.maximum(abs(state.from_mva[0]), abs(state.to_mva[0]))
    bound = sampled.largest_loading_error(lines, mva, sampled.largest.power_mva)
    assert (abs(errors).max(axis=1) <= bound).all()
    assert np.median(bound / abs(errors).max(axis=1)) < 4
    assert (sampled.largest.voltage_pu + 1e-7 >= abs(sampled.errors("voltage_pu", np.arange(by_bus[0]))).T).all()


def three_lines(load_mvar, **columns):
    network = make_network([(0, 1)] * 3, unit_buses=[0], r_pu=0.0, x_pu=0.1)
    return replace(network, lines=network.lines.assign(**columns)), np.array([[0, -60.0]]), np.array([[0, -load_mvar]])


def test_mvar_of_either_sign_raise_the_mva_of_a_line_that_carries_none():
    network, *given = three_lines(0.0)
    shunt_mvar = np.array([np.zeros(COUNT), np.resize([30.0, -30.0], COUNT)])
    _, sampled = sampled_flow(network, *given, ErrorSamples(COUNT, shunt_mvar=shunt_mvar))
    assert sampled.loading_errors("mva", np.arange(1))[0] == pytest.approx(np.hypot(20, 10) - 20, abs=0.25)


def test_after_an_outage_a_line_takes_its_share_of_the_lost_lines_errors():
    network, *given = three_lines(30.0)
    samples = ErrorSamples(COUNT, shunt_mvar=np.array([np.zeros(COUNT), np.linspace(-10, 10, COUNT)]))
    _, sampled = sampled_flow(network, *given, samples)
    lodf = sp.csr_array([[0, 0, 0.5]])
    errors = sampled.loading_errors_after("current", np.array([0]), lodf, np.array([30.0]))[0]

    def current_after(grid):
        left = grid.switched(np.array([True, True, False]))
        return loading(left, AcFlow(left).solve(*given), "current")[0, 0]

    expected = [current_after(true_network(network, samples, number)) for number in range(COUNT)]
    assert errors == pytest.approx(np.array(expected) - current_after(network), rel=0.06)


def taps(voltage_pu, lowest, deadband_pu=0.0):
    kind, element, bus = np.array(["tap"] * 3), np.arange(3), np.ones(3, int)
    voltage_pu = np.tile(voltage_pu, (3, 1))
    return ErrorSamples(
        COUNT, regulators=Regulators(kind, element, bus, lowest, np.full(3, 1.1), voltage_pu, deadband_pu)
    )


def test_transformers_in_parallel_move_together_and_make_up_for_one_at_its_end():
    network, *given = three_lines(30.0)
    wanted_pu = np.linspace(0.97, 1.01, COUNT)
    state, sampled = sampled_flow(network, *given, taps(wanted_pu, np.full(3, 0.9)))
    assert sampled.regulator_moves == pytest.approx(np.tile(state.voltage_pu[0, 1] - wanted_pu, (3, 1)), abs=1e-3)

    state, sampled = sampled_flow(network, *given, taps(wanted_pu, np.array([0.9, 0.9, 1.0])))
    assert sampled.regulator_moves[2, -1] == 0
    reached_pu = state.voltage_pu[0, 1] + sampled.errors("voltage_pu", np.array([1]))[0]
    assert sampled.largest.voltage_pu[1] == pytest.approx(abs(wanted_pu - state.voltage_pu[0, 1]).max(), abs=1e-5)
    assert reached_pu == pytest.approx(wanted_pu, abs=1e-5)


def test_a_regulator_with_a_droop_lets_that_share_of_a_swing_through_but_no_more_than_it_has_seen():
    network, *given = three_lines(30.0)
    state, _ = sampled_flow(network, *given, ErrorSamples(COUNT))
    samples = taps(np.ones(COUNT), np.full(3, 0.9))
    # With the taps at their usual 1.01, the voltage would be about 0.01 pu lower than it is.
    idle_pu = AcFlow(replace(network, lines=network.lines.assign(tap=1.01))).solve(*given).voltage_pu[0, 1]
    for middle_pu, rise_pu in ((idle_pu - 0.008, 0.004), (idle_pu + 0.03, -0.005)):
        droop = Droop(*(np.full(3, each) for each in (0.5, 1.01, middle_pu - 0.01, middle_pu + 0.01)))
        _, sampled = sampled_flow(
            network, *given, replace(samples, regulators=replace(samples.regulators, droop=droop))
        )
        reached_pu = state.voltage_pu[0, 1] + sampled.errors("voltage_pu", np.array([1]))[0]
        assert reached_pu == pytest.approx(1 + rise_pu, abs=2e-4)


def test_a_regulator_stays_within_its_dead_band_and_beside_a_generator():
    network, *given = three_lines(30.0)
    _, sampled = sampled_flow(network, *given, taps(np.ones(COUNT), np.full(3, 0.9), deadband_pu=0.05))
    assert not sampled.regulator_moves.any()
    held = replace(network, buses=network.buses.assign(role=["reference", "pv"]))
    _, sampled = sampled_flow(held, *given, taps(np.full(COUNT, 1.05), np.full(3, 0.9)))
    assert not sampled.regulator_moves.any()
