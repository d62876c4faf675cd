"""Hours solved in one program: where couplings tie them, the objective is not L1, or some limit cannot hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

import highspy
import numpy as np

from tcr.arrays import Floats, Ints
from tcr.model.settings import Objective
from tcr.repair.objectives import fewest_moves, least_squares
from tcr.repair.problem import TOLERANCE, ByLimit
from tcr.repair.program import Bounds, Goal, Program


@dataclass(frozen=True, eq=False)
class BlockResult:
    """Move columns and row prices in the program's order, and how far each limit's bound was relaxed.

    `conflicts` are the row prices of the least-overload program, and all zero unless the limits cannot hold.
    """

    columns: Floats
    prices: Floats
    conflicts: Floats
    relaxation: ByLimit


class Block:
    """Some consecutive hours, whose `bounds` have the `margins` taken off. `limits` names the limit of each row."""

    def __init__(
        self, program: Callable[[Goal], Program], bounds: Bounds, limits: Annotated[Ints, "n_key"], margins: ByLimit
    ) -> None:
        self._program, self._bounds, self._limits, self._margins = program, bounds, limits, margins
        self._relaxation: ByLimit = np.zeros(margins.shape)
        self._conflicts: Floats = np.zeros(len(bounds.row_upper))

    def solve(self, objective: Objective) -> BlockResult:
        """Least overload first, then least margin lost, then the objective."""
        solution = self._program("cost").solve(self._bounds)
        if solution is None:
            self._make_feasible()
            self._bounds, solution = self._program("cost").solve_on_the_edge(self._bounds)
        if objective == "quadratic":
            columns, prices = least_squares(self._program, self._bounds, solution)
        else:
            if objective == "fewest-moves":
                solution = fewest_moves(self._program("cost"), self._bounds, solution)
            columns, prices = np.array(solution.col_value), -np.array(solution.row_dual)
        return BlockResult(columns, prices, self._conflicts, self._relaxation)

    def _make_feasible(self) -> None:
        has_margins = self._margins.any()
        if has_margins and self._give_up_margins():
            return
        self._allow_overloads()
        if has_margins and not self._give_up_margins():
            self._relax(self._margins)

    def _give_up_margins(self) -> bool:
        """Give up as little margin as will do. Returns False, and changes nothing, where all of it is not enough."""
        program = self._program("margin")
        program.set_margins(self._margins[:, program.slack_limits])
        solution = program.solve(self._bounds)
        if solution is not None:
            self._relax_by_slacks(program, solution)
        return solution is not None

    def _allow_overloads(self) -> None:
        """Allow the least overload of the limits themselves, and keep the prices that prove it unavoidable."""
        program = self._program("overload")
        _, solution = program.solve_on_the_edge(self._raised(self._margins))
        self._conflicts = -np.array(solution.row_dual)

        excess = np.zeros(len(self._conflicts))
        fixed_excess = program.fixed_row_excess(solution)
        excess[: len(fixed_excess)] = fixed_excess
        row_lower = self._bounds.row_lower + np.minimum(excess, 0.0)
        row_upper = self._bounds.row_upper + np.maximum(excess, 0.0)
        self._bounds = replace(self._bounds, row_lower=row_lower, row_upper=row_upper)
        self._relax_by_slacks(program, solution)

    def _relax_by_slacks(self, program: Program, solution: highspy.HighsSolution) -> None:
        slack = program.limit_slacks(solution)
        amounts = np.zeros(self._margins.shape)
        amounts[:, program.slack_limits] = np.where(slack > 0, slack + TOLERANCE / 20, 0.0)
        self._relax(amounts)

    def _relax(self, amounts: ByLimit) -> None:
        self._relaxation += amounts
        self._bounds = self._raised(amounts)

    def _raised(self, amounts: ByLimit) -> Bounds:
        """The bounds, with those of the limit rows raised by these amounts."""
        by_row = amounts[:, self._limits].T.ravel()
        row_upper = self._bounds.row_upper.copy()
        row_upper[len(row_upper) - len(by_row) :] += by_row
        return replace(self._bounds, row_upper=row_upper)
