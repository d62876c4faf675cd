"""One hour's repair as a linear program in which any limit may be bought off, and the bounds that its prices give."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from tcr.arrays import Floats, Ints
from tcr.repair.columns import Columns
from tcr.repair.highs import OPTIMAL, SMALLEST_ENTRY, check, empty_model, run
from tcr.repair.problem import MoveSpace

# One MW of overload weighs as much as this many of the dearest move, so a move that relieves a line at all is made.
OVERLOAD_WEIGHT = 1e4
# Stands for the width of a step that has no end.
WIDEST_MW = 1e6


@dataclass(frozen=True, eq=False)
class Optimum:
    """`value` is the cost of the moves plus that of `overload_mw`. The prices follow the program's rows."""

    value: float
    overload_mw: float
    moves: Annotated[Floats, "n_control"]
    balance_prices: Annotated[Floats, "n_island"]
    prices: Annotated[Floats, "n_row"]


class HourProgram:
    """The moves of a span, hour by hour and with no couplings. Costs are for an interval of `step_h` hours.

    Attributes:
        overload_price: of one MW over a limit or off a balance.
        dearest: the most that each hour's moves could cost.
    """

    def __init__(self, space: MoveSpace, step_h: float) -> None:
        columns = Columns(space, "l1")
        self._control, self._direction = columns.segments.control, columns.segments.direction
        self._lower: Annotated[Floats, "n_hour n_column"] = columns.lower
        self._upper: Annotated[Floats, "n_hour n_column"] = np.minimum(columns.upper, WIDEST_MW)
        self._cost: Annotated[Floats, "n_hour n_column"] = np.broadcast_to(
            columns.segments.price * step_h, columns.lower.shape
        )
        self._balance: Annotated[Floats, "n_island n_column"] = np.asarray(columns.entries(space.balance))
        self._imbalance: Annotated[Floats, "n_hour n_island"] = space.imbalance
        self._n_control, self._n_column = space.lower.shape[1], columns.count

        self.overload_price = OVERLOAD_WEIGHT * (float(abs(self._cost[self._upper > 0]).max(initial=0.0)) or 1.0)
        self.dearest: Annotated[Floats, "n_hour"] = (np.maximum(self._cost, 0.0) * self._upper).sum(axis=1)
        self._highs = empty_model()
        self._slack_of_limit: dict[int, int] = {}

    def start(self, hour: int) -> None:
        """Begin anew, with this hour's moves and balances alone."""
        highs, n_island = self._highs, len(self._balance)
        check(highs.clearModel())
        self._slack_of_limit.clear()
        self._add_columns(self._cost[hour], self._lower[hour], self._upper[hour])
        self._add_slacks(2 * n_island)
        imbalance_mw = self._imbalance[hour]
        is_absent = np.isnan(imbalance_mw)
        entries = np.hstack([self._balance, np.eye(n_island), -np.eye(n_island)])
        self._add_rows(entries, np.where(is_absent, -np.inf, imbalance_mw), np.where(is_absent, np.inf, imbalance_mw))

    def add(self, gradients: Annotated[Floats, "n_row n_control"], headroom: Floats, limits: Ints) -> None:
        """Add gradients @ moves <= headroom. The rows of one limit share its overload."""
        slack_of, n_before = self._slack_of_limit, len(self._slack_of_limit)
        slack = [slack_of.setdefault(limit, len(slack_of)) for limit in limits.tolist()]
        self._add_slacks(len(slack_of) - n_before)
        first_slack = self._n_column + 2 * len(self._balance)
        entries = np.zeros((len(limits), first_slack + len(slack_of)))
        entries[:, : self._n_column] = gradients[:, self._control] * self._direction
        entries[np.arange(len(limits)), first_slack + np.array(slack, int)] = -1.0
        self._add_rows(entries, np.full(len(limits), -np.inf), headroom)

    def solve(self) -> Optimum | None:
        """None if the solver gives up."""
        highs = self._highs
        if run(highs) != OPTIMAL:
            return None
        solution = highs.getSolution()
        taken, prices = np.array(solution.col_value), -np.array(solution.row_dual)
        moves = np.bincount(self._control, taken[: self._n_column] * self._direction, self._n_control).astype(float)
        overload_mw = float(taken[self._n_column :].sum())
        n_island = len(self._balance)
        limit_prices = np.maximum(prices[n_island:], 0.0)
        return Optimum(highs.getObjectiveValue(), overload_mw, moves, prices[:n_island], limit_prices)

    def least_cost(
        self, hours: Ints, charges: Annotated[Floats, "n_case n_control"], balance_prices: Annotated[Floats, "n_island"]
    ) -> Annotated[Floats, "n_case"]:
        """A lower bound on cost + charges @ moves, over the moves that balance. `hours` has one entry, or one a case.

        Any price on the balances gives such a bound. That of the largest island is moved to where it gives the best.
        """
        lower, upper = self._lower[hours], self._upper[hours]
        is_present = ~np.isnan(self._imbalance[hours])
        imbalance_mw = np.where(is_present, self._imbalance[hours], 0.0)
        prices = balance_prices * is_present
        reduced = self._cost[hours] + charges[:, self._control] * self._direction + prices @ self._balance
        paid = (prices * imbalance_mw).sum(axis=1)

        n_entry = np.count_nonzero(self._balance, axis=1) * is_present.all(axis=0)
        if n_entry.any():
            island = n_entry.argmax()
            entries = self._balance[island]
            step = _clearing_step(reduced, entries, lower, upper, imbalance_mw[:, island])
            step = np.clip(step + balance_prices[island], -self.overload_price, self.overload_price)
            step -= balance_prices[island]
            reduced += step[:, None] * entries
            paid = paid + step * imbalance_mw[:, island]
        return (reduced * np.where(reduced < 0, upper, lower)).sum(axis=1) - paid

    def _add_slacks(self, count: int) -> None:
        self._add_columns(np.full(count, self.overload_price), np.zeros(count), np.full(count, np.inf))

    def _add_columns(self, cost: Floats, lower: Floats, upper: Floats) -> None:
        none = np.zeros(0, np.int32)
        check(self._highs.addCols(len(cost), cost, lower, upper, 0, none, none, np.zeros(0)))

    def _add_rows(self, entries: Floats, lower: Floats, upper: Floats) -> None:
        row, column = np.nonzero(abs(entries) > SMALLEST_ENTRY)
        starts = np.searchsorted(row, np.arange(len(lower))).astype(np.int32)
        values = entries[row, column]
        check(self._highs.addRows(len(lower), lower, upper, len(values), starts, column.astype(np.int32), values))


def _clearing_step(
    reduced: Annotated[Floats, "n_case n_column"], entries: Floats, lower: Floats, upper: Floats, imbalance_mw: Floats
) -> Annotated[Floats, "n_case"]:
    """The change of a balance's price at which the steps that pay, taken in merit order, just meet it."""
    own = np.flatnonzero(entries)
    entries, lower, upper = entries[own], lower[:, own], upper[:, own]
    break_even = -reduced[:, own] / entries
    order = np.argsort(break_even, axis=1)
    surplus_mw = (entries * np.where(entries > 0, upper, lower)).sum(axis=1) - imbalance_mw
    width_mw = np.broadcast_to(abs(entries) * (upper - lower), order.shape)
    case = np.arange(len(order))
    given_up_mw = np.cumsum(width_mw[case[:, None], order], axis=1)
    marginal = np.minimum((given_up_mw < surplus_mw[:, None]).sum(axis=1), len(own) - 1)
    return break_even[case, order[case, marginal]]
