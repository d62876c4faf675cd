"""Switching, named outages, shifters, links and curative moves, against one dense LP that has every row."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tcr.errors import InputError
from tcr.limits import screening
from tcr.limits.models import model
from tcr.model.belief import Belief, HourlyRatings
from tcr.physics import outages
from tests.repair.grids import doubting, feeder, hours, make_network, noise, sample_of, wide
from tests.repair.oracle import oracle
from tests.repair.working import FEATURES, switching, working


def costs(result):
    return result.decisions["cost"].where(result.decisions["status"] != "infeasible")


@pytest.mark.parametrize("features", [*((name,) for name in FEATURES), FEATURES[:4], FEATURES], ids="+".join)
@pytest.mark.parametrize("seed", range(1, 3))
def test_costs_equal_the_dense_lp(seed, features):
    sample = working(seed, features)
    expected = oracle(sample)
    assert np.nansum(expected) > 0
    np.testing.assert_allclose(costs(sample.repair()), expected, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("seed", range(3, 6))
def test_the_ways_of_a_large_grid_give_the_same_costs(seed, monkeypatch):
    monkeypatch.setattr(model, "SMALL_GRID", 0)
    monkeypatch.setattr(outages, "BLOCK_ENTRIES", 40)
    monkeypatch.setattr(screening, "KEPT_FACTOR", 0.2)
    sample = working(seed)
    np.testing.assert_allclose(costs(sample.repair()), oracle(sample), rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_shifters_land_on_taps_and_the_rest_is_optimal_given_them(seed):
    sample = working(seed, ("shifters", "outages"))
    smooth = oracle(sample)
    sample = sample.changed(shifters=sample.case.shifters.assign(step_deg=[0.75, 1.0]))
    result = sample.repair()
    turned = result.actions.pivot(index="time", columns="id", values="value")
    angles = turned.reindex(index=result.decisions["time"], columns=["l1", "l7"]).fillna({"l1": 0.5, "l7": 0.0})
    steps = (angles.to_numpy() - [0.5, 0]) / [0.75, 1]
    assert steps.any()
    np.testing.assert_allclose(steps, steps.round(), atol=1e-9)
    np.testing.assert_allclose(costs(result), oracle(sample, angles.to_numpy()), rtol=1e-6, atol=1e-4)
    np.testing.assert_allclose(costs(result) - result.decisions["tap_gap"], smooth, rtol=1e-6, atol=1e-4)


def parallel(**options):
    return make_network([(0, 1), (0, 1)], unit_buses=[0, 1], rating_mw=50.0, **options)


def test_a_whole_tap_that_clears_a_limit_is_charged_to_it():
    shifter = pd.DataFrame({"line": ["l0"], "min_deg": -4.0, "max_deg": 4.0, "cost": 3.0, "step_deg": 2.0})
    sample = sample_of(parallel(), [[110, 0]], [[0, 110]], shifters=shifter).with_lines(rating_mw=[50.0, 90.0])
    result = sample.repair()
    assert result.actions[["kind", "id", "value", "cost"]].to_numpy().tolist() == [["shift_deg", "l0", 2.0, 6.0]]
    assert result.constraints[["id", "allocated_cost"]].to_numpy().tolist() == [["l0", 6.0]]
    # 5 MW take 0.01 rad across two lines of 0.1 pu.
    assert result.decisions["tap_gap"][0] == pytest.approx(6 - 3 * np.degrees(0.01))


@pytest.mark.parametrize(("curative_mw", "moved_mw", "cured_mw"), [(30.0, 10, 15), (5.0, 20, 5)])
def test_the_short_term_rating_holds_at_once_and_the_cure_moves_least(curative_mw, moved_mw, cured_mw):
    sample = sample_of(parallel(curative_mw=curative_mw), [[90, 0]], [[0, 90]], contingencies=("l0",))
    result = sample.with_lines(short_term_ratio=1.6).repair()
    assert result.setpoints["delta_p_mw"].tolist() == pytest.approx([-moved_mw, moved_mw])
    assert result.actions["contingency"].tolist() == ["l0", "l0"]
    assert result.actions["delta"].tolist() == pytest.approx([-cured_mw, cured_mw])
    assert result.actions["value"].tolist() == pytest.approx([65, 25])


def test_an_interval_that_is_switched_within_is_secured_in_both_states():
    log = switching(("l0", 90, 180))
    result = sample_of(parallel(), [[80, 0]] * 4, [[0, 80]] * 4, switching=log).repair()
    assert wide(result.setpoints, "p_mw")[:, 0] == pytest.approx([80, 50, 50, 80])
    assert result.constraints["topology"].tolist() == [1, 0]


def test_a_line_seen_open_stays_open_until_the_log_next_speaks_of_it():
    sample = sample_of(parallel(), [[80, 0]] * 4, [[0, 80]] * 4, switching=switching(("l0", 120, 180)))
    seen = pd.DataFrame({"line": ["l0"], "time": hours(1, "2026-06-01 10:00"), "in_service": False})
    decisions = sample.repair(replace(Belief.trusting(sample.case.network), seen=seen)).decisions
    assert decisions["cost"].tolist() == pytest.approx([1200, 1200, 1200, 0])
    assert decisions["nominal_cost"].tolist() == pytest.approx([0, 0, 1200, 0])


@pytest.mark.parametrize("balance", ["load", "keep"])
def test_a_part_that_switching_cuts_off_supplies_itself_or_is_infeasible(balance):
    network = make_network([(0, 1), (1, 2)], unit_buses=[0, 2], p_max_mw=[200.0, 30.0])
    sample = sample_of(network, [[60, 0], [80, 0]], [[0, 40, 20], [0, 40, 40]], switching=switching(("l1", 0, 120)))
    result = sample.changed(balance=balance).repair()
    assert result.decisions["status"].tolist() == ["repaired", "infeasible"]
    assert wide(result.setpoints, "p_mw")[0] == pytest.approx([40, 20])
    assert "cuts these buses off from the rest of the grid: b2." in result.warnings[0]


def test_switching_that_closes_a_loop_in_a_feeder_is_refused():
    sample = feeder(0)
    lines = sample.case.network.lines
    lines = pd.concat([lines, lines.iloc[[0]].set_axis(["tie"]).assign(to_bus="b6", in_service=False)])
    sample = sample.changed(network=replace(sample.case.network, lines=lines))
    with pytest.raises(InputError, match="closes a loop"):
        sample.changed(switching=switching(("tie", 0, 60)).assign(in_service=True)).repair()


@pytest.mark.parametrize("physics", ["linear", "ac"])
def test_a_given_supply_voltage_is_used_in_its_own_hours(physics):
    sample = feeder(0, count=2).changed(physics=physics)
    supply = pd.DataFrame({"time": hours(1), "bus": "b0", "voltage_pu": 1.01})
    buses = sample.case.network.buses.assign(v_set_pu=1.01)
    raised = sample.changed(network=replace(sample.case.network, buses=buses))
    expected = [costs(raised.repair())[0], costs(sample.repair())[1]]
    assert costs(sample.changed(supply=supply).repair()).tolist() == pytest.approx(expected, rel=1e-3)


def test_a_line_with_no_rate_a_keeps_its_rate_b_after_an_outage():
    sample = sample_of(parallel(), [[90, 0]], [[0, 90]], contingencies=("l0",))
    result = sample.with_lines(rating_mw=np.inf, emergency_mw=70.0).repair()
    assert result.setpoints["p_mw"].tolist() == pytest.approx([70, 20])


def test_an_emergency_rating_starts_from_the_repaired_loading():
    """Each line carries half of p, and after an outage one carries p, up to 100 - before: so p is 200 / 3."""

    def ratings(times, step_h):
        return HourlyRatings(np.full((len(times), 2), 50.0), emergency=lambda before_mw: ((100 - before_mw) / 50,) * 2)

    sample = sample_of(parallel(), [[90, 0]], [[0, 90]], contingencies=("l0",))
    result = sample.repair(Belief(sample.case.network, ratings))
    assert 0.98 * 200 / 3 < result.setpoints["p_mw"][0] <= 200 / 3


@pytest.mark.parametrize(("seed", "physics"), [(1, "linear"), (2, "linear"), (2, "ac")])
def test_everything_at_once_with_margins_and_ramps_verifies(seed, physics):
    sample = working(seed, count=5).with_units(ramp_mw_per_h=40.0).changed(physics=physics)
    decisions = sample.repair(doubting(sample, reactance=noise(seed, len(sample.case.network.lines), 0.02))).decisions
    assert decisions["model_error_cost"].sum() > 0
