"""The objectives other than L1. Each starts from the L1 optimum, so its bounds are known to be feasible."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import highspy
import numpy as np

from tcr.arrays import Floats
from tcr.repair.highs import SolverError
from tcr.repair.problem import TOLERANCE, Moves
from tcr.repair.program import Bounds, Goal, Program

REWEIGHTINGS = 5
# HiGHS's active-set QP solver is the quicker on one hour of up to this many columns, and far the slower beyond.
ACTIVE_SET_COLUMNS = 1000
# The last secants span this share of the largest move. The cost's error goes with its square.
FINEST_STEP = 1e-5
SECANT_ROUNDS = 2000


def least_squares(
    program: Callable[[Goal], Program], bounds: Bounds, start: highspy.HighsSolution
) -> tuple[Floats, Floats]:
    """The columns and row prices that minimise each move's price times its square. A move has one column each way."""
    linear = program("cost")
    if linear.n_hour == 1 and len(linear.costs) <= ACTIVE_SET_COLUMNS:
        # On a degenerate corner the active-set method can stall, or put a price on a row that does not bind.
        solution = program("quadratic").solve(bounds)
        if solution is not None:
            prices = -np.array(solution.row_dual)
            headroom = np.where(prices > 0, bounds.row_upper, bounds.row_lower) - solution.row_value
            if (abs(headroom[prices != 0]) < TOLERANCE).all():
                return np.array(solution.col_value), prices
    return _by_secants(linear, bounds, start)


def _by_secants(program: Program, bounds: Bounds, start: highspy.HighsSolution) -> tuple[Floats, Floats]:
    """Two-segment separable programming: LPs over the secants either side of the best point, on ever finer steps.

    Each LP lets a move m go at most one step s up or down, at the slope (cost(m ± s) - cost(m)) / s.
    """

    def up_and_down(columns: Floats) -> tuple[Moves, Moves]:
        return program.columns.segments.totals(np.reshape(columns, (program.n_hour, -1)))

    def net(solution: highspy.HighsSolution) -> Moves:
        up, down = up_and_down(np.array(solution.col_value))
        return up - down

    def as_columns(up: Moves, down: Moves) -> Floats:
        return np.concatenate([up, down], axis=1).ravel()

    def cost(moves: Moves) -> Floats:
        return np.where(moves > 0, cost_up, cost_down) * moves**2

    cost_up, cost_down = up_and_down(program.costs)
    least_up, least_down = up_and_down(bounds.column_lower)
    most_up, most_down = up_and_down(bounds.column_upper)
    lower = least_up - most_down
    upper = most_up - least_down
    moves = net(start)
    row_values = np.array(start.row_value)
    largest = max(float(abs(moves).max()), TOLERANCE)
    step = largest / 4
    for _ in range(SECANT_ROUNDS):
        rise_up = cost(moves + step) - cost(moves)
        rise_down = cost(moves - step) - cost(moves)
        program.set_costs(as_columns(rise_up, rise_down) / step / largest)

        # Columns and rows count in steps, so that the solver's tolerance shrinks with them.
        column_upper = np.clip(as_columns(upper - moves, moves - lower) / step, 0.0, 1.0)
        row_lower = np.minimum(bounds.row_lower - row_values, 0.0) / step
        row_upper = np.maximum(bounds.row_upper - row_values, 0.0) / step
        in_steps = Bounds(np.zeros(len(column_upper)), column_upper, row_lower, row_upper)
        _, solution = program.solve_on_the_edge(in_steps)

        change = net(solution)
        saving = (cost(moves) - cost(moves + step * change)).sum()
        moves = moves + step * change
        row_values = row_values + step * np.array(solution.row_value)
        if abs(change).max() < 0.99 or saving <= 0:
            if step <= FINEST_STEP * largest:
                columns = as_columns(np.maximum(moves, 0), np.maximum(-moves, 0))
                return columns, -largest * np.array(solution.row_dual)
            step /= 4
    raise SolverError("the quadratic repair did not converge")


def fewest_moves(program: Program, bounds: Bounds, solution: highspy.HighsSolution) -> highspy.HighsSolution:
    """Reweighted L1 (Candès, Wakin and Boyd, 2008), then the cheapest repair with the units that it picked.

    Each round weighs a move by 1 / (its last size + ε), so small moves grow dear and vanish. The prices only break
    ties. The last solve is in money again, so its prices are shadow prices like any others.
    """
    segments, costs = program.columns.segments, program.costs

    def move_sizes(of: highspy.HighsSolution) -> Moves:
        up, down = segments.totals(np.reshape(of.col_value, (program.n_hour, -1)))
        return up + down

    def by_column(by_control: np.ndarray) -> np.ndarray:
        return by_control[:, segments.control].ravel()

    cheapest = move_sizes(solution)
    is_picked = cheapest > 0
    tie_break = 1 + 0.01 * costs / abs(costs).max()
    # A second start, as if every unit had moved all it could, lets one large dear unit replace several cheap ones.
    all_out = np.minimum(bounds.column_upper, 2 * cheapest.sum())
    for start in (by_column(cheapest), all_out):
        size = start
        for _ in range(REWEIGHTINGS):
            scale = max(float(size.max()), TOLERANCE)
            program.set_costs(scale / (size + 0.02 * scale) * tie_break)
            moved = move_sizes(program.solve_on_the_edge(bounds)[1])
            if (moved > TOLERANCE).sum() < is_picked.sum():
                is_picked = moved > 0
            size = by_column(moved)
    program.set_costs(costs)
    column_upper = np.where(by_column(is_picked), bounds.column_upper, 0.0)
    return program.solve_on_the_edge(replace(bounds, column_upper=column_upper))[1]
