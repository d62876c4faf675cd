"""One HiGHS model that stays warm while its bounds change from hour to hour."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import highspy
import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.model.settings import Objective
from tcr.repair.highs import OPTIMAL, SMALLEST_ENTRY, SolverError, add_free_rows, check, empty_model, sharpen_prices
from tcr.repair.problem import TOLERANCE, Matrix, Moves

Goal = Literal["cost", "quadratic", "overload", "margin"]

# When something must break, a line gives before the balance does, and the balance before a ramp.
BALANCE_WEIGHT, RAMP_WEIGHT = 1e3, 1e5
# Giving up each further quarter of a margin adds more risk than the last, about as a normal tail does.
MARGIN_WEIGHTS = np.array([1.0, 3.0, 6.0, 10.0])
# The room that rows on the edge of feasibility get in turn, in tolerances. Only hundreds of overloads need the last.
EDGE_ROOMS = np.array([0.0, 0.05, 0.5, 10.0, 200.0])
_INFEASIBLE = (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper bounds of a program's move columns and of all its rows, in the program's order."""

    column_lower: Floats
    column_upper: Floats
    row_lower: Floats
    row_upper: Floats


class Program:
    """The repair of `width` consecutive hours.

    Columns are each hour's up moves then down moves. Rows are each hour's balances, then each hour's ramps, then for
    each limit row added, one for each hour. The goals "overload" and "margin" add slack columns and minimise those.
    """

    def __init__(self, moves: Moves, width: int, *, ramps: bool, goal: Goal, objective: Objective) -> None:
        self.width, self.goal = width, goal
        self.controls, self.keys = len(moves.cost_up), 0
        self._slack_of: dict[int, int] = {}
        self._highs = empty_model()
        self.costs = np.concatenate(moves.weights(objective) * width)
        self._columns = np.arange(len(self.costs), dtype=np.int32)
        self._add_columns(self.costs if goal == "cost" else np.zeros(len(self.costs)))
        add_free_rows(self._highs, *self._hourly(moves.balance, by_hour=True))
        balances = self._highs.getNumRow()
        if ramps:
            picked = sp.eye_array(self.controls, format="csr")[moves.ramped]
            change = sp.csr_array(
                sp.kron(sp.eye_array(width) - sp.eye_array(width, k=-1), sp.hstack([picked, -picked]))
            )
            change.eliminate_zeros()
            add_free_rows(self._highs, change.indptr[:-1], change.indices, change.data)
        self.fixed_rows = self._highs.getNumRow()
        self._rows = np.arange(self.fixed_rows, dtype=np.int32)
        if goal == "overload":
            weights = np.where(self._rows < balances, BALANCE_WEIGHT, RAMP_WEIGHT)
            for sign in (1.0, -1.0):
                self._add_columns(weights, self._rows, sign)
        self._first_slack = self._highs.getNumCol()
        if goal == "quadratic":
            count, triangular = len(self.costs), highspy.HessianFormat.kTriangular
            check(self._highs.passHessian(count, count, triangular, self._columns, self._columns, 2 * self.costs))
            check(self._highs.setOptionValue("qp_iteration_limit", 1000 + 10 * count))

    @property
    def slack_limits(self) -> Ints:
        """The limits that have slack columns, in their order."""
        return np.fromiter(self._slack_of, int, len(self._slack_of))

    def extend(self, gradients: Matrix, limits: Ints) -> None:
        """Add the rows that this program lacks. Rows of one limit share its slack."""
        gradients, limits = gradients[self.keys :], limits[self.keys :]
        starts, columns, values = self._hourly(gradients, by_hour=False)
        if self.goal == "cost":
            sharpen_prices(self._highs, values)
        segments = {"overload": 1, "margin": len(MARGIN_WEIGHTS)}.get(self.goal, 0)
        if segments:
            known = len(self._slack_of)
            slot = np.array([self._slack_of.setdefault(int(limit), len(self._slack_of)) for limit in limits])
            each = self.width * segments
            self._add_columns(np.ones((len(self._slack_of) - known) * each))
            slack = (self._first_slack + slot[:, None] * each + np.arange(each)).ravel()
            places = np.repeat(starts, segments)
            columns, values = np.insert(columns, places, slack), np.insert(values, places, -1.0)
            starts = starts + segments * np.arange(len(starts))
        add_free_rows(self._highs, starts, columns, values)
        self.keys += len(limits)
        self._rows = np.arange(self._highs.getNumRow(), dtype=np.int32)

    def set_costs(self, costs: Floats) -> None:
        check(self._highs.changeColsCost(len(costs), self._columns, costs))

    def set_margins(self, margins: Floats) -> None:
        """Let each of `slack_limits` give up its margin, given as hours by those limits."""
        size = np.repeat(margins.T.ravel() / len(MARGIN_WEIGHTS), len(MARGIN_WEIGHTS))
        columns = self._first_slack + np.arange(len(size), dtype=np.int32)
        costs = np.resize(MARGIN_WEIGHTS, len(size)) / np.maximum(size, 1e-4)
        check(self._highs.changeColsBounds(len(size), columns, np.zeros(len(size)), size))
        check(self._highs.changeColsCost(len(size), columns, costs))

    def solve(
        self, column_lower: Floats, column_upper: Floats, row_lower: Floats, row_upper: Floats
    ) -> highspy.HighsSolution | None:
        """The optimum under these bounds, or None where there is no feasible point or the solver cannot tell."""
        highs = self._highs
        check(highs.changeColsBounds(len(self._columns), self._columns, column_lower, column_upper))
        check(highs.changeRowsBounds(len(self._rows), self._rows, row_lower, row_upper))
        highs.run()
        status = highs.getModelStatus()
        if status != OPTIMAL and status not in _INFEASIBLE and self.goal != "quadratic":
            status = self._afresh("simplex")
        return highs.getSolution() if status == OPTIMAL else None

    def solve_within(self, bounds: Bounds) -> highspy.HighsSolution | None:
        return self.solve(bounds.column_lower, bounds.column_upper, bounds.row_lower, bounds.row_upper)

    def solve_on_the_edge(self, bounds: Bounds) -> tuple[Bounds, highspy.HighsSolution]:
        """Solve bounds that are known to be feasible, though only just, so that rounding may say otherwise.

        The room given here promises nothing: an hour's status comes from its moves, held against the limits themselves.
        """
        for room in TOLERANCE * EDGE_ROOMS:
            eased = replace(bounds, row_lower=bounds.row_lower - room, row_upper=bounds.row_upper + room)
            if (solution := self.solve_within(eased)) is not None:
                return eased, solution
        if (status := self._afresh("ipm")) == OPTIMAL:
            return eased, self._highs.getSolution()
        said = self._highs.modelStatusToString(status)
        raise SolverError(f"HiGHS ended with status {said!r} on bounds that it had shown to be feasible")

    def slacks(self, solution: highspy.HighsSolution) -> tuple[Floats, Floats]:
        """How far each balance and ramp row lies above its bounds, and hours by `slack_limits` of the limits' slack."""
        values = np.array(solution.col_value)
        fixed = values[len(self.costs) : self._first_slack].reshape(2, -1)
        limits = values[self._first_slack :].reshape(len(self._slack_of), self.width, -1) if self.keys else None
        return fixed[1] - fixed[0], np.zeros((self.width, 0)) if limits is None else limits.sum(axis=2).T

    def _afresh(self, solver: str) -> highspy.HighsModelStatus:
        """A warm basis can turn singular on nearly parallel rows, so start again without it, and scaled."""
        highs = self._highs
        highs.clearSolver()
        highs.setOptionValue("simplex_scale_strategy", 2)
        highs.setOptionValue("solver", solver)
        highs.run()
        highs.setOptionValue("solver", "choose")
        return highs.getModelStatus()

    def _hourly(self, gradients: Matrix, *, by_hour: bool) -> tuple[Ints, Ints, Floats]:
        """Compressed rows that repeat each gradient for every hour, ordered by hour first or by gradient first."""
        count = gradients.shape[0]
        row, control = gradients.nonzero()
        slope = np.asarray(gradients[row, control]) if len(row) else np.zeros(0)
        kept = abs(slope) > SMALLEST_ENTRY
        row, control, slope = row[kept], control[kept], slope[kept]

        # Each entry stands in every hour, once for the move up and once for the move down.
        hour = np.arange(self.width)[:, None]
        rows = np.tile(hour * count + row if by_hour else row * self.width + hour, 2).ravel()
        columns = (hour * 2 * self.controls + np.concatenate([control, control + self.controls])).ravel()
        values = np.tile(np.concatenate([slope, -slope]), self.width)
        order = np.argsort(rows, kind="stable")
        return np.searchsorted(rows[order], np.arange(count * self.width)), columns[order], values[order]

    def _add_columns(self, costs: Floats, rows: Ints | None = None, sign: float = 0.0) -> None:
        """Columns from zero up, each empty or with `sign` in its own row of `rows`."""
        count = len(costs)
        rows = np.zeros(0, np.int32) if rows is None else rows
        starts = np.minimum(np.arange(count, dtype=np.int32), len(rows))
        bounds = np.zeros(count), np.full(count, np.inf)
        check(self._highs.addCols(count, costs, *bounds, len(rows), starts, rows, np.full(len(rows), sign)))
