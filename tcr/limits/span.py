"""Every limit of a span of hours, as the repair asks for them."""

from __future__ import annotations

from copy import copy
from typing import Annotated, Any

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.balances import ROUNDING_MW, Balances
from tcr.limits.conditions import Conditions
from tcr.limits.curative import Curative
from tcr.limits.grid import CaseGrid
from tcr.limits.layout import CurativeMoves
from tcr.limits.models.model import State
from tcr.limits.parts import Part, SpanRows
from tcr.model.belief import HourlyRatings
from tcr.model.schedule import Schedule
from tcr.model.timeline import Variants
from tcr.repair.problem import ByLimit, Matrix, Moves, MoveSpace, RowValues


class SpanLimits:
    """The `GridLimits` of a schedule's hours, numbered by the grid's `Layout`.

    Args:
        grid: the case on one model of its grid.
        schedule: the candidates and loads.
        ratings: the lines' ratings in those hours.
        variants: the networks that the hours pass through, if not the scheduled ones of `grid.variants`. They may
            differ from those in the lines that are in service.

    Attributes:
        space: the preventive moves that are open.
        memo: what the sources of error work out for these hours.
    """

    def __init__(
        self, grid: CaseGrid, schedule: Schedule, ratings: HourlyRatings, variants: Variants | None = None
    ) -> None:
        self.grid, self.schedule = grid, schedule
        self.n_limit = grid.layout.n_limit
        self.memo: dict[Any, Any] = {}
        self.rows = SpanRows(grid, schedule, variants or grid.variants(schedule.times))
        self.hours = self.rows.hours
        self.conditions = Conditions(grid.network, schedule.times, grid.case.step_h, ratings)
        self.balances = Balances.of(self.rows)
        self.space = self._move_space()
        self.curative = Curative(self.rows, self.space)
        self.has_curative = len(grid.curative) > 0
        ratings_follow_loading = bool(grid.contingencies) and ratings.emergency is not None
        self.is_linear = grid.case.physics == "linear" and not ratings_follow_loading

        if grid.case.physics == "ac":
            self._correct_at_candidate(thorough=False)
        if ratings_follow_loading:
            self.conditions.start_from(self._loading_mw(self.hours, np.zeros(self.space.lower.shape)))
        self.limit = self._limits()

    @property
    def parts(self) -> list[Part]:
        return self.rows.parts

    @property
    def diverged(self) -> Annotated[Bools, "n_hour"]:
        diverged = np.zeros(len(self.hours), bool)
        for part in self.parts:
            for hours in part.ac.diverged.values() if part.ac else ():
                diverged |= hours
        return diverged

    def at_candidate(self) -> SpanLimits:
        """A copy that keeps the candidate's own values. Call it before anything moves."""
        frozen = copy(self)
        if self.grid.case.physics == "ac":
            self._correct_at_candidate(thorough=True)
            frozen.rows = self.rows.frozen()
            for part in self.parts:
                assert part.ac is not None
                part.ac.leave_candidate()
        frozen.curative = Curative(frozen.rows, self.space)
        return frozen

    def above(self, hours: Ints, moves: Moves, threshold: ByLimit) -> RowValues:
        layout, joined = self.grid.layout, self.curative.joined
        found = []
        for part, places, state in self.rows.states(hours, moves):
            own_hours, own_threshold = hours[places], threshold[places]
            own = [part.rows.intact_above(own_hours, state, own_threshold)]
            if self.grid.contingencies:
                own.append(part.rows.outages_above(own_hours, state, own_threshold, layout.at_once, {}, 1))
            if joined:
                curative = self.curative.in_program(moves[places])
                emergency = layout.in_stage(own_threshold, "emergency")
                own += part.rows.each_outage_above(own_hours, state, emergency, joined, "emergency", curative)
            found += [self.rows.keyed(part, rows) for rows in own]
        if joined:
            found += self.curative.above(hours, moves, threshold)
        return RowValues.joined(found)

    def exceeding(self, hours: Ints, moves: Moves, threshold: ByLimit) -> RowValues:
        """The worst row of each limit on the state that exceeds its threshold, in each part."""
        found = []
        for part, places, state in self.rows.states(hours, moves):
            curative = self.curative.moves(hours[places], moves[places])
            rows = self.exceeding_in(part, hours[places], state, threshold[places], curative)
            found.append(self.rows.keyed(part, rows))
        return RowValues.joined(found)

    def exceeding_in(
        self,
        part: Part,
        hours: Ints,
        state: State,
        threshold: ByLimit,
        curative: CurativeMoves,
        most_at_once: int = 1,
        most_after_moves: int = 1,
    ) -> RowValues:
        """One part's rows that exceed their threshold, with that many of each limit's worst outages."""
        rows = part.rows
        found = [rows.intact_above(hours, state, threshold)]
        if self.grid.contingencies:
            found.append(rows.outages_above(hours, state, threshold, self.grid.layout.at_once, {}, most_at_once))
        if self.has_curative:
            found.append(rows.outages_above(hours, state, threshold, "emergency", curative, most_after_moves))
        return RowValues.joined(found)

    def starts(self, keys: Ints) -> Floats:
        return self.rows.starts(keys)

    def gradients(self, keys: Ints) -> Matrix:
        return self.curative.gradients(keys) if self.curative.joined else self.rows.gradients(keys)

    def values(self, hour: Ints, keys: Ints, moves: Moves) -> Floats:
        values = self.rows.values(hour, keys, moves)
        return values + self.curative.added_values(hour, keys, moves) if self.has_curative else values

    def find_curative(self, space: MoveSpace, hours: Ints, moves: Moves, threshold: ByLimit) -> tuple[MoveSpace, Ints]:
        return self.curative.find(space, hours, moves, threshold)

    def correct(self, hours: Ints, moves: Moves, priced: Ints, *, thorough: bool) -> Bools:
        converged = np.ones(len(hours), bool)
        index = self.grid.layout.index(priced)
        preventive = moves[:, : self.grid.controls.count]
        for part in self.parts:
            places = np.flatnonzero(part.holds[hours])
            if part.ac is None or not len(places):
                continue
            is_solved = part.ac.correct_intact(hours[places], preventive[places])
            converged[places] &= is_solved
            places = places[is_solved]
            outages = part.topology.model.outages
            if outages is None or not len(places):
                continue

            curative = self.curative.moves(hours[places], moves[places])
            wanted = np.array([*index.contingency[index.part == part.number], *curative], int)
            wanted = np.intersect1d(wanted, outages.live)
            if thorough:
                part.ac.correct_every_outage(hours[places], preventive[places], curative, self.limit, wanted)
            else:
                part.ac.correct_outages(hours[places], preventive[places], curative, wanted)
        return converged

    def follow_loading(self, hours: Ints, moves: Moves, *, only_down: bool) -> Bools:
        if self.conditions.before_mw is None:
            return np.zeros(len(hours), bool)
        is_rerated = self.conditions.follow(hours, self._loading_mw(hours, moves), only_down=only_down)
        if is_rerated.any():
            self.limit = self._limits()
        return is_rerated

    def _correct_at_candidate(self, *, thorough: bool) -> None:
        self.correct(self.hours, np.zeros(self.space.lower.shape), np.zeros(0, int), thorough=thorough)

    def _loading_mw(self, hours: Ints, moves: Moves) -> Annotated[Floats, "n_hour n_line"]:
        """The most that each line carries in the intact grid."""
        loading_mw = np.zeros((len(hours), len(self.grid.network.lines)))
        for part, places, state in self.rows.states(hours, moves):
            loading_mw[places] = np.maximum(loading_mw[places], part.rows.loading_mw(hours[places], state))
        return loading_mw

    def _limits(self) -> ByLimit:
        layout = self.grid.layout
        limit = layout.bounds(self.conditions)
        if self.has_curative:
            layout.by_side(limit)[:, :, layout.unit_bounds] = self.curative.unit_limits()
        return limit

    def _move_space(self) -> MoveSpace:
        """A control that starts outside its bounds only by rounding need not move."""
        controls, schedule, balances = self.grid.controls, self.schedule, self.balances
        start, lowest, highest = controls.range(schedule)
        lower, upper = lowest - start, highest - start
        lower[(lower > 0) & (lower < ROUNDING_MW)] = 0.0
        upper[(upper < 0) & (upper > -ROUNDING_MW)] = 0.0
        couplings = tuple(coupling(schedule) for coupling in self.grid.couplings)
        segments = controls.segments(schedule)
        steps = controls.step, controls.stops(schedule)
        return MoveSpace(segments, lower, upper, balances.matrix, balances.imbalance_mw, couplings, *steps)
