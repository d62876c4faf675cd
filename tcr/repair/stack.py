"""A small grid's independent hours, side by side in one HiGHS model.

There a call into the solver costs more than an hour's few pivots. One call serves all hours, each has only the rows
that it needs, and each keeps its own basis for when its margins change.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.repair.columns import Columns
from tcr.repair.highs import OPTIMAL, SMALLEST_ENTRY, add_free_rows, check, empty_model, run, sharpen_prices
from tcr.repair.problem import TOLERANCE

# A limit with less headroom than this share of its hour's worst overload is likely to break next, and joins at once.
NEAR = 0.5


class StackedHours:
    """`_column` and `_row` hold each column's and row's number in HiGHS, or -1 if it is not there.

    A step that cannot be taken never gets a column.
    """

    def __init__(self, columns: Columns, balance: Annotated[Floats, "n_island n_control"]) -> None:
        self._highs = empty_model()
        self._columns, self._balance = columns, balance
        n_hour = len(columns.upper)
        self._column: Annotated[Ints, "n_hour n_column"] = np.full(columns.upper.shape, -1, np.int32)
        self._row: Annotated[Ints, "n_hour n_row"] = np.zeros((n_hour, 0), np.int32)
        self._has_joined = np.zeros(n_hour, bool)

    def solve(self, hours: Ints, gradients: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """Columns and row prices by hour, or None unless every hour so far is feasible.

        `lower` and `upper` bound the rows of each of `hours`: the balances, then the limits.
        """
        highs, n_island = self._highs, len(self._balance)
        matrix = self._columns.entries(np.concatenate([self._balance, gradients]))
        self._add_hours(hours[~self._has_joined[hours]])
        n_hour, n_known = self._row.shape
        new_rows = np.full((n_hour, len(matrix) - n_known), -1, np.int32)
        self._row = np.concatenate([self._row, new_rows], axis=1)
        sharpen_prices(highs, matrix[n_known:])

        column, row = self._column[hours], self._row[hours]
        worst_overload = -upper[:, n_island:].min(axis=1, initial=0.0, keepdims=True)
        is_wanted = upper < NEAR * worst_overload
        is_wanted[:, :n_island] = True
        while True:
            self._add_rows(row, is_wanted & (row < 0), column, matrix)
            is_held = row >= 0
            check(highs.changeRowsBounds(np.count_nonzero(is_held), row[is_held], lower[is_held], upper[is_held]))
            if run(highs) != OPTIMAL:
                return None
            solution = highs.getSolution()
            values = _with_zero(solution.col_value)[column]
            is_broken = values @ matrix.T > upper + TOLERANCE / 100
            is_wanted = is_broken & ~is_held
            if not is_wanted.any():
                self._row[hours] = row
                return values, -_with_zero(solution.row_dual)[row]

    def _add_hours(self, hours: Ints) -> None:
        if not len(hours):
            return
        columns = self._columns
        self._has_joined[hours] = True
        place, step = np.nonzero(columns.upper[hours] > 0)
        cells = hours[place], step
        count = len(step)
        self._column[cells] = self._highs.getNumCol() + np.arange(count)
        no_entries = 0, np.zeros(count, np.int32), np.zeros(0, np.int32), np.zeros(0)
        check(self._highs.addCols(count, columns.costs[cells], columns.lower[cells], columns.upper[cells], *no_entries))

    def _add_rows(self, row: Ints, is_new: Bools, column: Ints, matrix: Floats) -> None:
        """Add the rows that are new, and write their numbers into `row`."""
        hour, limit = np.nonzero(is_new)
        if not len(hour):
            return
        row[is_new] = self._highs.getNumRow() + np.arange(len(hour))
        columns, values = column[hour], matrix[limit]
        is_entry = (columns >= 0) & (abs(values) > SMALLEST_ENTRY)
        sizes = is_entry.sum(axis=1)
        add_free_rows(self._highs, sizes.cumsum() - sizes, columns[is_entry], values[is_entry])


def _with_zero(values: list[float]) -> Floats:
    """The zero at the end is what position -1 reads."""
    values.append(0.0)
    return np.fromiter(values, float, len(values))
