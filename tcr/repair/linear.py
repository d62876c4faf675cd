"""The cheapest repair against any `A u <= b`, with no grid behind it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from tcr.arrays import Floats, Ints
from tcr.errors import InputError, Problem
from tcr.model.controls import Segments
from tcr.model.settings import Objective
from tcr.repair.attribution import shares
from tcr.repair.problem import TOLERANCE, MoveSpace, RowValues
from tcr.repair.solver import Solver

Status = Literal["unchanged", "repaired", "infeasible"]


@dataclass(frozen=True, eq=False)
class LinearRepair:
    """The repaired point `u`, and for each row of A its price, its share of the cost and any overload left.

    A row that the candidate kept has no share, so cost forced only by bounds or equalities is allocated to none.
    """

    status: Status
    u: Floats
    cost: float
    shadow_prices: Floats
    allocated_costs: Floats
    overloads: Floats


class _MatrixLimits:
    def __init__(self, matrix: sp.csr_array, start: Floats) -> None:
        self._matrix, self._start, self.n_limit = matrix, start, len(start)

    def above(self, hours: Ints, moves: Floats, threshold: Floats) -> RowValues:
        values = self._start + (self._matrix @ moves.T).T
        hour, key = np.nonzero(values > threshold)
        return RowValues(hours[hour], key, values[hour, key])

    def gradients(self, keys: Ints) -> Floats:
        return self._matrix[keys].toarray()

    def starts(self, keys: Ints) -> Floats:
        return self._start[None, keys]


def repair_linear(
    candidate: ArrayLike,
    A: ArrayLike,
    b: ArrayLike,
    *,
    cost_up: ArrayLike = 1.0,
    cost_down: ArrayLike | None = None,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    objective: Objective = "l1",
) -> LinearRepair:
    """Move `candidate` as cheaply as possible to `A u <= b`, `A_eq u == b_eq` and `lower <= u <= upper`.

    Args:
        candidate: the point to repair, of n entries.
        A: the inequalities, m by n, dense or sparse.
        b: their m bounds; inf for none.
        cost_up: the price of raising each entry by one. Like the next three, one number or n of them.
        cost_down: the price of lowering it. By default `cost_up`.
        lower: the least that each entry may be.
        upper: the most that each entry may be.
        A_eq: the equalities, by n.
        b_eq: their right-hand sides.
        objective: "l1", "quadratic" or "fewest-moves", as in the settings.

    Returns:
        The repair. Where no such point exists, its status is "infeasible" and `u` has the least overload.
    """
    start = _vector("candidate", candidate, np.size(candidate))
    count = len(start)
    matrix = _matrix("A", A, count)
    equalities = _matrix("A_eq", np.zeros((0, count)) if A_eq is None else A_eq, count).toarray()
    bound = _vector("b", b, matrix.shape[0], np.inf)
    target = _vector("b_eq", () if b_eq is None else b_eq, len(equalities))
    up = _vector("cost_up", cost_up, count)
    down = up if cost_down is None else _vector("cost_down", cost_down, count)
    low = _vector("lower", lower, count, -np.inf)
    high = _vector("upper", upper, count, np.inf)
    _require(objective in get_args(Objective), "objective", f"{objective!r} is not one of {get_args(Objective)}")
    _require(count > 0, "candidate", "it is empty")
    _require(bool((up >= 0).all() and (down >= 0).all()), "cost_up, cost_down", "a cost is negative")
    _require(bool((low <= high).all()), "lower, upper", "a lower bound lies above its upper bound")

    # The solver's tolerances are absolute, so rows in tiny units would pass unseen unless brought to size one.
    scale = np.minimum(_row_sizes(matrix), 1.0)
    equality_scale = np.minimum(_row_sizes(sp.csr_array(equalities)), 1.0)
    equalities = equalities / equality_scale[:, None]
    target = target / equality_scale
    imbalance = (target - equalities @ start)[None]
    space = MoveSpace(Segments.flat(up, down), (low - start)[None], (high - start)[None], equalities, imbalance)
    scaled = sp.csr_array(sp.diags_array(1 / scale) @ matrix)
    solver = Solver(space, _MatrixLimits(scaled, scaled @ start), objective)
    solver.solve(np.arange(1), (bound / scale)[None])

    u = start + solver.moves[0]
    cost = float(space.segments.cost(solver.moves).sum())
    prices = np.zeros(len(bound))
    prices[solver.keys] = np.maximum(solver.prices.limit[0], 0.0) / scale[solver.keys]
    violation_before = np.maximum(matrix @ start - bound, 0.0)
    score = prices * violation_before
    excess = matrix @ u - bound
    overloads = np.where(excess > TOLERANCE * scale, excess, 0.0)
    broken = overloads.any() or (abs(equalities @ u - target) > TOLERANCE).any()
    allocated = cost * shares(np.zeros(len(bound), int), score) * score.any()
    status: Status = "infeasible" if broken else "repaired" if solver.moves.any() else "unchanged"
    return LinearRepair(status, u, cost, prices, allocated, overloads)


def _require(holds: bool, argument: str, what: str) -> None:
    if not holds:
        raise InputError(Problem("repair_linear", argument, what, "Correct that argument."))


def _vector(name: str, given: ArrayLike, size: int, infinity: float | None = None) -> Floats:
    values = np.asarray(given, float)
    _require(values.shape in ((), (size,)), name, f"its shape is {values.shape}, not ({size},)")
    values = np.broadcast_to(values, size)
    sound = np.isfinite(values) | (values == infinity)
    _require(bool(sound.all()), name, f"it holds {values[~sound][:1]} at position {np.flatnonzero(~sound)[:1]}")
    return values


def _matrix(name: str, given: ArrayLike, columns: int) -> sp.csr_array:
    shape = np.shape(given)
    _require(len(shape) == 2 and shape[1] == columns, name, f"its shape is {shape}, not (rows, {columns})")
    matrix = sp.csr_array(given, dtype=float)
    _require(bool(np.isfinite(matrix.data).all()), name, "it holds a value that is not finite")
    return matrix


def _row_sizes(matrix: sp.csr_array) -> Floats:
    sizes = abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.zeros(0)
    return np.where(sizes > 0, sizes, 1.0)
