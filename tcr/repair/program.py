"""One HiGHS model that stays warm while its bounds and costs change from hour to hour."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, Literal

import highspy
import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.repair.columns import Columns
from tcr.repair.highs import (
    OPTIMAL,
    SMALLEST_ENTRY,
    SolverError,
    add_free_rows,
    check,
    empty_model,
    run,
    sharpen_prices,
)
from tcr.repair.problem import TOLERANCE, Matrix

Goal = Literal["cost", "quadratic", "overload", "margin"]

# When something must break, a line is relaxed before the balance is, and the balance before a coupling.
BALANCE_WEIGHT, COUPLING_WEIGHT = 1e3, 1e5
# Giving up each further quarter of a margin adds more risk than the last, about as a normal tail does.
MARGIN_WEIGHTS = np.array([1.0, 3.0, 6.0, 10.0])
# How far rows on the edge of feasibility are eased in turn, in tolerances. Only hundreds of overloads need the last.
EDGE_EASINGS = np.array([0.0, 0.05, 0.5, 10.0, 200.0])

_INFEASIBLE = (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible)
_SLACKS_A_LIMIT = {"cost": 0, "quadratic": 0, "overload": 1, "margin": len(MARGIN_WEIGHTS)}


@dataclass(frozen=True, eq=False)
class Bounds:
    """Lower and upper bounds of a program's move columns and of all its rows, in the program's order."""

    column_lower: Floats
    column_upper: Floats
    row_lower: Floats
    row_upper: Floats


class Program:
    """The repair of `n_hour` consecutive hours.

    Its columns are the `Columns` of one hour after another. Its rows are each hour's balances, then the couplings',
    and then the limit rows that were added, each for every hour. The goals "overload" and "margin" add slack columns,
    and minimise those.
    """

    def __init__(
        self, columns: Columns, balance: Matrix, couplings: sp.csr_array | None, n_hour: int, goal: Goal
    ) -> None:
        self.columns, self.n_hour, self.goal = columns, n_hour, goal
        self.n_key = 0
        self.costs: Floats = np.zeros(n_hour * columns.count)
        self._slot_of_limit: dict[int, int] = {}
        self._highs = highs = empty_model()
        self._move_columns = np.arange(len(self.costs), dtype=np.int32)
        self._add_columns(self.costs)

        add_free_rows(highs, *self._in_every_hour(balance, by_hour=True))
        n_balance = highs.getNumRow()
        if couplings is not None:
            add_free_rows(highs, couplings.indptr[:-1], couplings.indices, couplings.data)
        self._rows = np.arange(highs.getNumRow(), dtype=np.int32)

        if goal == "overload":
            weights = np.where(self._rows < n_balance, BALANCE_WEIGHT, COUPLING_WEIGHT)
            self._add_columns(weights, self._rows, +1.0)
            self._add_columns(weights, self._rows, -1.0)
        self._first_limit_slack = highs.getNumCol()
        if goal == "quadratic":
            check(highs.setOptionValue("qp_iteration_limit", 1000 + 10 * len(self.costs)))

    @property
    def slack_limits(self) -> Ints:
        """The limits that have slack columns, in their order."""
        return np.fromiter(self._slot_of_limit, int, len(self._slot_of_limit))

    def extend(self, gradients: Annotated[Matrix, "n_key n_control"], limits: Annotated[Ints, "n_key"]) -> None:
        """Add those of these rows that the program lacks. Rows of one limit share its slack."""
        gradients, limits = gradients[self.n_key :], limits[self.n_key :]
        starts, columns, values = self._in_every_hour(gradients, by_hour=False)
        if self.goal == "cost":
            sharpen_prices(self._highs, values)
        if n_slack := _SLACKS_A_LIMIT[self.goal]:
            positions = np.repeat(starts, n_slack)
            columns = np.insert(columns, positions, self._slack_columns(limits))
            values = np.insert(values, positions, -1.0)
            starts = starts + n_slack * np.arange(len(starts))
        add_free_rows(self._highs, starts, columns, values)
        self.n_key += len(limits)
        self._rows = np.arange(self._highs.getNumRow(), dtype=np.int32)

    def set_costs(self, costs: Floats) -> None:
        """What each move column costs, or under the goal "quadratic" its square."""
        if (costs == self.costs).all():
            return
        self.costs = costs
        count, columns = len(costs), self._move_columns
        if self.goal == "cost":
            check(self._highs.changeColsCost(count, columns, costs))
        elif self.goal == "quadratic":
            check(self._highs.passHessian(count, count, highspy.HessianFormat.kTriangular, columns, columns, 2 * costs))

    def set_margins(self, margins: Annotated[Floats, "n_hour n_slack_limit"]) -> None:
        """Let each of `slack_limits` give up its margin."""
        n_part = len(MARGIN_WEIGHTS)
        width = np.repeat(margins.T.ravel() / n_part, n_part)
        count = len(width)
        columns = self._first_limit_slack + np.arange(count, dtype=np.int32)
        costs = np.resize(MARGIN_WEIGHTS, count) / np.maximum(width, 1e-4)
        check(self._highs.changeColsBounds(count, columns, np.zeros(count), width))
        check(self._highs.changeColsCost(count, columns, costs))

    def solve(self, bounds: Bounds) -> highspy.HighsSolution | None:
        """The optimum under these bounds, or None where there is no feasible point or the solver cannot tell."""
        highs, columns, rows = self._highs, self._move_columns, self._rows
        check(highs.changeColsBounds(len(columns), columns, bounds.column_lower, bounds.column_upper))
        check(highs.changeRowsBounds(len(rows), rows, bounds.row_lower, bounds.row_upper))
        status = run(highs)
        if status != OPTIMAL and status not in _INFEASIBLE and self.goal != "quadratic":
            status = self._solve_cold("simplex")
        return highs.getSolution() if status == OPTIMAL else None

    def solve_on_the_edge(self, bounds: Bounds) -> tuple[Bounds, highspy.HighsSolution]:
        """Solve bounds that are known to be feasible, though only just, so that rounding may say otherwise.

        The easing promises nothing: an hour's status comes from its moves, held against the limits themselves.
        """
        for easing in TOLERANCE * EDGE_EASINGS:
            eased = replace(bounds, row_lower=bounds.row_lower - easing, row_upper=bounds.row_upper + easing)
            if (solution := self.solve(eased)) is not None:
                return eased, solution
        if (status := self._solve_cold("ipm")) == OPTIMAL:
            return eased, self._highs.getSolution()
        said = self._highs.modelStatusToString(status)
        raise SolverError(f"HiGHS ended with status {said!r} on bounds that it had shown to be feasible")

    def fixed_row_excess(self, solution: highspy.HighsSolution) -> Floats:
        """How far each balance and coupling row lies above its bounds, or if negative below them."""
        slacks = np.array(solution.col_value[len(self.costs) : self._first_limit_slack])
        below, above = slacks.reshape(2, -1)
        return above - below

    def limit_slacks(self, solution: highspy.HighsSolution) -> Annotated[Floats, "n_hour n_slack_limit"]:
        slacks = np.array(solution.col_value[self._first_limit_slack :])
        shape = len(self._slot_of_limit), self.n_hour, _SLACKS_A_LIMIT[self.goal]
        return slacks.reshape(shape).sum(axis=2).T

    def _solve_cold(self, solver: str) -> highspy.HighsModelStatus:
        """A warm basis can turn singular on nearly parallel rows, so start again without it, and scaled."""
        highs = self._highs
        highs.clearSolver()
        highs.setOptionValue("simplex_scale_strategy", 2)
        highs.setOptionValue("solver", solver)
        status = run(highs)
        highs.setOptionValue("solver", "choose")
        return status

    def _slack_columns(self, limits: Ints) -> Ints:
        """The slack columns of each of these limits, hour by hour. Those that are new are added."""
        slots = self._slot_of_limit
        n_known = len(slots)
        slot = np.array([slots.setdefault(limit, len(slots)) for limit in limits.tolist()])
        per_limit = self.n_hour * _SLACKS_A_LIMIT[self.goal]
        self._add_columns(np.ones((len(slots) - n_known) * per_limit))
        first = self._first_limit_slack + slot * per_limit
        return (first[:, None] + np.arange(per_limit)).ravel()

    def _in_every_hour(self, gradients: Matrix, *, by_hour: bool) -> tuple[Ints, Ints, Floats]:
        """Compressed rows that repeat each gradient for every hour, ordered by hour first or by gradient first."""
        entries = self.columns.entries(gradients)
        n_row = entries.shape[0]
        row, column = (abs(entries) > SMALLEST_ENTRY).nonzero()
        value = np.asarray(entries[row, column]) if len(row) else np.zeros(0)

        hour = np.arange(self.n_hour)[:, None]
        rows = (hour * n_row + row if by_hour else row * self.n_hour + hour).ravel()
        columns = (hour * self.columns.count + column).ravel()
        values = np.tile(value, self.n_hour)
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(n_row * self.n_hour))
        return starts, columns[order], values[order]

    def _add_columns(self, costs: Floats, rows: Ints | None = None, entry: float = 0.0) -> None:
        """Columns from zero up, each empty or with `entry` in its own row of `rows`."""
        count = len(costs)
        rows = np.zeros(0, np.int32) if rows is None else rows
        starts = np.minimum(np.arange(count, dtype=np.int32), len(rows))
        lower, upper = np.zeros(count), np.full(count, np.inf)
        entries = np.full(len(rows), entry)
        check(self._highs.addCols(count, costs, lower, upper, len(rows), starts, rows, entries))
