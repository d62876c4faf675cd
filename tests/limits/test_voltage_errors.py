"""Margins for shunts, shifts, held voltages and regulators: the verifier's count, and the plant's own flow."""

from dataclasses import replace

import numpy as np
import pytest

from tcr.model.belief import Belief, ErrorSamples
from tcr.model.regulators import Regulators
from tcr.physics.ac import AcFlow
from tcr.physics.quantities import loading
from tests.repair.grids import make_network, sample_of, wide
from tests.verifier.mixes import SAMPLES, mixed


def with_more_errors(belief, seed):
    network, rng = belief.network, np.random.default_rng(seed)
    n_bus, n_line = len(network.buses), len(network.lines)

    def noise(rows, size):
        return (size * rng.standard_normal((rows, SAMPLES))).astype(np.float32)

    size_mvar = 0.02 * network.units["p_max_mw"].min()
    kind, element, bus = np.array(["tap", "shunt_mvar"]), np.array([1, 3]), np.array([network.to_index[1], 3])
    lowest, highest = np.array([0.99, -3 * size_mvar]), np.array([1.01, 3 * size_mvar])
    samples = replace(
        belief.samples,
        shunt_mvar=noise(n_bus, size_mvar),
        shift_deg=noise(n_line, 0.03),
        supply_pu=noise(n_bus, 0.002) * (network.buses["role"] != "pq").to_numpy(np.float32)[:, None],
        regulators=Regulators(kind, element, bus, lowest, highest, 0.995 + noise(2, 0.003)),
    )
    return replace(belief, samples=samples)


@pytest.mark.parametrize(
    "names",
    [
        "ac current parameters",
        "ac current misfit outages curative",
        "ac current reactive parameters outages links",
        "ac parameters outages",
        "parameters outages",
        "feeder parameters",
        "feeder ac current parameters",
    ],
)
def test_the_verifier_counts_the_same_failing_samples(names):
    sample, belief = mixed(3, names.split() + ["roomy"] * ("outages" in names))
    sample = sample.with_units(participation=sample.case.network.units["p_max_mw"])
    wider = with_more_errors(belief, 0)
    certificates = sample.repair(wider)
    assert certificates.decisions["cost"].sum() > sample.repair(belief).decisions["cost"].sum()


def two_paths(**settings):
    """A line and a transformer in parallel feed 150 MW and 40 Mvar. The unit beside the load is dear."""
    network = make_network([(0, 1)] * 3, unit_buses=[0, 1], r_pu=0.005, x_pu=0.15, rating_mw=45.0, emergency_ratio=1.3)
    sample = sample_of(network, np.array([[150.0, 0.0]]), np.array([[0.0, 150.0]]), physics="ac")
    return replace(sample, loads=sample.loads.assign(q_mvar=[0.0, 40.0])).changed(risk=0.05, **settings)


def worst_loading_on_plant(sample, certificates, voltage_pu):
    """The plant's tap changer on the first line really brings the load's bus to this voltage."""
    network = sample.case.network
    unit_mw = wide(certificates.setpoints, "p_mw")
    injections = unit_mw - [0.0, 150.0], np.array([[0.0, -40.0]])
    taps = np.linspace(0.9, 1.1, 9)
    with_tap = lambda tap: replace(network, lines=network.lines.assign(tap=[tap, 1, 1]))  # noqa: E731
    voltages_pu = [AcFlow(with_tap(tap)).solve(*injections).voltage_pu[0, 1] for tap in taps]
    plant = with_tap(np.interp(voltage_pu, voltages_pu[::-1], taps[::-1]))
    grids = [(plant, 45.0)] + [(plant.switched(np.arange(3) != 2), 45.0 * 1.3)] * len(sample.case.contingencies)
    return max(loading(grid, AcFlow(grid).solve(*injections), "current").max() / limit for grid, limit in grids)


@pytest.mark.parametrize("contingencies", [(), ("l2",)])
def test_a_declared_tap_changer_gets_the_margin_that_its_moves_need(contingencies):
    sample = two_paths(contingencies=contingencies)
    exact = replace(Belief.trusting(sample.case.network), samples=ErrorSamples(SAMPLES))
    assert worst_loading_on_plant(sample, sample.repair(exact), 0.989) > 1.05

    band = {"held_min_pu": 0.98, "held_max_pu": 0.99, "tap_min": 0.9, "tap_max": 1.1}
    sample = sample.with_lines(held_bus=["b1", "", ""], **band)
    certificates = sample.repair(replace(exact, network=sample.case.network))
    assert certificates.decisions["status"].tolist() == ["repaired"]
    # After an outage the errors are carried by the LODF, which here misses a few percent of a large margin.
    assert 0.95 < worst_loading_on_plant(sample, certificates, 0.989) < (1.015 if contingencies else 1.001)


@pytest.mark.parametrize(("most_mvar", "has_margin"), [(200.0, False), (10.0, True)])
def test_a_voltage_that_no_unit_has_the_mvar_to_hold_gets_a_margin(most_mvar, has_margin):
    sample = two_paths(reactive_limits=True).with_units(q_min_mvar=-most_mvar, q_max_mvar=most_mvar)
    network = sample.case.network
    network = replace(network, buses=network.buses.assign(role=["reference", "pv"]))
    sample = replace(sample, case=replace(sample.case, network=network))
    certificates = sample.repair(replace(Belief.trusting(network), samples=ErrorSamples(SAMPLES)))
    assert certificates.decisions["status"].tolist() == ["repaired"]

    injection_mw = wide(certificates.setpoints, "p_mw") - [0.0, 150.0]
    sagged = AcFlow(network, reactive_limits=True).solve(
        injection_mw, np.array([[0.0, -40.0]]), supply_pu=np.array([[0.92, np.nan]])
    )
    assert (loading(network, sagged, "current").max() <= 45.0) == has_margin
