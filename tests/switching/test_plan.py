"""The plan against brute force: every allowed set in every hour, each by one dense LP on its own PTDF."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from tcr.certificate.batch import repair_hours
from tcr.model.schedule import last_orders
from tcr.switching import search
from tests.repair.grids import make_network, mesh, sample_of, wide
from tests.repair.working import switching
from tests.verifier.mixes import mix

PRICE = 15.0


def with_switches(sample, lines, price=PRICE, most=2):
    return sample.changed(switches=pd.DataFrame({"line": lines, "cost": price}), max_switched=most)


def switched(result):
    rows = result.actions[result.actions["kind"] == "in_service"]
    return [sorted(rows["id"][rows["time"] == time]) for time in result.decisions["time"]]


def hour_costs(sample, live):
    """Infinite where the lines in service, or any outage on them, leave the grid split or the hour infeasible."""
    network = sample.case.network
    lines, units = network.lines, network.units
    incidence = network.switched(np.ones(len(lines), bool)).incidence.toarray()
    at_bus = np.eye(len(network.buses))[network.unit_index]
    p_mw = wide(sample.candidates, "p_mw")
    injection_mw = p_mw @ at_bus - wide(sample.loads, "p_mw", "bus")
    slopes, rooms = [], []
    for lost in (None, *sample.case.contingencies):
        closed = live & (lines.index != lost)
        weighted = (closed / lines["x_pu"].to_numpy())[:, None] * incidence
        if connected_components(incidence.T @ weighted)[0] > 1:
            return np.full(len(p_mw), np.inf)
        ptdf = weighted @ np.linalg.pinv(incidence.T @ weighted)
        limit_mw = (lines["rating_mw"] * (1 if lost is None else lines["emergency_ratio"])).to_numpy()
        slopes += [ptdf @ at_bus.T, -ptdf @ at_bus.T]
        rooms += [limit_mw - injection_mw @ ptdf.T, limit_mw + injection_mw @ ptdf.T]
    slope, costs = np.vstack(slopes), []
    for own_mw, room in zip(p_mw, np.hstack(rooms), strict=True):
        bounds = [(0, width) for width in (*(units["p_max_mw"] - own_mw), *(own_mw - units["p_min_mw"]))]
        balance = np.repeat([[1, -1]], len(units), axis=1)
        best = linprog([*units["cost_up"], *units["cost_down"]], np.c_[slope, -slope], room, balance, 0, bounds)
        costs.append(np.inf if best.status else best.fun)
    return np.array(costs)


def least_cost(sample):
    case = sample.case
    ids, live = case.network.lines.index, case.network.live
    sets = [
        {*each} for size in range(case.settings.max_switched + 1) for each in combinations(case.switches["line"], size)
    ]
    costs = np.array([hour_costs(sample, live ^ ids.isin(each)) for each in sets])
    between = PRICE * np.array([[len(one ^ other) for other in sets] for one in sets])
    total = np.where(np.arange(len(sets)) == 0, 0.0, np.inf)
    for cost in costs.T:
        total = (total[:, None] + between).min(axis=0) + cost
    return total.min()


def meshed(seed):
    """Two of its switches are open as scheduled, and one is a contingency too."""
    sample = mesh(seed, 3, buses=9)
    lines = sample.case.network.lines
    spare = lines.iloc[:2].set_axis(["a", "b"]).assign(from_bus=["b1", "b3"], to_bus=["b5", "b7"], in_service=False)
    network = replace(sample.case.network, lines=pd.concat([lines, spare]).assign(emergency_ratio=1.6))
    sample = sample.changed(network=network, contingencies=("l1", "a"))
    return with_switches(sample, ["l1", "l4", *lines.index[-2:], "a", "b"])


@pytest.mark.parametrize("seed", [1, 3])
def test_the_plan_is_the_cheapest_of_all(seed):
    sample = meshed(seed)
    decisions = sample.repair().decisions
    assert decisions["cost"].sum() == pytest.approx(least_cost(sample), rel=1e-6)
    assert decisions["switching_gap"].sum() == pytest.approx(0, abs=1e-3)


def test_a_search_among_neighbours_states_no_bound(monkeypatch):
    monkeypatch.setattr(search, "MOST_SETS", 1)
    sample = meshed(1)
    decisions = sample.repair().decisions
    assert decisions["cost"].sum() == pytest.approx(least_cost(sample), rel=1e-6)
    assert decisions["switching_gap"].isna().all()


def triangle(load_mw, price=PRICE, **units):
    """Two thirds of what b0 sends to b1 take l0, which bears 40 MW. The way round bears 200."""
    network = make_network([(0, 1), (0, 2), (2, 1)], unit_buses=[0, 1], rating_mw=[40.0, 200.0, 200.0], **units)
    load_mw = np.array(load_mw, float)[:, None]
    return with_switches(sample_of(network, load_mw * [1, 0], load_mw * [0, 1, 0]), ["l0"], price)


def test_an_opening_replaces_the_redispatch_and_states_what_it_saved():
    result = triangle([30, 90, 90, 30]).repair()
    assert switched(result) == [[], ["l0"], ["l0"], ["l0"]]
    assert result.actions[["value", "delta", "cost"]].to_numpy().tolist() == [[0, -1, PRICE], [0, -1, 0], [0, -1, 0]]
    assert list(result.decisions["cost"]) == [0, PRICE, 0, 0]
    assert list(result.decisions["status"]) == ["unchanged", "repaired", "repaired", "repaired"]
    assert list(result.decisions["switching_saving"]) == pytest.approx([0, 1200 - PRICE, 1200, 0])


@pytest.mark.parametrize(("price", "plan"), [(2000.0, ["l0"]), (2500.0, [])])
def test_an_operation_must_pay_over_the_day(price, plan):
    assert switched(triangle([90, 30, 90], price).repair()) == [plan] * 3


def test_none_is_switched_where_none_may_be():
    assert switched(triangle([90]).changed(max_switched=0).repair()) == [[]]


def test_switching_makes_an_infeasible_hour_feasible_at_any_price():
    decision = triangle([60.001], price=1e9, p_max_mw=[200.0, 0.0]).repair().decisions.iloc[0]
    assert (decision["status"], decision["cost"]) == ("repaired", 1e9)
    assert np.isnan(decision["switching_saving"])


def test_no_contingency_cuts_off_what_it_did_not_before():
    sample = triangle([90]).with_lines(emergency_ratio=10.0).changed(contingencies=("l1",))
    assert switched(sample.repair()) == [[]]


def test_the_plan_goes_on_across_midnight_and_into_the_next_run():
    sample = triangle([90, 90, 90, 90, 61, 61], price=1000.0)
    whole = sample.repair()
    assert switched(whole) == [["l0"]] * 6
    assert whole.decisions["cost"].sum() == 1000

    midnight = whole.decisions["time"][4]
    tables = {name: rows[rows["time"] >= midnight] for name, rows in vars(sample).items() if name != "case"}
    second_day, first_day = replace(sample, **tables), whole.between(whole.decisions["time"][0], midnight)
    assert switched(second_day.repair()) == [[], []]
    following = second_day.repair(previous=last_orders(first_day.setpoints, first_day.actions))
    assert switched(following) == [["l0"]] * 2
    assert following.decisions["cost"].sum() == 0


def test_a_line_on_a_logged_outage_is_never_closed():
    sample = with_switches(triangle([90, 90]), ["l1"]).changed(switching=switching(("l1", 0, 120)))
    assert switched(sample.repair()) == [[], []]
    normally_open = sample.changed(switching=None).with_lines(in_service=[True, False, True])
    assert switched(normally_open.repair()) == [["l1"], ["l1"]]


def test_an_operation_that_the_schedule_makes_is_free():
    result = triangle([90, 90, 90]).changed(switching=switching(("l0", 60, 600))).repair()
    assert switched(result) == [["l0"], [], []]
    assert list(result.decisions["cost"]) == [PRICE, 0, 0]


@pytest.mark.parametrize("seed", [7, 13])
def test_any_mix_of_features_verifies_and_is_no_worse(seed):
    sample, belief, _ = mix(seed)
    before = repair_hours(sample.case, belief, sample.candidates, sample.loads).decisions
    result = with_switches(sample, ["l0", "l1", "l2", "l3", "l5", "l6", "l7", "l9", "sa"]).repair(belief)
    after = result.decisions
    is_stated = after["switching_saving"].notna()
    assert list(is_stated) == list(before["status"] != "infeasible")
    assert list((after["cost"] + after["switching_saving"])[is_stated]) == pytest.approx(
        list(before["cost"][is_stated])
    )
    assert not ((after["status"] == "infeasible") & is_stated).any()


def tampered(result, table, **columns):
    return replace(result, **{table: getattr(result, table).assign(**columns)})


@pytest.mark.parametrize(
    ("table", "columns", "fault"),
    [
        ("actions", {"id": "l1"}, "may not be switched"),
        ("actions", {"value": 1.0}, "not the opposite"),
        ("actions", {"cost": 0.0}, "not that of its operation"),
        ("actions", {"delta": 1.0}, "its delta"),
        ("decisions", {"switching_cost": 0.0}, "switching_cost"),
        ("decisions", {"switching_saving": 5000.0}, "switching_saving is not"),
        ("decisions", {"switching_saving": np.nan}, "holds without switching"),
        ("decisions", {"status": "unchanged"}, "unchanged"),
        ("proofs", {"value": 1.0}, "unswitched repair"),
    ],
)
def test_the_verifier_finds_a_false_claim(table, columns, fault):
    sample = triangle([90])
    assert fault in "\n".join(sample.faults(tampered(sample.repair(), table, **columns)))


def test_the_verifier_holds_the_plan_to_the_study():
    sample = triangle([90])
    result = sample.repair()
    assert sample.faults(replace(result, actions=result.actions[:0]))
    assert "max_switched" in sample.changed(max_switched=0).faults(result)[0]
    assert "no switches" in sample.changed(switches=None).faults(result)[0]
    assert "contingency l1 cuts off bus b0" in "\n".join(sample.changed(contingencies=("l1",)).faults(result))
    both = pd.concat([result.actions, result.actions.assign(id="l1")])
    assert "splits" in "\n".join(with_switches(sample, ["l0", "l1"]).faults(replace(result, actions=both)))
