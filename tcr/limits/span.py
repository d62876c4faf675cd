"""Every limit of a span of hours, over all the topologies that it passes through."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tcr.arrays import Bools, Floats, Ints
from tcr.limits.ac import AcCorrection
from tcr.limits.curative import UNIT_SCALE, Curative
from tcr.limits.grid import CaseGrid, Topology
from tcr.limits.layout import Cures, Family
from tcr.limits.models import VOLTAGE_SCALE
from tcr.limits.moves import Balances, span_moves
from tcr.limits.topology import Rows, TopologyLimits
from tcr.model import participation
from tcr.model.belief import HourlyRatings
from tcr.model.schedule import Schedule
from tcr.repair.problem import Hits, Matrix, Moves

# An emergency rating starts from a loading this share of the rating above the line's own, so that the next small move
# does not overtake it. Once the two chase each other, the wider share ends it.
LOADING_ALLOWANCE, WIDE_LOADING_ALLOWANCE = 1e-3, 2e-2


@dataclass(frozen=True, eq=False)
class Part:
    """One topology of a span. `order` is its place among the topologies of each hour in which it holds."""

    number: int
    topology: Topology
    limits: TopologyLimits
    ac: AcCorrection | None
    order: Ints


class SpanLimits:
    """A `Grid` for the repair, numbered by the grid's `Layout`. `space` holds the controls that it starts with.

    `ratio` is what each family of outage limits is of the line's rating. Where the weather sets that, it starts from
    the loading `before_mw`, hours by lines. `memo` keeps what the error sources work out for these hours.
    """

    def __init__(self, grid: CaseGrid, schedule: Schedule, ratings: HourlyRatings) -> None:
        self.grid, self.schedule, self.ratings = grid, schedule, ratings
        self.size = grid.layout.size
        self.hours = np.arange(len(schedule.times))
        self.memo: dict[Any, Any] = {}
        self.parts = list(self._parts())
        self.balances = Balances.of(grid, schedule, [(part.topology, part.limits.member) for part in self.parts])
        self.space = span_moves(grid, schedule, self.balances)
        self.curative = len(grid.curative) > 0
        self.cures = Curative(self)
        self._emergency = ratings.emergency if grid.contingencies else None
        self.exact = grid.case.physics == "linear" and self._emergency is None

        none = np.zeros(self.space.lower.shape)
        if grid.case.physics == "ac":
            self.correct(self.hours, none, np.zeros(0, int), thorough=False)
        self.before_mw = None if self._emergency is None else self._loading(self.hours, none)
        self._set_limits()

    def at_candidate(self) -> SpanLimits:
        """A copy that keeps the candidate's own values. Call it before anything moves."""
        frozen = copy(self)
        if self.grid.case.physics == "ac":
            self.correct(self.hours, np.zeros(self.space.lower.shape), np.zeros(0, int), thorough=True)
            frozen.parts = [replace(part, limits=copy(part.limits)) for part in self.parts]
            for limits in (part.limits for part in frozen.parts):
                limits.base, limits.extra, limits.offsets = deepcopy((limits.base, limits.extra, limits.offsets))
        frozen.cures = Curative(frozen)
        return frozen

    def by_limit(self, line_mw: Floats, bus_values: Floats | float = 0.0) -> Floats:
        """Hours by limits, the same on both sides. After an outage a line's MW are taken times its `ratio`."""
        layout = self.grid.layout
        values = np.zeros((len(line_mw), 2, layout.half))
        values[:, :, layout.of[Family.FLOW]] = line_mw[:, None]
        values[:, :, layout.of[Family.VOLTAGE]] = bus_values if self.grid.case.feeder else 0.0
        for family, ratio in self.ratio.items():
            values[:, :, layout.of[family]] = (line_mw * ratio)[:, None]
        return values.reshape(len(line_mw), self.size)

    def states(self, hours: Ints, moves: Floats) -> Iterator[tuple[Part, Ints | slice, Floats]]:
        """Each topology, the places among `hours` in which it holds, and its state there."""
        controls = self.grid.controls.count
        for part in self.parts:
            places = slice(None) if len(self.parts) == 1 else np.flatnonzero(part.limits.member[hours])
            if len(own := hours[places]):
                yield part, places, part.limits.state(own, moves[places, :controls])

    def above(self, hours: Ints, moves: Floats, floor: Floats) -> Hits:
        floor = self.grid.layout.by_side(floor)
        found = []
        for part, places, state in self.states(hours, moves):
            own, limits = hours[places], part.limits
            hits = [limits.intact_above(own, state, floor[places])]
            if self.grid.contingencies:
                hits.append(limits.outages_above(own, state, floor[places], Family.OUTAGE, {}, 1))
            if self.cures.joined:
                cures = self.cures.in_program(moves[places])
                own_floor = floor[places][:, :, self.grid.layout.of[Family.CURED]]
                hits += limits.singly_above(own, state, own_floor, self.cures.joined, Family.CURED, cures)
            found += [self.keyed(part, each) for each in hits]
        if self.cures.joined:
            found += self.cures.bounds_above(hours, moves, floor)
        return Hits.joined(found)

    def exceeding(self, hours: Ints, moves: Floats, floor: Floats) -> Hits:
        """The worst row of each flow and voltage limit that is over its floor, in each topology."""
        found = []
        for part, places, state in self.states(hours, moves):
            cures = self.cures.cures(hours[places], moves[places])
            hits = self.part_exceeding(part, hours[places], state, floor[places], cures, outages=1, cured=1)
            found.append(self.keyed(part, hits))
        return Hits.joined(found)

    def part_exceeding(
        self, part: Part, hours: Ints, state: Floats, floor: Floats, cures: Cures, outages: int, cured: int
    ) -> Hits:
        """One topology's rows over their floor, with that many of each line's worst `outages` and `cured` ones."""
        floor = self.grid.layout.by_side(floor)
        found = [part.limits.intact_above(hours, state, floor)]
        if self.grid.contingencies:
            found.append(part.limits.outages_above(hours, state, floor, Family.OUTAGE, {}, outages))
        if self.curative:
            found.append(part.limits.outages_above(hours, state, floor, Family.CURED, cures, cured))
        return Hits.joined(found)

    def keyed(self, part: Part, hits: Hits) -> Hits:
        """A topology's own hits with the span's keys."""
        return replace(hits, key=hits.key + part.number * self.grid.layout.keys_a_topology) if part.number else hits

    def rows(self, keys: Ints) -> Iterator[tuple[Part, Ints | slice, Rows]]:
        """The flow and voltage rows among `keys` by topology, with their places."""
        layout = self.grid.layout
        if len(self.parts) == 1 and not self.curative:
            yield self.parts[0], slice(None), self.parts[0].limits.rows(keys)
            return
        names = layout.names(keys)
        for part in self.parts:
            if len(places := np.flatnonzero((names.topology == part.number) & (names.family != Family.UNIT))):
                yield part, places, part.limits.rows(keys[places] % layout.keys_a_topology)

    def starts(self, keys: Ints) -> Floats:
        starts = np.zeros((len(self.hours), len(keys)))
        for part, places, rows in self.rows(keys):
            starts[:, places] = part.limits.starts(rows)
        return starts

    def control_gradients(self, keys: Ints) -> Floats:
        gradients = np.zeros((len(keys), self.grid.controls.count))
        for part, places, rows in self.rows(keys):
            gradients[places] = part.limits.gradients(rows)
        return gradients

    def gradients(self, keys: Ints) -> Matrix:
        gradients = self.control_gradients(keys)
        return self.cures.with_columns(keys, gradients) if self.cures.joined else gradients

    def values(self, hour: Ints, keys: Ints, moves: Floats) -> Floats:
        values = np.zeros(len(keys))
        preventive = moves[:, : self.grid.controls.count]
        for part, places, rows in self.rows(keys):
            values[places] = part.limits.values(rows, hour[places], part.limits.state(self.hours, preventive))
        if not self.curative:
            return values

        names = self.grid.layout.names(keys)
        cures = self.cures.cures(self.hours, moves)
        for row in np.flatnonzero(names.family >= Family.CURED).tolist():
            contingency = names.contingency[row]
            cure = cures[contingency][hour[row]] if contingency in cures else None
            if names.family[row] == Family.UNIT:
                unit = names.element[row]
                total_mw = preventive[hour[row], self.grid.curative[unit]] + (0.0 if cure is None else cure[unit])
                values[row] = UNIT_SCALE * names.side[row] * total_mw
            elif cure is not None and cure.any():
                values[row] += self.control_gradients(keys[[row]])[0, self.grid.curative] @ cure
        return values

    def cure(self, space: Moves, hours: Ints, moves: Floats, floor: Floats) -> tuple[Moves, Ints]:
        return self.cures.cure(space, hours, moves, floor)

    @property
    def diverged(self) -> Bools:
        diverged = np.zeros(len(self.hours), bool)
        for part in self.parts:
            for hours in part.ac.diverged.values() if part.ac else ():
                diverged |= hours
        return diverged

    def correct(self, hours: Ints, moves: Floats, priced: Ints, *, thorough: bool) -> Bools:
        converged = np.ones(len(hours), bool)
        names = self.grid.layout.names(priced)
        for part in self.parts:
            places = np.flatnonzero(part.limits.member[hours])
            if part.ac is None or not len(places):
                continue
            own_moves = moves[:, : self.grid.controls.count]
            solved = part.ac.correct_intact(hours[places], own_moves[places])
            converged[places] &= solved
            places = places[solved]
            outages = part.topology.model.outages
            if outages is None or not len(places):
                continue
            cures = self.cures.cures(hours[places], moves[places])
            wanted = np.array([*names.contingency[names.topology == part.number], *cures], int)
            if thorough:
                wanted = np.r_[wanted, part.ac.close_outages(hours[places], own_moves[places], self.limit)]
            part.ac.correct_outages(hours[places], own_moves[places], cures, np.intersect1d(wanted, outages.live))
        return converged

    def follow_loading(self, hours: Ints, moves: Floats, *, only_down: bool) -> Bools:
        if self.before_mw is None:
            return np.zeros(len(hours), bool)
        rating_mw = np.where(self.weather_rated[hours], self.ratings.rating_mw[hours], 0.0)
        allowance_mw = rating_mw * (WIDE_LOADING_ALLOWANCE if only_down else LOADING_ALLOWANCE)
        loading_mw = self._loading(hours, moves)
        spare_mw = self.before_mw[hours] - loading_mw
        overtaken = spare_mw < 0
        too_cautious = (spare_mw > 2 * allowance_mw) & (not only_down)
        stale = self.weather_rated[hours] & (overtaken | too_cautious)
        if stale.any():
            self.before_mw[hours] = np.where(stale, loading_mw + allowance_mw, self.before_mw[hours])
            self._set_limits()
        return np.any(stale, axis=1)

    def _loading(self, hours: Ints, moves: Floats) -> Floats:
        """Hours by lines: the most that each carries in the intact grid."""
        loading_mw = np.zeros((len(hours), len(self.grid.network.lines)))
        for part, places, state in self.states(hours, moves):
            extra = 0.0 if part.limits.extra is None else part.limits.extra[hours[places]]
            loading_mw[places] = np.maximum(loading_mw[places], abs(state[:, : loading_mw.shape[1]]) + extra)
        return loading_mw

    def _topologies(self) -> Iterator[tuple[Topology, Ints]]:
        """Each topology with its `order`. Where it matters, hours in which other units are blocked get their own."""
        grid, schedule = self.grid, self.schedule
        passed = grid.timeline.topologies(grid.network, schedule.times, grid.case.step_h)
        places = passed.order
        blocked_units = participation.blocked(grid.network.units, schedule.lower, schedule.upper)
        for number, in_service in enumerate(passed.in_service):
            own = passed.topology == number
            order = np.full(len(self.hours), -1)
            order[passed.hour[own]] = places[own]
            topology = grid.topology(in_service)
            if not topology.uses_participation:
                yield topology, order
                continue
            for blocked, alike in participation.alike_hours(blocked_units):
                if (order[alike] >= 0).any():
                    yield grid.topology(in_service, blocked), np.where(alike, order, -1)

    def _parts(self) -> Iterator[Part]:
        grid, schedule = self.grid, self.schedule
        units = len(grid.network.units)
        for number, (topology, order) in enumerate(self._topologies()):
            unit_mw = schedule.candidate[:, :units]
            injection_mw = unit_mw @ topology.at_buses + grid.network.link_injection_mw - schedule.load_mw
            injection_mvar = schedule.load_mvar
            if grid.case.feeder:
                injection_mvar = schedule.candidate_mvar @ topology.at_buses - schedule.load_mvar
            base = np.ascontiguousarray(topology.model.state(injection_mw, injection_mvar, unit_mw, schedule.supply_pu))
            limits = TopologyLimits(topology.model, grid.layout, base, order >= 0, grid.curative)
            ac = None
            if grid.case.physics == "ac":
                ac = AcCorrection(grid.case, topology.ac, limits, schedule, grid.curative)
            yield Part(number, topology, limits, ac, order)

    def _set_limits(self) -> None:
        grid, layout = self.grid, self.grid.layout
        ratios = {name: grid.limits[f"{name}_ratio"] for name in ("emergency", "short_term")}
        if self._emergency is not None and self.before_mw is not None:
            by_weather = dict(zip(ratios, self._emergency(self.before_mw), strict=True))
            self.weather_rated = ~np.isnan(by_weather["emergency"])
            ratios = {name: np.where(np.isnan(by_weather[name]), ratios[name], by_weather[name]) for name in ratios}
        self.emergency_ratio = ratios["emergency"]
        self.ratio = {family: ratios[name] for family, name in grid.rates_after_outage.items()}
        self.limit = self.bounds(self.ratings.rating_mw, self.ratio)
        if self.curative:
            unit_bounds = np.stack([self.space.upper[:, grid.curative], -self.space.lower[:, grid.curative]], axis=1)
            layout.by_side(self.limit)[:, :, layout.of[Family.UNIT]] = UNIT_SCALE * unit_bounds

    def bounds(self, rating_mw: Floats, ratio: dict[int, Floats]) -> Floats:
        """Hours by limits of flows and voltages, from hours by lines of ratings.

        A lower side bounds minus the quantity. After an outage a line's bound is min(rating · ratio, its cap in MW).
        """
        grid, layout = self.grid, self.grid.layout
        bounds = np.zeros((len(rating_mw), 2, layout.half))
        bounds[:, :, layout.of[Family.FLOW]] = rating_mw[:, None]
        if grid.case.feeder:
            bounds[:, 0, layout.of[Family.VOLTAGE]] = VOLTAGE_SCALE * grid.limits["v_max_pu"] ** 2
            bounds[:, 1, layout.of[Family.VOLTAGE]] = -VOLTAGE_SCALE * grid.limits["v_min_pu"] ** 2
        for family, name in grid.rates_after_outage.items():
            after_outage_mw = np.minimum(rating_mw * ratio[family], grid.limits[f"{name}_mw"])
            bounds[:, :, layout.of[family]] = after_outage_mw[:, None]
        return bounds.reshape(len(rating_mw), self.size)
