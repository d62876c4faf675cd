"""Makes one topology's linear rows agree with the AC power flow, before and after outages.

The rows keep their linear sensitivities. Only their constants change, so that at the latest moves each equals the AC
flow:

    base          = AC state - the linear change that the moves bring
    size offset   = AC loading - |AC MW|
    signed offset = AC value after an outage - linear value after it
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.limits.layout import INTACT, SIDES, CurativeMoves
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
from tcr.repair.problem import ByLimit, Moves

# On a grid too large to solve every outage, one is close if by the DC flow it moves a line by more than `NOTABLE` of
# its limit, to more than `CLOSE` of it. The gap of a fifth is for the Mvar and voltages that the DC flow does not see.
CLOSE, NOTABLE = 0.8, 0.01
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
        self._kept: dict[str, Any] = {}
        self._offsets = rows.offsets = AcOffsets(n_hour, rows.layout.n_quantity)

    def solve(self, hours: Ints, moves: Moves) -> AcState:
        """The intact AC flow at these moves."""
        operation = self._operation(hours, moves)
        bounds = self._schedule.lower[hours], self._schedule.upper[hours]
        headroom = Headroom.of(self.flows.network.units, operation.unit_mw, *bounds)
        turns_shifters = self._topology.model.effect.shift_deg.nnz > 0
        return self.flows.intact.solve(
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
        if not len(contingencies):
            return
        at_once = self._before_outage(hours, moves)
        intact = self._intact[hours]
        solver = AcOutages(self.flows.intact, intact, at_once.operation.supply_pu, self._schedule.load_mvar[hours])
        for block in outage_blocks(len(contingencies), self.flows.network, len(hours)):
            cases = {}
            for contingency in contingencies[block].tolist():
                cases[Situation(contingency)] = at_once
                if contingency in curative:
                    both = moves.copy()
                    both[:, self._curative_units] += curative[contingency]
                    cases[Situation(contingency, after_moves=True)] = self._before_outage(hours, both)
            self._correct_block(solver, hours, cases)

    def close_outages(self, hours: Ints, moves: Moves, limit: ByLimit) -> Ints:
        """The contingencies worth an AC flow: all of them, unless the grid is large."""
        screen, layout = self._topology.screen, self._rows.layout
        assert screen is not None
        if screen.outages.fits_one_block:
            return screen.outages.live
        state = self._rows.state(hours, moves)
        at_once = layout.in_stage(limit[hours], layout.at_once)
        lowest = np.minimum(at_once, layout.in_stage(limit[hours], "emergency"))
        before = self._topology.monitored.values(state)[:, None] * SIDES
        # A limit below zero is approached from further below.
        close_share = np.where(lowest < 0, 2 - CLOSE, CLOSE)
        close_to_limit = close_share * lowest - self._offsets.intact.size[hours, None]
        moved_notably = before + NOTABLE * abs(lowest)
        threshold = np.minimum(np.maximum(close_to_limit, moved_notably), lowest)
        close = screen.above(state, threshold).contingency
        return np.union1d(close, np.array(list(self._offsets.contingencies), int))

    def _correct_block(self, solver: AcOutages, hours: Ints, cases: dict[Situation, _BeforeOutage]) -> None:
        screen = self._topology.screen
        assert screen is not None
        aftermaths = [self.flows.aftermath(situation.contingency) for situation in cases]
        paired = list(zip(aftermaths, cases.values(), strict=True))
        injection_mw = np.array([_mw_after(aftermath, before.operation) for aftermath, before in paired])
        injection_mvar = np.array(
            [self._mvar_after(aftermath, hours, before.operation) for aftermath, before in paired]
        )
        block = solver.solve([aftermath.outage for aftermath in aftermaths], injection_mw, injection_mvar)

        for number, (situation, before) in enumerate(cases.items()):
            solved, contingency = block[number], situation.contingency
            self._record(situation, hours, solved, aftermaths[number].secured)
            signed = screen.of_flows(contingency, solved.flow_mw) - screen.after(contingency, before.state)
            size = screen.rating_scales(contingency) * self._size_offset(solved)
            converged = solved.converged
            offset = Offset(signed[converged], size[converged])
            self._offsets.put(contingency, hours[converged], offset, after_moves=situation.after_moves)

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
        return np.where(rated_line >= 0, beyond_mw[:, rated_line], 0.0)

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
            earlier = self.breaches[situation]
            is_kept = ~np.isin(earlier.hour, hours)
            found = Breaches(*(np.concatenate([old[is_kept], new]) for old, new in zip(earlier, found, strict=True)))
        self.breaches[situation] = found


def _mw_after(aftermath: Aftermath, operation: Operation) -> Annotated[Floats, "n_hour n_bus"]:
    if aftermath.secured.all() and not len(aftermath.units) and not len(aftermath.links):
        return operation.injection_mw
    return aftermath.injections(operation.injection_mw, operation.unit_mw, operation.link_mw)
