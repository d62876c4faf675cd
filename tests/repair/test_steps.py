"""Priced steps and couplings, against one SciPy LP over all hours."""

import numpy as np
import pytest
from scipy.optimize import linprog

from tcr.model.controls import Segments
from tcr.repair import solver
from tcr.repair.couplings import Coupling, Kink, changes, running_sums
from tcr.repair.problem import MoveSpace, RowValues

HOURS, UNITS, STEPS, ROWS = 6, 5, 3, 4
EFFICIENCY = 0.9


class Rows:
    n_limit = ROWS

    def __init__(self, slopes, start):
        self.slopes, self.start = slopes, start

    def above(self, hours, moves, threshold):
        values = self.start[hours] + moves @ self.slopes.T
        hour, key = np.nonzero(values > threshold)
        return RowValues(hours[hour], key, values[hour, key])

    def gradients(self, keys):
        return self.slopes[keys]

    def starts(self, keys):
        return self.start[:, keys]


@pytest.mark.parametrize("largest_stack", [0, 5000])
@pytest.mark.parametrize("tied_by", ["", "ramps", "energy", "ramps energy"])
@pytest.mark.parametrize("seed", range(3))
def test_hourly_steps_ramps_and_a_stores_energy_cost_what_one_lp_does(seed, tied_by, largest_stack, monkeypatch):
    """Unit 0 is the store, and the cheapest. Down steps are paid back, and some cross another unit's steps up."""
    monkeypatch.setattr(solver, "LARGEST_STACK", largest_stack)
    rng = np.random.default_rng(seed)
    spread = np.cumsum(rng.uniform(1, 5, (HOURS, 2, UNITS, STEPS)), axis=3)
    fuel = np.r_[20, rng.uniform(25, 32, UNITS - 1)]
    price = (np.array([1, -1])[:, None, None] * fuel[:, None] + spread).reshape(HOURS, -1)
    width = rng.uniform(3, 9, price.shape)
    control, direction = np.tile(np.repeat(np.arange(UNITS), STEPS), 2), np.repeat([1.0, -1.0], UNITS * STEPS)
    segments = Segments.of(control, direction, price, width)
    most_up, most_down = segments.totals(width)
    slopes, start = rng.normal(0, 0.5, (ROWS, UNITS)), rng.uniform(-8, 1, (HOURS, ROWS))

    candidate_mw = rng.uniform(-4, 4, (HOURS, 1))
    drawn_mwh = np.cumsum(np.maximum(candidate_mw / EFFICIENCY, candidate_mw * EFFICIENCY), axis=0)
    most_drawn_mwh = np.r_[np.full((HOURS - 1, 1), 12.0), drawn_mwh[-1:]]
    kink = Kink(-candidate_mw, np.array([EFFICIENCY]), np.array([1 / EFFICIENCY]))
    ramp = np.full((HOURS, 2), 3.0)
    couplings = {
        "ramps": Coupling("ramp", np.array([0, 1]), changes(HOURS), 0 * ramp, -ramp, ramp),
        "energy": Coupling(
            "energy", np.array([0]), running_sums(HOURS), drawn_mwh, np.full((HOURS, 1), -np.inf), most_drawn_mwh, kink
        ),
    }
    tied = tuple(couplings[name] for name in tied_by.split())
    space = MoveSpace(segments, -most_down, most_up, np.ones((1, UNITS)), np.zeros((HOURS, 1)), tied)
    repair = solver.Solver(space, Rows(slopes, start))
    repair.solve(np.arange(HOURS), np.zeros((HOURS, ROWS)))

    # The reference's columns are every hour's steps, and then what each hour draws from the store.
    each = np.eye(HOURS)
    to_moves = np.c_[
        np.kron(each, (control == np.arange(UNITS)[:, None]) * direction), np.zeros((HOURS * UNITS, HOURS))
    ]
    draws = np.c_[np.zeros((HOURS, price.size)), each]
    rows, bounds = [np.kron(each, slopes) @ to_moves], [-start.ravel()]
    if "ramps" in tied_by:
        change = np.kron(each - np.eye(HOURS, k=-1), np.eye(UNITS)[:2]) @ to_moves
        rows, bounds = [*rows, change, -change], [*bounds, ramp.ravel(), ramp.ravel()]
    if "energy" in tied_by:
        for slope in (EFFICIENCY, 1 / EFFICIENCY):
            rows, bounds = [*rows, slope * to_moves[::UNITS] - draws], [*bounds, -slope * candidate_mw[:, 0]]
        rows, bounds = [*rows, np.tri(HOURS) @ draws], [*bounds, most_drawn_mwh[:, 0]]
    balance = np.kron(each, np.ones(UNITS)) @ to_moves
    ranges = [(0, most) for most in width.ravel()] + [(None, None)] * HOURS
    costs = np.r_[price.ravel(), np.zeros(HOURS)]
    best = linprog(costs, np.vstack(rows), np.concatenate(bounds), balance, np.zeros(HOURS), ranges)

    assert segments.cost(repair.moves).sum() == pytest.approx(best.fun, abs=2e-3)
    assert all(coupling.excess(repair.moves).max() < 1e-5 for coupling in tied)
    assert not tied or repair.prices.couplings[-1].any()
