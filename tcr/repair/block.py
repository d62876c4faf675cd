"""Hours solved in one program: where ramps couple them, the objective is not L1, or some limit must give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import highspy
import numpy as np

from tcr.arrays import Floats, Ints
from tcr.repair.problem import TOLERANCE
from tcr.repair.program import Bounds, Goal, Program, SolverError
from tcr.settings import Objective

REWEIGHTINGS = 5


@dataclass(frozen=True, eq=False)
class BlockResult:
    """Move columns and row prices in the program's order, and hours by limits of how far each bound gave.

    `conflicts` are the row prices of the least-overload program, and all zero unless the limits cannot hold.
    """

    columns: Floats
    prices: Floats
    conflicts: Floats
    give: Floats


def solve_block(
    program: Callable[[Goal], Program], bounds: Bounds, limits: Ints, margins: Floats, objective: Objective
) -> BlockResult:
    """Least overload first, then least margin lost, then the objective. `limits` names the limit of each row added."""
    give = np.zeros(margins.shape)
    conflicts: Floats = np.zeros(len(bounds.row_upper))
    solution = _solve(program("cost"), bounds)
    if solution is None:
        relaxed = _spend_margins(program("margin"), bounds, margins, limits, give) if margins.any() else None
        if relaxed is None:
            relaxed, conflicts = _overload(program("overload"), bounds, margins, limits, give)
            if margins.any():
                relaxed = _spend_margins(program("margin"), relaxed, margins, limits, give) or _widen(
                    relaxed, margins, limits, give
                )
        bounds, solution = _solve_on_the_edge(program("cost"), relaxed)
    if objective == "quadratic":
        _, solution = _solve_on_the_edge(program("quadratic"), bounds)
    elif objective == "fewest-moves":
        solution = _fewest_moves(program("cost"), bounds, solution)
    return BlockResult(np.array(solution.col_value), -np.array(solution.row_dual), conflicts, give)


def _solve(program: Program, bounds: Bounds) -> highspy.HighsSolution | None:
    return program.solve(bounds.column_lower, bounds.column_upper, bounds.row_lower, bounds.row_upper)


def _solve_on_the_edge(program: Program, bounds: Bounds) -> tuple[Bounds, highspy.HighsSolution]:
    """Solve bounds that are known to be feasible, though only just, so that rounding may say otherwise."""
    for room in (0.0, TOLERANCE / 20, TOLERANCE / 2, 10 * TOLERANCE):
        eased = replace(bounds, row_lower=bounds.row_lower - room, row_upper=bounds.row_upper + room)
        if (solution := _solve(program, eased)) is not None:
            return eased, solution
    raise SolverError("HiGHS found no point inside bounds that it had shown to be feasible")


def _widen(bounds: Bounds, amounts: Floats, limits: Ints, give: Floats | None = None) -> Bounds:
    """Raise the bounds of the limit rows by hours by limits of `amounts`, and add those to `give`."""
    if give is not None:
        give += amounts
    rows = amounts[:, limits].T.ravel()
    return replace(bounds, row_upper=bounds.row_upper + np.r_[np.zeros(len(bounds.row_upper) - len(rows)), rows])


def _by_limit(program: Program, slack: Floats, shape: tuple[int, ...]) -> Floats:
    amounts = np.zeros(shape)
    amounts[:, program.slack_limits] = np.where(slack > 0, slack + TOLERANCE / 20, 0.0)
    return amounts


def _spend_margins(program: Program, bounds: Bounds, margins: Floats, limits: Ints, give: Floats) -> Bounds | None:
    """The bounds after giving up as little margin as will do, or None where all of it is not enough."""
    program.set_margins(margins[:, program.slack_limits])
    solution = _solve(program, bounds)
    if solution is None:
        return None
    return _widen(bounds, _by_limit(program, program.slacks(solution)[1], margins.shape), limits, give)


def _overload(program: Program, bounds: Bounds, margins: Floats, limits: Ints, give: Floats) -> tuple[Bounds, Floats]:
    """The bounds after the least overload of the limits themselves, and the prices that prove it unavoidable."""
    _, solution = _solve_on_the_edge(program, _widen(bounds, margins, limits))
    missed, slack = program.slacks(solution)
    missed = np.r_[missed, np.zeros(len(bounds.row_upper) - len(missed))]
    bounds = replace(
        bounds, row_lower=bounds.row_lower + np.minimum(missed, 0), row_upper=bounds.row_upper + np.maximum(missed, 0)
    )
    return _widen(bounds, _by_limit(program, slack, margins.shape), limits, give), -np.array(solution.row_dual)


def _fewest_moves(program: Program, bounds: Bounds, solution: highspy.HighsSolution) -> highspy.HighsSolution:
    """Reweighted L1 (Candès, Wakin and Boyd, 2008), then the cheapest repair with the units that it picked.

    That last solve is in money again, so its prices are shadow prices like any others.
    """

    def sizes(of: highspy.HighsSolution) -> Floats:
        size = np.reshape(of.col_value, (program.width, 2, -1)).sum(axis=1, keepdims=True)
        return np.repeat(size, 2, axis=1).ravel()

    cheapest = sizes(solution)
    picked = cheapest > 0
    # A second start, as if every unit had moved all it could, lets one large dear unit replace several cheap ones.
    for start in (cheapest, np.minimum(bounds.column_upper, cheapest.sum())):
        size = start
        for _ in range(REWEIGHTINGS):
            scale = max(float(size.max()), TOLERANCE)
            program.set_costs(scale / (size + 0.02 * scale) * (1 + 0.01 * program.costs / program.costs.max()))
            size = sizes(_solve_on_the_edge(program, bounds)[1])
            if (size > TOLERANCE).sum() < picked.sum():
                picked = size > 0
    program.set_costs(program.costs)
    return _solve_on_the_edge(program, replace(bounds, column_upper=np.where(picked, bounds.column_upper, 0.0)))[1]
