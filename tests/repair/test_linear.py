"""The repair against a user's own constraints, and the three objectives."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, minimize

import tcr
from tcr.repair import objectives
from tests.repair.grids import feeder, mesh, wide


def polytope(seed, rows=40, count=6):
    rng = np.random.default_rng(seed)
    return (
        3 * rng.standard_normal(count),
        rng.standard_normal((rows, count)),
        rng.uniform(1, 2, rows),
        rng.uniform(1, 5, count),
    )


@pytest.mark.parametrize("seed", range(6))
def test_l1_equals_scipy(seed):
    start, a, b, cost = polytope(seed)
    result = tcr.repair_linear(start, sp.csr_array(a) if seed % 2 else a, b, cost_up=cost, cost_down=2 * cost)
    reference = linprog(np.r_[cost, 2 * cost], np.c_[a, -a], b - a @ start)
    assert result.status == "repaired"
    assert result.cost == pytest.approx(reference.fun)
    np.testing.assert_allclose(result.shadow_prices, -reference.ineqlin.marginals, atol=1e-7)
    assert result.allocated_costs.sum() == pytest.approx(result.cost)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("columns", [1000, 0], ids=["active set", "secants"])
def test_quadratic_equals_scipy(seed, columns, monkeypatch):
    monkeypatch.setattr(objectives, "ACTIVE_SET_COLUMNS", columns)
    start, a, b, cost = polytope(seed)
    result = tcr.repair_linear(start, a, b, cost_up=cost, objective="quadratic")
    limits = {"type": "ineq", "fun": lambda u: b - a @ u}
    reference = minimize(lambda u: cost @ (u - start) ** 2, np.zeros(6), constraints=limits, tol=1e-12)
    np.testing.assert_allclose(result.u, reference.x, atol=1e-4)


def test_fewest_moves_takes_one_dear_unit_over_three_cheap_ones():
    problem = {"A": [[-1, -1, -1, -1]], "b": [-3], "cost_up": [1, 1, 1, 2], "lower": 0, "upper": [1, 1, 1, 5]}
    assert tcr.repair_linear(np.zeros(4), **problem).u.tolist() == pytest.approx([1, 1, 1, 0])
    assert tcr.repair_linear(np.zeros(4), **problem, objective="fewest-moves").u.tolist() == pytest.approx([0, 0, 0, 3])


@pytest.mark.parametrize("make", [mesh, feeder, lambda seed: mesh(seed).with_units(ramp_mw_per_h=20.0)])
@pytest.mark.parametrize("seed", range(3))
def test_each_objective_wins_on_its_own_measure(seed, make):
    results = {name: make(seed).changed(objective=name).repair() for name in ("l1", "quadratic", "fewest-moves")}
    cost = {name: result.decisions["cost"].sum() for name, result in results.items()}
    moves = {
        name: np.count_nonzero(abs(result.setpoints[["delta_p_mw", "delta_q_mvar"]]) > 1e-6)
        for name, result in results.items()
    }
    assert cost["l1"] <= min(cost.values()) + 1e-6
    assert moves["fewest-moves"] <= moves["l1"] < moves["quadratic"]
    assert wide(results["quadratic"].setpoints, "p_mw").min() >= -1e-7


def test_equalities_infeasibility_and_tiny_units():
    assert tcr.repair_linear([1, 1], [[1, 0]], [2]).status == "unchanged"
    assert tcr.repair_linear([3, 0], [[1, 0]], [2], A_eq=[[1, 1]], b_eq=[3]).u.tolist() == pytest.approx([2, 1])
    assert tcr.repair_linear([3], [[1e-9]], [2e-9]).u.tolist() == pytest.approx([2])
    stuck = tcr.repair_linear([5], [[1]], [2], lower=3)
    assert (stuck.status, stuck.overloads.tolist()) == ("infeasible", pytest.approx([1], abs=1e-5))


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"b": [np.nan]}, "b"),
        ({"A": [[1, 2, 3]]}, "A"),
        ({"cost_up": -1}, "cost_up"),
        ({"lower": 2, "upper": 1}, "lower"),
    ],
)
def test_bad_arguments_are_named(change, place):
    with pytest.raises(tcr.InputError, match=f"repair_linear, {place}"):
        tcr.repair_linear(**({"candidate": [1, 1], "A": [[1, 0]], "b": [0]} | change))
