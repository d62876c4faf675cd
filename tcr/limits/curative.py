"""Curative redispatch: the moves that follow an outage.

Given the preventive moves, each outage's curative moves are a small problem of their own. Only an outage that cannot be
relieved that way has a say in the preventive moves, so only it joins the repair's program, with a control for each
curative unit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from tcr.arrays import Floats, Ints
from tcr.limits.layout import SIDES, CurativeMoves
from tcr.limits.parts import SpanRows
from tcr.model.controls import Segments
from tcr.repair.problem import TOLERANCE, ByLimit, Moves, MoveSpace, RowValues
from tcr.repair.solver import Solver

# A few outages usually settle the rest, so each round lets only the worst join: this many, and half as many as have.
JOINING_A_ROUND = 4
# A unit's bound is a row here, not a column's bound. This weight keeps it from being relaxed before a line's is.
UNIT_SCALE = 1e3


class Curative:
    """The curative moves of one span, whose preventive ones lie in `preventive`.

    Attributes:
        joined: the contingencies in the repair's program, in the order of their controls after the preventive ones.
        balances: for each balance row that was added for those, the contingency and the island's own row.
    """

    def __init__(self, rows: SpanRows, preventive: MoveSpace) -> None:
        self._rows, self._preventive, self._layout = rows, preventive, rows.grid.layout
        self._units, self._n_control = rows.grid.curative, rows.grid.controls.count
        self.joined: list[int] = []
        self.balances: list[tuple[int, int]] = []
        self._apart: CurativeMoves = {}

    def in_program(self, moves: Moves) -> CurativeMoves:
        """The curative moves that the repair's own controls hold, for the hours of `moves`."""
        shape = len(moves), len(self.joined), len(self._units)
        by_outage = moves[:, self._n_control :].reshape(shape)
        return {contingency: by_outage[:, place] for place, contingency in enumerate(self.joined)}

    def moves(self, hours: Ints, moves: Moves) -> CurativeMoves:
        """All curative moves, with a row for each of `hours`."""
        found = {contingency: curative_mw[hours] for contingency, curative_mw in self._apart.items()}
        for contingency, curative_mw in self.in_program(moves).items() if self.joined else ():
            found[contingency] = found.get(contingency, 0.0) + curative_mw
        return found

    def unit_limits(self) -> Annotated[Floats, "n_hour 2 n_curative"]:
        """The limits of the rows that keep a unit's preventive and curative move together within its bounds."""
        space, units = self._preventive, self._units
        return UNIT_SCALE * np.stack([space.upper[:, units], -space.lower[:, units]], axis=1)

    def above(self, hours: Ints, moves: Moves, threshold: ByLimit) -> list[RowValues]:
        """The rows of the units' bounds that the program's curative moves break.

        Held back by one bound, the solver would only turn to the next unit that is at its own. So an hour that breaks
        any is also given every bound that a curative move could break.
        """
        layout, found = self._layout, []
        own_threshold = layout.by_side(threshold)[:, :, layout.unit_bounds]
        preventive_mw = moves[:, None, self._units] * SIDES
        could_break = UNIT_SCALE * (preventive_mw + self._rows.grid.curative_mw) > own_threshold
        for contingency, curative_mw in self.in_program(moves).items():
            values = UNIT_SCALE * (preventive_mw + curative_mw[:, None] * SIDES)
            is_broken = (values > own_threshold) & (curative_mw != 0)[:, None]
            hour, is_lower, unit = np.nonzero(could_break & is_broken.any(axis=(1, 2), keepdims=True))
            keys = layout.unit_keys(is_lower, unit, contingency)
            found.append(RowValues(hours[hour], keys, values[hour, is_lower, unit]))
        return found

    def gradients(self, keys: Ints) -> sp.csr_array:
        """By all controls, the program's curative ones included. Those act on their outage's rows as the units do."""
        index, n_unit = self._layout.index(keys), len(self._units)
        gradients = self._rows.gradients(keys)
        on_unit = np.flatnonzero(index.unit >= 0)
        gradients[on_unit, self._units[index.unit[on_unit]]] = UNIT_SCALE * index.side[on_unit]

        row = np.flatnonzero(index.after_moves)
        outage = np.array([self.joined.index(contingency) for contingency in index.contingency[row].tolist()], int)
        column = outage[:, None] * n_unit + np.arange(n_unit)
        slopes = gradients[row][:, self._units]
        shape = len(keys), len(self.joined) * n_unit
        by_curative = sp.csr_array((slopes.ravel(), (np.repeat(row, n_unit), column.ravel())), shape=shape)
        return sp.hstack([sp.csr_array(gradients), by_curative], format="csr")

    def added_values(self, hour: Ints, keys: Ints, moves: Moves) -> Annotated[Floats, "n_key"]:
        """What `SpanRows.values` leaves out: the effect of curative moves, and the rows of the units' bounds."""
        index = self._layout.index(keys)
        curative = self.moves(self._rows.hours, moves)
        no_move = np.zeros((len(moves), len(self._units)))
        values = np.zeros(len(keys))
        for row in np.flatnonzero(index.after_moves).tolist():
            curative_mw = curative.get(int(index.contingency[row]), no_move)[hour[row]]
            unit = index.unit[row]
            if unit >= 0:
                total_mw = moves[hour[row], self._units[unit]] + curative_mw[unit]
                values[row] = UNIT_SCALE * index.side[row] * total_mw
            elif curative_mw.any():
                values[row] = self._rows.gradients(keys[[row]])[0, self._units] @ curative_mw
        return values

    def find(self, space: MoveSpace, hours: Ints, moves: Moves, threshold: ByLimit) -> tuple[MoveSpace, Ints]:
        """Relieve each outage by itself, worst first. Returns the space with those that failed, and their hours."""
        for curative_mw in self._apart.values():
            curative_mw[hours] = 0.0
        has_failed = np.zeros(len(hours), bool)
        most_joined = len(self.joined) + JOINING_A_ROUND + len(self.joined) // 2
        for contingency, places in self._overloading(hours, moves, threshold):
            solver = self._relieve_alone(contingency, hours[places], moves[places], threshold[places])
            if solver.relaxed().any():
                has_failed[places[solver.relaxed()]] = True
                space = self._join(space, contingency)
                if len(self.joined) == most_joined:
                    break
            else:
                no_move = np.zeros((len(space.lower), len(self._units)))
                self._apart.setdefault(contingency, no_move)[hours[places]] = solver.moves
        return space, hours[has_failed]

    def _overloading(self, hours: Ints, moves: Moves, threshold: ByLimit) -> list[tuple[int, Ints]]:
        """The outages not in the program that break a limit if nothing moves, and where among `hours` they do."""
        layout = self._layout
        excess = np.zeros((len(hours), len(self._rows.grid.contingencies)))
        for part, places, state in self._rows.states(hours, moves):
            rows = part.rows.outages_above(hours[places], state, threshold[places] + TOLERANCE, "emergency", {}, None)
            place = np.searchsorted(hours, rows.hour)
            row_excess = rows.value - threshold[place, rows.key % layout.n_limit]
            np.maximum.at(excess, (place, layout.index(rows.key).contingency), row_excess)
        excess[:, self.joined] = 0.0
        worst = excess.max(axis=0)
        worst_first = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst)]
        return [(contingency, np.flatnonzero(excess[:, contingency])) for contingency in worst_first.tolist()]

    def _relieve_alone(self, contingency: int, hours: Ints, moves: Moves, threshold: ByLimit) -> Solver:
        """The least moves that relieve one outage in these hours."""
        preventive, units = self._preventive, self._units
        most_mw = self._most_mw(contingency)[hours]
        lower = np.clip(preventive.lower[hours][:, units] - moves[:, units], -most_mw, 0.0)
        upper = np.clip(preventive.upper[hours][:, units] - moves[:, units], 0.0, most_mw)
        ones = np.ones(len(units))
        no_imbalance = 0 * preventive.imbalance[hours]
        space = MoveSpace(Segments.flat(ones, ones), lower, upper, preventive.balance[:, units], no_imbalance)
        solver = Solver(space, _AfterOutage(self._rows, contingency, hours, moves))
        own_threshold = self._layout.in_stage(threshold, "emergency").reshape(len(hours), -1)
        solver.solve(np.arange(len(hours)), own_threshold)
        return solver

    def _most_mw(self, contingency: int) -> Annotated[Floats, "n_hour n_curative"]:
        """How far each unit may move. One that the outage takes or cuts off cannot."""
        most_mw = np.tile(self._rows.grid.curative_mw, (len(self._rows.hours), 1))
        for part in self._rows.parts:
            outages = part.topology.model.outages
            assert outages is not None
            if contingency in outages.splitting or part.topology.contingencies[contingency].units:
                is_stopped = ~outages.aftermath(contingency).running[self._units]
                most_mw[np.ix_(part.holds, is_stopped)] = 0.0
        return most_mw

    def _join(self, space: MoveSpace, contingency: int) -> MoveSpace:
        preventive, units = self._preventive, self._units
        range_mw = (preventive.upper - preventive.lower)[:, units]
        most_mw = np.minimum(self._most_mw(contingency), range_mw)
        islands = np.flatnonzero(preventive.balance[:, units].any(axis=1))
        own_balance = preventive.balance[islands][:, units]
        self.joined.append(contingency)
        self.balances += [(contingency, island) for island in islands.tolist()]
        free = np.zeros(len(units))
        return replace(
            space,
            segments=Segments.joined([space.segments, Segments.flat(free, free)]),
            lower=np.hstack([space.lower, -most_mw]),
            upper=np.hstack([space.upper, most_mw]),
            balance=sp.block_diag([sp.csr_array(space.balance), own_balance], format="csr"),
            imbalance=np.hstack([space.imbalance, 0 * preventive.imbalance[:, islands]]),
        )


class _AfterOutage:
    """The quantities after one outage as `Limits` on its curative moves.

    It counts only its own hours, and its limits are all upper ones and then all lower ones. A key is the limit plus
    `n_limit` times the part.
    """

    def __init__(self, rows: SpanRows, contingency: int, hours: Ints, moves: Moves) -> None:
        self._rows, self._contingency, self._hours, self._layout = rows, contingency, hours, rows.grid.layout
        self.n_limit = 2 * self._layout.n_quantity
        n_control = rows.grid.controls.count
        self._preventive = np.zeros((len(rows.hours), n_control))
        self._preventive[hours] = moves[:, :n_control]

    def above(self, hours: Ints, moves: Moves, threshold: ByLimit) -> RowValues:
        span_hours, n_quantity = self._hours[hours], self._layout.n_quantity
        by_side = threshold.reshape(len(hours), 2, n_quantity)
        found = []
        for part, places, state in self._rows.states(span_hours, self._preventive[span_hours]):
            curative = {self._contingency: moves[places]}
            own_hours = span_hours[places]
            for rows in part.rows.each_outage_above(
                own_hours, state, by_side[places], [*curative], "emergency", curative
            ):
                index = self._layout.index(rows.key)
                key = index.quantity + n_quantity * (index.side < 0) + self.n_limit * part.number
                found.append(RowValues(np.searchsorted(self._hours, rows.hour), key, rows.value))
        return RowValues.joined(found)

    def gradients(self, keys: Ints) -> Floats:
        return self._rows.gradients(self._span_keys(keys))[:, self._rows.grid.curative]

    def starts(self, keys: Ints) -> Floats:
        keys = self._span_keys(keys)
        values = self._rows.starts(keys) + self._preventive @ self._rows.gradients(keys).T
        return values[self._hours]

    def _span_keys(self, keys: Ints) -> Ints:
        layout = self._layout
        part, limit = np.divmod(keys, self.n_limit)
        is_lower, quantity = np.divmod(limit, layout.n_quantity)
        return layout.keys(is_lower, "emergency", quantity, self._contingency) + part * layout.keys_a_part
