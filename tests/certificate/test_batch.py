from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from tcr.certificate.batch import repair_hours, span_days
from tcr.errors import InputError
from tcr.model.belief import Belief
from tcr.model.certificates import COLUMNS, Certificates
from tcr.model.spans import spans
from tcr.repair import solver
from tests.repair.grids import brute_force, feeder, incidence, make_network, mesh, sample_of, wide


def two_buses(p_mw, load_mw, **options):
    network = make_network([(0, 1)], unit_buses=[0, 1], **({"rating_mw": 50.0} | options))
    return sample_of(network, p_mw, load_mw)


@pytest.fixture(params=[5000, 0], ids=["hours stacked", "hour by hour"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(solver, "LARGEST_STACK", request.param)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("seed", range(8))
def test_costs_equal_the_dense_lp_and_shares_add_up(seed):
    sample = mesh(seed)
    result = sample.repair()
    assert result.decisions["cost"].sum() > 0
    np.testing.assert_allclose(result.decisions["cost"], brute_force(sample), rtol=1e-7, atol=1e-6)
    shared = result.constraints.groupby("time")["allocated_cost"].sum().reindex(result.decisions["time"], fill_value=0)
    np.testing.assert_allclose(shared, result.decisions["cost"])


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("seed", range(3))
def test_shadow_prices_equal_finite_differences(seed):
    sample = mesh(seed)
    result, lines = sample.repair(), sample.case.network.lines
    assert len(result.constraints)
    for line, rows in result.constraints.groupby("id"):
        eased = sample.with_lines(rating_mw=lines["rating_mw"] + 1e-3 * (lines.index == line))
        saving = pd.Series(brute_force(sample) - brute_force(eased), result.decisions["time"]) / 1e-3
        np.testing.assert_allclose(rows["shadow_price"], saving[rows["time"]], rtol=1e-4, atol=1e-4)


def test_a_worked_hour():
    result = two_buses([[80, 0], [40, 0]], [[0, 80], [0, 40]]).repair()
    assert result.decisions["status"].tolist() == ["repaired", "unchanged"]
    assert result.setpoints["p_mw"].tolist() == pytest.approx([50, 30, 40, 0])
    row = result.constraints.iloc[0]
    assert (row["kind"], row["id"], row["evidence"], row["contingency"]) == ("flow", "l0", "unverified", None)
    assert row[["limit", "violation_before", "shadow_price", "allocated_cost"]].tolist() == pytest.approx(
        [50, 30, 40, 1200]
    )
    assert result.decisions["risk"].isna().all()


def test_an_infeasible_hour_gets_the_least_overload_and_the_batch_goes_on():
    result = two_buses([[90, 0], [60, 0]], [[0, 90], [0, 60]], p_max_mw=[200.0, 25.0]).repair()
    assert result.decisions["status"].tolist() == ["infeasible", "repaired"]
    assert result.decisions["risk"][0] == 1
    assert result.setpoints["p_mw"][:2].tolist() == pytest.approx([65, 25], abs=1e-5)
    assert result.setpoints["at_bound"][1] == "max"
    assert result.constraints["overload"].tolist() == pytest.approx([15, 0], abs=1e-5)
    assert result.constraints["conflict_weight"][0] > 0


def test_relief_is_the_overload_that_more_range_would_remove():
    def least_overload(p_max_mw):
        network = make_network(
            [(0, 1), (1, 2), (0, 2)], unit_buses=[0, 1, 2], rating_mw=[99, 99, 30], p_max_mw=p_max_mw
        )
        result = sample_of(network, [[90, 0, 0]], [[0, 0, 90]]).repair()
        return result.constraints["overload"].sum(), result.setpoints["relief"].tolist()

    p_max_mw = np.array([200.0, 10.0, 10.0])
    overload, relief = least_overload(p_max_mw)
    assert relief == pytest.approx([overload - least_overload(p_max_mw + more)[0] for more in np.eye(3)], abs=1e-5)
    assert relief == pytest.approx([0, 1 / 3, 2 / 3])


def test_imbalance_and_broken_bounds_are_repaired_and_charged():
    result = two_buses([[20, 0], [0, 30]], [[0, 25], [0, 30]], p_max_mw=[200.0, 25.0]).repair()
    assert result.decisions["cost"].tolist() == pytest.approx([5 * 30, 5 * 40])
    assert result.constraints["kind"].tolist() == ["balance", "unit_p"]
    assert result.constraints["shadow_price"].tolist() == pytest.approx([30, 40])


def test_keep_holds_the_candidates_total():
    result = two_buses([[83, 0]], [[0, 80]]).changed(balance="keep").repair()
    assert result.setpoints["p_mw"].tolist() == pytest.approx([53, 30])


@pytest.mark.parametrize("balance", ["load", "keep"])
def test_each_island_balances_itself_and_cut_off_load_is_reported(balance):
    network = make_network([(0, 1), (2, 3), (3, 4)], unit_buses=[0, 2])
    sample = sample_of(network, [[30, 20]], [[0, 30, 0, 20, 7]]).with_lines(in_service=[True, True, False])
    result = sample.changed(balance=balance).repair()
    assert result.decisions["status"][0] == "infeasible"
    assert result.setpoints["delta_p_mw"].tolist() == [0, 0]
    assert result.constraints[["kind", "id", "overload"]].to_numpy().tolist() == [["balance", "b4", 7.0]]


def test_a_free_unit_is_not_moved_for_nothing():
    network = make_network([(0, 1)], unit_buses=[0, 1, 0], rating_mw=50.0, cost_up=0.0, cost_down=0.0)
    result = sample_of(network, [[60, 0, 20]], [[0, 80]]).repair()
    assert abs(result.setpoints["delta_p_mw"]).sum() == pytest.approx(60)


def test_a_quarter_hour_costs_a_quarter():
    assert two_buses([[80, 0]], [[0, 80]]).changed(step_h=0.25).repair().decisions["cost"][0] == pytest.approx(300)


@pytest.mark.parametrize("seed", range(3))
def test_feeder_costs_equal_the_dense_lp(seed):
    sample = feeder(seed)
    network, units, result = sample.case.network, sample.case.network.units, sample.repair()
    paths = np.c_[np.zeros(6), np.linalg.inv(incidence(network)[:, 1:].T)]
    rise = [2 * paths.T @ (network.lines[name].to_numpy()[:, None] * paths) / 10 for name in ("r_pu", "x_pu")]
    gradient = np.hstack([part[:, [2, 4, 6]] for part in rise])
    costs = np.r_[units["cost_up"], units["cost_q"]]
    for load_mw, cost in zip(wide(sample.loads, "p_mw", "bus"), result.decisions["cost"], strict=True):
        squared = 1 - rise[0] @ load_mw - rise[1] @ load_mw / 2
        assert cost == pytest.approx(
            linprog(costs, -gradient, squared - 0.95**2, bounds=[(0, 1)] * 3 + [(0, 0.2)] * 3).fun
        )
    assert set(result.constraints["kind"]) == {"voltage"}
    np.testing.assert_allclose(result.constraints["value"], 0.95)


def test_a_voltage_price_is_per_pu():
    sample = feeder(0, count=1)
    network, result = sample.case.network, sample.repair()
    eased = sample.changed(network=replace(network, buses=network.buses.assign(v_min_pu=0.95 - 1e-6))).repair()
    saving = (result.decisions["cost"][0] - eased.decisions["cost"][0]) / 1e-6
    assert result.constraints["shadow_price"].sum() == pytest.approx(saving, rel=1e-4)


def test_cost_splits_between_the_nominal_and_the_calibrated_model():
    sample = mesh(1)
    calibrated = sample.with_lines(x_pu=sample.case.network.lines["x_pu"] * np.linspace(0.7, 1.4, 14))
    decisions = sample.repair(Belief.trusting(calibrated.case.network)).decisions
    np.testing.assert_allclose(decisions["nominal_cost"], brute_force(sample), atol=1e-6)
    np.testing.assert_allclose(decisions["congestion_cost"], brute_force(calibrated), atol=1e-6)


def test_a_long_run_takes_several_days_at_once_and_costs_what_its_days_do():
    sample = mesh(2, count=24 * 49)
    belief = Belief.trusting(sample.case.network)
    assert span_days(sample.case, 49) == 3
    assert span_days(sample.changed(contingencies=("l0",)).case, 49) == 1
    by_day = repair_hours(sample.case, belief, sample.candidates, sample.loads, days_a_span=1)
    pd.testing.assert_frame_equal(sample.repair().decisions, by_day.decisions, atol=1e-6)


def test_days_give_the_same_bits_alone_as_together():
    sample = mesh(2, count=60).with_units(cost_up=30.0, cost_down=10.0)
    whole, belief = sample.repair(), Belief.trusting(sample.case.network)
    days = spans(sample.candidates["time"], "UTC")
    parts = [sample.candidates[sample.candidates["time"].isin(day)] for day in days]
    joined = Certificates.concat(repair_hours(sample.case, belief, part, sample.loads) for part in parts)
    assert len(days) == 4
    for table in COLUMNS:
        pd.testing.assert_frame_equal(getattr(joined, table), getattr(whole, table), check_exact=True)


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("candidates", lambda frame: frame.drop(index=3), "'g3' has no p_mw"),
        ("candidates", lambda frame: pd.concat([frame, frame[:1]]), "'g0' stands more than once"),
        ("candidates", lambda frame: frame.assign(p_max_mw=-1.0), "p_min_mw 0 above p_max_mw -1"),
        ("candidates", lambda frame: frame.assign(p_mw=np.inf), "'g0' has an infinite p_mw"),
        ("loads", lambda frame: frame.assign(p_mw=frame["p_mw"].mask(frame.index == 10)), "'b1' has no p_mw"),
        ("loads", lambda frame: frame.replace("b2", "elsewhere"), "'elsewhere' is not in the network"),
    ],
)
def test_a_hole_in_the_tables_never_reaches_the_solver(table, change, message):
    sample = mesh(0)
    with pytest.raises(InputError, match=message):
        replace(sample, **{table: change(getattr(sample, table))}).repair()


def test_a_feeder_line_that_its_mvar_take_past_its_rating_is_named():
    network = make_network([(0, 1), (1, 2)], unit_buses=[2], x_pu=0.001, rating_mw=[5.0, 4.0])
    result = sample_of(network, [[0]], [[0, 0, 3]], [[0, 0, 4]], model="lindistflow").repair()
    assert "up to 125% of their rating: l1." in result.warnings[0]
