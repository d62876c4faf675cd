"""Each check must be able to fail: every test forges a sound certificate in one way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tcr.model.belief import Belief, ErrorSamples
from tests.repair.grids import make_network, mesh, sample_of


@pytest.fixture(scope="module")
def sample():
    return mesh(0).with_units(ramp_mw_per_h=15.0).changed(contingencies=("l0", "l3"))


@pytest.fixture(scope="module")
def certificates(sample):
    return sample.repair()


@pytest.mark.parametrize(
    ("table", "where", "column", "change", "message"),
    [
        ("setpoints", "unit == 'g4'", "p_mw", 0.5, "unit g4: its setpoint is not the candidate plus"),
        ("setpoints", "unit == 'g4'", "p_mw", 0.5, "generation does not meet its target"),
        ("setpoints", "unit == 'g4'", "p_mw", 400, "unit g4: its setpoint is outside its bounds"),
        ("setpoints", "unit == 'g4'", "p_mw", 100, "unit g4: it moves faster than its ramp"),
        ("setpoints", "unit == 'g4'", "p_mw", 100, "the limit is broken"),
        ("setpoints", "unit == 'g4'", "p_mw", np.nan, "'g4' has no p_mw"),
        ("setpoints", "unit == 'g4'", "q_mvar", 1, "unit g4: its Mvar are not"),
        ("setpoints", "cost > 0", "cost", 1, "its cost is not its move times its price"),
        ("decisions", "cost > 0", "cost", 1, "not the sum of the moves"),
        ("decisions", "cost > 0", "congestion_cost", 1, "do not add up"),
        ("constraints", "kind == 'flow'", "allocated_cost", 1, "allocated_cost does not add up"),
        ("constraints", "kind == 'flow'", "limit", 1, "its limit is not the calibrated"),
        ("constraints", "kind == 'flow'", "value", 1, "not what the setpoints cause"),
        ("constraints", "kind == 'flow'", "margin", 1, "its margin is not the room left"),
        ("constraints", "kind == 'flow'", "shadow_price", 20, "duality gap"),
        ("constraints", "kind == 'flow'", "shadow_price", -1e6, "its price is negative"),
        ("constraints", "kind == 'ramp'", "value", 1, "not the ramp between the setpoints"),
        ("constraints", "kind == 'ramp'", "shadow_price", 5, "two different prices"),
        ("balances", "price != 0", "price", 30, "duality gap"),
    ],
)
def test_a_changed_value_is_found_and_placed(sample, certificates, table, where, column, change, message):
    forged = getattr(certificates, table).copy()
    row = forged.query(where).index[-1]
    forged.loc[row, column] += change
    faults = sample.faults(replace(certificates, **{table: forged}))
    assert any(message in fault and str(forged["time"][row]) in fault for fault in faults), faults


def test_a_safe_but_dearer_repair_has_a_duality_gap():
    sample = mesh(1)
    dearer = sample.with_units(cost_up=sample.case.network.units["cost_up"].to_numpy()[::-1]).repair()
    assert any("duality gap" in fault for fault in sample.faults(dearer))


def test_an_overload_cannot_be_passed_off_as_safe_nor_as_unavoidable():
    network = make_network([(0, 1)], unit_buses=[0, 1], rating_mw=50.0, p_max_mw=[200.0, 25.0])
    sample = sample_of(network, [[90, 0]], [[0, 90]])
    infeasible = sample.repair()
    faults = sample.faults(replace(infeasible, decisions=infeasible.decisions.assign(status="repaired")))
    assert any("flow limit l0: the limit is broken" in fault for fault in faults)
    assert any("do not prove" in fault for fault in sample.with_units(p_max_mw=200.0).faults(infeasible))


def test_a_risk_that_the_samples_do_not_support_is_found():
    sample = mesh(0)
    errors = 0.05 * np.random.default_rng(0).standard_normal((14, 1000), np.float32)
    belief = replace(Belief.trusting(sample.case.network), samples=ErrorSamples(1000, {"x_pu": errors}))
    bare = sample.repair()
    faults = sample.faults(replace(bare, decisions=bare.decisions.assign(risk=0.01)), belief)
    assert any("than the stated risk" in fault for fault in faults)


@pytest.mark.parametrize("kept", [slice(0, 0), slice(0, 5), slice(3, 8)])
def test_each_hour_without_a_certificate_is_named(sample, certificates, kept):
    times = list(certificates.decisions["time"])
    edges = [*times, times[-1] + pd.Timedelta(hours=1)]
    faults = sample.faults(certificates.between(edges[kept.start], edges[kept.stop]))
    lacking = [time for time in times if time not in times[kept]]
    assert faults == [f"{time}, decisions: this hour has a candidate, but no certificate" for time in lacking]


def test_a_curative_unit_with_no_price_is_never_moved():
    is_first = np.arange(9) == 0
    sample = mesh(0, 2).changed(contingencies=("l0", "l3")).with_lines(short_term_ratio=2.0)
    priced = sample.with_units(curative_mw=np.where(np.arange(9) < 5, 20.0, 0.0))
    with_curative_moves = priced.repair()
    assert with_curative_moves.actions["contingency"].notna().any()
    faults = priced.with_units(priced=False).faults(with_curative_moves)
    assert any("its move is beyond its curative_mw" in fault for fault in faults)

    # With no other curative unit, the limit after an outage is the emergency rating, and not the short-term one.
    unpriced = sample.with_units(curative_mw=20.0 * is_first, priced=~is_first).repair()
    assert unpriced.constraints["contingency"].notna().any()
    assert not unpriced.constraints["after_moves"].any()
