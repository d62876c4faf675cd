"""The cheapest moves for a span of hours. A limit's row or a coupling joins the program only once it is broken."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Bools, Floats, Ints
from tcr.model.settings import Objective
from tcr.repair.block import Block
from tcr.repair.columns import Columns
from tcr.repair.pool import RowPool
from tcr.repair.problem import TOLERANCE, ByLimit, Limits, Moves, MoveSpace, RowValues
from tcr.repair.program import Bounds, Goal, Program
from tcr.repair.stack import StackedHours
from tcr.repair.whole_day import WholeDay

# A few rows usually clear many overloads, so each round adds only the worst: this many, and half as many as it has.
ROWS_A_ROUND = 24
# A whole day picks among these for each hour, and each round costs it more, so it is offered more at once.
ROWS_A_ROUND_OF_A_DAY = 150
# Up to this many hours times controls, a span's hours are stacked in one model. Beyond, an hour takes so many pivots
# that starting from the hour before saves more.
LARGEST_STACK = 5000


@dataclass(eq=False)
class Prices:
    """What one unit more on each row's value costs: positive at an upper bound, and negative at a lower one."""

    balance: Annotated[Floats, "n_hour n_island"]
    couplings: list[Annotated[Floats, "n_hour n_row"]]
    limit: Annotated[Floats, "n_hour n_key"]

    @classmethod
    def zero(cls, space: MoveSpace, n_key: int) -> Prices:
        couplings: list[Floats] = [np.zeros(coupling.start.shape) for coupling in space.couplings]
        return cls(np.zeros(space.imbalance.shape), couplings, np.zeros((len(space.lower), n_key)))

    def copy(self) -> Prices:
        return Prices(self.balance.copy(), [each.copy() for each in self.couplings], self.limit.copy())

    def put(self, hours: slice, rows: Floats, *, coupled: bool) -> None:
        """Take the prices of these hours from a program's rows."""
        n_hour = hours.stop - hours.start
        first = 0
        for prices in (self.balance, *self.couplings) if coupled else (self.balance,):
            last = first + n_hour * prices.shape[1]
            prices[hours] = rows[first:last].reshape(n_hour, -1)
            first = last
        self.limit[hours] = rows[first:].reshape(self.limit.shape[1], n_hour).T


class Solver:
    """Holds a span's latest solution.

    A `pool` from an earlier span with the same controls, balances and rows starts the solver warm.

    Attributes:
        moves: hours by controls.
        prices: the shadow prices. Those of the limits follow `keys`.
        conflicts: like `prices`, for the hours whose limits cannot all hold.
        relaxation: hours by limits, of how far a bound had to be raised.
    """

    def __init__(
        self, space: MoveSpace, limits: Limits, objective: Objective = "l1", pool: RowPool | None = None
    ) -> None:
        self.limits, self.objective = limits, objective
        n_hour, n_control = space.lower.shape
        self.pool = pool or RowPool(n_control)
        self.moves: Moves = np.zeros((n_hour, n_control))
        self.relaxation: ByLimit = np.zeros((n_hour, limits.n_limit))
        self.prices = Prices.zero(space, len(self.keys))
        self.conflicts = Prices.zero(space, len(self.keys))

        self._n_key_solved_with: Annotated[Ints, "n_hour"] = np.zeros(n_hour, int)
        self._needs_solving: Annotated[Bools, "n_hour"] = np.zeros(n_hour, bool)
        self._tied_to_previous: Annotated[Bools, "n_hour"] = np.zeros(n_hour, bool)
        self._was_broken: Annotated[Bools, "n_coupling n_hour"] = np.zeros((len(space.couplings), n_hour), bool)
        self._take(space)
        is_small = pool is None and objective == "l1" and n_hour * n_control <= LARGEST_STACK
        self._stack = StackedHours(self._columns, space.balance) if is_small else None
        is_one_day = objective == "l1" and any(coupling.is_running_sum for coupling in space.couplings)
        self._day = WholeDay(self._columns, space) if is_one_day else None

    @property
    def keys(self) -> Ints:
        return self.pool.keys

    def change(self, space: MoveSpace) -> None:
        """Go on with other bounds on the moves, or with more controls and balances after the present ones."""
        if n_added := space.lower.shape[1] - self.moves.shape[1]:
            self.moves = _padded(self.moves, n_added)
            self.pool.add_controls(n_added)
            for prices in (self.prices, self.conflicts):
                prices.balance = _padded(prices.balance, space.imbalance.shape[1] - prices.balance.shape[1])
        self._take(space)
        self._stack = self._day = None

    def solve(self, hours: Ints, limit: ByLimit, margin: ByLimit | None = None) -> Ints:
        """Bring `hours` up to date with these bounds, given for all hours. Returns them and any tied to them."""
        margin = np.zeros(limit.shape) if margin is None else margin
        bound = limit - margin
        touched = np.zeros(len(bound), bool)
        touched[hours] = True
        stale: Bools = np.logical_and(touched, self._needs_solving)
        self._n_key_solved_with[hours] = 0
        while True:
            threshold = bound[hours] + self.relaxation[hours] + TOLERANCE
            broken = self.limits.above(hours, self.moves[hours], threshold)
            stale[self._add_rows(broken, bound)] = True
            if not stale.any():
                stale = self._tie_broken_couplings()
            if not stale.any():
                return np.flatnonzero(touched)
            hours = self._solve_hours(stale, bound, margin)
            touched[hours] = self._needs_solving[hours] = True
            stale[:] = False

    def relaxed(self) -> Annotated[Bools, "n_hour"]:
        """The hours in which some margin or limit could not be kept."""
        return self.relaxation.max(axis=1, initial=0.0) > TOLERANCE

    def _take(self, space: MoveSpace) -> None:
        self.space = space
        self._columns = columns = Columns(space, self.objective)
        self._coupling_entries = [columns.coupling_entries(coupling) for coupling in space.couplings]
        self._coupling_matrices: dict[tuple[int, int], sp.csr_array] = {}
        is_absent = np.isnan(space.imbalance)
        self._balance_lower = np.where(is_absent, -np.inf, space.imbalance)
        self._balance_upper = np.where(is_absent, np.inf, space.imbalance)

        # In any other hour that breaks no limit, it is cheapest to move nothing.
        is_forced_or_paid = (columns.lower > 0) | (columns.costs < 0)
        is_unbalanced = abs(space.imbalance) > 0
        self._needs_solving |= is_forced_or_paid.any(axis=1) | is_unbalanced.any(axis=1)

    def _add_rows(self, broken: RowValues, bound: ByLimit) -> Ints:
        """Add the worst broken rows. Returns the hours that break a row which they were not solved with."""
        if not len(broken.key):
            return broken.hour
        n_known = len(self.keys)
        position = self.pool.positions(broken.key)
        new = broken[position == n_known]
        if len(new.key):
            keys, of_key = np.unique(new.key, return_inverse=True)
            most = (ROWS_A_ROUND if self._day is None else ROWS_A_ROUND_OF_A_DAY) + n_known // 2
            if len(keys) > most:
                excess = new.value - bound[new.hour, new.key % self.limits.n_limit]
                worst_first = np.argsort(-np.bincount(of_key, excess), kind="stable")
                keys = keys[worst_first[:most]]
            self.pool.add(keys, self.limits.gradients(keys))
            for prices in (self.prices, self.conflicts):
                prices.limit = _padded(prices.limit, len(keys))
        return broken.hour[position >= self._n_key_solved_with[broken.hour]]

    def _tie_broken_couplings(self) -> Annotated[Bools, "n_hour"]:
        """Tie together the hours of each coupling row that breaks. Hours solved apart that keep it are optimal."""
        stale = np.zeros(len(self.moves), bool)
        for coupling, was_broken in zip(self.space.couplings, self._was_broken, strict=True):
            is_broken = (coupling.excess(self.moves) > TOLERANCE).any(axis=1)
            for hour in np.flatnonzero(is_broken & ~was_broken).tolist():
                self._tied_to_previous[coupling.earliest[hour] + 1 : hour + 1] = True
                stale[hour] = was_broken[hour] = True
        return stale

    def _solve_hours(self, stale: Bools, bound: ByLimit, margin: ByLimit) -> Ints:
        """Solve the stale hours with every row so far, and return them with the hours tied to them."""
        headroom = bound[:, self.keys % self.limits.n_limit] - self.limits.starts(self.keys)
        if self._day is not None and self._solve_day(self._day, headroom):
            return np.arange(len(stale))
        if self.objective == "l1" and not self._was_broken.any():
            hours: Ints = stale.nonzero()[0]
            for hour in self._solve_alone(hours, headroom).tolist():
                self._solve_block(slice(hour, hour + 1), headroom, margin)
        else:
            hours = self._solve_in_blocks(stale, headroom, margin)
        self._n_key_solved_with[hours] = len(self.keys)
        return hours

    def _solve_day(self, day: WholeDay, headroom: Annotated[Floats, "n_hour n_key"]) -> bool:
        """Solve all hours together. Returns False where there is no feasible point, which only a block can relax."""
        self._tied_to_previous[1:] = self._was_broken[:] = True
        row_upper = np.concatenate([self._balance_upper, headroom], axis=1)
        row_lower = np.concatenate([self._balance_lower, np.full(headroom.shape, -np.inf)], axis=1)
        result = day.solve(self.pool.gradients, row_lower, row_upper)
        if result is None:
            self._day = None
            return False
        self._keep(np.arange(len(headroom)), result.taken, result.row_prices)
        self.prices.couplings = result.coupling_prices
        # Until the result is final, any row that breaks calls for another solve.
        self._n_key_solved_with[:] = len(self.keys) if result.is_final else 0
        return True

    def _solve_in_blocks(self, stale: Bools, headroom: Annotated[Floats, "n_hour n_key"], margin: ByLimit) -> Ints:
        """A block is a run of hours that couplings tie together."""
        block = np.cumsum(~self._tied_to_previous)
        block_is_stale = np.bincount(block, stale) > 0
        block_is_coupled = np.bincount(block, self._was_broken.any(axis=0)) > 0
        hours = np.flatnonzero(block_is_stale[block])
        is_alone = ~block_is_coupled[block[hours]] & (self.objective == "l1")
        infeasible = self._solve_alone(hours[is_alone], headroom)
        left = np.concatenate([infeasible, hours[~is_alone]])
        for number in np.unique(block[left]).tolist():
            members = np.flatnonzero(block == number)
            self._solve_block(slice(members[0], members[-1] + 1), headroom, margin)
        return hours

    def _solve_alone(self, hours: Ints, headroom: Annotated[Floats, "n_hour n_key"]) -> Ints:
        """Solve hours that nothing ties together. Returns those that have no feasible point."""
        if not len(hours):
            return hours
        n_island = self._balance_lower.shape[1]
        row_upper = np.concatenate([self._balance_upper[hours], headroom[hours]], axis=1)
        row_lower = np.full(row_upper.shape, -np.inf)
        row_lower[:, :n_island] = self._balance_lower[hours]
        if self._stack is not None:
            if (found := self._stack.solve(hours, self.pool.gradients, row_lower, row_upper)) is not None:
                self._keep(hours, *found)
                return hours[:0]
            # The stack cannot say which hour is at fault.
            self._stack = None

        columns = self._columns
        program = self._program(1, None, "cost")
        is_solved = np.zeros(len(hours), bool)
        values, duals = [], []
        for place, hour in enumerate(hours.tolist()):
            program.set_costs(columns.costs[hour])
            best = program.solve(Bounds(columns.lower[hour], columns.upper[hour], row_lower[place], row_upper[place]))
            if best is not None:
                is_solved[place] = True
                values += best.col_value
                duals += best.row_dual
        if values:
            solved = hours[is_solved]
            self._keep(solved, np.array(values), -np.array(duals).reshape(len(solved), -1))
        return hours[~is_solved]

    def _keep(self, hours: Ints, values: Floats, prices: Floats) -> None:
        n_island = self.prices.balance.shape[1]
        self.moves[hours] = self._columns.moves(values)
        self.prices.balance[hours] = prices[:, :n_island]
        self.prices.limit[hours] = prices[:, n_island:]
        self.relaxation[hours] = self.conflicts.balance[hours] = self.conflicts.limit[hours] = 0.0

    def _solve_block(self, hours: slice, headroom: Annotated[Floats, "n_hour n_key"], margin: ByLimit) -> None:
        columns = self._columns
        is_coupled = bool(self._was_broken[:, hours].any())
        row_lower = [self._balance_lower[hours]]
        row_upper = [self._balance_upper[hours]]
        for coupling in self.space.couplings if is_coupled else ():
            # A row that also counts the moves of an earlier block is left free.
            is_inside = coupling.earliest[hours, None] >= hours.start
            row_lower.append(np.where(is_inside, coupling.lower[hours] - coupling.start[hours], -np.inf))
            row_upper.append(np.where(is_inside, coupling.upper[hours] - coupling.start[hours], np.inf))
        row_upper.append(headroom[hours].T)
        row_lower.append(np.full(row_upper[-1].shape, -np.inf))
        bounds = Bounds(
            columns.lower[hours].ravel(),
            columns.upper[hours].ravel(),
            np.concatenate(row_lower, axis=None),
            np.concatenate(row_upper, axis=None),
        )
        couplings = self._coupling_matrix(hours) if is_coupled else None

        def program(goal: Goal) -> Program:
            found = self._program(hours.stop - hours.start, couplings, goal)
            found.set_costs(columns.costs[hours].ravel())
            return found

        while True:
            result = Block(program, bounds, self.keys % self.limits.n_limit, margin[hours]).solve(self.objective)
            narrowed = columns.one_sided(hours, result.columns, bounds.column_lower, bounds.column_upper)
            if narrowed is None:
                break
            bounds = replace(bounds, column_lower=narrowed[0], column_upper=narrowed[1])
        self.moves[hours] = columns.moves(result.columns)
        self.relaxation[hours] = result.relaxation
        self.prices.put(hours, result.prices, coupled=is_coupled)
        self.conflicts.put(hours, result.conflicts, coupled=is_coupled)

    def _coupling_matrix(self, hours: slice) -> sp.csr_array:
        """The rows of one coupling after another, hour by hour, on the columns of these hours."""
        span = hours.start, hours.stop
        if span not in self._coupling_matrices:
            pairs = zip(self.space.couplings, self._coupling_entries, strict=True)
            blocks = [sp.kron(coupling.across[hours, hours], entries, "csr") for coupling, entries in pairs]
            self._coupling_matrices[span] = matrix = sp.vstack(blocks, format="csr")
            matrix.eliminate_zeros()
        return self._coupling_matrices[span]

    def _program(self, n_hour: int, couplings: sp.csr_array | None, goal: Goal) -> Program:
        columns = self._columns
        arrays = [columns.segments.control, columns.segments.direction]
        if couplings is not None:
            arrays += [couplings.indptr, couplings.indices, couplings.data]
        identity = n_hour, goal, *(array.tobytes() for array in arrays)

        def build() -> Program:
            return Program(columns, self.space.balance, couplings, n_hour, goal)

        return self.pool.program(identity, build, self.limits.n_limit)


def _padded(array: Floats, n_column: int) -> Floats:
    return np.concatenate([array, np.zeros((len(array), n_column))], axis=1)
