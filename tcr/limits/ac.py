"""Lays one topology's linear rows onto the AC power flow, before and after outages.

The rows keep their linear slopes. Only their constants change, so that at the latest moves each equals the AC flow:

    base  = AC state - the linear change that the moves bring
    extra = AC loading - |AC MW|
    shift = AC MW after an outage - linear MW after it
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tcr.arrays import Bools, Complexes, Floats, Ints
from tcr.limits.layout import SIDES, Cures, Family
from tcr.limits.models import GridModel
from tcr.limits.topology import Offsets, TopologyLimits
from tcr.model.case import Case
from tcr.model.schedule import Schedule
from tcr.physics.ac import AcFlow, AcState
from tcr.physics.quantities import loading
from tcr.physics.slack import Headroom

# On a grid too large to solve every outage, one is close if by the DC flow it moves a line by more than `NOTABLE` of
# its limit, to more than `CLOSE` of it. The gap of a fifth is for the Mvar and voltages that the DC flow does not see.
CLOSE, NOTABLE = 0.8, 0.01
# Lines times the flows of outages that are kept ready, about 200 MB.
KEPT_LINES = 400_000


class AcFlows:
    """The AC flows of one topology: `intact`, and `after(contingency)`."""

    def __init__(self, case: Case, model: GridModel) -> None:
        self._case, self._model = case, model
        self.intact = AcFlow.of(case, model.network)
        self.after = lru_cache(max(KEPT_LINES // max(model.lines, 1), 8))(self._after)

    def _after(self, contingency: int) -> AcFlow:
        assert self._model.outages is not None
        return AcFlow.of(self._case, self._model.outages.aftermath(contingency).network)


@dataclass(frozen=True, eq=False)
class Operation:
    """What an AC flow is given, for some hours: by bus, by unit, by link and by line."""

    injection_mw: Floats
    injection_mvar: Floats
    unit_mw: Floats
    link_mw: Floats
    shift_deg: Floats | None
    headroom: Headroom | None = None


class AcCorrection:
    """Keeps the offsets of `limits` true for the latest moves of each hour.

    `voltage` holds the intact solutions. `diverged` marks the hours with no solution, and `breaches` holds the
    voltages outside their band as hours, buses and pu. Both are by contingency, with -1 for the intact grid, and by
    whether it is after curative moves.
    """

    def __init__(self, case: Case, flows: AcFlows, limits: TopologyLimits, schedule: Schedule, curative: Ints) -> None:
        self._case, self._schedule, self._curative = case, schedule, curative
        self.flows = flows
        self._limits = limits
        self._model = limits.model
        self.voltage: Complexes = np.full(schedule.load_mw.shape, np.nan, complex)
        self._unit_slack_mw = np.zeros((len(schedule.times), len(self._model.network.units)))
        self.diverged: dict[tuple[int, bool], Bools] = {}
        self.breaches: dict[tuple[int, bool], tuple[Ints, Ints, Floats]] = {}
        limits.extra = np.zeros((len(limits.base), self._model.lines))

    def solve(self, hours: Ints, moves: Floats) -> AcState:
        """The intact AC flow at these moves."""
        return self._solve(self.flows.intact, hours, operation(self._model, self._schedule, hours, moves))

    def correct_intact(self, hours: Ints, moves: Floats) -> Bools:
        """Returns, for each hour, whether its flow converged."""
        limits, model = self._limits, self._model
        solved = self.solve(hours, moves)
        converged = solved.converged
        self.voltage[hours] = solved.voltage
        if solved.unit_slack_mw is not None:
            self._unit_slack_mw[hours] = solved.unit_slack_mw
        self._record((-1, False), hours, solved, np.ones(len(model.network.buses), bool))
        base = model.ac_state(solved) - model.changes(moves)[:, : model.limited]
        extra = loading(model.network, solved, self._case.limit) - abs(solved.flow_mw)
        assert limits.extra is not None
        limits.base[hours[converged], : model.limited] = base[converged]
        limits.extra[hours[converged]] = extra[converged]
        return converged

    def correct_outages(self, hours: Ints, moves: Floats, cures: Cures, contingencies: Ints) -> None:
        """Solve these contingencies, at once and after any `cures`, in hours whose intact flow is up to date."""
        state = self._limits.state(hours, moves)
        given = operation(self._model, self._schedule, hours, moves)
        for contingency in contingencies.tolist():
            self._correct_outage(hours, given, state, (contingency, False))
            if contingency in cures:
                cured = moves.copy()
                cured[:, self._curative] += cures[contingency]
                operated = operation(self._model, self._schedule, hours, cured)
                self._correct_outage(hours, operated, self._limits.state(hours, cured), (contingency, True))

    def close_outages(self, hours: Ints, moves: Floats, limit: Floats) -> Ints:
        """The contingencies worth an AC flow: all of them, unless the grid is large."""
        limits, outages = self._limits, self._model.outages
        assert outages is not None
        if outages.exact:
            return outages.live
        state = limits.state(hours, moves)
        bound = limits.layout.by_side(limit[hours])
        at_once = bound[:, :, limits.layout.of[Family.OUTAGE]]
        lowest = np.minimum(at_once, bound[:, :, limits.layout.of[Family.CURED]]) if len(self._curative) else at_once
        assert limits.extra is not None
        before = state[:, None, : self._model.lines] * SIDES
        close_to_limit = CLOSE * lowest - limits.extra[hours, None]
        moved_notably = before + NOTABLE * lowest
        floor = np.minimum(np.maximum(close_to_limit, moved_notably), lowest)
        solved = [contingency for contingency, _ in limits.offsets]
        return np.union1d(outages.above(state, floor, None, None).contingency, np.array(solved, int))

    def _correct_outage(self, hours: Ints, given: Operation, state: Floats, situation: tuple[int, bool]) -> None:
        limits, outages = self._limits, self._model.outages
        contingency, _ = situation
        assert outages is not None
        aftermath = outages.aftermath(contingency)
        # The outage finds the units with their shares of the intact grid's slack.
        slack_mw = self._unit_slack_mw[hours]
        before_mw = given.injection_mw + slack_mw @ self._model.controls.injection_mw[: slack_mw.shape[1]]
        injection_mw = aftermath.injections(before_mw, given.unit_mw + slack_mw, given.link_mw)
        injection_mvar = given.injection_mvar.copy()
        lost_mvar = self._schedule.candidate_mvar[hours][:, aftermath.units]
        np.subtract.at(injection_mvar.T, self._model.network.unit_index[aftermath.units], lost_mvar.T)
        left = Operation(
            injection_mw, injection_mvar * aftermath.secured, given.unit_mw, given.link_mw, given.shift_deg
        )
        solved = self._solve(self.flows.after(contingency), hours, left)
        self._record(situation, hours, solved, aftermath.secured)

        lines = np.arange(self._model.lines)
        scale = outages.scale(lines, np.full(len(lines), contingency))
        shift = scale * solved.flow_mw - outages.after(contingency, state)
        extra = scale * (loading(aftermath.network, solved, self._case.limit) - abs(solved.flow_mw))
        if situation not in limits.offsets:
            assert limits.extra is not None
            known = limits.offsets.get((contingency, False)) or Offsets(np.zeros(limits.extra.shape), limits.extra)
            limits.offsets[situation] = Offsets(known.shift.copy(), known.extra.copy())
        offsets, converged = limits.offsets[situation], solved.converged
        offsets.shift[hours[converged]] = shift[converged]
        offsets.extra[hours[converged]] = extra[converged]

    def _solve(self, flow: AcFlow, hours: Ints, given: Operation) -> AcState:
        schedule, start = self._schedule, self.voltage[hours]
        return flow.solve(
            given.injection_mw,
            given.injection_mvar,
            start,
            shift_deg=given.shift_deg,
            supply_pu=schedule.supply_pu[hours],
            load_mvar=schedule.load_mvar[hours],
            headroom=given.headroom,
        )

    def _record(self, situation: tuple[int, bool], hours: Ints, solved: AcState, secured: Bools) -> None:
        self.diverged.setdefault(situation, np.zeros(len(self.voltage), bool))[hours] = ~solved.converged
        if self._case.feeder:
            return
        buses, voltage_pu = self._model.network.buses, solved.voltage_pu
        # A generator often holds its voltage right at the edge of the band.
        low_pu = buses["v_min_pu"].to_numpy(float) - 1e-6
        high_pu = buses["v_max_pu"].to_numpy(float) + 1e-6
        place, bus = np.nonzero(((voltage_pu < low_pu) | (voltage_pu > high_pu)) & secured)
        hour, breach_pu = hours[place], voltage_pu[place, bus]
        if situation in self.breaches:
            earlier_hour, earlier_bus, earlier_pu = self.breaches[situation]
            kept = ~np.isin(earlier_hour, hours)
            hour = np.concatenate([earlier_hour[kept], hour])
            bus = np.concatenate([earlier_bus[kept], bus])
            breach_pu = np.concatenate([earlier_pu[kept], breach_pu])
        self.breaches[situation] = hour, bus, breach_pu


def operation(model: GridModel, schedule: Schedule, hours: Ints | slice, moves: Floats) -> Operation:
    """The injections and angles of these hours after these moves."""
    network, controls = model.network, model.controls
    units, links = len(network.units), controls.of_kind("link_mw")
    at_buses = controls.injection_mw[:units]
    unit_mw = schedule.candidate[hours, :units]
    injection_mw = unit_mw @ at_buses + network.link_injection_mw - schedule.load_mw[hours]
    injection_mvar = schedule.candidate_mvar[hours] @ at_buses - schedule.load_mvar[hours]
    link_mw = np.tile(network.links["p_mw"].to_numpy(float), (len(moves), 1))
    link_mw[:, network.links.index.get_indexer(controls.ids[links])] += moves[:, links]
    shift_deg = None
    if controls.shift_deg.nnz:
        shift_deg = network.lines["shift_deg"].to_numpy(float) + moves @ controls.shift_deg
    return Operation(
        injection_mw + moves @ controls.injection_mw,
        injection_mvar + moves @ controls.injection_mvar,
        unit_mw + moves[:, :units],
        link_mw,
        shift_deg,
        Headroom.of(network.units, unit_mw + moves[:, :units], schedule.lower[hours], schedule.upper[hours]),
    )
