"""One span of hours being repaired against one set of limits, until the physics itself keeps them."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.model.settings import Objective
from tcr.progress import report
from tcr.repair.pool import RowPool
from tcr.repair.problem import TOLERANCE, ByLimit, GridLimits, Moves, MoveSpace
from tcr.repair.solver import Solver

# Rows that need correcting are solved and corrected in turn. Each round gains about a digit, so five are usual.
ROUNDS = 40
# The iteration backs off from a limit by this share of it, and stops once it lands that close to where it aimed.
BACK_OFF = 1e-5
# After this many rounds the moves are hopping between two corners, so it backs off further until one of them is safe.
PATIENCE = 6


class Redispatch:
    """The solver with its limits. Change `margin`, and then `settle` again."""

    def __init__(self, limits: GridLimits, space: MoveSpace, objective: Objective, pool: RowPool | None = None) -> None:
        self.limits = limits
        self.margin: ByLimit = np.zeros(limits.limit.shape)
        self.solver = Solver(space, limits, objective, pool)
        self.hours = np.arange(len(self.margin))
        self._continuous_space = space
        self._discrete: list[int] = [] if space.step is None else np.flatnonzero(space.step).tolist()

    @property
    def space(self) -> MoveSpace:
        return self.solver.space

    @property
    def moves(self) -> Moves:
        return self.solver.moves

    def settle(self, hours: Ints) -> Ints:
        """Repair `hours` under the present margins. Returns them and any that a coupling tied to them."""
        return self._round_to_steps(hours) if self._discrete else self._converge(hours)

    def cost(self) -> Annotated[Floats, "n_hour"]:
        """What each interval's moves cost for one hour."""
        return self.space.segments.cost(self.moves).sum(axis=1)

    def infeasible(self) -> Annotated[Bools, "n_hour"]:
        """The hours whose moves break something, found from the moves themselves and not from the solver's word."""
        limits, moves = self.limits, self.moves
        is_unbalanced = abs(self.space.surplus(moves)) > TOLERANCE
        is_broken = limits.diverged | is_unbalanced.any(axis=1)
        for coupling in self.space.couplings:
            is_broken |= (coupling.excess(moves) > TOLERANCE).any(axis=1)
        overloads = limits.exceeding(self.hours, moves, limits.limit + TOLERANCE)
        is_broken[overloads.hour] = True
        return is_broken

    def _converge(self, hours: Ints) -> Ints:
        """Solve and correct the rows in turn. Only the priced outages are corrected until the moves have settled."""
        limits = self.limits
        if limits.is_linear:
            return self._solve_linear(hours, limits.limit)
        back_off = BACK_OFF * finite_size(limits.limit)
        touched = unchecked = hours
        for round_number in range(ROUNDS):
            report(f"round {round_number + 1}, {len(hours)} of {len(self.hours)} intervals unsettled")
            is_hopping = round_number >= PATIENCE
            hours = self._solve_linear(hours, limits.limit - back_off)
            touched = np.union1d(touched, hours)
            unchecked = np.union1d(unchecked, hours)

            converged = limits.correct(hours, self.moves[hours], self.solver.keys, thorough=False)
            is_rerated = limits.follow_loading(hours, self.moves[hours], only_down=is_hopping)
            is_unsettled = is_rerated | self._breaks_a_row(hours) | self._overpays(back_off)[hours]
            hours = hours[converged & is_unsettled]
            if not len(hours) or round_number == ROUNDS - 1:
                converged = limits.correct(unchecked, self.moves[unchecked], self.solver.keys, thorough=True)
                hours = unchecked[converged & self._breaks_a_row(unchecked)]
                unchecked = hours[:0]
            if not len(hours):
                break
            if is_hopping:
                back_off[hours] *= 2
        return touched

    def _solve_linear(self, hours: Ints, limit: ByLimit) -> Ints:
        """Solve the linear rows. An outage gets controls of its own once curative moves alone cannot relieve it."""
        while True:
            report(f"solving with {len(self.solver.keys)} rows")
            hours = self.solver.solve(hours, limit, self.margin)
            if not self.limits.has_curative:
                return hours
            threshold = self._threshold(hours, limit)
            space, unrelieved = self.limits.find_curative(self.space, hours, self.moves[hours], threshold)
            if not len(unrelieved):
                return hours
            self.solver.change(space)

    def _threshold(self, hours: Ints, limit: ByLimit) -> ByLimit:
        """What the rows are held to. An hour shown infeasible is not worth curative moves for thousands of outages."""
        margin, relaxation = self.margin[hours], self.solver.relaxation[hours]
        threshold = limit[hours] - margin + relaxation
        if self.limits.has_curative:
            harmless = margin + 2 * BACK_OFF * finite_size(self.limits.limit[hours]) + TOLERANCE
            is_overloaded = (relaxation > harmless).any(axis=1)
            threshold[is_overloaded] = np.inf
        return threshold

    def _breaks_a_row(self, hours: Ints) -> Bools:
        threshold = self._threshold(hours, self.limits.limit) + TOLERANCE / 10
        return np.isin(hours, self.limits.exceeding(hours, self.moves[hours], threshold).hour)

    def _overpays(self, back_off: ByLimit) -> Annotated[Bools, "n_hour"]:
        """The hours that pay for a row which, once corrected, has more headroom than they aimed at."""
        limits, solver = self.limits, self.solver
        hour, row = np.nonzero(solver.prices.limit > 0)
        keys = solver.keys[row]
        cells = hour, keys % limits.n_limit
        bound = limits.limit[cells] - self.margin[cells] + solver.relaxation[cells]
        headroom = bound - limits.values(hour, keys, solver.moves)
        return np.isin(self.hours, hour[headroom > 2 * back_off[cells] + TOLERANCE])

    def _round_to_steps(self, hours: Ints) -> Ints:
        """Solve between the steps, then fix one control after another on the better of its two nearest steps."""
        space = self._continuous_space
        if space.couplings:
            # A coupling may draw in any hour, which must then be on its steps too.
            hours = self.hours
        for control in self._discrete:
            self._set_bounds(hours, control, space.lower[hours, control], space.upper[hours, control])
        self._converge(hours)

        for control in self._discrete:
            below, above = self._nearest_steps(hours, control)
            relaxed_below, cost_below = self._fix(hours, control, below)
            relaxed_above, cost_above = self._fix(hours, control, above)
            equally_safe = abs(relaxed_below - relaxed_above) <= TOLERANCE
            below_is_better = np.where(equally_safe, cost_below < cost_above, relaxed_below < relaxed_above)
            self._fix(hours, control, np.where(below_is_better, below, above))
        return hours

    def _nearest_steps(self, hours: Ints, control: int) -> tuple[Floats, Floats]:
        """The steps below and above a control's present move."""
        space, move = self._continuous_space, self.moves[hours, control]
        if control in space.stops:
            stops = space.stops[control][hours]
            below = np.where(stops <= move[:, None] + TOLERANCE, stops, -np.inf).max(axis=1)
            above = np.where(stops >= move[:, None] - TOLERANCE, stops, np.inf).min(axis=1)
            return np.where(np.isinf(below), above, below), np.where(np.isinf(above), below, above)
        assert space.step is not None
        step = space.step[control]
        # Counted in steps. A bound that is a whole step only up to rounding still counts as one.
        lowest = np.ceil(space.lower[hours, control] / step - TOLERANCE)
        highest = np.floor(space.upper[hours, control] / step + TOLERANCE)
        below = step * np.clip(np.floor(move / step + TOLERANCE), lowest, highest)
        above = step * np.clip(np.ceil(move / step - TOLERANCE), lowest, highest)
        return below, above

    def _fix(self, hours: Ints, control: int, move: Floats) -> tuple[Floats, Floats]:
        """Fix a control's move and repair the rest. Returns how far each hour's bounds were relaxed, and its cost."""
        self._set_bounds(hours, control, move, move)
        changed = hours[self.moves[hours, control] != move]
        if len(changed):
            self._converge(changed)
        return self.solver.relaxation[hours].sum(axis=1), self.cost()[hours]

    def _set_bounds(self, hours: Ints, control: int, lowest: Floats, highest: Floats) -> None:
        lower, upper = self.space.lower.copy(), self.space.upper.copy()
        lower[hours, control] = lowest
        upper[hours, control] = highest
        self.solver.change(replace(self.space, lower=lower, upper=upper))


def finite_size(limit: Floats) -> Floats:
    """Each limit's size, or zero where there is none."""
    return np.where(np.isfinite(limit), abs(limit), 0.0)
