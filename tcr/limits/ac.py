"""Makes one topology's linear rows agree with the AC power flow, before and after outages.

The rows keep their linear sensitivities. Only their constants change, so that at the latest moves each equals the AC
flow:

    base          = AC state - the linear change that the moves bring
    size offset   = AC loading - |AC MW|
    signed offset = AC value after an outage - linear value after it
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.limits.ac_selection import Dispatch, Trials
from tcr.limits.layout import INTACT, CurativeMoves
from tcr.limits.models.model import State
from tcr.limits.offsets import AcOffsets, Offset
from tcr.limits.operation import Operation
from tcr.limits.rows import TopologyRows
from tcr.limits.topology import Topology
from tcr.model.case import Case
from tcr.model.contingency import Contingency
from tcr.model.network import Network
from tcr.model.schedule import Schedule
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.ac_outages import AcOutages, outage_blocks
from tcr.physics.aftermath import Aftermath
from tcr.physics.quantities import loading
from tcr.physics.slack import Headroom
from tcr.progress import report
from tcr.repair.problem import ByLimit, Moves

# Buses times the outages whose islands and pickup are kept ready, about 100 MB.
KEPT_BUSES = 10_000_000
# A generator often holds its voltage right at the edge of the band.
BAND_TOLERANCE_PU = 1e-6


class Situation(NamedTuple):
    """A contingency's position or `INTACT`, and whether the curative moves have been made."""

    contingency: int
    after_moves: bool = False


class VoltageBand(NamedTuple):
    lowest_pu: Annotated[Floats, "n_hour n_bus"]
    highest_pu: Annotated[Floats, "n_hour n_bus"]


class Breaches(NamedTuple):
    """Voltages outside their band, as arrays of one length."""

    hour: Ints
    bus: Ints
    voltage_pu: Floats

    def without(self, hours: Ints) -> Breaches:
        is_kept = ~np.isin(self.hour, hours)
        return Breaches(self.hour[is_kept], self.bus[is_kept], self.voltage_pu[is_kept])


class AcFlows:
    """The `intact` AC flow of one hour's own network, and what each contingency leaves of that network."""

    def __init__(self, case: Case, network: Network, contingencies: Sequence[Contingency]) -> None:
        self.network = network
        self.intact = AcFlow.of(case, network)
        remember = lru_cache(max(KEPT_BUSES // len(network.buses), 8))
        self.aftermath = remember(lambda contingency: Aftermath(network, contingencies[contingency]))


class _BeforeOutage(NamedTuple):
    """What an outage finds: the units have their shares of the intact grid's slack. `state` is the linear model's."""

    operation: Operation
    state: State


class _Start(NamedTuple):
    """Some hours at their latest moves, ready for outages."""

    hours: Ints
    moves: Moves
    at_once: _BeforeOutage
    solver: AcOutages


class AcCorrection:
    """Keeps the base and the offsets of `rows` true for the latest moves of each hour.

    Attributes:
        voltage: the intact solutions.
        diverged: for each situation, the hours in which it has no solution.
        breaches: for each situation, the voltages outside `band`. With no band, none is looked for.
    """

    def __init__(
        self,
        case: Case,
        flows: AcFlows,
        topology: Topology,
        rows: TopologyRows,
        schedule: Schedule,
        candidate: Operation,
        band: VoltageBand | None,
        curative_units: Ints,
    ) -> None:
        self._case, self.flows, self._topology, self._rows = case, flows, topology, rows
        self._schedule, self._candidate, self.band, self._curative_units = schedule, candidate, band, curative_units
        n_hour = len(schedule.times)
        self.voltage: Annotated[Complexes, "n_hour n_bus"] = np.full(schedule.load_mw.shape, np.nan, complex)
        self.diverged: dict[Situation, Annotated[Bools, "n_hour"]] = {}
        self.breaches: dict[Situation, Breaches] = {}
        self._trials = Trials(n_hour, len(topology.contingencies))
        self._kept: dict[str, Any] = {}
        self._offsets = rows.offsets = AcOffsets(n_hour, rows.layout.n_quantity)

    def solve(self, hours: Ints, moves: Moves, *, single_slack: bool = False) -> AcState:
        """The intact AC flow at these moves, on request with all the slack at the reference bus."""
        flow = self.flows.intact.with_single_slack if single_slack else self.flows.intact
        operation = self._operation(hours, moves)
        bounds = self._schedule.lower[hours], self._schedule.upper[hours]
        headroom = Headroom.of(self.flows.network.units, operation.unit_mw, *bounds)
        turns_shifters = self._topology.model.effect.shift_deg.nnz > 0
        return flow.solve(
            operation.injection_mw,
            operation.injection_mvar,
            self.voltage[hours],
            shift_deg=operation.shift_deg if turns_shifters else None,
            supply_pu=operation.supply_pu,
            load_mvar=self._schedule.load_mvar[hours],
            headroom=headroom,
        )

    def correct_intact(self, hours: Ints, moves: Moves) -> Bools:
        """Returns, for each hour, whether its flow converged."""
        model = self._topology.model
        solved = self.solve(hours, moves)
        self.voltage[hours] = solved.voltage
        self._keep_intact(hours, solved)
        self._record(Situation(INTACT), hours, solved, np.ones(model.n_bus, bool))

        converged, limitable = solved.converged, slice(0, model.n_limitable)
        base = model.ac_state(solved) - model.changes(moves)[:, limitable]
        self._rows.base[hours[converged], limitable] = base[converged]
        self._offsets.intact.size[hours[converged]] = self._size_offset(solved)[converged]
        return converged

    def correct_outages(self, hours: Ints, moves: Moves, curative: CurativeMoves, contingencies: Ints) -> None:
        """Solve these contingencies, at once and after any curative moves, in hours whose intact flow is up to date."""
        if len(contingencies):
            for found in self._after_outages(self._start(hours, moves), curative, contingencies):
                self._keep(hours, *found)

    def correct_every_outage(
        self, hours: Ints, moves: Moves, curative: CurativeMoves, limit: ByLimit, wanted: Ints
    ) -> None:
        """Solve all of them. On a large grid that is those `wanted`, and those that `ac_selection.py` picks."""
        assert self._topology.screen is not None
        outages = self._topology.screen.outages
        if outages.fits_one_block or not len(outages.live):
            self.correct_outages(hours, moves, curative, outages.live)
            return
        self._forget(hours)
        self.correct_outages(hours, moves, curative, wanted)

        intact, size = self._intact[hours], self._offsets.intact.size[hours]
        dispatch = Dispatch(self._topology, self._rows.layout, self._rows.state(hours, moves), size, limit[hours])
        starts = [self._start(hours[[place]], moves[[place]]) for place in range(len(hours))]
        is_solved = dispatch.close_outages() | self._trials.is_untrusted[hours]
        is_solved[:, wanted] = False
        for start, is_own in zip(starts, is_solved, strict=True):
            for found in self._after_outages(start, {}, np.flatnonzero(is_own)):
                self._keep(start.hours, *found)
        is_solved[:, wanted] = True

        lost_mva = dispatch.lost_mva(self.flows.network, intact)
        while (is_due := self._trials.due(lost_mva, is_solved)).any():
            is_solved |= is_due
            for place, start in enumerate(starts):
                for situation, solved, offset in self._after_outages(start, {}, np.flatnonzero(is_due[place])):
                    contingency = situation.contingency
                    is_trusted = dispatch.trusts(place, contingency, intact[place], solved, offset)
                    self._trials.enter(hours[place], contingency, lost_mva[place, contingency], is_trusted=is_trusted)
                    if not is_trusted:
                        self._keep(start.hours, situation, solved, offset)

    def leave_candidate(self) -> None:
        """On a large grid, what the outages did at the candidate says little of the repair, and slows each round."""
        screen = self._topology.screen
        if screen is not None and not screen.outages.fits_one_block:
            self._forget(np.arange(len(self.voltage)))
            self._trials = Trials(len(self.voltage), screen.outages.count)

    def _forget(self, hours: Ints) -> None:
        """Drop all that is known of the outages in these hours."""
        self._offsets.forget(hours)
        for situation, diverged in self.diverged.items():
            if situation.contingency != INTACT:
                diverged[hours] = False
        for situation, breaches in self.breaches.items():
            if situation.contingency != INTACT:
                self.breaches[situation] = breaches.without(hours)

    def _keep(self, hours: Ints, situation: Situation, solved: AcState, offset: Offset) -> None:
        contingency, converged = situation.contingency, solved.converged
        self._record(situation, hours, solved, self.flows.aftermath(contingency).secured)
        known = Offset(offset.signed[converged], offset.size[converged])
        self._offsets.put(contingency, hours[converged], known, after_moves=situation.after_moves)

    def _start(self, hours: Ints, moves: Moves) -> _Start:
        at_once = self._before_outage(hours, moves)
        supply_pu, load_mvar = at_once.operation.supply_pu, self._schedule.load_mvar[hours]
        return _Start(hours, moves, at_once, AcOutages(self.flows.intact, self._intact[hours], supply_pu, load_mvar))

    def _after_outages(
        self, start: _Start, curative: CurativeMoves, contingencies: Ints
    ) -> Iterator[tuple[Situation, AcState, Offset]]:
        for block in outage_blocks(len(contingencies), self.flows.network, len(start.hours)):
            report("Solving outages in AC")
            cases = {}
            for contingency in contingencies[block].tolist():
                cases[Situation(contingency)] = start.at_once
                if contingency in curative:
                    both = start.moves.copy()
                    both[:, self._curative_units] += curative[contingency]
                    cases[Situation(contingency, after_moves=True)] = self._before_outage(start.hours, both)
            yield from self._solve_block(start.solver, start.hours, cases)

    def _solve_block(
        self, solver: AcOutages, hours: Ints, cases: dict[Situation, _BeforeOutage]
    ) -> Iterator[tuple[Situation, AcState, Offset]]:
        screen = self._topology.screen
        assert screen is not None
        outages, injection_mw, injection_mvar = [], [], []
        for situation, before in cases.items():
            aftermath = self.flows.aftermath(situation.contingency)
            outages.append(aftermath.outage)
            injection_mw.append(_mw_after(aftermath, before.operation))
            injection_mvar.append(self._mvar_after(aftermath, hours, before.operation))
        block = solver.solve(outages, np.array(injection_mw), np.array(injection_mvar))
        sizes = self._size_offset(block)

        for number, (situation, before) in enumerate(cases.items()):
            solved, contingency = block[number], situation.contingency
            signed = screen.of_flows(contingency, solved.flow_mw) - screen.after(contingency, before.state)
            yield situation, solved, Offset(signed, screen.rating_scales(contingency) * sizes[number])

    def _keep_intact(self, hours: Ints, solved: AcState) -> None:
        for name, values in vars(solved).items():
            if values is not None:
                if name not in self._kept:
                    self._kept[name] = np.zeros((len(self.voltage), *values.shape[1:]), values.dtype)
                self._kept[name][hours] = values

    @property
    def _intact(self) -> AcState:
        """The latest intact solution of every hour."""
        return AcState(**self._kept)

    def _before_outage(self, hours: Ints, moves: Moves) -> _BeforeOutage:
        operation = self._operation(hours, moves)
        if (slack_mw := self._intact.unit_slack_mw) is not None:
            injection_mw = operation.injection_mw + slack_mw[hours] @ self._topology.at_buses
            operation = replace(operation, injection_mw=injection_mw, unit_mw=operation.unit_mw + slack_mw[hours])
        return _BeforeOutage(operation, self._rows.state(hours, moves))

    def _mvar_after(self, aftermath: Aftermath, hours: Ints, operation: Operation) -> Floats:
        injection_mvar = operation.injection_mvar.copy()
        for unit in aftermath.units:
            injection_mvar[:, self.flows.network.unit_index[unit]] -= self._schedule.candidate_mvar[hours, unit]
        return injection_mvar * aftermath.secured

    def _operation(self, hours: Ints, moves: Moves) -> Operation:
        return self._candidate.moved(hours, moves, self._topology.model.effect)

    def _size_offset(self, solved: AcState) -> Annotated[Floats, "n_hour n_quantity"]:
        beyond_mw = loading(self.flows.network, solved, self._case.limit) - abs(solved.flow_mw)
        rated_line = self._rows.layout.rated_line
        return np.where(rated_line >= 0, beyond_mw[..., rated_line], 0.0)

    def _record(
        self, situation: Situation, hours: Ints, solved: AcState, is_secured: Annotated[Bools, "n_bus"]
    ) -> None:
        diverged = self.diverged.setdefault(situation, np.zeros(len(self.voltage), bool))
        diverged[hours] = ~solved.converged
        if self.band is None:
            return
        voltage_pu = solved.voltage_pu
        is_low = voltage_pu < self.band.lowest_pu[hours] - BAND_TOLERANCE_PU
        is_high = voltage_pu > self.band.highest_pu[hours] + BAND_TOLERANCE_PU
        place, bus = np.nonzero((is_low | is_high) & is_secured)
        found = Breaches(hours[place], bus, voltage_pu[place, bus])
        if situation in self.breaches:
            earlier = self.breaches[situation].without(hours)
            found = Breaches._make(np.concatenate(both) for both in zip(earlier, found, strict=True))
        self.breaches[situation] = found


def _mw_after(aftermath: Aftermath, operation: Operation) -> Annotated[Floats, "n_hour n_bus"]:
    if aftermath.secured.all() and not len(aftermath.units) and not len(aftermath.links):
        return operation.injection_mw
    return aftermath.injections(operation.injection_mw, operation.unit_mw, operation.link_mw)
