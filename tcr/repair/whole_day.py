"""Hours that a running sum ties together, as a store's energy does, in one HiGHS model.

Limit rows are dense, so a day with every row and every step in every hour takes many times longer than its hours apart.
Here an hour has only the rows that it breaks. After the first solve, the steps that are far from marginal leave the
model at their bounds, and come back only if their reduced cost changes sign. That is known as sifting.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.repair.columns import Columns
from tcr.repair.couplings import changes
from tcr.repair.highs import (
    OPTIMAL,
    PRICE_TOLERANCE,
    SMALLEST_ENTRY,
    add_free_rows,
    check,
    empty_model,
    sharpen_prices,
)
from tcr.repair.problem import TOLERANCE, MoveSpace

# Of broken rows that are more parallel than this cosine, an hour takes only the worst at a time.
PARALLEL = 0.5
# Each hour keeps this many steps, those nearest to marginal, and takes back at most this many at a time.
STEPS_KEPT, STEPS_RETURNING = 300, 100
# Rows that do not bind leave after each of the first few solves. Later they stay, so that the search ends.
SOLVES_THAT_DROP_ROWS = 2
# A row may be overloaded at this many times the dearest price, so the model stays feasible while steps are out of it.
OVERLOAD_WEIGHT = 100.0
_ABSENT = -1


@dataclass(frozen=True, eq=False)
class DayResult:
    """`row_prices` are the balances' and then the limits'. Unless it `is_final`, some of those limits still break."""

    taken: Annotated[Floats, "n_hour n_column"]
    row_prices: Annotated[Floats, "n_hour n_row"]
    coupling_prices: list[Annotated[Floats, "n_hour n_coupled"]]
    is_final: bool


class WholeDay:
    """`_column` and `_row` hold each step's and each row's number in HiGHS, or -1 if it is not there.

    A coupling's values are columns of their own, which come first. So a running sum needs only the hour before.
    """

    def __init__(self, columns: Columns, space: MoveSpace) -> None:
        self._highs = empty_model()
        self._columns, self._space = columns, space
        self._taken: Annotated[Floats, "n_hour n_column"] = columns.lower.copy()
        self._column: Annotated[Ints, "n_hour n_column"] = np.full(columns.upper.shape, _ABSENT)
        self._row: Annotated[Ints, "n_hour n_row"] = np.zeros((len(columns.upper), 0), int)
        self._matrix: Annotated[Floats, "n_row n_column"] = np.zeros((0, columns.count))
        self._is_parallel: Annotated[Bools, "n_key n_key"] = np.zeros((0, 0), bool)
        self._row_size: Annotated[Floats, "n_key"] = np.zeros(0)
        self._n_solve = 0
        coupled = np.concatenate([coupling.control for coupling in space.couplings])
        self._is_coupled: Annotated[Bools, "n_column"] = np.isin(columns.segments.control, coupled)
        self._add_couplings()

    def solve(self, gradients: Floats, lower: Floats, upper: Floats) -> DayResult | None:
        """None if no feasible point was found. `lower` and `upper` bound each hour's balances and then its limits."""
        columns = self._columns
        self._extend(gradients)
        bounds = columns.lower.ravel(), columns.upper.ravel()
        is_wanted = self._worst_broken(self._taken @ self._matrix.T - upper)
        is_wanted[:, : len(self._space.balance)] = True
        while True:
            self._add_rows(is_wanted & (self._row < 0))
            if not self._run(lower, upper, *bounds):
                return None
            row_prices, coupling_prices = self._read()
            excess = self._taken @ self._matrix.T - upper
            reduced_cost = columns.costs + row_prices @ self._matrix
            is_returning = self._worth_returning(reduced_cost)
            self._add_steps(is_returning)
            self._n_solve += 1
            if self._n_solve == 1:
                self._drop_steps(reduced_cost)
            if self._n_solve <= SOLVES_THAT_DROP_ROWS:
                self._drop_rows((excess < -TOLERANCE) & (row_prices == 0))

            # The caller may know of still more rows that break, so it looks first.
            if ((excess > 2 * TOLERANCE) & (self._row < 0)).any():
                return DayResult(self._taken, row_prices, coupling_prices, is_final=False)
            is_wanted = self._worst_broken(excess)
            if is_returning.any() or is_wanted.any():
                continue
            if (excess > TOLERANCE / 10).any():
                return None
            narrowed = columns.one_sided(slice(None), self._taken.ravel(), *bounds)
            if narrowed is None:
                return DayResult(self._taken, row_prices, coupling_prices, is_final=True)
            bounds = narrowed

    def _add_couplings(self) -> None:
        """Each value, less the one before if it is a running sum, equals what the hour's steps add to it."""
        columns, couplings = self._columns, self._space.couplings
        n_hour = len(columns.upper)
        of_values, of_steps = [], []
        for coupling in couplings:
            difference = changes(n_hour) if coupling.is_running_sum else sp.eye_array(n_hour)
            of_values.append(sp.kron(difference, sp.eye_array(len(coupling.control)), "csr"))
            of_steps.append(sp.kron(difference @ coupling.across, columns.coupling_entries(coupling), "csr"))
        lower = np.concatenate([coupling.lower - coupling.start for coupling in couplings], axis=None)
        upper = np.concatenate([coupling.upper - coupling.start for coupling in couplings], axis=None)
        self._n_value = len(lower)
        self._add_columns(np.zeros(len(lower)), lower, upper, sp.csc_array((0, len(lower))))

        is_usable = columns.upper > 0
        self._add_steps(is_usable)
        steps = sp.vstack(of_steps, "csr")[:, np.flatnonzero(is_usable)]
        rows = sp.hstack([-sp.block_diag(of_values, "csr"), steps], "csr")
        rows.eliminate_zeros()
        add_free_rows(self._highs, rows.indptr[:-1], rows.indices, rows.data)
        zero = np.zeros(self._n_value)
        check(self._highs.changeRowsBounds(len(zero), np.arange(len(zero), dtype=np.int32), zero, zero))

    def _extend(self, gradients: Floats) -> None:
        new = self._columns.entries(np.concatenate([self._space.balance, gradients])[len(self._matrix) :])
        sharpen_prices(self._highs, new)
        self._matrix = np.concatenate([self._matrix, np.where(abs(new) > SMALLEST_ENTRY, new, 0.0)])
        self._row = np.concatenate([self._row, np.full((len(self._row), len(new)), _ABSENT)], axis=1)
        # What all controls do alike to a row, the balance undoes.
        centred = gradients - gradients.mean(axis=1, keepdims=True)
        self._row_size = np.maximum(np.linalg.norm(centred, axis=1), SMALLEST_ENTRY)
        cosine = centred @ centred.T / np.outer(self._row_size, self._row_size)
        self._is_parallel = (cosine > PARALLEL) | np.eye(len(cosine), dtype=bool)

    def _worst_broken(self, excess: Annotated[Floats, "n_hour n_row"]) -> Annotated[Bools, "n_hour n_row"]:
        """Of the limits that an hour breaks and lacks: the furthest, then the furthest that is unlike it, and so on."""
        n_island = len(self._space.balance)
        is_broken = (excess > TOLERANCE / 100) & (self._row < 0)
        distance = np.where(is_broken, excess, 0.0)[:, n_island:] / self._row_size
        is_worst = np.zeros(excess.shape, bool)
        while len(hours := np.flatnonzero(distance.any(axis=1))):
            worst = distance[hours].argmax(axis=1)
            is_worst[hours, n_island + worst] = True
            distance[hours] *= ~self._is_parallel[worst]
        return is_worst

    def _worth_returning(self, reduced_cost: Floats) -> Annotated[Bools, "n_hour n_column"]:
        """Of the steps that are out at the wrong bound, those that promise most."""
        columns = self._columns
        gain = np.where(self._taken > columns.lower, reduced_cost, -reduced_cost)
        width = columns.upper - columns.lower
        would_gain = (gain > PRICE_TOLERANCE / 10) & (self._column < 0) & (width > 0)
        promise = np.zeros(gain.shape)
        promise[would_gain] = gain[would_gain] * np.sqrt(width[would_gain])
        least_promise = np.sort(promise, axis=1)[:, -STEPS_RETURNING:][:, :1]
        return would_gain & (promise >= least_promise)

    def _add_rows(self, is_new: Annotated[Bools, "n_hour n_row"]) -> None:
        hour, row = np.nonzero(is_new)
        self._row[is_new] = self._highs.getNumRow() + np.arange(len(hour))
        if not len(hour):
            return
        column, values = self._column[hour], self._matrix[row]
        is_entry = (column >= 0) & (values != 0)
        sizes = is_entry.sum(axis=1)
        add_free_rows(self._highs, sizes.cumsum() - sizes, column[is_entry], values[is_entry])

        limits = self._row[is_new][row >= len(self._space.balance)]
        count = len(limits)
        overloads = sp.csc_array(
            (-np.ones(count), limits, np.arange(count + 1)), shape=(self._highs.getNumRow(), count)
        )
        cost = OVERLOAD_WEIGHT * max(abs(self._columns.costs).max(), 1.0)
        self._add_columns(np.full(count, cost), np.zeros(count), np.full(count, np.inf), overloads)

    def _add_steps(self, is_new: Annotated[Bools, "n_hour n_column"]) -> None:
        """They get their entries in the balances and limits. A coupled step never leaves, and so never comes back."""
        columns = self._columns
        hour, step = np.nonzero(is_new)
        self._column[is_new] = self._highs.getNumCol() + np.arange(len(hour))
        row, values = self._row[hour], self._matrix.T[step]
        is_entry = (row >= 0) & (values != 0)
        starts = np.concatenate([[0], is_entry.sum(axis=1).cumsum()])
        entries = sp.csc_array((values[is_entry], row[is_entry], starts), shape=(self._highs.getNumRow(), len(hour)))
        self._add_columns(columns.costs[is_new], columns.lower[is_new], columns.upper[is_new], entries)

    def _add_columns(self, costs: Floats, lower: Floats, upper: Floats, entries: sp.csc_array) -> None:
        starts, rows = entries.indptr[:-1].astype(np.int32), entries.indices.astype(np.int32)
        check(self._highs.addCols(len(costs), costs, lower, upper, entries.nnz, starts, rows, entries.data))

    def _drop_steps(self, reduced_cost: Annotated[Floats, "n_hour n_column"]) -> None:
        may_leave = (self._column >= 0) & ~self._is_coupled
        distance = np.where(may_leave, abs(reduced_cost), np.inf)
        furthest_kept = np.sort(distance, axis=1)[:, :STEPS_KEPT][:, -1:]
        gone = _renumber(self._column, may_leave & (distance > np.maximum(furthest_kept, TOLERANCE)))
        check(self._highs.deleteCols(len(gone), gone))

    def _drop_rows(self, is_idle: Annotated[Bools, "n_hour n_row"]) -> None:
        is_idle[:, : len(self._space.balance)] = False
        gone = _renumber(self._row, is_idle & (self._row >= 0))
        check(self._highs.deleteRows(len(gone), gone))

    def _run(self, lower: Floats, upper: Floats, least_taken: Floats, most_taken: Floats) -> bool:
        """The steps that are not in the model count in the rows' bounds."""
        highs, has_row = self._highs, self._row >= 0
        fixed = np.where(self._column < 0, self._taken, 0.0) @ self._matrix.T
        rows = self._row[has_row].astype(np.int32)
        check(highs.changeRowsBounds(len(rows), rows, (lower - fixed)[has_row], (upper - fixed)[has_row]))
        coupled = np.flatnonzero((self._column >= 0) & self._is_coupled)
        numbers = self._column.ravel()[coupled].astype(np.int32)
        check(highs.changeColsBounds(len(numbers), numbers, least_taken[coupled], most_taken[coupled]))
        highs.run()
        return bool(highs.getModelStatus() == OPTIMAL)

    def _read(self) -> tuple[Annotated[Floats, "n_hour n_row"], list[Floats]]:
        """Take the steps from the solution, and return the prices of the rows and of the couplings."""
        solution = self._highs.getSolution()
        is_in = self._column >= 0
        self._taken[is_in] = np.array(solution.col_value)[self._column[is_in]]
        row_prices = np.where(self._row < 0, 0.0, -np.array(solution.row_dual)[self._row])
        of_values = -np.array(solution.col_dual[: self._n_value])
        ends = np.cumsum([coupling.start.size for coupling in self._space.couplings])
        return row_prices, [prices.reshape(len(row_prices), -1) for prices in np.split(of_values, ends[:-1])]


def _renumber(numbers: Ints, leaves: Bools) -> Ints:
    """Close the gaps in `numbers` as HiGHS does, and return the numbers that leave."""
    gone = np.sort(numbers[leaves])
    numbers[leaves] = _ABSENT
    stays = numbers >= 0
    numbers[stays] -= np.searchsorted(gone, numbers[stays])
    return gone.astype(np.int32)
